"""PV and wind output from a weather file, through pvlib."""

from dataclasses import replace
from datetime import datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.inputs.clock import standard_offset_s
from cosim.inputs.files import Files
from cosim.inputs.series import Series
from cosim.inputs.study import Study, source_of
from cosim.inputs.timestamps import TYPICAL_YEAR
from cosim.inputs.weather_files import Weather
from cosim.model.arrays import Floats
from cosim.model.errors import InputError, Note
from cosim.model.wind import power_curve

_PVLIB = "pvlib:"
_NEW_YEAR = datetime(TYPICAL_YEAR, 1, 1)
_POWER_PER_KELVIN = -0.0037  # PVWatts' standard module
_INVERTER_EFFICIENCY = 0.96
_USUAL_TURBINE_MS = (3.0, 12.0, 25.0)
_MOST_OFF_NOON_H = 0.6  # a site's mornings may be cloudier than its afternoons


def weather_path(study: Study, name: Path) -> Path:
    """A name that starts with "pvlib:" is of a file that pvlib ships."""
    pvlib = find_spec("pvlib")
    if str(name).startswith(_PVLIB) and pvlib and pvlib.origin:
        return Path(pvlib.origin).parent / "data" / str(name).removeprefix(_PVLIB)
    return source_of(study).path(name)


def weather_series(study: Study, files: Files, weather: Weather) -> dict[str, Series]:
    """Typical years of `pv` or `wind`, and of what drives it, in the study's standard time."""
    offset_h, speed_ms = weather.utc_offset_h, weather.values["wind_speed"].to_numpy()
    if (position := weather.position) is None:
        year = {"wind": power_curve(speed_ms, *_USUAL_TURBINE_MS), "wind_speed": speed_ms}
        message = (
            f"Wind comes from {weather.name} at {weather.wind_height_m:g} m; a unit without a "
            + "model cuts in at {:g} m/s, is rated at {:g} and cuts out at {:g}".format(
                *_USUAL_TURBINE_MS
            )
        )
        files.note(Note("assumption", message))
    else:
        offset_h = _clock_offset_h(weather, position, files)
        weather = _at_true_moments(weather, position, offset_h, files)
        year = _on_array(study, files, weather, position, offset_h)
    shift_h = 0.0 if offset_h is None else _local_offset_h(weather, offset_h, files) - offset_h
    # A sample well off the middle of its step is centred on its own moment.
    lead_h = weather.middle_h - weather.step_h / 2
    shift_h += lead_h if abs(lead_h) > weather.step_h / 4 else 0.0
    start, step_s = _NEW_YEAR + timedelta(minutes=round(60 * shift_h)), round(3600 * weather.step_h)
    return {key: Series.even(weather.name, start, step_s, own, True) for key, own in year.items()}


def _local_offset_h(weather: Weather, offset_h: float, files: Files) -> float:
    if files.zone is not None:
        return standard_offset_s(files.zone, TYPICAL_YEAR) / 3600
    if weather.local_offset_h is not None:
        return weather.local_offset_h
    if offset_h or weather.position is None:
        return offset_h
    local_h = round(weather.position[1] / 15)
    message = f"Local time is taken as UTC{local_h:+d}, by the longitude; else set time.zone"
    files.note(Note("assumption", message, (weather.name,)))
    return local_h


def _clock_offset_h(weather: Weather, position: tuple[float, float, float], files: Files) -> float:
    """The file's offset from UTC, checked against the time at which its daylight is centred."""
    values = weather.values
    is_lit = (values["plane"] if "plane" in values else values["dhi"] + values["dni"]) > 0
    turns = np.exp(2j * np.pi * (weather.middle_h + weather.step_h * np.flatnonzero(is_lit)) / 24)
    by_sun_h = (np.angle(turns.sum()) * 12 / np.pi + position[1] / 15) % 24 - 12
    if weather.utc_offset_h is None:
        offset_h = round(2 * by_sun_h) / 2 if abs(by_sun_h % 1 - 0.5) < 0.15 else round(by_sun_h)
        message = f"The file names no time zone, and its daylight puts it in UTC{offset_h:+g}"
        files.note(Note("assumption", message, (weather.name,)))
        return float(offset_h)
    if (
        is_lit.any()
        and abs(off_h := (by_sun_h - weather.utc_offset_h + 12) % 24 - 12) > _MOST_OFF_NOON_H
    ):
        raise InputError(
            weather.name,
            f"its daylight is {abs(off_h):.1f} h {'later' if off_h > 0 else 'earlier'} than the "
            "sun at the longitude and time zone in its header. Correct the header.",
        )
    return weather.utc_offset_h


def _at_true_moments(
    weather: Weather, position: tuple[float, float, float], offset_h: float, files: Files
) -> Weather:
    """Some files label samples half a step off. GHI = DHI + DNI cos(zenith) tells their moment."""
    import pvlib

    if "ghi" not in weather.values:
        return weather
    rows = np.flatnonzero(weather.values["dni"] > 200)[::7]
    sky, shifts_h = weather.values.iloc[rows], weather.step_h * np.array([0.0, -0.5, 0.5])
    hours = weather.middle_h - offset_h + weather.step_h * rows + shifts_h[:, None]
    times = pd.Timestamp(_NEW_YEAR, tz="UTC") + pd.to_timedelta(hours.ravel(), unit="h")
    zenith = pvlib.solarposition.get_solarposition(times, *position)["zenith"].to_numpy()
    beam = sky["dni"].to_numpy() * np.cos(np.radians(zenith.reshape(3, -1))).clip(0)
    misfit = np.abs((sky["ghi"] - sky["dhi"]).to_numpy() - beam).sum(axis=1)
    if not misfit.min() < misfit[0] / 4:
        return weather
    shift_h = float(shifts_h[misfit.argmin()])
    message = f"The irradiances fit the sun {60 * shift_h:+g} min from their stamps, and go there"
    files.note(Note("repair", message, (weather.name,)))
    return replace(weather, middle_h=weather.middle_h + shift_h)


def _on_array(
    study: Study,
    files: Files,
    weather: Weather,
    position: tuple[float, float, float],
    offset_h: float,
) -> dict[str, Floats]:
    """`pv` is AC kW per kW of DC, before any inverter limit.

    Perez sky, physical reflection loss on the beam, SAPM cell temperature for an open rack, PVWatts
    DC power, and a flat 96 % inverter.
    """
    import pvlib

    array = {"tilt_deg": abs(position[0]), "azimuth_deg": 180.0 * (position[0] >= 0)}
    array |= {"system_losses": study.profiles.system_losses} | weather.array
    array |= study.profiles.model_dump(include=set(array), exclude_unset=True, exclude_none=True)
    hours = weather.middle_h - offset_h + weather.step_h * np.arange(len(weather.values))
    sky = weather.values.clip(lower=dict.fromkeys(weather.values, 0) | {"temp_air": -99})
    sky = sky.set_index(pd.Timestamp(_NEW_YEAR, tz="UTC") + pd.to_timedelta(hours, unit="h"))
    facing = "tilt {tilt_deg:g}°, azimuth {azimuth_deg:g}°".format_map(array)
    if "plane" in sky:
        if study.profiles.tilt_deg is not None or study.profiles.azimuth_deg is not None:
            raise InputError(
                weather.name, "it has its own plane. Leave tilt_deg and azimuth_deg out."
            )
        incident, absorbed, facing = sky["plane"], sky["plane"], "the file's own plane"
    else:
        incident, absorbed = _on_plane(sky, position, array["tilt_deg"], array["azimuth_deg"])
    rack = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]
    cell_c = pvlib.temperature.sapm_cell(incident, sky["temp_air"], sky["wind_speed"], **rack)
    dc = pvlib.pvsystem.pvwatts_dc(absorbed, cell_c, 1.0, _POWER_PER_KELVIN).to_numpy()
    pv = np.maximum(dc * (1 - array["system_losses"]) * _INVERTER_EFFICIENCY, 0.0)
    message = (
        f"PV comes from {weather.name}: {facing}, {array['system_losses']:.0%} losses, "
        f"{pv.sum() * weather.step_h:,.0f} kWh per kW a year"
    )
    files.note(Note("assumption", message))
    drivers = {
        "irradiance": absorbed,
        "temperature": sky["temp_air"],
        "wind_speed": sky["wind_speed"],
    }
    return {"pv": pv} | {key: own.to_numpy(float) for key, own in drivers.items()}


def _on_plane(
    sky: pd.DataFrame, position: tuple[float, float, float], tilt_deg: float, azimuth_deg: float
) -> tuple[Any, Any]:
    """The irradiance that falls on the array, and what is left of it behind the glass."""
    import pvlib

    sun = pvlib.solarposition.get_solarposition(sky.index, *position)
    facing = (tilt_deg, azimuth_deg, sun["apparent_zenith"], sun["azimuth"])
    level = sky["dhi"] + sky["dni"] * np.cos(np.radians(sun["apparent_zenith"])).clip(lower=0)
    plane = pvlib.irradiance.get_total_irradiance(
        *(*facing, sky["dni"], sky.get("ghi", level), sky["dhi"]),
        dni_extra=pvlib.irradiance.get_extra_radiation(sky.index),
        albedo=0.2,
        model="perez",
    )
    beam = plane["poa_direct"].fillna(0)
    diffuse = plane["poa_sky_diffuse"].fillna(0) + plane["poa_ground_diffuse"].fillna(0)
    return beam + diffuse, beam * pvlib.iam.physical(pvlib.irradiance.aoi(*facing)) + diffuse
