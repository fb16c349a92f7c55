"""OpenDSS behind the `PowerFlow` protocol."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.model.design import Design
from cosim.model.inverter import Control, settled_power
from cosim.model.profiles import Profiles
from cosim.opendss.backend.currents import Currents
from cosim.opendss.backend.probing import Colours, node_colours, solved_point
from cosim.opendss.backend.stepping import Stepper, stepper
from cosim.opendss.export.circuit import Circuit, DesignScript, fast_script_for
from cosim.powerflow.solution import OperatingPoint, Readings, Record

# InvControl settles to 0.1 % of kVA. Ten times that is a control that has not done its job.
_OFF_CURVE_PU = 0.01
_BLOCK_VALUES = 30_000  # steps are worked out together for as long as they fit the cache


class OpenDSSPowerFlow:
    def __init__(self, circuit: Circuit, design_script: DesignScript, engines: ExitStack) -> None:
        self._circuit, self._design, self._engines = circuit, design_script.design, engines
        self._run = engines.enter_context(stepper(circuit, design_script))
        # A second engine would not know what the feeder's own stores hold.
        self._may_fall_back = (
            design_script.design.has_curves
            and not design_script.is_fast
            and not circuit.feeder.stateful
        )
        self._spare: Stepper | None = None
        self._solved_by: Stepper | None = None
        self._currents = Currents(self._run)
        self._waiting: list[tuple[int, Complexes, Complexes]] = []
        feeder = self._run.feeder
        self._block = max(_BLOCK_VALUES // (len(feeder.branches.conductor_node) + 1), 1)
        is_by_phase = circuit.feeder.branches is circuit.feeder.branches_by_phase
        self._transformers = None if is_by_phase else feeder.branches_by_phase.of_transformers()
        self._overloads: list[tuple[Ints, Ints, Complexes]] = []

    @property
    def state(self) -> Floats:
        return self._run.state

    @property
    def is_solved(self) -> bool:
        return self._solved_by is not None

    @property
    def hunting(self) -> str | None:
        return self._run.hunting

    @property
    def is_loaded(self) -> bool:
        return self._run.is_loaded

    def restore(self, state: Floats) -> None:
        self._run.restore(state)

    def advance(self, step: int) -> None:
        self._solved_by = self._solve(step)

    def voltage_pu(self) -> Floats:
        return self._run.feeder.voltage_points.read_pu((self._solved_by or self._run).volts())

    def start_near(self, voltage_pu: Floats) -> None:
        """The next step starts from these voltages, at the angles of the last solution."""
        points, volts = self._run.feeder.voltage_points, self._run.volts()
        volts[points.plus] *= voltage_pu / np.maximum(points.read_pu(volts), 1e-9)

    def record(self, steps: range, chosen: Iterable[int] | None = None) -> Record:
        circuit, monitors = self._circuit, self._circuit.monitors
        counts = (
            len(self._design.units),
            len(circuit.customers),
            len(monitors.labels) if monitors else 0,
        )
        record = Record.blank(steps, circuit.feeder, *counts)
        for step in steps if chosen is None else chosen:
            self._add(record, step)
        return self._finished(record)

    def readings(self, steps: Ints, states: Floats) -> Readings:
        run, feeder, monitors = self._run, self._circuit.feeder, self._circuit.monitors
        rows = len(feeder.branches.flow_element) + (len(monitors.sign) if monitors else 0)
        widths = (len(feeder.node_names) + 1, rows, len(self._design.units))
        volts, flows, unit_kva = (np.zeros((len(steps), w), np.complex64) for w in widths)
        demand_kva, source_kva = (
            np.zeros((len(steps), w), complex) for w in (run.customers, run.source_width)
        )
        solved, losses_kw = np.zeros(len(steps), bool), np.zeros(len(steps))
        for row, step in enumerate(steps.tolist()):
            if not row or step != steps[row - 1] + 1:
                run.restore(states[row])
            if run.solve(step):
                volts[row] = run.volts()
                unit_kva[row] = run.unit_kva()
                losses_kw[row] = run.losses_kw()
                source_kva[row], demand_kva[row] = run.source_kva(), run.demand_kva()
                found = feeder.branches.flows(run.volts(), run.amps(), run.state)
                found = np.concatenate([found, run.monitored()])
                solved[row], flows[row] = np.isfinite(found).all(), found
        flows[~solved] = 0
        return Readings(solved, volts, flows, unit_kva, source_kva, demand_kva, losses_kw)

    def operating_point(self, step: int) -> OperatingPoint | None:
        point = solved_point(self._run, step, self._colours) if self._run.solve(step) else None
        return point if point and np.isfinite(point.monitored).all() else None

    @cached_property
    def _colours(self) -> Colours:
        return node_colours(self._circuit.feeder)

    def _solve(self, step: int) -> Stepper | None:
        """The engine that has the step's solution, if either has."""
        if self._run.solve(step):
            return self._run
        if not self._may_fall_back:
            return None
        if self._spare is None:
            design_script = fast_script_for(self._circuit, self._design)
            self._spare = self._engines.enter_context(
                stepper(self._circuit, design_script, spare=True)
            )
        self._spare.restore(self._run.state)
        if not self._spare.solve(step):
            return None
        self._run.restore(self._spare.state)
        return self._spare

    def _add(self, record: Record, step: int) -> None:
        """Solve a step. Its row is whole once the record is finished."""
        self.advance(step)
        row, run = step - record.start, self._solved_by
        record.state[row] = self._run.state
        if run is None:
            return
        record.solved[row], record.fell_back[row] = True, run is self._spare
        record.unit_kva[row], record.source_kva[row] = run.unit_kva(), run.source_kva()
        amps, losses_kw = (
            self._currents.read() if run is self._run else (run.amps(), run.losses_kw())
        )
        record.demand_kva[row], record.losses_kw[row] = run.demand_kva(), losses_kw
        self._waiting.append((row, run.volts().copy(), amps))
        if monitors := self._circuit.monitors:
            record.monitored[row] = monitors.worst(run.monitored())
        if len(self._waiting) == self._block:
            self._work_out(record)

    def _finished(self, record: Record) -> Record:
        self._work_out(record)
        record.reject(_off_curve(record, self._design, self._circuit.profiles))
        # A value that is not a number would compare as within every limit.
        judged = (record.voltage_pu, record.loading, record.monitored)
        record.reject(record.solved & np.isnan(sum(values.sum(axis=1) for values in judged)))
        if not self._overloads:
            return record
        rows, flows, values = map(np.concatenate, zip(*self._overloads, strict=True))
        self._overloads = []
        found = sparse.csr_array((values, (rows, flows)), record.overloads.shape, np.complex64)
        return replace(record, overloads=found)

    def _work_out(self, record: Record) -> None:
        if not self._waiting:
            return
        rows, volts, amps = map(np.array, zip(*self._waiting, strict=True))
        feeder, self._waiting = self._run.feeder, []
        record.voltage_pu[rows] = feeder.voltage_points.read_pu(volts)
        record.unit_voltage_pu[rows] = self._run.legs.voltage_pu(volts)
        solutions = (volts.T, amps.T, record.state[rows].T)
        flows = feeder.branches.flows(*solutions)
        record.loading[rows] = loading = feeder.branches.worst(sizes := np.abs(flows)).T
        if (by_phase := self._transformers) is None:
            record.phase_loading[rows] = loading[:, feeder.branches.is_transformer]
        else:
            record.phase_loading[rows] = by_phase.worst(np.abs(by_phase.flows(*solutions))).T
        if loading.max(initial=0) > self._circuit.overload_from:
            at = np.nonzero(sizes > self._circuit.overload_from)
            self._overloads.append((rows[at[1]], at[0], flows[at]))


def _off_curve(record: Record, design: Design, profiles: Profiles) -> Bools:
    """The steps at which a unit does not give what its control asks for.

    The engine reports convergence also when a control watches the wrong voltage, or a unit has
    turned into an impedance.
    """
    wrong, groups = np.zeros(len(record.solved), dtype=bool), defaultdict[Control, list[int]](list)
    for i, unit in enumerate(design.units):
        groups[unit.control].append(i)
    for control, members in groups.items():
        for at in (members[k : k + 16] for k in range(0, len(members), 16)):
            units = [design.units[i] for i in at]
            kva = np.array([[unit.kva] for unit in units])
            offered_pu = np.array([profiles.offered_kw(u, record.steps) for u in units]) / kva
            # The curves have steps and steep parts, so take their range over a neighbourhood.
            asked = np.array(
                [
                    settled_power(control, offered_pu * more, record.unit_voltage_pu.T[at] + up)
                    for more in (0.998, 1.002)
                    for up in (-3e-4, 3e-4)
                ]
            )
            for k, unit in enumerate(units):
                if unit.schedule_kvar is not None:
                    asked.imag[:, k] = unit.schedule_kvar[record.steps] / unit.kva
            given = record.unit_kva.T[at] / kva
            for part in (np.real, np.imag):
                wrong |= (part(given) < part(asked).min(axis=0) - _OFF_CURVE_PU).any(axis=0)
                wrong |= (part(given) > part(asked).max(axis=0) + _OFF_CURVE_PU).any(axis=0)
    return wrong
