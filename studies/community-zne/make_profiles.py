"""Write loads.csv, pv.csv and customers.csv from buildings.csv (Novoa 2020, Table 5.3).

The hourly data behind the published study are not public, so these are synthetic and seeded. Each
building's shape is bent until it has the published peak and annual energy.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
from scipy.optimize import brentq
from scipy.signal import lfilter

HERE = Path(__file__).parent
SCHOOL = 29  # the published island serves the school and the industrial buildings
TIMES = pd.date_range("2021-01-01", periods=8760, freq="h")
HOUR, DAY = TIMES.hour.to_numpy() + 0.5, TIMES.day_of_year.to_numpy()
random = np.random.default_rng(2020)


def bump(values: np.ndarray, centre: float, width: float, power: int = 2) -> np.ndarray:
    return np.exp(-(((values - centre) / width) ** power))


def drift(count: int, memory: float) -> np.ndarray:
    """Autocorrelated noise with a standard deviation of 1."""
    return lfilter([np.sqrt(1 - memory**2)], [1.0, -memory], random.normal(size=count))


def pv_per_kw() -> np.ndarray:
    """Huntington Beach under a clear sky, dimmed by winter storms and the marine layer of June."""
    site = pvlib.location.Location(33.70, -118.0, "Etc/GMT+8", 10)
    middles = (TIMES + pd.Timedelta("30min")).tz_localize(site.tz)
    sun, sky = site.get_solarposition(middles), site.get_clearsky(middles, linke_turbidity=2.8)
    plane = pvlib.irradiance.get_total_irradiance(
        25, 180, sun["apparent_zenith"], sun["azimuth"], sky["dni"], sky["ghi"], sky["dhi"]
    )["poa_global"].to_numpy()
    storm = np.clip(
        drift(365, 0.5)[DAY - 1] - 0.9 + 0.5 * np.cos(2 * np.pi * (DAY - 30) / 365), 0, 1
    )
    fog = np.clip(drift(365, 0.6)[DAY - 1] - 0.6 + 1.4 * bump(DAY, 160, 40), 0, 1)
    plane = plane * (1 - 0.75 * storm) * (1 - 0.6 * fog * bump(HOUR, 7, 4.5))
    air_c = 18 + 4 * np.cos(2 * np.pi * (DAY - 225) / 365) + 4 * bump(HOUR, 14, 4)
    cell_c = pvlib.temperature.faiman(plane, air_c, 2.0)
    return pvlib.pvsystem.pvwatts_dc(plane, cell_c, 1.0, -0.0037) * 0.86 * 0.96


def pattern(sector: str, heat: np.ndarray) -> np.ndarray:
    working = np.where(TIMES.day_of_week < 5, 1.0, 0.3)
    shift = HOUR + random.uniform(-0.7, 0.7)
    if sector == "residential":
        day = 0.2 * bump(shift, 7.5, 1.5) + 0.55 * bump(shift, 19.5, 2.8)
        shape = 0.42 + day + 0.2 * heat * bump(shift, 17, 4)
    elif sector == "commercial":
        shape = 0.22 + working * bump(shift, 12.5, 4.8, 4) * (0.6 + 0.3 * heat)
    else:
        shape = 0.4 + working * bump(shift, 12, 6, 6) * (0.5 + 0.1 * heat)
    return shape * (1 + 0.035 * drift(8760, 0.8))


def fitted_kw(shape: np.ndarray, peak_kw: float, annual_kwh: float) -> np.ndarray:
    shape = shape / shape.max()
    power = brentq(lambda power: peak_kw * (shape**power).sum() - annual_kwh, 0.05, 20)
    return peak_kw * shape**power


buildings = pd.read_csv(HERE / "buildings.csv")
names = [f"b{number}" for number in buildings["building"]]
stamps = TIMES.strftime("%Y-%m-%d %H:%M")
pv = pd.DataFrame({"time": stamps, "value": pv_per_kw()}).round(4)
pv.to_csv(HERE / "pv.csv", index=False)

heat = np.clip(bump(DAY, 235, 60) + 0.25 * drift(365, 0.7)[DAY - 1], 0, None)
loads = {
    name: fitted_kw(pattern(b.sector, heat), b.peak_kw, b.annual_kwh)
    for name, b in zip(names, buildings.itertuples(), strict=True)
}
pd.DataFrame({"time": stamps, **loads}).to_csv(HERE / "loads.csv", index=False, float_format="%.4g")

is_home = buildings["sector"] == "residential"
customers = {
    "name": names,
    "bus": names,
    "class": buildings["sector"],
    "power_factor": buildings["power_factor"],
    "roof_kw": buildings["roof_kw"],
    "tariff": np.where(is_home, "homes", "business"),
    "critical": 1 * ((buildings["sector"] == "industrial") | (buildings["building"] == SCHOOL)),
}
pd.DataFrame(customers).to_csv(HERE / "customers.csv", index=False)
print(f"PV yields {pv['value'].sum():,.0f} kWh per kW")
