"""OpenDSS solves some steps of a batched simulation again, before that may give a verdict."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.criteria.allowance import window_steps
from cosim.criteria.constraints import AGREEMENT, signed
from cosim.model.arrays import Floats, Ints
from cosim.model.design import Design
from cosim.opendss.export.circuit import Circuit, fast_script_for
from cosim.powerflow.protocol import PowerFlow
from cosim.powerflow.solution import Record
from cosim.simulate.assess import verdict
from cosim.simulate.power_flows import open_power_flow
from cosim.simulate.simulator import Simulator, result_of
from cosim.simulate.statistics import SimulationStatistics

_SAMPLED_SHARE, _SAMPLED_STEPS = 0.005, (24, 200)
_TIE_PU = 3e-5  # so near its threshold, a control may act either way
_LONGEST_DETOUR = 48  # steps
_STEPS_PER_TASK = (40, 400)


@dataclass(frozen=True)
class CrossCheck:
    steps: int  # that OpenDSS solved
    voltage_pu: float  # the largest differences, where the controls stand alike
    loading: float
    steps_at_other_taps: int
    disagreement: str | None

    @property
    def figures(self) -> dict[str, float]:
        return {
            "checked_steps": self.steps,
            "checked_steps_at_other_taps": self.steps_at_other_taps,
            "check_difference_pu": self.voltage_pu,
            "check_difference_loading": self.loading,
        }


def cross_check(
    simulator: Simulator, statistics: SimulationStatistics, stored: Callable[[Ints], Floats]
) -> CrossCheck:
    """`stored` gives the simulation's signed values at some steps."""
    constraints, horizon = statistics.constraints, statistics.profiles.horizon
    if not statistics.solved.all():
        when = horizon.time_of(int(statistics.solved.argmin()))
        return CrossCheck(0, 0.0, 0.0, 0, f"it does not solve the step at {when}")
    chosen = _chosen_steps(statistics)
    count = max(-(-len(chosen) // _STEPS_PER_TASK[1]), 1 + (len(chosen) > _STEPS_PER_TASK[0]))
    arguments = (statistics.design, statistics.state)
    tasks = [
        simulator.call(solve_again, *arguments, part) for part in np.array_split(chosen, count)
    ]
    earlier = np.arange(1 - window_steps(constraints.allowances), 0)
    amended, apart = statistics.copy(), np.zeros(len(constraints.limit))
    steps = elsewhere = 0
    complaints = list[tuple[int, str]]()
    for records in map(result_of, tasks):
        at = np.array([record.start for record in records])
        wanted = np.unique(np.maximum(at[:, None] + np.r_[earlier, 0], 0))
        values = dict(zip(wanted.tolist(), stored(wanted), strict=True))
        detour = 0
        for step, record in zip(at.tolist(), records, strict=True):
            is_alike = np.array_equal(record.state[0], statistics.state[step])
            detour = 0 if is_alike else detour + 1
            steps, elsewhere = steps + 1, elsewhere + (not is_alike)
            if not record.solved[0]:
                complaints.append((step, "OpenDSS does not solve"))
            elif is_alike:
                found = signed(record.voltage_pu, record.loading, record.monitored)[0]
                apart = np.maximum(apart, off := np.abs(found - values[step]))
                if (off := off / constraints.scale).max() > AGREEMENT:
                    complaints.append((step, f"{constraints.element[off.argmax()]} differs"))
            elif detour == _LONGEST_DETOUR or (
                detour == 1 and statistics.clearance[step] > _TIE_PU
            ):
                control = (record.state[0] != statistics.state[step]).argmax()
                complaints.append((step, f"{statistics.feeder.control_names[control]} differs"))
            amended.amend(record, [values[k] for k in (step + earlier).tolist() if k >= 0])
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
    return CrossCheck(steps, next(largest), next(largest), elsewhere, disagreement)


def _chosen_steps(statistics: SimulationStatistics) -> Ints:
    """Those near a limit, a control's threshold or an extreme, and a seeded sample of the rest."""
    is_chosen = statistics.is_near_a_limit | (statistics.clearance < _TIE_PU)
    constraints, envelope = statistics.constraints, statistics.envelope
    over = (envelope.overall - statistics.allowed) / constraints.scale
    for own in (constraints.criterion_index == k for k in np.unique(constraints.criterion_index)):
        is_chosen[statistics.peak_step[own][statistics.peak[own].argmax()]] = True
        is_chosen[envelope.overall_step[own][over[own].argmax()]] = True
    source_kw = statistics.source_kw.sum(axis=1)
    for series in (-statistics.extremes[0], *statistics.extremes[1:], source_kw, -source_kw):
        is_chosen[series.argmax()] = True
    if constraints.source is not None:
        is_chosen[[result.step for result in statistics.source_results]] = True
        over_kw = constraints.source.over_kw(statistics.source_kva)[1]
        is_chosen |= (np.abs(over_kw) < 1e-4 * np.abs(source_kw).max()).any(axis=1)
    others = np.random.default_rng(0).permutation(np.flatnonzero(~is_chosen))
    is_chosen[others[: int(np.clip(_SAMPLED_SHARE * len(is_chosen), *_SAMPLED_STEPS))]] = True
    return np.flatnonzero(is_chosen)


def solve_again(circuit: Circuit, design: Design, states: Floats, steps: Ints) -> Sequence[Record]:
    with open_power_flow(circuit, fast_script_for(circuit, design)) as flow:
        return list(_records(flow, states, steps.tolist()))


def _records(flow: PowerFlow, states: Floats, steps: list[int]) -> Iterator[Record]:
    """Where OpenDSS leaves a control elsewhere, it goes on until the two runs meet again."""
    done = -1
    for first in steps:
        if first <= done:
            continue
        if first:
            flow.restore(states[first - 1])
        for step in range(first, min(first + _LONGEST_DETOUR, len(states))):
            yield flow.record(range(step, step + 1))
            done = step
            if np.array_equal(flow.state, states[step]):
                break
