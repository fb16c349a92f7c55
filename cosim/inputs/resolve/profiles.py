"""Read a study's profiles, and settle its horizon."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from cosim.inputs.files import Files
from cosim.inputs.resolve.load_columns import WIDE_KEYS, LoadColumn, one_series, read_wide_tables
from cosim.inputs.resolve.scenarios import SERIES, read_scenarios
from cosim.inputs.schema.study import Study, source_of
from cosim.inputs.tables.series import Series
from cosim.inputs.tables.weekdays import with_weekdays_kept
from cosim.inputs.weather.catalogue import Catalogue, read_catalogue
from cosim.inputs.weather.formats import read_weather
from cosim.inputs.weather.months import richest_months
from cosim.inputs.weather.output import weather_path, weather_series
from cosim.model.arrays import Floats
from cosim.model.der import PROFILE_KINDS
from cosim.model.errors import InputError, Note
from cosim.model.horizon import Horizon
from cosim.model.profiles import Profiles

_DEFAULT_START = datetime(2021, 1, 1)
_NEAR_PEAK = 0.8
_MOST_STEPS = 6_000_000  # over ten years of minutes
# Past these, a profile is surely in kW or per cent. Meters show a little negative PV at night.
_PLAUSIBLE = {
    "load": (-10.0, 10.0, "multiplies nominal power: divide it by the rating"),
    "load_kw": (-np.inf, np.inf, ""),
    **dict.fromkeys(
        PROFILE_KINDS, (-0.02, 1.6, "is in kW per kW of rating: divide it by the rating")
    ),
    "wind_speed": (0.0, 100.0, "is in m/s"),
    "irradiance": (-20.0, 1800.0, "is in W/m²"),
    "temperature": (-90.0, 70.0, "is in °C"),
}
Columns = dict[str, tuple[str, Floats]]  # such as "pv" or "pv.675": where it is from, and values


@dataclass(frozen=True)
class ReadProfiles:
    profiles: Profiles
    notes: tuple[Note, ...]
    load_columns: Mapping[str, LoadColumn]
    catalogue: Catalogue
    sites: Mapping[str, str]  # each bus with a profile of its own, and the table that has it


def read_profiles(
    study: Study, files: Files | None = None, keeps_weekdays: bool = False
) -> ReadProfiles:
    """With `keeps_weekdays`, typical years of load are matched to the days of the week."""
    source, files = source_of(study), files or Files.of(study)
    weather, wind_height_m = _weather(study, files)
    if study.scenarios:
        series, (horizon, columns, notes) = {}, _from_scenarios(study, files)
    else:
        series = _series(study, files, keeps_weekdays)
        horizon = _horizon(study, list(series.values()))
        columns = {key: (given.name, given.on(horizon)) for key, given in series.items()}
        notes = _averaged(series.values(), horizon)
    for key in SERIES:
        if isinstance(value := getattr(study.profiles, key), int | float):
            place = source.place("profiles", key)
            if key in columns:
                raise InputError(place, f"the scenarios give {key} too. Keep one.")
            columns[key] = (place, np.full(horizon.steps, float(value)))
    for key in (key for key in PROFILE_KINDS if key in weather and key in columns):
        raise InputError(source.place("profiles", key), f"give either {key} or weather, not both.")
    wind_height_m = None if "wind_speed" in columns else wind_height_m
    notes += _averaged(weather.values(), horizon)
    columns = {key: (given.name, given.on(horizon)) for key, given in weather.items()} | columns
    values = {key: plausible(key, *column, horizon) for key, column in columns.items()}
    notes += _short_of_peak(weather | series, values, horizon)
    if count := study.time.richest_months:
        place = source.place("time", "richest_months")
        horizon, steps, note = richest_months(horizon, values, count, place)
        values, notes = {key: whole[steps] for key, whole in values.items()}, [*notes, note]

    catalogue, output, more = read_catalogue(study, files, values, wind_height_m)
    loads, sites = dict[str, LoadColumn](), dict[str, str]()
    for key, samples in values.items():
        stem, _, name = key.partition(".")
        if stem in PROFILE_KINDS:
            output[f"{stem}@{name}" if name else stem] = samples
            sites |= {name: columns[key][0]} if name else {}
        elif name in loads:
            raise InputError(columns[key][0], f'column "{name}" is given twice. Keep one.')
        elif name:
            loads[name] = LoadColumn(columns[key][0], samples, stem == "load_kw")
    profiles = Profiles(horizon, values.get("load"), output)
    return ReadProfiles(profiles, (*notes, *more), loads, catalogue, sites)


def _series(study: Study, files: Files, keeps_weekdays: bool) -> dict[str, Series]:
    given, source = {key: getattr(study.profiles, key) for key in SERIES}, source_of(study)
    series = {
        key: one_series(files, value, source.place("profiles", key), key, is_a_load=key == "load")
        for key, value in given.items()
        if not isinstance(value, int | float | None)
    } | read_wide_tables(study, files)
    return with_weekdays_kept(series, files) if keeps_weekdays else series


def _averaged(series: Iterable[Series], horizon: Horizon) -> list[Note]:
    finer = {s.name: 0 for s in series if s.step_s and s.step_s < horizon.step_s}
    message = "Profiles finer than the step are averaged, which lowers their peaks"
    return [Note("assumption", message, tuple(finer))] * bool(finer)


def _short_of_peak(
    series: Mapping[str, Series], values: Mapping[str, Floats], horizon: Horizon
) -> list[Note]:
    """A few dull days let far more connect than the year would."""
    notes = []
    for kind in (kind for kind in PROFILE_KINDS if kind in series):
        whole, own = np.nanmax(series[kind].values), values[kind].max()
        is_part = horizon.steps * horizon.step_s < np.ptp(series[kind].edges_s)
        if is_part and own < _NEAR_PEAK * whole:
            message = (
                f"In the time that is studied, {kind} peaks at {own:.2f} kW for each kW, against "
                f"{whole:.2f} in the whole file. Less may fit on other days, so lengthen [time]"
            )
            notes.append(Note("suspicion", message, (series[kind].name,)))
    return notes


def _from_scenarios(study: Study, files: Files) -> tuple[Horizon, Columns, list[Note]]:
    timed = [("time", key) for key in ("start", "end", "richest_months")]
    timed += [("profiles", key) for key in (*SERIES, *WIDE_KEYS, "weather")]
    for section, key in timed:
        value = getattr(getattr(study, section), key)
        if not (value is None or (key == "weather" and not value)) and not (
            key in SERIES and isinstance(value, int | float)
        ):
            raise InputError(
                source_of(study).place(section, key),
                "scenarios take the place of a time series. Remove this key, or [scenarios].",
            )
    found = read_scenarios(study, files)
    return (
        found.horizon,
        {k: (found.name, column) for k, column in found.columns.items()},
        found.notes,
    )


def _weather(study: Study, files: Files) -> tuple[dict[str, Series], float | None]:
    """With the height of its wind. A wind file's comes before a solar file's."""
    place, height_m = source_of(study).place("profiles", "weather"), study.catalogue.wind_height_m
    read = [
        read_weather(files, weather_path(study, n), place, height_m) for n in study.profiles.weather
    ]
    if len({read_file.position is None for read_file in read}) < len(read):
        raise InputError(place, "give at most one file of sun, and one of wind.")
    read.sort(key=lambda read_file: read_file.position is None)
    found = {
        key: one
        for read_file in read
        for key, one in weather_series(study, files, read_file).items()
    }
    return found, read[-1].wind_height_m if read else None


def _horizon(study: Study, series: Sequence[Series]) -> Horizon:
    asked, place = study.time, source_of(study).place("time")
    finest_s = min((s.step_s for s in series if s.step_s), default=3600)
    step_s = round(asked.step.total_seconds()) if asked.step else min(max(finest_s, 60), 3600)
    # The span of all profiles together, so that a short one is an error and not a shorter study.
    dated = [given for given in series if not given.is_typical]
    first = datetime(asked.end.year, 1, 1) if asked.end else _DEFAULT_START
    first = first.replace(year=first.year - 1) if first == asked.end else first
    start = asked.start or min((s.start for s in dated), default=first)
    year_on = (pd.Timestamp(start) + pd.DateOffset(years=1)).to_pydatetime()
    end = asked.end or max((s.end(step_s) for s in dated), default=year_on)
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


def plausible(key: str, place: str, values: Floats, horizon: Horizon) -> Floats:
    stem, _, name = key.partition(".")
    low, high, meaning = _PLAUSIBLE[stem]
    if (bad := np.flatnonzero(~((low <= values) & (values <= high)))).size:
        raise InputError(
            place + f', column "{name}"' * bool(name) + f", at {horizon.when(bad[0])}",
            f"{values[bad[0]]:g} is outside {low:g} to {high:g}. A {stem} profile {meaning}"
            f"{', or give it as loads_kw' * key.startswith('load.')}.",
        )
    if stem == "irradiance" and 0 < values.max() < 2:
        raise InputError(place, "the irradiance looks like kW/m². Write it in W/m².")
    return np.maximum(values, 0.0) if stem in (*PROFILE_KINDS, "irradiance") else values
