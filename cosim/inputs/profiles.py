"""Read a study's profiles, and settle its horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.inputs.load_columns import LoadColumn, read_wide_tables
from cosim.inputs.series import (
    TIME_COLUMNS,
    Series,
    read_timed_table,
    series_in_frame,
    series_in_table,
)
from cosim.inputs.study import Study, source_of
from cosim.inputs.text import sha256
from cosim.inputs.weather import on_calendar, pv_output, read_weather
from cosim.model.arrays import Floats
from cosim.model.errors import InputError, Note, some
from cosim.model.horizon import Horizon
from cosim.model.profiles import Profiles

_DEFAULT_START = datetime(2021, 1, 1)
_MOST_STEPS = 6_000_000  # over ten years of minutes
_PVLIB = "pvlib:"
# Past these, a profile is surely in kW or per cent. Meters show a little negative PV at night.
_PLAUSIBLE = {"load": (-10.0, 10.0), "pv": (-0.02, 1.6), "wind": (-0.02, 1.6)}


@dataclass(frozen=True)
class ReadProfiles:
    profiles: Profiles
    notes: tuple[Note, ...]
    hashes: dict[str, str]
    load_columns: Mapping[str, LoadColumn]


def read_profiles(study: Study) -> ReadProfiles:
    source = source_of(study)
    given = {key: getattr(study.profiles, key) for key in _PLAUSIBLE}
    given = {key: value for key, value in given.items() if value is not None}
    series = {k: _series(study, k, v) for k, v in given.items() if not isinstance(v, int | float)}
    wide = read_wide_tables(study)
    timed = [*series.values(), *(found for _, found in wide.values())]
    horizon = _horizon(study, timed)
    named = (*given.values(), study.profiles.loads, study.profiles.loads_kw)
    files = {value: source.path(value) for value in named if isinstance(value, Path)}
    notes = []
    if study.profiles.weather is not None:
        files[study.profiles.weather] = weather_path(study)
        series["pv"], note = _pv_from_weather(study, horizon)
        notes.append(note)
    if finer := {s.name: 0 for s in timed if s.step_s and s.step_s < horizon.step_s}:
        message = "Profiles finer than the step are averaged, which lowers their peaks"
        notes.append(Note("assumption", message, tuple(finer)))

    values = {key: found.on(horizon) for key, found in series.items()}
    values |= {k: np.full(horizon.steps, float(v)) for k, v in given.items() if k not in series}
    for key, found in values.items():
        place = series[key].name if key in series else source.place("profiles", key)
        values[key] = _plausible(key, found, place, horizon)
    load = values.pop("load", None)
    hashes = {name.as_posix(): sha256(path.read_bytes()) for name, path in files.items()}
    columns = {}
    for name, (in_kw, column) in wide.items():
        own, place = column.on(horizon), f'{column.name}, column "{name}"'
        own = own if in_kw else _plausible("loads", own, place, horizon)
        columns[name] = LoadColumn(column.name, own, in_kw)
    return ReadProfiles(Profiles(horizon, load, values), tuple(notes), hashes, columns)


def weather_path(study: Study) -> Path:
    """The weather file; "pvlib:NAME" is one that pvlib ships."""
    name = str(study.profiles.weather)
    pvlib = find_spec("pvlib")
    if name.startswith(_PVLIB) and pvlib and pvlib.origin:
        return Path(pvlib.origin).parent / "data" / name.removeprefix(_PVLIB)
    return source_of(study).path(Path(name))


def _series(study: Study, key: str, value: Any) -> Series:
    place = source_of(study).place("profiles", key)
    if isinstance(value, Path):
        table = read_timed_table(source_of(study).path(value), place, "the columns time,value")
        if "value" in table.columns:
            kept = {c: cells for c, cells in table.columns.items() if c in (*TIME_COLUMNS, "value")}
            table = replace(table, columns=kept)
        place, columns = table.name, series_in_table(table, study.profiles.date_order)
    else:
        columns = series_in_frame(pd.DataFrame(value), place)
    if len(columns) != 1:
        raise InputError(
            place,
            f"a profile has one column of values, and this has {some(list(columns)) or 'none'}. "
            "Keep the columns time,value.",
        )
    return next(iter(columns.values()))


def _pv_from_weather(study: Study, horizon: Horizon) -> tuple[Series, Note]:
    asked = study.profiles
    weather = read_weather(weather_path(study), source_of(study).place("profiles", "weather"))
    tilt = abs(weather.latitude) if asked.tilt_deg is None else asked.tilt_deg
    azimuth = 180.0 * (weather.latitude >= 0) if asked.azimuth_deg is None else asked.azimuth_deg
    year = pv_output(weather, tilt, azimuth, asked.system_losses)
    message = (
        f"PV comes from {weather.name}: tilt {tilt:g}°, azimuth {azimuth:g}°, "
        f"{asked.system_losses:.0%} losses, {year.sum():,.0f} kWh per kW a year"
    )
    return on_calendar(year, weather.name, horizon), Note("assumption", message)


def _horizon(study: Study, series: Sequence[Series]) -> Horizon:
    asked, place = study.time, source_of(study).place("time")
    finest_s = min((s.step_s for s in series if s.step_s), default=3600)
    step_s = round(asked.step.total_seconds()) if asked.step else min(max(finest_s, 60), 3600)
    # The span of all profiles together, so that a short one is an error and not a shorter study.
    first = datetime(asked.end.year, 1, 1) if asked.end else _DEFAULT_START
    first = first.replace(year=first.year - 1) if first == asked.end else first
    start = asked.start or min((s.start for s in series), default=first)
    year_on = (pd.Timestamp(start) + pd.DateOffset(years=1)).to_pydatetime()
    end = asked.end or max((s.end(step_s) for s in series), default=year_on)
    steps, rest = divmod(round((end - start).total_seconds()), step_s)
    span = f"from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"
    if end <= start:
        raise InputError(place, f"the study runs {span}. Put end after start.")
    if rest:
        raise InputError(
            place,
            f"the time {span} is not a whole number of {step_s / 60:g} min steps. "
            "Change end or step.",
        )
    if steps > _MOST_STEPS:
        raise InputError(
            place, f"{steps:,} steps are more than {_MOST_STEPS:,}. Shorten the study or its step."
        )
    return Horizon(start, step_s, steps)


def _plausible(key: str, values: Floats, place: str, horizon: Horizon) -> Floats:
    is_load = key.startswith("load")
    low, high = _PLAUSIBLE["load" if is_load else key]
    if (bad := np.flatnonzero(~((low <= values) & (values <= high)))).size:
        meaning = "multiplies nominal power" if is_load else "is in kW per kW of rating"
        raise InputError(
            f"{place}, at {horizon.time_of(bad[0]):%Y-%m-%d %H:%M}",
            f"{values[bad[0]]:g} is outside {low:g} to {high:g}. A {key} profile {meaning}: "
            f"divide it by the rating{', or give it as loads_kw' * (key == 'loads')}.",
        )
    return values if is_load else np.maximum(values, 0.0)
