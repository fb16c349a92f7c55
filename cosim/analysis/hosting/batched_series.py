"""A proposed unit's time series by the batched power flow, and OpenDSS's check of that."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cosim.criteria.constraints import signed
from cosim.model.arrays import Bools, Floats
from cosim.opendss.export.circuit import Circuit
from cosim.powerflow.solution import Record
from cosim.simulate.chunks import plan_chunks
from cosim.simulate.cross_check import complaint_of, doubtful_steps, solve_again
from cosim.simulate.power_flows import batched_power_flow, search_script_for
from cosim.simulate.statistics import SimulationStatistics

if TYPE_CHECKING:
    from cosim.powerflow.batched.power_flow import BatchedPowerFlow

_CHECKED_AT_ONCE = 1000


def batched_series(
    circuit: Circuit, statistics: SimulationStatistics, must_solve: Bools, steps: range | None
) -> SimulationStatistics | None:
    """Into `statistics`, which has the base case's state. None if OpenDSS must do it all."""
    flow = batched_power_flow(circuit, search_script_for(circuit, statistics.design))
    entry_states = np.vstack([flow.state, statistics.state])
    flow.restore(entry_states[steps.start if steps else 0])
    for part in [steps] if steps else plan_chunks(circuit):
        # A tap that has moved seldom comes back by nightfall.
        is_whole = circuit.feeder.regulators or must_solve[part].all()
        for record in (
            [flow.record(part)]
            if is_whole
            else stretches_that_differ(flow, part, must_solve, entry_states)
        ):
            if not record.solved.all():
                return None
            statistics.add(record)
    return statistics


def stretches_that_differ(
    flow: "BatchedPowerFlow", part: range, must_solve: Bools, entry_states: Floats
) -> Iterator[Record]:
    """The stretches that must be solved, and those between them where a control stands apart."""
    edges = np.flatnonzero(np.diff(must_solve[part], prepend=False, append=False)) + part.start
    days = [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
    guesses = flow.records(days, entry_states[edges[::2]]) if days else []
    done = part.start
    for day, guess in zip([*days, range(part.stop, part.stop)], [*guesses, None], strict=True):
        if done < day.start and not np.array_equal(flow.state, entry_states[done]):
            yield flow.record(range(done, day.start))
        elif done < day.start:
            flow.restore(entry_states[day.start])
        if guess and np.array_equal(flow.state, entry_states[day.start]):
            flow.restore(guess.state[-1])
            yield guess
        elif guess:
            yield flow.record(day)
        done = day.stop


def checked_series(
    circuit: Circuit,
    base_state: Floats,
    batched: SimulationStatistics,
    must_solve: Bools,
    criteria: Collection[str],
) -> SimulationStatistics | None:
    """None if OpenDSS must do it all. What fails in either power flow fails."""
    flow = batched_power_flow(circuit, search_script_for(circuit, batched.design))
    is_apart = (batched.state != base_state).any(axis=1)
    is_new = must_solve | is_apart | np.r_[False, is_apart[:-1]]
    steps = np.flatnonzero(doubtful_steps(batched, criteria) & is_new)
    entry_states, amended = np.vstack([flow.state, batched.state]), batched.copy()
    for part in np.array_split(steps, -(-len(steps) // _CHECKED_AT_ONCE)) if steps.size else ():
        records = flow.records([range(k, k + 1) for k in part.tolist()], entry_states[part])
        expected = {r.start: signed(r.voltage_pu, r.loading, r.monitored)[0] for r in records}
        scale = batched.constraints.scale
        for checked in solve_again(circuit, batched.design, batched.state, scale, expected):
            if complaint_of(checked, batched):
                return None
            step = checked.record.start
            if checked.is_otherwise or batched.is_near_a_limit[step].any() or step not in expected:
                amended.amend(checked.record, [])
    return amended
