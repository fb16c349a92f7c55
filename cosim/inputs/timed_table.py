"""A table of values over time: which columns are the time, and in what unit the others are."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.clock import Clock, clock_of, standard_offset_s
from cosim.inputs.files import Files
from cosim.inputs.intervals import Intervals
from cosim.inputs.scenarios import SERIES
from cosim.inputs.series import Series
from cosim.inputs.stated import is_a_statement, stated_unit, stated_zone, without_unit
from cosim.inputs.tables import REMARKS, Table, column_name, read_table
from cosim.inputs.timestamps import (
    TYPICAL_LEAP_YEAR,
    TYPICAL_YEAR,
    looks_like_a_stamp,
    parse_stamps,
)
from cosim.model.arrays import Floats
from cosim.model.errors import InputError, Note, some, suggest

_TIME_WORDS = {"time", "timestamp", "datetime", "date", "start", "end", "ending", "beginning"}
_PART_WORDS = {"year", "month", "day", "hour", "minute"}
_QUALIFIERS = {
    "interval",
    "period",
    "local",
    "utc",
    "gmt",
    "usage",
    "read",
    "reading",
    "stamp",
    "of",
}
_SENTINELS = (-999, -999.9, -9999, -9999.9, -99999, 9999, 99999)
_REGISTER = re.compile("register|cumulative|reading|index")
_UNTELLING = ("type", "cost", "account", "meter", *REMARKS, *SERIES)
_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_METERED = ("usage", "consumption", "energy", "import", "delivered")
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
_YEAR_ROWS = {
    days * 1440 // minutes: (TYPICAL_YEAR if days == 365 else TYPICAL_LEAP_YEAR, 60 * minutes)
    for days in (365, 366)
    for minutes in (60, 30, 15, 10, 5, 1)
}


@dataclass(frozen=True)
class TimedTable:
    table: Table  # without the columns of the time
    intervals: Intervals
    files: Files

    def only_column(self, usual: str) -> str:
        """The one that the study names, else the `usual` one, else the one with the values."""
        table, names = self.table, list(self.table.columns)
        if (asked := table.options.column) is not None:
            if column_name(asked) not in names:
                remedy = suggest(column_name(asked), names)
                raise InputError(table.name, f'it has no column "{asked}". {remedy}')
            return column_name(asked)
        for fitting in (
            [name for name in names if without_unit(name) in (usual, "value")],
            names,
            numeric := [name for name in names if re.match(r"[-+.]?\d", max(table.columns[name]))],
            [name for name in numeric if without_unit(name) in (*_METERED, "")],
        ):
            if len(fitting) == 1:
                return fitting[0]
        raise InputError(
            table.name,
            f"a profile has one column of values, and this has {some(numeric or names) or 'none'}. "
            + table.setting("column"),
        )

    def only_series(self, usual: str, in_kw: bool) -> Series:
        table, column = self.table, self.only_column(usual)
        others = [
            f"{table.name}: {name}"
            for name, cells in table.columns.items()
            if name not in (column, *_UNTELLING) and not is_a_statement(name) and any(cells)
        ]
        if others and table.options.column is None:
            message = "Columns beside a profile are ignored, be they exports or quality flags"
            self.files.note(Note("suspicion", message, tuple(others)))
        return self.series(column, in_kw, is_a_name=False)

    def series(self, column: str, in_kw: bool, is_a_name: bool = True) -> Series:
        """With `in_kw` it must be a power, and otherwise have no unit of power or a scale."""
        table, intervals, scale = self.table, self.intervals, self.table.options.scale
        values = np.r_[self._numbers(column), np.nan][intervals.rows]
        unit = table.options.unit or stated_unit(table, column, is_a_name)
        if unit is None and column in _METERED and intervals.step_s != 3600:
            remedy = table.setting('unit = "kW" or "kWh"')
            raise InputError(table.name, f"{column} may be power or energy. {remedy}")
        if unit is None and in_kw and not is_a_name and scale is None and table.rows[0] > 1:
            self.files.note(
                Note("assumption", "Values without a unit are taken as kW", (table.name,))
            )
        if unit and unit.endswith("h"):
            self._refuse_a_register(column, values)
            values = values / intervals.hours
            message = "Energy in each interval is turned into its mean power"
            self.files.note(Note("assumption", message, (table.name,)))
        values = values * _KW.get((unit or "").removesuffix("h"), 1.0)
        is_share = abs(np.nansum(values) - 1) < 1e-3 and len(values) in _YEAR_ROWS
        if scale is None and (is_share or (unit and not in_kw)):
            what = "shares of a year's energy" if is_share else "power or energy, not multipliers"
            raise InputError(
                table.name,
                f"{column} holds {what}. " + table.setting('scale = "peak", or a number,'),
            )
        if scale == "peak":
            scale = 1 / (np.abs(np.nan_to_num(values)).max() or 1.0)
        return intervals.series(table, column, values * (1 if scale is None else scale), self.files)

    def _numbers(self, column: str) -> Floats:
        """NaN where a value is missing, which a logger may write as -999."""
        table = self.table
        values, cells = table.numbers_or_nan(column), table.columns[column]
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row].lower() not in _MISSING:
                raise table.not_a_number(column, row)
        is_marked = np.isin(values, _SENTINELS)
        usual = np.abs(values[~is_marked & np.isfinite(values)])
        is_marked &= np.abs(values) > 3 * (usual.max() if usual.size else np.inf)
        return np.where(is_marked, np.nan, values)

    def _refuse_a_register(self, column: str, kwh: Floats) -> None:
        rises = np.diff(kwh[np.isfinite(kwh)])
        is_telling = (
            len(rises) >= (2 if _REGISTER.search(column) else 48) and (rises > 0).mean() > 0.5
        )
        if is_telling and (rises >= 0).all() and self.table.options.unit is None:
            raise InputError(
                self.table.name,
                f"{column} only ever rises, as a meter's register does. Give the energy in each "
                "interval. If it is that: " + self.table.setting("unit"),
            )


def read_timed_table(files: Files, path: Path, place: str, wanted: str) -> TimedTable:
    def is_header(names: list[str]) -> bool:
        timed = [name for name in names if _role(name)]
        return 0 < len(timed) < len(names) and not any(map(looks_like_a_stamp, names))

    table = read_table(files, path, place, is_header, wanted, _names_for)
    last = len(table.rows)
    while last and next(iter(table.columns.values()))[last - 1].lower().startswith("total"):
        last -= 1
    if not last:
        raise InputError(table.name, "there are no rows under the header. Add the values.")
    columns = {name: cells[:last] for name, cells in table.columns.items()}
    table = replace(table, columns=columns, rows=table.rows[:last])
    roles = {role: name for name in reversed(columns) if (role := _role(name))}
    clock = _clock(table, roles, files) if roles else _bare_clock(table, files)
    values = {name: cells for name, cells in columns.items() if not _role(name)}
    return TimedTable(replace(table, columns=values), Intervals.of(clock, table, files), files)


def timed_frame(files: Files, frame: pd.DataFrame, place: str) -> TimedTable:
    """The same from pandas, with times as the index or as a `time` column."""
    if "time" in frame.columns:
        frame = frame.set_index(pd.DatetimeIndex(frame["time"])).drop(columns="time")
    times = frame.index
    if not isinstance(times, pd.DatetimeIndex) or frame.empty or times.hasnans:
        raise InputError(place, "the values have no times. Give them a pandas DatetimeIndex.")
    seconds = np.rint(times.as_unit("ms").asi8 / 1000).astype(np.int64)
    if times.tz is not None:
        if files.zone is None and str(times.tz) == "UTC":
            raise InputError(place, "its times are in UTC. Set zone under [time], or convert them.")
        seconds = seconds + standard_offset_s(files.zone or times.tz, times[0].year)
    columns = {
        column_name(name): own.astype(object).map(str).tolist() for name, own in frame.items()
    }
    if len(columns) < len(frame.columns):
        raise InputError(place, "a column is named twice. Keep one of the two.")
    table = Table(place, columns, range(1, len(frame) + 1))
    for row in np.flatnonzero(np.diff(seconds) <= 0).tolist():
        raise InputError(table.place(row + 1), "the times do not rise. Sort them, without repeats.")
    clock = Clock(seconds, np.arange(len(seconds)), False, False)
    return TimedTable(table, Intervals.of(clock, table, files), files)


def _role(name: str) -> str | None:
    """What a column says of the time: "date", "clock", "stamp", a part, and "end_" before those."""
    words = set(re.split(r"[^a-z0-9]+", re.sub(r"\([mdyh:/ _-]{4,}\)", "", name))) - {""}
    if words == {"he"}:
        return "end_hour"
    if not words - _QUALIFIERS or not words <= _TIME_WORDS | _PART_WORDS | _QUALIFIERS:
        return None
    end = "end_" * bool(words & {"end", "ending"})
    if not words & {"time", "date"} and len(parts := words & _PART_WORDS) == 1:
        return end + parts.pop()
    return end + {"date": "date", "time": "clock"}.get("".join(words & {"date", "time"}), "stamp")


def _names_for(cells: list[str]) -> list[str] | None:
    """For a table without a header that names its time."""
    cells = cells[: max(i for i, cell in enumerate(cells) if cell) + 1]
    is_number = [bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", c)) for c in cells]
    if len(cells) > 1 and looks_like_a_stamp(cells[0]) and all(is_number[1:]):
        return ["time", *(f"column_{i + 1}" for i in range(1, len(cells)))]
    return ["value"] if is_number == [True] else None


def _clock(table: Table, roles: dict[str, str], files: Files) -> Clock:
    starts = {role: name for role, name in roles.items() if not role.startswith("end_")}
    says_end = len(starts) < len(roles) and not starts.keys() & {"stamp", "clock", "hour"}
    used = starts | {
        role[4:]: name for role, name in roles.items() if says_end and role[:4] == "end_"
    }
    own = {role: table.columns[name] for role, name in used.items()}
    if "stamp" not in own and "date" not in own and own.keys() >= {"month", "day"}:
        years = own.get("year", [""] * len(table.rows))
        parts = zip(years, own["month"], own["day"], strict=True)
        own["date"] = [f"{y}-{m}-{d}" if y else f"{m}/{d}" for y, m, d in parts]
        table = replace(
            table, options=table.options.model_copy(update={"date_order": "month_first"})
        )
    if "hour" in own and "clock" not in own:
        minutes = own.get("minute", ["0"] * len(table.rows))
        own["clock"] = [
            h if ":" in h else f"{h}:{m:0>2}" for h, m in zip(own["hour"], minutes, strict=True)
        ]
    time = own.get("stamp") or own.get("clock")
    if "date" in own and time and not looks_like_a_stamp(time[0]):
        # A workbook's dates come with a midnight of their own.
        days = (re.sub(r"[ T]00:00:00$", "", day) for day in own["date"])
        time = [f"{day} {clock}" for day, clock in zip(days, time, strict=True)]
    cells = time or own.get("date")
    if not cells or ("date" not in own and "hour" in own and "stamp" not in own):
        return _bare_clock(table, files)
    stamps = parse_stamps(cells, table, table.place)
    if table.options.time_zone is None and stamps.offsets_s is None:
        zone = stated_zone(table, used.values())
        table = replace(table, options=table.options.model_copy(update={"time_zone": zone}))
    return clock_of(stamps, table, files, says_end)


def _bare_clock(table: Table, files: Files) -> Clock:
    """For values without times: a whole year, or what the study says."""
    asked, count = table.options, len(table.rows)
    if np.ptp(table.rows) != count - 1:
        row = int((np.diff(table.rows) > 1).argmax())
        raise InputError(
            table.place(row), "an empty row follows, and may be a gap. Remove or fill it."
        )
    if asked.start is not None and asked.step is not None:
        start, step = pd.Timestamp(asked.start), asked.step
    elif count in _YEAR_ROWS and asked.start is None:
        year, step_s = _YEAR_ROWS[count]
        start, step = pd.Timestamp(year, 1, 1), timedelta(seconds=step_s)
        message = "Values without times are taken as a year from 1 January, in standard time"
        files.note(Note("assumption", message, (table.name,)))
    else:
        raise InputError(
            table.name,
            f"it has no times, and its {count:,} rows are not the steps of one year. Start it with "
            f"the columns time,value. Or: {table.setting('start and step')}",
        )
    seconds = round(start.timestamp()) + round(step.total_seconds()) * np.arange(count)
    return Clock(seconds, np.arange(count), asked.start is None or asked.typical, False)
