"""Run new units through the time series and judge them, as `validate` would.

The screening starts each step from the baseline's taps. Here controls carry over from step to step.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.analysis.hosting.batched_series import batched_series, checked_series
from cosim.analysis.hosting.size_search import UNSOLVED
from cosim.criteria.allowance import window_steps
from cosim.criteria.constraints import TOLERANCE, ConstraintSet
from cosim.criteria.source import REVERSE_FLOW
from cosim.model.arrays import Bools, Complexes, Floats
from cosim.model.design import Design, Unit
from cosim.model.feeder import SOURCE
from cosim.opendss.backend.damping import damping_for
from cosim.opendss.export.circuit import Circuit, fast_script_for, script_for
from cosim.powerflow.protocol import PowerFlow
from cosim.simulate.chunks import plan_chunks
from cosim.simulate.comparison import Comparison
from cosim.simulate.power_flows import (
    open_power_flow,
)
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
    unchecked: SimulationStatistics | None  # of the batched power flow, for OpenDSS to check
    checked_for: Collection[str] | None  # the criteria, if OpenDSS has not solved every step


def run_series(
    circuit: Circuit,
    base: BaseCase,
    units: Sequence[Unit],
    as_verdict: bool,
    steps: range | None = None,
    criteria: Collection[str] | None = None,
    earlier: SeriesOutcome | None = None,
) -> SeriesOutcome:
    """Over some `steps` from the base case's state, or else over the whole horizon.

    It takes the quickest power flow, unless it is to be done `as_verdict`. OpenDSS then decides
    every step that is in doubt for the `criteria`, and every step at all where InvControl is called
    for. `earlier` is the quickest one's outcome for the same units.
    """
    design = replace(base.design, units=(*base.design.units, *units))
    by_inv_control = as_verdict and design.has_curves and not base.verdict_is_fast
    is_checked = as_verdict and steps is None
    # A step at which nothing differs from the base case has been judged there.
    must_solve = np.full(
        len(base.state), bool(circuit.feeder.stateful or base.constraints.allowances)
    )
    for unit in units:
        must_solve |= (circuit.profiles.offered_kw(unit) != 0) | unit.control.acts_without_output
    statistics = unchecked = unsolved = hunting = checked_for = None
    # Under an allowance, no step can be checked alone.
    may_batch = not by_inv_control and not (is_checked and base.constraints.allowances)
    if may_batch and circuit.network is not None:
        statistics = (earlier and earlier.unchecked) or batched_series(
            circuit, _blank(circuit, base, design), must_solve, steps
        )
        if statistics and is_checked:
            checked_for = criteria or base.constraints.names
            statistics = checked_series(circuit, base.state, statistics, must_solve, checked_for)
        elif statistics and steps is None:
            unchecked, statistics = statistics, statistics.copy()
    if statistics is None:
        design_script, checked_for = fast_script_for(circuit, design), None
        if by_inv_control:
            design_script = script_for(circuit, design, damping_for(circuit, design))
            must_solve |= bool(base.state.shape[1])
        statistics = _blank(circuit, base, design)
        with open_power_flow(circuit, design_script) as flow:
            parts = [steps] if steps else plan_chunks(circuit)
            unsolved, hunting = _run(flow, statistics, base, must_solve, parts), flow.hunting
    if steps is None:
        statistics.close()
    failures = _failures(statistics, is_whole=steps is None)
    failing = statistics.any_failing.copy()
    if unsolved is not None:
        failures[UNSOLVED], failing[unsolved] = (UNSOLVED, hunting, unsolved), True
    first = first_steps(circuit, base, statistics.state)
    for step in np.flatnonzero(failing).tolist():
        failing[first[step] : step] = True
    return SeriesOutcome(
        {key: Failure(*f, range(first[f[2]], f[2] + 1)) for key, f in failures.items()},
        failing,
        statistics.state,
        float(statistics.delivered_kwh[len(base.design.units) :].sum()),
        (statistics.allowed - statistics.envelope.overall)[np.isfinite(statistics.allowed)],
        unchecked,
        checked_for,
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


def first_steps(
    circuit: Circuit, base: BaseCase, state: Floats, by_controls: bool = False
) -> list[int]:
    """For each step, the latest start from the base case's state that reproduces it.

    `by_controls` heeds only taps and capacitors, and not a state such as a battery's charge.
    """
    steps = np.arange(len(state))
    starts_alike = np.r_[True, (state == base.state).all(axis=1)[:-1]]
    starts_alike[1:] &= by_controls or not circuit.feeder.stateful
    starts_alike[list(circuit.fresh_starts)] = True
    first = np.maximum.accumulate(np.where(starts_alike, steps, 0))
    return first[np.maximum(steps + 1 - window_steps(base.constraints.allowances), 0)].tolist()
