"""Put inverters on their curves with a few power flows, in place of InvControl's many."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.connection import Legs
from cosim.model.design import Unit
from cosim.model.inverter import NO_VARS_BELOW_PU, Control, response
from cosim.model.profiles import Profiles
from cosim.opendss.engine import Engine, node_vector, steer, system_admittance
from cosim.powerflow.inverter_equilibrium import follow_curves, solve_equilibrium
from cosim.powerflow.sensitivity import TerminalSensitivity, factorised

_ROUGH_TOLERANCE = 2e-3


class CurveFollower:
    """The units are generators, whose `shapes` point into the array of what they give."""

    def __init__(
        self, dss: Engine, units: Sequence[Unit], shapes: Sequence[str], profiles: Profiles
    ) -> None:
        self._dss, self._given = dss, steer(dss, shapes)
        self._legs = Legs.of([unit.connection for unit in units])
        self._kva = np.array([unit.kva for unit in units])
        self._offers, self._series, self._scale = _offers(units, profiles)
        groups: dict[Control, list[int]] = defaultdict(list)
        for i, unit in enumerate(units):
            groups[unit.control].append(i)
        self._groups = {control: np.array(members) for control, members in groups.items()}
        # Below this offer, a unit gives just that at any voltage.
        self._wakes_at_pu = np.array([_wakes_at_pu(unit.control) for unit in units])
        self._voltage_pu: Floats = np.ones(len(units))
        self._sensitivity: TerminalSensitivity | None = None

    def start(self, step: int) -> bool:
        """Make a first guess, and return whether the voltage matters at this step."""
        offered_pu = self._offers[step][self._series] * self._scale
        self._responses = [
            (members, response(c, offered_pu[members])) for c, members in self._groups.items()
        ]
        self._given[:], self.is_on_curve = self._asked(self._voltage_pu), True
        return bool((np.abs(offered_pu) >= self._wakes_at_pu).any())

    def settle(self, first_flow: Callable[[], bool], flow: Callable[[], bool]) -> bool:
        """The first power flow only shows the way, so it need not be exact.

        True if the last one converged. The units may still not be `is_on_curve`: a load that jumps
        at the edge of its window can keep them swinging, until a tap takes the voltage from there.
        """
        solution = self._dss.Solution
        tolerance = solution.Convergence()
        solution.Convergence(_ROUGH_TOLERANCE)
        is_solved = first_flow()
        solution.Convergence(tolerance)
        if not is_solved:  # the guess may ask more of the feeder than it can take
            self._given[:] = 0
            is_solved = flow()

        def solve() -> bool:
            nonlocal is_solved
            return (is_solved := flow())

        self.is_on_curve = is_solved and follow_curves(
            self._given, self._kva, self._asked, self._aim, self._read_pu, solve, is_rough=True
        )
        if not is_solved:
            self._voltage_pu = np.ones(len(self._kva))
        return is_solved

    def _read_pu(self) -> Floats:
        self._voltage_pu = self._legs.voltage_pu(
            node_vector(self._dss, self._dss.YMatrix.VVector())
        )
        return self._voltage_pu

    def _aim(self, voltage_pu: Floats) -> Complexes:
        self._sensitivity = self._sensitivity or terminal_sensitivity(self._dss, self._legs)
        return solve_equilibrium(self._asked, self._sensitivity.rise, voltage_pu, self._given)

    def _asked(self, voltage_pu: Floats) -> Complexes:
        if len(self._responses) == 1:
            return self._responses[0][1](voltage_pu) * self._kva
        asked = np.empty(len(self._kva), complex)
        for members, at in self._responses:
            asked[members] = at(voltage_pu[members])
        return asked * self._kva


def terminal_sensitivity(dss: Engine, legs: Legs) -> TerminalSensitivity:
    """At the engine's present solution. It only steers, so it may grow out of date."""
    volts = node_vector(dss, dss.YMatrix.VVector())
    return TerminalSensitivity(legs, volts, factorised(system_admittance(dss)))


def _offers(units: Sequence[Unit], profiles: Profiles) -> tuple[Floats, Ints, Floats]:
    """The distinct series by step; each unit's among them; and its factor to pu of kVA."""
    series: dict[str | int, tuple[int, Floats]] = {}
    which, scale = [], []
    for i, unit in enumerate(units):
        if unit.schedule_kw is None:
            resource = profiles.resource_of(unit)
            which.append(series.setdefault(resource, (len(series), profiles.per_kw(resource)))[0])
        else:
            which.append(series.setdefault(i, (len(series), unit.schedule_kw))[0])
        scale.append((unit.kw if unit.schedule_kw is None else 1.0) / unit.kva)
    return (
        np.column_stack([offer for _, offer in series.values()]),
        np.array(which),
        np.array(scale),
    )


def _wakes_at_pu(control: Control) -> float:
    if control.acts_without_output:
        return 0.0
    return 1e-12 if control.has_volt_watt else NO_VARS_BELOW_PU
