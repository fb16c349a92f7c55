"""What a table says of its own unit and time zone: in a header, a column or an account line."""

import re
from collections.abc import Iterable
from datetime import tzinfo

from cosim.inputs.study_fields import zone_of
from cosim.inputs.tables import Table, column_name
from cosim.model.errors import InputError, some

_AT_THE_END = re.compile(r"(?:^|[_(\[])((?:[km]_?)?w(?:[_\-·]?h)?)[)\]]?(?:\(hourly\))?$")
_ANYWHERE = re.compile(
    r"(?<![\d/])(?<!per_)(?:(kilo|mega)_?watts?|([km])_?w|(?<![a-z])watts?)"
    r"(?:[_\-·]?(h(?:ou)?r?s?)|(?![a-z]))(?!/|_per)"
)
_NO_POWER = re.compile(
    r"(?<![a-z])(?:[km]?va|[km]?varh?|[km]vah|amp(?:ere)?s?|k?volts?)(?![a-z])|\(a\)"
)
_UNIT_LABEL = re.compile(r"units?|uom|units?_of_measure(?:ment)?")
_ZONE_LABEL = re.compile(r"(?:local_)?time_?zone|tz")
_ZONE = re.compile(
    r"(?<![a-z])(?:(?:utc|gmt)(?:_?[+-]\d{1,2}(?::?\d\d)?)?|(?:a?[ecmp]|a[wk]?|h|nz)[sdp]t"
    r"|[cew]es?t|[bijk]st)(?![a-z])"
)


def without_unit(column: str) -> str:
    return _AT_THE_END.sub("", column).rstrip("_")


def is_a_statement(column: str) -> bool:
    return bool(_UNIT_LABEL.fullmatch(column) or _ZONE_LABEL.fullmatch(column))


def stated_unit(table: Table, column: str, is_a_name: bool) -> str | None:
    """Such as "kwh". Where the header `is_a_name`, of a load say, only its ending counts."""
    beside = {column_name(text) for text in _beside(table, _UNIT_LABEL)}
    if len(beside) > 1:
        raise InputError(table.name, f"its rows are in {some(sorted(beside))}. Keep one kind.")
    for text, is_free in ((column, not is_a_name), *((own, True) for own in beside)):
        if found := _AT_THE_END.search(text):
            return re.sub("[^a-z]", "", found[1])
        if is_free and (found := _ANYWHERE.search(text)):
            return f"{(found[1] or found[2] or '')[:1]}w{'h' * bool(found[3])}"
        if is_free and _NO_POWER.search(text) and table.options.scale is None:
            raise InputError(
                table.name,
                f'"{text}" is not active power or energy. Use a column that is. Or: '
                + table.setting("scale"),
            )
    return None


def stated_zone(table: Table, time_columns: Iterable[str]) -> tzinfo | None:
    """An abbreviation is refused: "EST" is often written all year, and "CST" is several zones."""
    headers = [*time_columns, *(column_name(row[0]) for row in table.preamble[-1:])]
    texts = {found[0] for header in headers if (found := _ZONE.search(header))}
    texts |= _beside(table, _ZONE_LABEL)
    zones = set()
    for text in sorted(texts):
        written = text if "/" in text else re.sub(r"[_ ]", "", text.upper()).replace("GMT", "UTC")
        try:
            if "/" not in written and not re.match("UTC|[+-]", written):
                raise ValueError
            zones.add(zone_of(written))
        except ValueError:
            zones.clear()
            break
    if len(zones) != bool(texts):
        raise InputError(
            table.name,
            f"its times are in {some(sorted(texts))}, which may mean several clocks. "
            + table.setting('time_zone, such as "America/New_York" or "-05:00",'),
        )
    return zones.pop() if zones else None


def _beside(table: Table, label: re.Pattern[str]) -> set[str]:
    """The values under such a header, or after such a label above the table."""
    found = {
        cell for name, cells in table.columns.items() if label.fullmatch(name) for cell in cells
    }
    for row in table.preamble:
        first, _, rest = row[0].partition(":")
        if label.fullmatch(column_name(first)):
            found.add(rest.strip() or next(filter(None, row[1:]), ""))
    return found - {""}
