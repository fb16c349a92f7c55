"""Proposed units in the engine: on their curves, and read as phasors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cosim.analysis.hosting.context import HostingContext
from cosim.model.arrays import Complexes, Floats
from cosim.model.connection import Connection, Legs
from cosim.model.hosting import ProposedDER
from cosim.model.inverter import WINDOW_PU, settled_power
from cosim.powerflow.inverter_equilibrium import follow_curves, solve_equilibrium
from cosim.powerflow.sensitivity import TerminalSensitivity

_GRID_PU = np.linspace(0.5, 1.5, 2001)


@dataclass(frozen=True)
class TrialSolution:
    """One solved step."""

    phasors: Complexes
    after_trip: Complexes | None  # of the proposed units, before any control has moved
    positions: Floats
    kva: complex  # of all proposed units together


class TrialUnits:
    """`slots` are their places among the engine's trial units."""

    def __init__(
        self,
        context: HostingContext,
        slots: slice,
        connections: Sequence[Connection],
        der: ProposedDER,
    ) -> None:
        self._context, self._slots, self._der = context, slots, der
        self._legs = Legs.of(connections)
        self._typical_pu = self._legs.voltage_pu(context.response.volts)
        if der.control.follows_voltage:
            response = context.response
            self._rise = TerminalSensitivity(self._legs, response.volts, response.jacobian).rise

    def read(self, step: int, sizes_kw: Floats, most_kw: float = np.inf) -> TrialSolution | None:
        """None if the step does not solve. `most_kw` caps what each unit offers or draws."""
        context, engine, run = self._context, self._context.trials, self._context.trials.run
        self._kva = sizes_kw * self._der.kva_per_kw
        offered_kw = np.clip(sizes_kw * context.task.output[step], -most_kw, most_kw)
        self._offered_pu = offered_kw / np.maximum(self._kva, 1e-12)
        has_curves = self._der.control.follows_voltage
        engine.kva[:] = 0
        engine.kva[self._slots] = (
            self._on_linear_model(self._typical_pu, engine.kva[self._slots])
            if has_curves
            else self._curve_kva(self._typical_pu)
        )
        if not engine.solve(step, self._flow_on_curves if has_curves else engine.flow):
            return None
        volts, legs = run.volts(), self._legs
        across_pu = np.abs(volts[legs.plus] - volts[legs.minus]) / legs.nominal_v
        if not WINDOW_PU[0] < across_pu.min() <= across_pu.max() < WINDOW_PU[1]:
            return None  # the engine has turned a unit into an impedance
        phasors, after_trip = run.phasors(context.task.monitors), None
        kva = complex(engine.kva.sum())
        if context.task.limits.needs_trip:
            engine.kva[:] = 0
            if not engine.flow():
                return None
            after_trip = run.phasors(context.task.monitors)
        return TrialSolution(phasors, after_trip, context.feeder.positions(run.state), kva)

    def _curve_kva(self, voltage_pu: Floats) -> Complexes:
        return self._kva * settled_power(self._der.control, self._offered_pu, voltage_pu)

    def _flow_on_curves(self) -> bool:
        """Inverters act faster than any tap, so they settle before the other controls look."""
        engine = self._context.trials
        given = engine.kva[self._slots]  # a view
        return engine.flow() and follow_curves(
            given,
            np.maximum(self._kva, 1e-12),
            self._curve_kva,
            partial(self._on_linear_model, given=given),
            lambda: self._legs.voltage_pu(engine.run.volts()),
            engine.flow,
        )

    def _on_linear_model(self, voltage_pu: Floats, given: Complexes) -> Complexes:
        """Where the curves meet the linear model, in which the units see this at `given`."""
        if len(voltage_pu) == 1:
            idle_pu = voltage_pu - self._rise(given)
            asked = self._curve_kva(_GRID_PU)
            by_kw, by_kvar = (self._rise(np.array([kva], complex)) for kva in (1, 1j))
            excess = _GRID_PU - by_kw * asked.real - by_kvar * asked.imag
            return self._curve_kva(np.interp(idle_pu, np.maximum.accumulate(excess), _GRID_PU))
        return solve_equilibrium(self._curve_kva, self._rise, voltage_pu, given)
