"""The study's time series, on its horizon."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.design import Unit
from cosim.model.horizon import Horizon


@dataclass(frozen=True)
class Profiles:
    horizon: Horizon
    load: Floats | None  # multiplies each load; None keeps the feeder's own shapes
    output: Mapping[str, Floats]  # kW per kW of rating, for "pv" and "wind" where given

    def per_kw(self, kind: str) -> Floats:
        """What one kW of a kind offers at each step. Generators run flat out; storage idles."""
        if kind in ("pv", "wind"):
            return self.output[kind]
        return np.broadcast_to(float(kind == "generator"), self.horizon.steps)

    def offered_kw(self, unit: Unit, steps: slice = slice(None)) -> Floats:
        """The active power that a unit would give if no rating or curve held it back."""
        if unit.schedule_kw is not None:
            return unit.schedule_kw[steps]
        return unit.kw * self.per_kw(unit.kind)[steps]
