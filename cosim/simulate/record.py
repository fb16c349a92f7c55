"""What is recorded at each step of a stretch of time."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cosim.model.arrays import Bools, Complexes, Floats
from cosim.model.design import Design
from cosim.model.inverter import settled_power
from cosim.model.profiles import Profiles
from cosim.opendss.stepping import Stepper

# InvControl settles to 0.1 % of kVA. Ten times that is a control that has not done its job.
_OFF_CURVE_PU = 0.01


@dataclass(frozen=True)
class Record:
    """Arrays with a row for each step. An unsolved step holds NaN, and its controls' last state."""

    start: int
    solved: Bools
    voltage_pu: Floats
    loading: Floats
    phase_loading: Floats  # of transformers only
    unit_kva: Complexes
    unit_voltage_pu: Floats
    source_kva: Complexes
    demand_kva: Complexes  # by customer
    losses_kw: Floats
    state: Floats

    @classmethod
    def blank(cls, run: Stepper, steps: range) -> "Record":
        def unknown(*shape: int, dtype: type = np.float32) -> np.ndarray:
            return np.full((len(steps), *shape), np.nan * (1j if dtype is complex else 1), dtype)

        return cls(
            start=steps.start,
            solved=np.zeros(len(steps), dtype=bool),
            voltage_pu=unknown(len(run.feeder.meters.names)),
            loading=unknown(len(run.feeder.branches.names)),
            phase_loading=unknown(len(run.transformers)),
            unit_kva=unknown(run.legs.owners, dtype=complex),
            unit_voltage_pu=unknown(run.legs.owners),
            source_kva=unknown(3, dtype=complex),
            demand_kva=unknown(run.customers, dtype=complex),
            losses_kw=unknown(dtype=float),
            state=unknown(len(run.state), dtype=float),
        )

    @property
    def steps(self) -> slice:
        return slice(self.start, self.start + len(self.solved))

    def solve(self, run: Stepper, step: int) -> bool:
        """Solve a step, and fill in its row."""
        row, branches = step - self.start, run.feeder.branches
        by_phase = run.feeder.branches_by_phase
        self.solved[row] = run.solve(step)
        self.state[row] = run.state
        if self.solved[row]:
            volts, amps = run.volts(), run.amps()
            self.voltage_pu[row] = run.feeder.meters.read_pu(volts)
            self.loading[row] = branches.worst(np.abs(branches.flows(volts, amps)))
            power = volts[by_phase.conductor_node] * np.conj(amps)
            self.phase_loading[row] = by_phase.worst(np.abs(by_phase.winding_flows @ power))[
                run.transformers
            ]
            self.unit_kva[row] = run.unit_kva()
            self.unit_voltage_pu[row] = run.legs.voltage_pu(volts)
            self.source_kva[row] = run.source_kva()
            self.demand_kva[row] = run.demand_kva()
            self.losses_kw[row] = run.losses_kw()
        return bool(self.solved[row])

    def first(self, rows: int) -> "Record":
        return replace(self, **{name: getattr(self, name)[:rows] for name in _ARRAYS})

    def last(self, rows: int) -> "Record":
        kept = {name: getattr(self, name)[-rows:] for name in _ARRAYS}
        return replace(self, start=self.steps.stop - len(kept["solved"]), **kept)

    def with_head(self, head: "Record") -> "Record":
        rows = len(head.solved)
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(head, n), getattr(self, n)[rows:]]) for n in _ARRAYS
        }
        return replace(self, **joined)

    def reject_off_curve(self, design: Design, profiles: Profiles) -> None:
        """Mark as unsolved each step at which a unit does not give what its control asks for.

        The engine reports convergence also when a control watches the wrong voltage, or a unit
        has turned into an impedance.
        """
        wrong = np.zeros(len(self.solved), dtype=bool)
        for i, unit in enumerate(design.units):
            offered_pu = profiles.offered_kw(unit, self.steps) / unit.kva
            # The curves have steps and steep parts, so take their range over a small neighbourhood.
            asked = np.array(
                [
                    settled_power(unit.control, offered_pu * more, self.unit_voltage_pu[:, i] + up)
                    for more in (0.998, 1.002)
                    for up in (-3e-4, 3e-4)
                ]
            )
            if unit.schedule_kvar is not None:
                asked = asked.real + 1j * unit.schedule_kvar[self.steps] / unit.kva
            given = self.unit_kva[:, i] / unit.kva
            for part in (np.real, np.imag):
                wrong |= part(given) < part(asked).min(axis=0) - _OFF_CURVE_PU
                wrong |= part(given) > part(asked).max(axis=0) + _OFF_CURVE_PU
        self.solved[wrong] = False
        for name in _ARRAYS[1:-1]:
            values = getattr(self, name)
            values[wrong] = np.nan * (1j if np.iscomplexobj(values) else 1)


_ARRAYS = tuple(field.name for field in fields(Record))[1:]
