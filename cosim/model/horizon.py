"""The study's time steps, and resampling onto them."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.model.arrays import Floats, Ints


@dataclass(frozen=True)
class Horizon:
    """Equal steps in local standard time. Each step is labelled by its start."""

    start: datetime
    step_s: int
    steps: int

    @property
    def step_h(self) -> float:
        return self.step_s / 3600

    @property
    def end(self) -> datetime:
        return self.time_of(self.steps)

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=self.steps, freq=f"{self.step_s}s", unit="ns")

    @property
    def start_in_year_s(self) -> float:
        return (self.start - datetime(self.start.year, 1, 1)).total_seconds()

    @cached_property
    def months(self) -> Ints:
        """For each step, a number that counts calendar months."""
        times = self.times
        return (12 * times.year + times.month).to_numpy()

    @property
    def years(self) -> float:
        """A horizon from a date to the same date a year on is 1, leap day or none."""
        year_on = pd.Timestamp(self.start) + pd.DateOffset(years=1)
        return float((self.end - self.start) / (year_on - self.start))

    def part(self, steps: range) -> "Horizon":
        return Horizon(self.time_of(steps.start), self.step_s, len(steps))

    def time_of(self, step: int) -> datetime:
        return self.start + timedelta(seconds=int(step) * self.step_s)

    def edges_s(self) -> Floats:
        """Seconds from the start to each step's start, and to the end."""
        return np.arange(self.steps + 1, dtype=float) * self.step_s


def resample(values: Floats, edges: Floats, new_edges: Floats) -> Floats:
    """The mean of a step function over each new interval, which keeps its energy.

    `values[i]` holds from `edges[i]` to `edges[i + 1]`; the new edges lie within the old.
    """
    energy = np.concatenate([[0.0], np.cumsum(values * np.diff(edges))])
    means = np.diff(np.interp(new_edges, edges, energy)) / np.diff(new_edges)
    # An interval inside one sample takes it as it is, free of the running sum's rounding.
    first = np.clip(np.searchsorted(edges, new_edges[:-1], side="right") - 1, 0, len(values) - 1)
    return np.where(new_edges[1:] <= edges[first + 1], values[first], means)


def resample_cycle(values: Floats, interval_s: float, horizon: Horizon) -> Floats:
    """Resample a shape that starts on 1 January and repeats, as OpenDSS's shapes do.

    Where the cycle is a whole number of steps, one cycle is returned, beginning at the
    horizon's first step; otherwise the whole horizon.
    """
    period_s = len(values) * interval_s
    cycle = period_s / horizon.step_s
    whole = round(cycle) >= 1 and abs(cycle - round(cycle)) < 1e-9
    steps = min(round(cycle), horizon.steps) if whole else horizon.steps
    laps, within = np.divmod(horizon.start_in_year_s + horizon.edges_s()[: steps + 1], period_s)
    edges = np.arange(len(values) + 1) * interval_s
    energy = np.concatenate([[0.0], np.cumsum(values * interval_s)])
    means = (
        np.diff(laps) * energy[-1] + np.diff(np.interp(within, edges, energy))
    ) / horizon.step_s
    first = np.minimum((within[:-1] / interval_s + 1e-9).astype(int), len(values) - 1)
    return np.where(within[:-1] + horizon.step_s <= edges[first + 1] + 1e-6, values[first], means)
