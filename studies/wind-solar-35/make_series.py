"""Write weather.csv and daily.csv, which stand in for series that the paper only draws.

Each month's mean power in the wind and mean irradiance by day are those of its Table 8. Each
class's mean load is what its Table 10 implies. All else is assumed.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
from scipy import signal, stats

HERE = Path(__file__).parent
WIND_W_PER_M2 = [292.0, 336.6, 134.1, 209.3, 145.6, 116.1, 161.9, 204.9, 119.8, 75.4, 150.4, 147.6]
SUN_W_PER_M2 = [453.2, 532.6, 571.4, 519.3, 495.8, 448.1, 455.5, 486.0, 548.3, 496.9, 432.9, 432.9]
ZARAGOZA = pvlib.location.Location(41.65, -0.88, altitude=200)
# The mean, and then a level at some hours.
CLASSES = {
    "residential": (0.489, {0: 4, 4: 3, 7: 5, 10: 4.5, 15: 5, 19: 8, 21: 7.5, 24: 4}),
    "small_commercial": (0.547, {0: 3, 6: 3, 9: 8, 13: 9, 17: 8, 20: 4, 24: 3}),
    "medium_commercial": (0.568, {0: 3.5, 5: 3.5, 9: 8, 14: 9, 18: 7, 22: 4, 24: 3.5}),
    "large_commercial": (0.745, {0: 6, 5: 6, 9: 9, 15: 9.5, 19: 8, 24: 6}),
}


def drifting(random: np.random.Generator, count: int, rho: float) -> np.ndarray:
    """Evenly spread from 0 to 1, and slow to change."""
    noise = np.sqrt(1 - rho**2) * random.standard_normal(count)
    return stats.norm.cdf(signal.lfilter([1], [1, -rho], noise))


def weather() -> pd.DataFrame:
    random, times = np.random.default_rng(35), pd.date_range("2021-01-01", periods=8760, freq="h")
    wind = stats.weibull_min.ppf(drifting(random, 8760, 0.92), 2)
    middle = (times - pd.Timedelta(minutes=30)).tz_localize("UTC")
    sky, sun = (
        ZARAGOZA.get_clearsky(middle, model="simplified_solis"),
        ZARAGOZA.get_solarposition(middle),
    )
    plane = pvlib.irradiance.get_total_irradiance(
        60, 180, sun["apparent_zenith"], sun["azimuth"], sky["dni"], sky["ghi"], sky["dhi"]
    )["poa_global"].to_numpy()
    light = np.where(plane > 20, plane, 0) * np.repeat(0.6 + 0.4 * drifting(random, 365, 0.4), 24)
    for month in range(12):
        at = times.month == month + 1
        wind[at] *= (WIND_W_PER_M2[month] / (1.225 / 2 * (wind[at] ** 3).mean())) ** (1 / 3)
        light[at] *= SUN_W_PER_M2[month] / light[at & (light > 0)].mean()
    by_season = 15.5 - 9.5 * np.cos(2 * np.pi * (times.day_of_year - 15) / 365)
    temperature = by_season - 5 * np.cos(2 * np.pi * (times.hour - 3) / 24)
    columns = {"wind_speed": wind.round(2), "irradiance": light.round().astype(int)}
    return pd.DataFrame(columns | {"temperature": np.round(temperature, 1)}, times.rename("time"))


def daily() -> pd.DataFrame:
    shapes = {}
    for name, (mean, levels) in CLASSES.items():
        shape = np.interp(range(24), list(levels), list(levels.values()))
        shapes[name] = (shape * mean / shape.mean()).round(3)
    return pd.DataFrame(shapes).rename_axis("hour")


if __name__ == "__main__":
    weather().to_csv(HERE / "weather.csv", date_format="%Y-%m-%d %H:%M", lineterminator="\n")
    daily().to_csv(HERE / "daily.csv", lineterminator="\n")
