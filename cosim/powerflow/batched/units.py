"""A design's units, as legs and curves for the kernel."""

from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.connection import Legs
from cosim.model.curves import Points
from cosim.model.design import Design, Unit
from cosim.model.inverter import Control
from cosim.model.profiles import Profiles
from cosim.powerflow.batched.network import LEG, Scaled, Series, SeriesBuilder, record, table

# A unit on a curve. Its pu of kVA stand in two series that the kernel itself writes.
INVERTER = record("first_leg last_leg curve offer_series given_series", "offer kva")
# Each curve is its first value plus some ramps. Volt-var's come first, and then volt-watt's.
CURVE = record(
    "first_ramp first_watt_ramp last_ramp has_watt_priority is_reduced",
    "first_q first_p most_inject most_absorb",
)
RAMP = record("", "from_pu width_pu slope")


@dataclass(frozen=True)
class Units:
    series: Series
    legs: np.ndarray
    terminals: Legs
    inverters: np.ndarray
    curves: np.ndarray
    ramps: np.ndarray

    @classmethod
    def of(
        cls, design: Design, profiles: Profiles, first_series: int, first_leg: int, dependence: int
    ) -> "Units":
        """Its series and legs are numbered after the network's."""
        units, offers = design.units, _Offers(profiles, first_series)
        terminals = Legs.of([unit.connection for unit in units])
        offered = np.array([offers.of(unit) for unit in units]).reshape(-1, 2, 2)
        series, kva = offers.builder.build(), np.array([unit.kva for unit in units])
        on_curves = np.flatnonzero([unit.control.follows_voltage for unit in units])
        controls = {c: k for k, c in enumerate(dict.fromkeys(units[i].control for i in on_curves))}

        inverters = np.zeros(len(on_curves), INVERTER)
        for name, side in (("first_leg", "left"), ("last_leg", "right")):
            inverters[name] = first_leg + np.searchsorted(terminals.owner, on_curves, side)  # type: ignore[call-overload]
        inverters["curve"] = [controls[units[i].control] for i in on_curves]
        inverters["offer_series"], inverters["offer"] = offered[on_curves, 0].T
        given = first_series + len(series.lengths) + 2 * np.arange(len(on_curves))
        inverters["given_series"], inverters["kva"] = given, kva[on_curves]
        offered[on_curves, :, 0], offered[on_curves, :, 1] = given[:, None] + [0, 1], 1.0

        legs, owner = np.zeros(len(terminals.owner), LEG), terminals.owner
        legs["plus"], legs["minus"] = terminals.plus, terminals.minus
        legs["rated_v"], legs["dependence"] = terminals.nominal_v, dependence
        legs["watt_series"], legs["var_series"] = offered[owner, :, 0].T
        legs["watts"], legs["vars"] = -1000 * kva[owner] * terminals.share * offered[owner, :, 1].T
        return cls(series, legs, terminals, inverters, *_curves(list(controls)))


class _Offers:
    def __init__(self, profiles: Profiles, first_series: int) -> None:
        self.builder, self._profiles = SeriesBuilder(first_series), profiles
        self._known: dict[object, tuple[Scaled, Scaled]] = {}

    def of(self, unit: Unit) -> tuple[Scaled, Scaled]:
        """P and Q in pu of its kVA; for a unit on a curve, the P that is on offer."""
        if unit.schedule_kw is not None or unit.schedule_kvar is not None:
            return self._added(unit)
        key = (self._profiles.resource_of(unit), unit.control, round(unit.kw / unit.kva, 7))
        if key not in self._known:
            self._known[key] = self._added(unit)
        return self._known[key]

    def _added(self, unit: Unit) -> tuple[Scaled, Scaled]:
        if unit.control.follows_voltage:
            return self.builder.add(self._profiles.offered_kw(unit) / unit.kva), (0, 0.0)
        kw_pu, kvar_pu = self._profiles.uncurved_pu(unit)
        return self.builder.add(kw_pu), self.builder.add(kvar_pu)


def _curves(controls: list[Control]) -> tuple[np.ndarray, np.ndarray]:
    rows, ramps = [], list[Floats]()
    for control in controls:
        curve, first = control.curve, len(ramps)
        volt_var = curve.volt_var if control.has_volt_var else ((1.0, 0.0),)
        volt_watt = curve.volt_watt if control.has_volt_watt else ((1.0, 1.0),)
        ramps += (of_vars := _ramps(volt_var)) + _ramps(volt_watt)
        rows.append(
            {"first_ramp": first, "first_watt_ramp": first + len(of_vars), "last_ramp": len(ramps)}
            | {"first_q": volt_var[0][1], "first_p": volt_watt[0][1]}
            | {"most_inject": curve.max_inject_pu, "most_absorb": curve.max_absorb_pu}
            | {"has_watt_priority": control.priority == "watt"}
            | {"is_reduced": control.low_output_vars == "reduced"}
        )
    return table(CURVE, rows), np.array(list(map(tuple, ramps)), RAMP)


def _ramps(points: Points) -> list[Floats]:
    (voltages, _), (widths, rises) = np.array(points).T, np.diff(points, axis=0).T
    widths = np.maximum(widths, 1e-9)
    return list(np.c_[voltages[:-1], widths, rises / widths][rises != 0])
