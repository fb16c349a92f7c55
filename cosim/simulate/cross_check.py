"""OpenDSS solves some steps of a batched simulation again, before that may give a verdict."""

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from cosim.criteria.allowance import window_steps
from cosim.criteria.constraints import AGREEMENT, signed
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.design import Design
from cosim.opendss.backend.power_flow import OpenDSSPowerFlow
from cosim.opendss.export.circuit import Circuit, fast_script_for
from cosim.powerflow.solution import Record
from cosim.simulate.assess import verdict
from cosim.simulate.simulator import Simulator, result_of
from cosim.simulate.statistics import SimulationStatistics

_SAMPLED_SHARE, _SAMPLED_STEPS = 0.005, (24, 200)
TIE_PU = 3e-5  # so near its threshold, a control may act either way
_LONGEST_DETOUR = 48  # steps
_STEPS_PER_TASK = (40, 400)


@dataclass(frozen=True)
class CrossCheck:
    steps: int  # that OpenDSS solved
    voltage_pu: float  # the largest differences, where the controls stand alike
    loading: float
    steps_solved_otherwise: int  # see `SolvedAgain`
    disagreement: str | None

    @property
    def figures(self) -> dict[str, float]:
        return {
            "checked_steps": self.steps,
            "checked_steps_solved_otherwise": self.steps_solved_otherwise,
            "check_difference_pu": self.voltage_pu,
            "check_difference_loading": self.loading,
        }


@dataclass(frozen=True)
class SolvedAgain:
    """A step can have two solutions: at a control's threshold, or where a load's power jumps."""

    record: Record
    apart: Floats | float  # by constraint, from the batched values; 0 where a control differs
    detour: int  # for how many steps now some control has stood elsewhere
    is_otherwise: bool  # OpenDSS came to another solution than the batched one


def cross_check(
    simulator: Simulator, statistics: SimulationStatistics, stored: Callable[[Ints], Floats]
) -> CrossCheck:
    """`stored` gives the simulation's signed values at some steps."""
    constraints, horizon = statistics.constraints, statistics.profiles.horizon
    if not statistics.solved.all():
        when = horizon.time_of(int(statistics.solved.argmin()))
        return CrossCheck(0, 0.0, 0.0, 0, f"it does not solve the step at {when}")
    chosen, earlier = (
        _with_a_sample(doubtful_steps(statistics, constraints.names)),
        np.arange(1 - window_steps(constraints.allowances), 0),
    )
    values = dict(zip(chosen.tolist(), stored(chosen), strict=True))
    count = max(-(-len(chosen) // _STEPS_PER_TASK[1]), 1 + (len(chosen) > _STEPS_PER_TASK[0]))
    arguments = (statistics.design, statistics.state, constraints.scale)
    tasks = [
        simulator.call(solve_again, *arguments, {step: values[step] for step in part.tolist()})
        for part in np.array_split(chosen, count)
    ]
    amended, apart = statistics.copy(), np.zeros(len(constraints.limit))
    steps = otherwise = 0
    complaints = list[tuple[int, str]]()
    for checked in map(result_of, tasks):
        at = np.array([own.record.start for own in checked])
        wanted = np.unique(np.maximum(at[:, None] + earlier, 0))
        before = dict(zip(wanted.tolist(), stored(wanted) if wanted.size else (), strict=True))
        for step, own in zip(at.tolist(), checked, strict=True):
            steps, otherwise = steps + 1, otherwise + own.is_otherwise
            apart = np.maximum(apart, own.apart)
            if complaint := complaint_of(own, statistics):
                complaints.append((step, complaint))
            amended.amend(own.record, [before[k] for k in (step + earlier).tolist() if k >= 0])
    amended.close()
    disagreement = None
    if complaints:
        disagreement = f"{complaints[0][1]} at {horizon.time_of(complaints[0][0])}"
    elif verdict(amended) != verdict(statistics):
        disagreement = "the verdict is too close to call"
    largest = (
        float(apart[kind].max(initial=0))
        for kind in (constraints.is_voltage, constraints.is_loading)
    )
    return CrossCheck(steps, next(largest), next(largest), otherwise, disagreement)


def doubtful_steps(statistics: SimulationStatistics, criteria: Collection[str]) -> Bools:
    """Those near one of these criteria's limits, a control's threshold or an extreme."""
    constraints, envelope = statistics.constraints, statistics.envelope
    is_asked = np.isin(constraints.names, list(criteria))
    is_chosen = statistics.is_near_a_limit[:, is_asked].any(axis=1) | (
        statistics.clearance < TIE_PU
    )
    over = (envelope.overall - statistics.allowed) / constraints.scale
    for own in (constraints.criterion_index == k for k in np.unique(constraints.criterion_index)):
        is_chosen[statistics.peak_step[own][statistics.peak[own].argmax()]] = True
        is_chosen[envelope.overall_step[own][over[own].argmax()]] = True
    source_kw = statistics.source_kw.sum(axis=1)
    for series in (-statistics.extremes[0], *statistics.extremes[1:], source_kw, -source_kw):
        is_chosen[np.nan_to_num(series, nan=-np.inf).argmax()] = True
    if constraints.source is not None:
        is_chosen[[result.step for result in statistics.source_results]] = True
        over_kw = constraints.source.over_kw(statistics.source_kva)[1]
        is_chosen |= (np.abs(over_kw) < 1e-4 * np.abs(source_kw).max()).any(axis=1)
    return is_chosen & statistics.solved


def _with_a_sample(is_chosen: Bools) -> Ints:
    others = np.random.default_rng(0).permutation(np.flatnonzero(~is_chosen))
    is_chosen[others[: int(np.clip(_SAMPLED_SHARE * len(is_chosen), *_SAMPLED_STEPS))]] = True
    return np.flatnonzero(is_chosen)


def complaint_of(checked: SolvedAgain, statistics: SimulationStatistics) -> str | None:
    record, step, constraints = checked.record, checked.record.start, statistics.constraints
    if not record.solved[0]:
        return "OpenDSS does not solve the step"
    is_tie = statistics.clearance[step] <= TIE_PU
    if checked.detour == _LONGEST_DETOUR or (checked.detour == 1 and not is_tie):
        control = (record.state[0] != statistics.state[step]).argmax()
        return f"{statistics.feeder.control_names[control]} differs"
    off = checked.apart / constraints.scale
    return None if off.max() <= AGREEMENT else f"{constraints.element[off.argmax()]} differs"


def solve_again(
    circuit: Circuit, design: Design, states: Floats, scale: Floats, expected: Mapping[int, Floats]
) -> list[SolvedAgain]:
    """The steps whose signed values are `expected`, each from the state of the step before.

    Where OpenDSS leaves a control elsewhere, it goes on until the two runs meet again.
    """
    found, done = [], -1
    with ExitStack() as engines:
        flow = OpenDSSPowerFlow(circuit, fast_script_for(circuit, design), engines)
        for first in sorted(expected):
            if first <= done:
                continue
            if first:
                flow.restore(states[first - 1])
            for done in range(first, min(first + _LONGEST_DETOUR, len(states))):
                record = flow.record(range(done, done + 1))
                if np.array_equal(flow.state, states[done]):
                    found.append(_compared(flow, record, scale, expected.get(done)))
                    break
                found.append(SolvedAgain(record, 0.0, done + 1 - first, True))
    return found


def _compared(
    flow: OpenDSSPowerFlow, record: Record, scale: Floats, expected: Floats | None
) -> SolvedAgain:
    """If they differ, OpenDSS must at least keep the batched solution once it starts there."""
    if expected is None or not record.solved[0]:
        return SolvedAgain(record, 0.0, 0, False)

    def apart(own: Record) -> Floats:
        return np.abs(signed(own.voltage_pu, own.loading, own.monitored)[0] - expected)

    if (apart(record) <= AGREEMENT * scale).all():
        return SolvedAgain(record, apart(record), 0, False)
    state = flow.state
    flow.start_near(expected[: record.voltage_pu.shape[1]])
    second = flow.record(range(record.start, record.start + 1))
    flow.restore(state)
    return SolvedAgain(record, apart(second if second.solved[0] else record), 0, True)
