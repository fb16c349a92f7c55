"""What a whole simulation tells the optimiser, in a size that does not grow with time."""

from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats, Ints

# Finer towards full sun, where limits bind. Band 0 is no output at all.
_BAND_EDGES = (0.0, 0.15, 0.35, 0.55, 0.7, 0.82, 0.92)
BANDS = len(_BAND_EDGES) + 1


@dataclass(frozen=True)
class Envelope:
    """The worst signed value of each constraint, and its step, in each band of resource output."""

    worst: Floats  # (band, constraint); -inf for a band without solved steps
    step: Ints

    @classmethod
    def blank(cls, constraints: int) -> "Envelope":
        return cls(np.full((BANDS, constraints), -np.inf), np.zeros((BANDS, constraints), int))

    def add(self, values: Floats, steps: Ints, bands: Ints) -> None:
        """`values` is (step, constraint), and `bands` has the band of each of those steps."""
        for band in np.unique(bands):
            rows = np.flatnonzero(bands == band)
            part = values if len(rows) == len(values) else values[rows]
            worst = part.max(axis=0)
            worse = worst > self.worst[band]
            self.worst[band, worse] = worst[worse]
            self.step[band, worse] = steps[rows[part[:, worse].argmax(axis=0)]]

    @property
    def overall(self) -> Floats:
        return self.worst.max(axis=0)

    @property
    def overall_step(self) -> Ints:
        return np.take_along_axis(self.step, self.worst.argmax(axis=0)[None], axis=0)[0]


def output_bands(output: Floats) -> Ints:
    """The band of each step, by its share of the highest output."""
    return np.searchsorted(_BAND_EDGES, output / max(output.max(), 1e-12))
