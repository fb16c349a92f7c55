"""Turn a column of time stamps into local standard time, without guessing."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from cosim.model.errors import InputError

_CLOCK = (
    r"(?:[T\s,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0+)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _CLOCK, re.I)
_YEAR_LAST = re.compile(r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{4})" + _CLOCK, re.I)


def parse_times(
    cells: Sequence[str], place_of: Callable[[int], str], date_order: str | None
) -> pd.DatetimeIndex:
    """Stamps with UTC offsets are brought to the smallest one, which is standard time."""
    found = []
    for row, cell in enumerate(cells):
        match = _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)
        if match is None:
            raise _not_a_time(place_of(row), cell)
        found.append(match.groupdict())
    day_first = _day_first(found, cells, place_of, date_order)
    times = []
    for row, parts in enumerate(found):
        try:
            times.append(_moment(parts, day_first))
        except ValueError:
            raise _not_a_time(place_of(row), cells[row]) from None
    zoned = [parts["zone"] is not None for parts in found]
    if any(zoned) and not all(zoned):
        raise InputError(
            place_of(zoned.index(not zoned[0])),
            "some times have a UTC offset and some have none. Write them all alike.",
        )
    offsets = np.array([_offset_minutes(parts["zone"]) for parts in found])
    return pd.DatetimeIndex(times) - pd.to_timedelta(offsets - offsets.min(), unit="min")


def standard_time(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A pandas index without its time zone or daylight saving."""
    if index.tz is None or index.empty:
        return index
    first = index[0]
    return index.tz_convert(None) + (first.utcoffset() - (first.dst() or timedelta()))


def _not_a_time(place: str, cell: str) -> InputError:
    return InputError(place, f'"{cell}" is not a time. Write it like 2021-06-01 13:00.')


def _day_first(
    found: Sequence[dict[str, str]],
    cells: Sequence[str],
    place_of: Callable[[int], str],
    date_order: str | None,
) -> bool:
    pairs = {row: (int(p["a"]), int(p["b"])) for row, p in enumerate(found) if "a" in p}
    if date_order or all(a == b for a, b in pairs.values()):
        return date_order == "day_first"
    if any(max(pair) > 12 for pair in pairs.values()):
        return any(a > 12 for a, _ in pairs.values())
    row = next(row for row, (a, b) in pairs.items() if a != b)
    raise InputError(
        place_of(row),
        f'"{cells[row]}" may have the day or the month first. '
        'Set profiles.date_order to "day_first" or "month_first".',
    )


def _moment(parts: dict[str, str], day_first: bool) -> datetime:
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    else:
        day, month = parts["day"], parts["month"]
    hour, minute, second = (int(parts[key] or 0) for key in ("hour", "minute", "second"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    if (hour, minute, second) == (24, 0, 0):
        return datetime(int(parts["year"]), int(month), int(day)) + timedelta(days=1)
    return datetime(int(parts["year"]), int(month), int(day), hour, minute, second)


def _offset_minutes(zone: str | None) -> int:
    if zone is None or zone[0] not in "+-":
        return 0
    return int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:]))
