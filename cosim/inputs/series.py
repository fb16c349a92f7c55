"""A time series as the user gave it, checked, and put on the study's steps."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.tables import Table, read_table
from cosim.inputs.timestamps import parse_times, standard_time
from cosim.model.arrays import Floats
from cosim.model.errors import InputError
from cosim.model.horizon import Horizon, resample

TIME_COLUMNS = ("time", "timestamp", "datetime", "date_time", "date")


@dataclass(frozen=True)
class Series:
    """Equally spaced values. Each holds from its time stamp until the next."""

    name: str
    start: datetime
    step_s: int | None  # unknown for a single value, which then lasts one step of the study
    values: Floats

    def end(self, study_step_s: int) -> datetime:
        return self.start + timedelta(seconds=len(self.values) * (self.step_s or study_step_s))

    def on(self, horizon: Horizon) -> Floats:
        values = np.concatenate([self._on_part(part) for part in horizon.parts])
        for step in np.flatnonzero(np.isnan(values)).tolist():
            raise InputError(self.name, f"it has no row for {horizon.when(step)}. Add one.")
        return values

    def _on_part(self, horizon: Horizon) -> Floats:
        end = self.end(horizon.step_s)
        if self.start > horizon.start or end < horizon.end:
            raise InputError(
                self.name,
                f"it covers {self.start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, but the study "
                f"runs from {horizon.start:%Y-%m-%d %H:%M} to {horizon.end:%Y-%m-%d %H:%M}. "
                "Extend the profile, or set start and end under [time].",
            )
        edges = np.arange(len(self.values) + 1.0) * (self.step_s or horizon.step_s)
        lead_s = (horizon.start - self.start).total_seconds()
        return resample(self.values, edges, lead_s + horizon.edges_s())


def read_timed_table(path: Path, place: str, wanted: str) -> Table:
    return read_table(
        path, place, lambda names: len(names) > 1 and any(n in TIME_COLUMNS for n in names), wanted
    )


def series_in_table(
    table: Table, date_order: str | None, spanned_s: int | None = None
) -> dict[str, Series]:
    """A series for each column but the time. With `spanned_s`, that is the step, gaps or none."""
    if not table.rows:
        raise InputError(table.name, "there are no rows under the header. Add the values.")
    timed = [name for name in table.columns if name in TIME_COLUMNS]
    cells = table.columns[timed[0]]
    if sorted(timed) == ["date", "time"]:
        cells = [
            " ".join(p) for p in zip(table.columns["date"], table.columns["time"], strict=True)
        ]
    times = parse_times(cells, table.place, date_order)
    make = _maker(table.name, times, table.place, spanned_s)
    return {name: make(table.numbers(name)) for name in table.columns if name not in timed}


def series_in_frame(
    frame: pd.DataFrame, place: str, spanned_s: int | None = None
) -> dict[str, Series]:
    """The same from pandas, with times as the index or as a `time` column."""
    if "time" in frame.columns:
        frame = frame.set_index(pd.DatetimeIndex(frame["time"])).drop(columns="time")
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.empty or frame.index.hasnans:
        raise InputError(place, "the values have no times. Give them a pandas DatetimeIndex.")
    times = standard_time(frame.index)
    make = _maker(place, times, lambda row: f"{place}, row {row + 1}", spanned_s)
    found = {}
    for name in frame.columns:
        values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(f"{place}, at {times[bad[0]]}", "this is not a number. Fill it in.")
        found[str(name)] = make(values)
    return found


def _maker(
    name: str, times: pd.DatetimeIndex, place_of: Callable[[int], str], spanned_s: int | None
) -> Callable[[Floats], Series]:
    slots = (times - times[0]).total_seconds().to_numpy() / (spanned_s or 1)
    if spanned_s is None or (slots % 1).any() or (np.diff(slots) <= 0).any():
        return partial(Series, name, times[0].to_pydatetime(), _even_step_s(times, place_of))

    def make(values: Floats) -> Series:
        spread = np.full(int(slots[-1]) + 1, np.nan)
        spread[slots.astype(int)] = values
        return Series(name, times[0].to_pydatetime(), spanned_s, spread)

    return make


def _even_step_s(times: pd.DatetimeIndex, place_of: Callable[[int], str]) -> int | None:
    gaps_s = np.rint((times[1:] - times[:-1]).total_seconds().to_numpy()).astype(int)
    if not gaps_s.size:
        return None
    if (backwards := np.flatnonzero(gaps_s <= 0)).size:
        row = backwards[0] + 1
        raise InputError(
            place_of(row),
            f"{times[row]} does not come after {times[row - 1]}. Sort the rows and remove "
            "repeats; for daylight saving, write standard time or add UTC offsets.",
        )
    sizes, counts = np.unique(gaps_s, return_counts=True)
    step_s = int(sizes[counts.argmax()])
    if (uneven := np.flatnonzero(gaps_s != step_s)).size:
        row = uneven[0] + 1
        raise InputError(
            place_of(row),
            f"{times[row]} follows {times[row - 1]}, but the step is {step_s / 60:g} min. "
            "Fill the gap; for daylight saving, write standard time or add UTC offsets.",
        )
    return step_s
