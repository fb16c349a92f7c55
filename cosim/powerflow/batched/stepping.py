"""The kernel's main loop. Each lane works through a stretch of steps, at its own pace."""

from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.powerflow.batched import iteration
from cosim.powerflow.batched.lanes import LANES, compiled, get, in_lane, inlined, zeros
from cosim.powerflow.batched.layout import Layout, Workspace
from cosim.powerflow.batched.network import record
from cosim.powerflow.batched.switching import AT_REST, act

_WITHIN_PU, _ON_CURVE_PU = 3e-7, 2e-5
_MOST_ITERATIONS, _MOST_ROUNDS, _MOST_RETURNS = 400, 500, 2
_PATIENCE = 5
# Some load models jump at the edge of their window, and can keep inverters swinging by this much.
# A regulator does not wait for that to end.
_SWING_PU, _SWINGS_AFTER = 0.01, 130
_IDLE = -1


class Rows(NamedTuple):
    """The steps to solve, a row for each, and their solutions."""

    series: Floats
    hour_of_day: Floats
    starts_afresh: Bools
    solved: Bools
    volts: Complexes
    state: Floats
    hunting: Ints  # the control that did not settle, or `AT_REST`
    clearance: Floats  # the least of any control's, in any round

    def part(self, which: slice | Ints | Bools) -> "Rows":
        return Rows._make(values[which] for values in self)


class Stretches(NamedTuple):
    """Runs of rows, along each of which the state carries over."""

    start: Ints
    stop: Ints
    entry_state: Floats
    is_held: Bools  # by control: it never acts
    until_agreed: bool  # each ends where it comes to the state that its row already has


_LANE = record("row stop iterations rounds returns waited", "most_share least_gap clearance")


class Progress(NamedTuple):
    """Of each lane."""

    lanes: np.ndarray
    share: Floats  # of their gaps that the inverters close next
    entry_state: Floats
    seen_state: Floats  # of an earlier round, to which hunting controls come back
    has_opened: Bools
    wishes: Floats

    @classmethod
    def of(cls, layout: Layout) -> "Progress":
        states, controls = len(layout.first_state), len(layout.regulators) + len(layout.capacitors)
        has_opened, wishes = np.zeros((states, LANES), bool), np.zeros((controls, 2))
        return cls(
            np.zeros(LANES, _LANE), zeros(1), zeros(states), zeros(states), has_opened, wishes
        )


@compiled
def solve(
    layout: Layout, work: Workspace, progress: Progress, rows: Rows, stretches: Stretches
) -> None:
    """All lanes take part in each iteration."""
    taken, has_moved = 0, True
    for lane in range(LANES):
        progress.lanes[lane].row = _IDLE
    while True:
        busy = 0
        for lane in range(LANES):
            own = progress.lanes[lane]
            if own.row == _IDLE and taken < len(stretches.start):
                own.row, own.stop = stretches.start[taken], stretches.stop[taken]
                for k in range(len(work.state)):
                    work.state[k, lane] = stretches.entry_state[taken, k]
                _begin_step(layout, work, progress, rows, lane)
                taken, has_moved = taken + 1, True
            busy += own.row != _IDLE
        if not busy:
            return
        if has_moved:
            iteration.weigh(layout, work)
            iteration.factorise(layout, work)
        gap_pu, size, along, closing = iteration.find_gaps(layout, work)
        for lane in range(LANES):
            dots = (in_lane(size, lane), in_lane(along, lane), in_lane(closing, lane))
            progress.share[0, lane] = _share(progress.lanes[lane], progress.share[0, lane], *dots)
        iteration.close_gaps(layout, work, get(progress.share, 0))
        iteration.inject(layout, work)
        iteration.substitute(layout, work)
        change_pu = iteration.read_legs(layout, work)
        has_moved = has_sensed = False
        for lane in range(LANES):
            own = progress.lanes[lane]
            if own.row == _IDLE:
                continue
            own.iterations += 1
            change = in_lane(change_pu, lane)
            is_settled = change < _WITHIN_PU and in_lane(gap_pu, lane) < _ON_CURVE_PU
            is_swinging = own.iterations % _SWINGS_AFTER == 0 and change < _SWING_PU
            if is_settled or is_swinging:
                if not has_sensed:
                    iteration.add_up(layout.sensed_currents, work.slots)
                    iteration.add_switched_currents(layout, work)
                has_sensed = True
                has_moved |= _let_controls_act(
                    layout, work, progress, rows, stretches, lane, is_settled
                )
            if own.row != _IDLE and (own.iterations == _MOST_ITERATIONS or np.isnan(change)):
                _end_step(layout, work, progress, rows, stretches, lane, False, AT_REST)
                has_moved = True


@inlined
def _share(own: Any, share: float, size: float, along: float, closing: float) -> float:
    """The step of Barzilai and Borwein, under a cap, as in `solve_equilibrium`."""
    if not own.iterations:
        own.least_gap, own.waited, own.most_share = np.inf, 0, 1.0
        return 1.0
    if size < own.least_gap:
        own.least_gap, own.waited, own.most_share = size, 0, min(1.2 * own.most_share, 1.0)
    else:
        own.waited += 1
        if own.waited == _PATIENCE:
            own.least_gap, own.waited, own.most_share = size, 0, max(own.most_share / 2, 0.01)
    if own.iterations == 1 or not closing > 0:
        return min(0.5, own.most_share)
    # The loads' own settling is in `closed` too, which makes that step come out too short.
    return min(max(abs(share * along) / closing, 0.6 * share, 0.005), own.most_share)


@compiled
def _begin_step(layout: Layout, work: Workspace, progress: Progress, rows: Rows, lane: int) -> bool:
    """Returns whether the state has moved."""
    own = progress.lanes[lane]
    own.iterations, own.rounds, own.returns, own.clearance = 0, 0, 0, np.inf
    for k in range(rows.series.shape[1]):
        work.series[k, lane] = rows.series[own.row, k]
    for k in range(len(work.state)):
        if rows.starts_afresh[own.row]:
            work.state[k, lane] = layout.first_state[k]
        progress.entry_state[k, lane] = progress.seen_state[k, lane] = work.state[k, lane]
        progress.has_opened[k, lane] = False
    return rows.starts_afresh[own.row]


@compiled
def _let_controls_act(
    layout: Layout,
    work: Workspace,
    progress: Progress,
    rows: Rows,
    stretches: Stretches,
    lane: int,
    is_settled: bool,
) -> bool:
    """The step ends if none does, once it `is_settled`. Returns whether the state has moved."""
    own, room = progress.lanes[lane], (progress.has_opened, progress.wishes)
    moved, clearance = act(layout, work, lane, rows.hour_of_day[own.row], stretches.is_held, *room)
    own.clearance = min(own.clearance, clearance if is_settled else 0.0)
    if moved == AT_REST:
        return is_settled and _end_step(layout, work, progress, rows, stretches, lane, True, moved)
    own.iterations, own.rounds, is_back = 0, own.rounds + 1, True
    for k in range(len(work.state)):
        is_back &= work.state[k, lane] == progress.seen_state[k, lane]
        if not own.rounds & (own.rounds - 1):  # at powers of two, as in Brent's cycle detection
            progress.seen_state[k, lane] = work.state[k, lane]
    own.returns += is_back
    if own.returns > _MOST_RETURNS or own.rounds == _MOST_ROUNDS:
        _end_step(layout, work, progress, rows, stretches, lane, False, moved)
    return True


@compiled
def _end_step(
    layout: Layout,
    work: Workspace,
    progress: Progress,
    rows: Rows,
    stretches: Stretches,
    lane: int,
    is_solved: bool,
    hunting: int,
) -> bool:
    own, agrees = progress.lanes[lane], stretches.until_agreed
    row = own.row
    rows.solved[row], rows.hunting[row], rows.clearance[row] = is_solved, hunting, own.clearance
    if is_solved:
        for node in range(len(layout.slot)):
            slot = layout.slot[node]
            rows.volts[row, node] = complex(work.slots[slot, 0, lane], work.slots[slot, 1, lane])
    else:  # the next step must not start from the wreck
        for k in range(len(work.state)):
            work.state[k, lane] = progress.entry_state[k, lane]
        for k in range(len(layout.legs)):
            work.across[k, 0, lane] = layout.first_across[k].real
            work.across[k, 1, lane] = layout.first_across[k].imag
        for k in range(len(work.series)):
            work.series[k, lane] = 0.0
    for k in range(len(work.state)):
        agrees &= rows.state[row, k] == work.state[k, lane]
        rows.state[row, k] = work.state[k, lane]
    if agrees or row + 1 == own.stop:
        own.row = _IDLE
        return False
    own.row += 1
    return _begin_step(layout, work, progress, rows, lane)
