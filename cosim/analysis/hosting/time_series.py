"""Run new units through the time series and judge them, as `validate` would.

The screening starts each step from the baseline's taps. Here controls carry over from step to step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.analysis.hosting.size_search import UNSOLVED
from cosim.criteria.allowance import window_steps
from cosim.criteria.constraints import TOLERANCE, ConstraintSet, signed
from cosim.criteria.source import REVERSE_FLOW
from cosim.model.arrays import Bools, Complexes, Floats
from cosim.model.design import Design, Unit
from cosim.model.feeder import SOURCE
from cosim.opendss.backend.damping import damping_for
from cosim.opendss.export.circuit import Circuit, DesignScript, fast_script_for, script_for
from cosim.powerflow.protocol import PowerFlow
from cosim.simulate.chunks import plan_chunks
from cosim.simulate.comparison import Comparison
from cosim.simulate.cross_check import TIE_PU, complaint_of, solve_again
from cosim.simulate.power_flows import open_power_flow, search_script_for
from cosim.simulate.statistics import SimulationStatistics


@dataclass(frozen=True)
class BaseCase:
    """The feeder and the given design before anything more connects, and the limits in force."""

    design: Design
    constraints: ConstraintSet
    allowed: Floats  # infinite for a limit that is not among the criteria
    state: Floats
    source_kva: Complexes
    comparison: Comparison | None
    verdict_is_fast: bool


@dataclass(frozen=True)
class Failure:
    limit: str
    element: str | None
    step: int
    steps: range  # that lead up to it, from where the controls last stood as in the base case


@dataclass(frozen=True)
class SeriesOutcome:
    failures: dict[str, Failure]  # the worst, by criterion, `SOURCE` or `UNSOLVED`
    failing: Bools  # the steps that fail, or lead up to one that does
    state: Floats
    delivered_kwh: float  # by the new units
    margins: Floats  # of each constraint that is judged, at its worst step


def run_series(
    circuit: Circuit,
    base: BaseCase,
    units: Sequence[Unit],
    as_verdict: bool,
    steps: range | None = None,
) -> SeriesOutcome:
    """Over some `steps` from the base case's state, or else over the whole horizon.

    It takes the quickest power flow, unless it is to be done `as_verdict`. OpenDSS then decides
    every step that is in doubt, and every step at all where InvControl is called for.
    """
    design = replace(base.design, units=(*base.design.units, *units))
    by_inv_control = as_verdict and design.has_curves and not base.verdict_is_fast
    quickest, statistics = search_script_for(circuit, design), None
    unsolved = hunting = None
    if quickest.is_batched and not by_inv_control:
        statistics = _batched(circuit, base, quickest, steps, as_verdict and steps is None)
    if statistics is None:
        design_script = fast_script_for(circuit, design)
        if by_inv_control:
            design_script = script_for(circuit, design, damping_for(circuit, design))
        statistics = _blank(circuit, base, design)
        # A step at which nothing differs from the base case has been judged there.
        must_solve = np.zeros(len(base.state), bool)
        for unit in units:
            must_solve |= circuit.profiles.offered_kw(unit) != 0
            must_solve |= unit.control.acts_without_output
        stateful = circuit.feeder.stateful or (by_inv_control and base.state.shape[1])
        must_solve |= bool(stateful or base.constraints.allowances)
        with open_power_flow(circuit, design_script) as flow:
            parts = [steps] if steps else plan_chunks(circuit)
            unsolved, hunting = _run(flow, statistics, base, must_solve, parts), flow.hunting
    if steps is None:
        statistics.close()
    failures = _failures(statistics, is_whole=steps is None)
    failing = statistics.any_failing.copy()
    if unsolved is not None:
        failures[UNSOLVED], failing[unsolved] = (UNSOLVED, hunting, unsolved), True
    first = _first_steps(circuit, base, statistics.state)
    for step in np.flatnonzero(failing).tolist():
        failing[first[step] : step] = True
    return SeriesOutcome(
        {key: Failure(*f, range(first[f[2]], f[2] + 1)) for key, f in failures.items()},
        failing,
        statistics.state,
        float(statistics.delivered_kwh[len(base.design.units) :].sum()),
        (statistics.allowed - statistics.envelope.overall)[np.isfinite(statistics.allowed)],
    )


def _blank(circuit: Circuit, base: BaseCase, design: Design) -> SimulationStatistics:
    """With the base case's values at the steps that will not be solved."""
    bands = np.zeros(len(base.state), int)
    statistics = SimulationStatistics(
        circuit.feeder, circuit.profiles, design, base.constraints, base.allowed, bands
    )
    statistics.state[:], statistics.source_kva[:] = base.state, base.source_kva
    if statistics.comparison and base.comparison:
        statistics.comparison.is_past = base.comparison.is_past.copy()
    return statistics


def _batched(
    circuit: Circuit, base: BaseCase, script: DesignScript, steps: range | None, is_checked: bool
) -> SimulationStatistics | None:
    """None if OpenDSS must do it all. What fails in either power flow fails."""
    statistics, doubtful = _blank(circuit, base, script.design), dict[int, Floats]()
    if is_checked and base.constraints.allowances:  # under which no step stands alone
        return None
    with open_power_flow(circuit, script) as flow:
        if steps and steps.start:
            flow.restore(base.state[steps.start - 1])
        for record in map(flow.record, [steps] if steps else plan_chunks(circuit)):
            if not record.solved.all():
                return None
            statistics.add(record)
            is_doubtful = statistics.is_near_a_limit[record.steps] | (record.clearance < TIE_PU)
            for worst in (
                np.abs(record.unit_kva),
                record.voltage_pu,
                -record.voltage_pu,
                record.loading,
            ):
                is_doubtful[worst.max(axis=1, initial=-np.inf).argmax()] = True
            at = np.flatnonzero(is_doubtful & is_checked)
            values = signed(record.voltage_pu[at], record.loading[at], record.monitored[at])
            doubtful |= zip((record.start + at).tolist(), values, strict=True)
    if not doubtful:
        return statistics
    scale = base.constraints.scale
    again = solve_again(circuit, script.design, statistics.state, scale, doubtful)
    if any(complaint_of(checked, statistics) for checked in again):
        return None
    for checked in again:
        statistics.amend(checked.record, [])
    return statistics


def _run(
    flow: PowerFlow,
    statistics: SimulationStatistics,
    base: BaseCase,
    must_solve: Bools,
    parts: Sequence[range],
) -> int | None:
    """Returns the first step that does not solve, and stops there."""
    last, is_apart = -1, False

    def needed(part: range, tried: list[int]) -> Iterator[int]:
        nonlocal last, is_apart
        for step in (step for step in part if must_solve[step] or is_apart):
            if step != last + 1:
                flow.restore(base.state[step - 1])
            yield step
            tried.append(step - part.start)
            last, is_apart = step, bool((flow.state != base.state[step]).any())
            if not flow.is_solved:
                return

    for part in (part for part in parts if is_apart or must_solve[part].any()):
        record = flow.record(part, needed(part, tried := list[int]()))
        skipped = np.setdiff1d(np.arange(len(part)), tried)
        record.state[skipped] = base.state[part][skipped]
        statistics.add(record)
        if not record.solved[tried].all():
            return part.start + tried[int(record.solved[tried].argmin())]
    return None


def _failures(
    statistics: SimulationStatistics, is_whole: bool
) -> dict[str, tuple[str, str | None, int]]:
    constraints, found = statistics.constraints, dict[str, tuple[str, str | None, int]]()
    over = statistics.envelope.overall - statistics.allowed
    failing = np.flatnonzero(over > TOLERANCE)
    for constraint in failing[
        np.argsort(-(over / constraints.scale)[failing], kind="stable")
    ].tolist():
        if (name := str(constraints.criterion[constraint])) not in found:
            found[name] = (
                name,
                constraints.element[constraint],
                int(statistics.envelope.overall_step[constraint]),
            )
        if len(found) == len(constraints.names):
            break
    for result in statistics.source_results:
        if result.failing.any() and (is_whole or result.limit_name != REVERSE_FLOW):
            found.setdefault(SOURCE, (result.limit_name, result.element, result.step))
    return found


def _first_steps(circuit: Circuit, base: BaseCase, state: Floats) -> list[int]:
    """For each step, the latest start from the base case's state that reproduces it."""
    steps = np.arange(len(state))
    starts_alike = np.r_[True, (state == base.state).all(axis=1)[:-1]]
    starts_alike[1:] &= not circuit.feeder.stateful
    starts_alike[list(circuit.fresh_starts)] = True
    first = np.maximum.accumulate(np.where(starts_alike, steps, 0))
    return first[np.maximum(steps + 1 - window_steps(base.constraints.allowances), 0)].tolist()
