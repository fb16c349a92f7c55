"""Write load.csv: a synthetic year of hourly load, which peaks at 70 % of the published loads.

A working-day bulge and an evening peak, higher in summer and a little in winter, lower at
weekends, with seeded weather-like noise. It stands for no real feeder.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

times = pd.date_range("2021-01-01", periods=8760, freq="h")
hour, day = times.hour.to_numpy(), times.day_of_year.to_numpy()
daytime = np.exp(-(((hour - 13) / 4.5) ** 2)) * np.where(times.day_of_week < 5, 1.0, 0.55)
evening = np.exp(-(((hour - 19) / 2.5) ** 2))
season = (
    1 + 0.35 * np.exp(-(((day - 205) / 50) ** 2)) + 0.12 * np.cos(np.pi * (day - 15) / 365) ** 8
)
noise = lfilter([1.0], [1.0, -0.97], np.random.default_rng(13).normal(0, 0.012, len(times)))
load = (0.42 + 0.26 * daytime + 0.3 * evening) * season * (1 + noise)

table = pd.DataFrame({"time": times.strftime("%Y-%m-%d %H:%M"), "value": 0.7 * load / load.max()})
table.to_csv(Path(__file__).with_name("load.csv"), index=False, float_format="%.4f")
