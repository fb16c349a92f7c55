"""Volt-var and volt-watt curves, and the presets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.model.arrays import Floats

Points = tuple[tuple[float, float], ...]
_SAME_SERVICE_WITHIN = 0.15


@dataclass(frozen=True)
class Curve:
    """Points of (voltage in pu, power in pu of kVA), flat beyond both ends; injection positive."""

    name: str
    volt_var: Points
    volt_watt: Points
    rated_absorb_pu: float = 0.44
    base_v: float | None = None  # what 1 pu stands for, if the curve is defined in volts

    def on_base(self, nominal_v: float) -> "Curve":
        """The same volts in per unit of a service.

        A service far from the curve's own is taken to reach the inverter through a transformer.
        """
        if self.base_v is None or abs(nominal_v / self.base_v - 1) > _SAME_SERVICE_WITHIN:
            return self
        ratio = self.base_v / nominal_v
        volt_var, volt_watt = (
            tuple((pu * ratio, power) for pu, power in points)
            for points in (self.volt_var, self.volt_watt)
        )
        return replace(self, volt_var=volt_var, volt_watt=volt_watt, base_v=nominal_v)

    @cached_property
    def volt_var_axes(self) -> Floats:
        return np.array(self.volt_var).T.copy()

    @cached_property
    def volt_watt_axes(self) -> Floats:
        return np.array(self.volt_watt).T.copy()

    @cached_property
    def max_inject_pu(self) -> float:
        """The var capability: IEEE 1547's 44 %, or more where the curve asks for more."""
        return max([0.44, *(q for _, q in self.volt_var)])

    @cached_property
    def max_absorb_pu(self) -> float:
        return max([self.rated_absorb_pu, *(-q for _, q in self.volt_var)])


_TO_ZERO: Points = ((1.06, 1.0), (1.10, 0.0))

# Sources and the caveat on editions are in docs/designs.md.
PRESETS = {
    curve.name: curve
    for curve in (
        Curve("ieee1547_a", ((0.90, 0.25), (1.00, 0.0), (1.10, -0.25)), _TO_ZERO, 0.25),
        Curve("ieee1547_b", ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)), _TO_ZERO),
        Curve("hawaii_14h", ((0.94, 0.44), (0.97, 0.0), (1.03, 0.0), (1.06, -0.44)), _TO_ZERO),
        Curve(
            "as_nzs_4777",
            ((207 / 230, 0.44), (220 / 230, 0.0), (240 / 230, 0.0), (258 / 230, -0.60)),
            ((253 / 230, 1.0), (260 / 230, 0.2)),
            base_v=230.0,
        ),
    )
}
