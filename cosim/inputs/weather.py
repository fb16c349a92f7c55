"""PV output from a weather file, through pvlib."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.series import Series
from cosim.inputs.text import read_text
from cosim.model.arrays import Floats
from cosim.model.errors import InputError
from cosim.model.horizon import Horizon

_ANY_COMMON_YEAR = 2021
_PLAUSIBLE = {
    "ghi": (0, 1600),
    "dni": (0, 1600),
    "dhi": (0, 1600),
    "temp_air": (-90, 70),
    "wind_speed": (0, 100),
}
_POWER_PER_KELVIN = -0.0037  # PVWatts' standard module
_INVERTER_EFFICIENCY = 0.96


@dataclass(frozen=True)
class Weather:
    name: str
    hours: pd.DataFrame  # a year of 365 days, in local standard time
    latitude: float
    longitude: float
    altitude_m: float
    utc_offset_h: float
    wind_height_m: float = 10.0


def read_weather(path: Path, place: str) -> Weather:
    """A TMY3 or EPW file, recognised by its content."""
    from pvlib import iotools  # slow to import, and most studies bring their own profile

    text = read_text(path, place).strip()
    is_epw = text.upper().startswith("LOCATION,")
    if not is_epw and "Date (MM/DD/YYYY)" not in text[:1000]:
        raise InputError(
            path.name, "this is not a TMY3 or EPW file. Use one, or give profiles.pv instead."
        )
    try:
        data, site = (iotools.read_epw if is_epw else iotools.read_tmy3)(io.StringIO(text))
        hours = data[list(_PLAUSIBLE)].apply(pd.to_numeric, errors="coerce")
        if is_epw:
            month, day, ending = (data[key].to_numpy() for key in ("month", "day", "hour"))
        else:
            month, day = (
                data["Date (MM/DD/YYYY)"].str.split("/", expand=True).astype(int).T.to_numpy()[:2]
            )
            ending = data["Time (HH:MM)"].str.split(":").str[0].astype(int).to_numpy()
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        reason = str(error).split("\n")[0]
        raise InputError(path.name, f"it cannot be read ({reason}). Download it again.") from None
    first_row = 9 if is_epw else 3
    for column, (low, high) in _PLAUSIBLE.items():
        if (bad := np.flatnonzero(~hours[column].between(low, high))).size:
            raise InputError(
                f"{path.name}, row {bad[0] + first_row}",
                f"{column} is missing or outside {low} to {high}. Fill it in.",
            )
    kept = ~((month == 2) & (day == 29))
    year = _hours_of_year()
    stamps = np.c_[month, day, ending][kept]
    if not np.array_equal(stamps, np.c_[year.month, year.day, year.hour + 1]):
        raise InputError(
            path.name,
            f"it has {len(data):,} rows that are not each hour of one year, in order. "
            "Use a whole year, or give profiles.pv instead.",
        )
    position = (float(site[key]) for key in ("latitude", "longitude", "altitude", "TZ"))
    return Weather(path.name, hours[kept].set_index(year), *position)


def year_on_array(
    weather: Weather, tilt_deg: float, azimuth_deg: float, losses: float
) -> dict[str, Floats]:
    """For each hour: `pv` in AC kW per kW of DC before any inverter limit, and what drives it.

    The sun is placed at the middle of each hour. Perez sky, physical reflection loss on the beam,
    SAPM cell temperature for an open rack, PVWatts DC power, and a flat 96 % inverter.
    """
    import pvlib

    middle = weather.hours.index + pd.Timedelta(hours=0.5 - weather.utc_offset_h)
    sky = weather.hours.set_index(middle.tz_localize("UTC"))
    sun = pvlib.solarposition.get_solarposition(
        sky.index, weather.latitude, weather.longitude, weather.altitude_m
    )
    facing = (tilt_deg, azimuth_deg, sun["apparent_zenith"], sun["azimuth"])
    plane = pvlib.irradiance.get_total_irradiance(
        *facing,
        sky["dni"],
        sky["ghi"],
        sky["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(sky.index),
        albedo=0.2,
        model="perez",
    )
    beam = plane["poa_direct"].fillna(0)
    diffuse = plane["poa_sky_diffuse"].fillna(0) + plane["poa_ground_diffuse"].fillna(0)
    rack = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]
    cell_c = pvlib.temperature.sapm_cell(beam + diffuse, sky["temp_air"], sky["wind_speed"], **rack)
    absorbed = beam * pvlib.iam.physical(pvlib.irradiance.aoi(*facing)) + diffuse
    dc = pvlib.pvsystem.pvwatts_dc(absorbed, cell_c, 1.0, _POWER_PER_KELVIN)
    return {
        "pv": np.maximum(dc.to_numpy() * (1 - losses) * _INVERTER_EFFICIENCY, 0.0),
        "irradiance": absorbed.to_numpy(),
        "temperature": sky["temp_air"].to_numpy(float),
        "wind_speed": sky["wind_speed"].to_numpy(float),
    }


def on_calendar(typical_year: Floats, name: str, horizon: Horizon) -> Series:
    """Lay a typical year over the horizon by month, day and hour. 29 February repeats the 28th."""
    hours = pd.date_range(pd.Timestamp(horizon.start).floor("h"), horizon.end, freq="h")
    day = hours.day_of_year - 1 - (hours.is_leap_year & (hours.day_of_year >= 60))
    return Series(name, hours[0].to_pydatetime(), 3600, typical_year[day * 24 + hours.hour])


def _hours_of_year() -> pd.DatetimeIndex:
    return pd.date_range(f"{_ANY_COMMON_YEAR}-01-01", periods=8760, freq="h")
