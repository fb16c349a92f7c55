"""One round's search: solve, linearise again at the answer, and repeat until it stands still.

Every new linearisation is solved by OpenDSS at the picture's steps only, which costs a small
share of a whole horizon.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.candidates import Problem
from cosim.optimize.blocks.objectives import Cost
from cosim.optimize.milp import Region, Solution, solve
from cosim.optimize.picture import Picture
from cosim.optimize.swaps import ranked_swaps

_MOST_MOVES = 10
_MOST_HALVINGS = 8
_FEW_SITES = 8
_MOST_RESTARTS = 4
_LEAST_FRICTION = 0.01
# The model misjudges a siting far from the present one, so any that looks this close is tried.
_WORTH_A_LOOK = {"max_capacity": 0.15, "min_losses": 0.01}
_MOST_OTHER_SITINGS = {"max_capacity": 5, "min_losses": 12}
_STILL = {"max_capacity": 1e-3, "min_losses": 2e-5}


@dataclass(frozen=True)
class Proposal:
    sizes_kw: Floats
    siting: frozenset[int]
    cost: float
    worst: Floats  # as predicted, for each check
    meets_limits: bool
    mip_gap: float
    timed_out: bool


@dataclass(frozen=True)
class _Trial:
    solution: Solution
    picture: Picture
    cost: Cost
    excess: float  # over the ceilings and their tolerance, in `Checks.scale`

    @property
    def rank(self) -> tuple[float, float]:
        return (max(self.excess, 0.0), self.cost.at(self.solution.sizes_kw))


@dataclass(frozen=True)
class Search:
    problem: Problem
    relinearise: Callable[[Floats], Picture | None]  # None where OpenDSS finds no solution
    cost_of: Callable[[Picture], Cost]
    ceilings: Floats
    tolerance: Floats
    region: Region
    deadline: float

    def linear(self, picture: Picture) -> Proposal | None:
        """The optimum of the picture as it is, provided that OpenDSS can solve it at all."""
        cost = self.cost_of(picture)
        moved = self._move(picture, cost, self.region)
        return None if moved is None else _proposal(moved.solution, picture, cost)

    def refined(self, picture: Picture, try_other_sitings: bool) -> Proposal | None:
        best = self._descend(picture, self.region)
        if best is None:
            return None
        solution, tried = best.solution, [best.solution.siting]
        most = _MOST_OTHER_SITINGS[self.problem.objective] * try_other_sitings
        while len(tried) <= most and self._has_rivals(best) and self._has_time():
            siting = self._next_siting(best, tried)
            if siting is None:
                break
            tried.append(siting)
            rival = self._descend(best.picture, replace(self.region, siting=siting))
            best = rival if rival is not None and rival.rank < best.rank else best
        if try_other_sitings and best.cost.curvature is None and not best.picture.bands.any():
            best = self._past_local_optima(best)
        final = replace(
            best.solution, gap=solution.gap, timed_out=solution.timed_out or not self._has_time()
        )
        return _proposal(final, best.picture, best.cost)

    def _past_local_optima(self, best: _Trial) -> _Trial:
        """Descend again from designs without one of the largest sites.

        Voltage rise flattens with size, so whichever site was favoured first keeps its lead.
        With many sites, or with regulators, that is lost among larger effects.
        """
        sizes_kw = best.solution.sizes_kw
        free = np.flatnonzero((sizes_kw > 0) & (sizes_kw < self.problem.max_kw))
        if len(sizes_kw) == 1 or len(free) > _FEW_SITES or not best.solution.meets_limits:
            return best
        hope = best.rank[1] * (1 - _WORTH_A_LOOK["max_capacity"])
        for site in free[np.argsort(-sizes_kw[free])][:_MOST_RESTARTS]:
            if not self._has_time():
                break
            upper_kw = np.where(np.arange(len(sizes_kw)) == site, 0.0, self.region.upper_kw)
            start = self._move(best.picture, best.cost, replace(self.region, upper_kw=upper_kw))
            if start is not None and start.solution.meets_limits and start.rank[1] < hope:
                rival = self._descend(start.picture, self.region)
                best = rival if rival is not None and rival.rank < best.rank else best
        return best

    def _next_siting(self, best: _Trial, tried: list[frozenset[int]]) -> frozenset[int] | None:
        hope = best.rank[1] + _WORTH_A_LOOK[self.problem.objective] * abs(best.rank[1])
        if best.cost.curvature is not None:
            # Branch and bound is slow on losses, and their close rivals are a swap away.
            swaps = ranked_swaps(self.problem, best.cost, best.solution.siting)
            return next((s for cost, s in swaps if cost <= hope and s not in tried), None)
        other = self._solve(best.picture, best.cost, replace(self.region, excluded=tuple(tried)))
        if other is None or not other.meets_limits or best.cost.at(other.sizes_kw) > hope:
            return None
        return other.siting

    def _descend(self, picture: Picture, region: Region) -> _Trial | None:
        """Successive linear programs, with a shrinking move for each site that turns back."""
        trials: list[_Trial] = []
        cost, box, friction = self.cost_of(picture), region, 0.0
        reach_kw, last_move = (
            np.full(len(picture.sizes_kw), np.inf),
            np.zeros(len(picture.sizes_kw)),
        )
        for count in range(_MOST_MOVES):
            trial = self._move(picture, cost, box)
            if np.isfinite(reach_kw).any() and (trial is None or not trial.solution.meets_limits):
                reach_kw[:] = np.inf
                box = replace(box, lower_kw=region.lower_kw, upper_kw=region.upper_kw)
                trial = self._move(picture, cost, box)
            if trial is None:
                break
            if trials and box.siting is not None:
                # The gap belongs to the solve that chose the sites.
                chosen = trials[-1].solution
                trial = replace(
                    trial,
                    solution=replace(trial.solution, gap=chosen.gap, timed_out=chosen.timed_out),
                )
            trials.append(trial)
            sizes_kw = trial.solution.sizes_kw
            move = sizes_kw - picture.sizes_kw
            gain = abs(trial.cost.value - cost.value) / max(abs(cost.value), 1e-9)
            settled = trial.excess <= 0 or (count and not trial.solution.meets_limits)
            is_still = gain < _STILL[self.problem.objective]
            if (settled and is_still) or not move.any() or not self._has_time():
                break
            same_sites = np.array_equal(sizes_kw > 0, picture.sizes_kw > 0)
            picture, cost = trial.picture, trial.cost
            reach_kw = np.where(move * last_move < 0, np.abs(move) / 2, reach_kw)
            # Where many designs are about as good, each solve would hop to another, and never land.
            is_hopping = count >= 2 and np.abs(move).sum() > np.abs(last_move).sum() / 2
            if cost.curvature is None and (is_hopping or is_still):
                friction = min(max(4 * friction, _LEAST_FRICTION), 0.5)
            last_move = move
            if count >= 1 or same_sites or cost.curvature is not None:
                box = replace(
                    region,
                    lower_kw=np.maximum(region.lower_kw, sizes_kw - reach_kw),
                    upper_kw=np.minimum(region.upper_kw, sizes_kw + reach_kw),
                    siting=trial.solution.siting,
                    friction=friction,
                )
        return min(trials, key=lambda trial: trial.rank, default=None)

    def _move(self, picture: Picture, cost: Cost, region: Region) -> _Trial | None:
        """Solve and linearise at the answer, drawing in for as long as the power flow fails."""
        for _ in range(_MOST_HALVINGS):
            solution = self._solve(picture, cost, region)
            if solution is None:
                return None
            there = self.relinearise(solution.sizes_kw)
            if there is not None:
                over = there.values(solution.sizes_kw) - self.ceilings - self.tolerance
                return _Trial(
                    solution, there, self.cost_of(there), float((over / there.checks.scale).max())
                )
            distance_kw = float(np.abs(solution.sizes_kw - picture.sizes_kw).sum())
            region = replace(region, centre_kw=picture.sizes_kw, radius_kw=distance_kw / 2)
        return None

    def _solve(self, picture: Picture, cost: Cost, region: Region) -> Solution | None:
        return solve(self.problem, picture, self.ceilings, cost, region, self.deadline)

    def _has_rivals(self, trial: _Trial) -> bool:
        """Whether a cap on sites keeps others out."""
        built = trial.solution.sizes_kw > 0
        return trial.solution.meets_limits and any(
            built[group.sites].sum() == group.max_sites and group.max_sites < len(group.sites)
            for group in self.problem.groups
            if group.max_sites
        )

    def _has_time(self) -> bool:
        return time.monotonic() < self.deadline


def _proposal(solution: Solution, picture: Picture, cost: Cost) -> Proposal:
    sizes_kw = solution.sizes_kw
    worst = picture.values(sizes_kw).max(axis=0)
    return Proposal(
        sizes_kw,
        solution.siting,
        cost.at(sizes_kw),
        worst,
        solution.meets_limits,
        solution.gap,
        solution.timed_out,
    )
