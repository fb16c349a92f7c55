"""How a unit is controlled, and the power at which it settles."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from cosim.model.arrays import Complexes, Floats
from cosim.model.curves import PRESETS, Curve

Mode = Literal["unity", "fixed_pf", "volt_var", "volt_watt", "volt_var_watt", "optimal_pq"]
Priority = Literal["var", "watt"]
LowOutputVars = Literal["reduced", "full"]
MODES: tuple[str, ...] = get_args(Mode)

NO_VARS_BELOW_PU = 0.05
FULL_VARS_FROM_PU = 0.20


@dataclass(frozen=True)
class Control:
    """A negative `power_factor` absorbs vars while generating."""

    mode: Mode = "unity"
    curve: Curve = PRESETS["ieee1547_b"]
    priority: Priority = "var"
    power_factor: float = 1.0
    low_output_vars: LowOutputVars = "reduced"
    min_power_factor: float | None = None  # under optimal_pq

    @property
    def most_kvar_per_kw(self) -> float | None:
        return self.min_power_factor and float(np.tan(np.arccos(self.min_power_factor)))

    @property
    def has_volt_var(self) -> bool:
        return self.mode in ("volt_var", "volt_var_watt")

    @property
    def has_volt_watt(self) -> bool:
        return self.mode in ("volt_watt", "volt_var_watt")

    @property
    def follows_voltage(self) -> bool:
        return self.has_volt_var or self.has_volt_watt


def settled_power(control: Control, available_pu: Floats, voltage_pu: Floats) -> Complexes:
    """P + jQ in pu of kVA, for the active power on offer and the terminal voltage.

    Volt-watt caps P, then volt-var asks for Q. With reduced low-output vars (IEEE 1547-2018),
    Q is zero below 5 % of rating and its limit rises in proportion to P until 20 %. Where
    P² + Q² > 1, the priority keeps its value and the other gives way. A fixed power factor is
    always kept.
    """
    if np.shape(available_pu) != np.shape(voltage_pu):
        available_pu, voltage_pu = np.broadcast_arrays(available_pu, voltage_pu)
    if control.mode == "fixed_pf":
        size = abs(control.power_factor)
        ratio = np.sign(control.power_factor) * np.sqrt(1 - size**2) / size
        return _clip(available_pu, -size, size) * (1 + 1j * ratio)
    curve = control.curve
    p = _clip(available_pu, -1.0, 1.0)
    if control.has_volt_watt:
        p = np.minimum(p, np.interp(voltage_pu, *curve.volt_watt_axes))
    if not control.has_volt_var:
        return p + 0j
    q: Floats = np.interp(voltage_pu, *curve.volt_var_axes)
    if control.low_output_vars == "reduced":
        share = np.minimum(np.abs(p) / FULL_VARS_FROM_PU, 1.0) * (np.abs(p) >= NO_VARS_BELOW_PU)
        q = _clip(q, -share * curve.max_absorb_pu, share * curve.max_inject_pu)
    if control.priority == "watt":
        room = np.sqrt(1 - p**2)
        return p + 1j * _clip(q, -room, room)
    room = np.sqrt(1 - q**2)
    return _clip(p, -room, room) + 1j * q


def _clip(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """On short arrays, np.clip's own checks take most of its time."""
    return np.minimum(np.maximum(values, low), high)
