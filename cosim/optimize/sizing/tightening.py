"""How far the optimiser stays from the limits: further after a failure, closer after a pass."""

import numpy as np

from cosim.criteria.constraints import TOLERANCE, ConstraintSet
from cosim.model.arrays import Floats
from cosim.optimize.sizing.constraints import LinearisedConstraints
from cosim.simulate.statistics import SimulationStatistics

_LEAST_MARGIN = 2e-3  # in `ConstraintSet.scale`: 2e-5 pu, or 0.02 % of a rating
_FINEST_BAND_SHARE = 0.3
_NEAR, _UNSOLVED_MARGIN = 0.5, 0.1  # in `ConstraintSet.scale`
_MOST_TRIMS, _UNUSED_ROOM = 6, 0.04
_SOLVED_ENOUGH = 0.95  # of the steps, to say where a design must be cut
TRIMMING_COST, _GROWING_COST = 3.0, 0.03  # of moving a kW, where one is worth 1


class ConstraintTightening:
    """Three defences, for three ways in which a proposal fails.

    `margin` is for what the linear models miss. `band_share` is for regulators: at 1 each is
    taken to sit at the bad edge of its band, at 0 no worse than it was last seen to, and it is
    bisected between a share that passed and one that failed. `radius_kw` bounds the move from
    the best design when those two have not helped.

    Among many sites, no design has all its regulators at their worst at once, and each can
    be cut back a little. So where it `may_trim`, the proposal after a failure
    only cures what broke. `move_cost` sees to that.
    """

    def __init__(
        self, constraints: ConstraintSet, has_regulators: bool, has_curves: bool, may_trim: bool
    ) -> None:
        self._has_regulators, self.may_trim = has_regulators, may_trim
        self.move_cost = 0.0
        self._least = _LEAST_MARGIN * constraints.scale + has_curves * constraints.curve_error
        self.margin = self._least
        self.band_share = 0.0
        self.radius_kw = np.inf
        self._safe_share, self._unsafe_share = 1.0, -np.inf
        self._failures = 0

    def ceilings(
        self, linearised: LinearisedConstraints, allowed: Floats, passed: Floats | None
    ) -> tuple[Floats, Floats]:
        """The most that each constraint may reach at each step, and how exactly that must hold.

        `passed` is the linear view of a design known to pass, which no margin may rule out.
        """
        ceilings = np.broadcast_to(allowed - self.margin, linearised.offsets.shape)
        if passed is not None:
            ceilings = np.maximum(ceilings, (allowed + passed) / 2)
        unseen = np.maximum(linearised.regulator_bands - linearised.offsets, 0.0) * (
            linearised.regulator_bands > 0
        )
        ceilings = ceilings - self.band_share * np.minimum(unseen, 2 * linearised.regulator_bands)
        if passed is not None:
            ceilings = np.maximum(ceilings, passed)
        tolerance = self.margin / 2 + (not self.may_trim) * 0.02 * linearised.regulator_bands
        return ceilings, np.clip((allowed + TOLERANCE - ceilings) / 2, 0.0, tolerance)

    def trusted(self, passed: Floats, allowed: Floats, baseline: SimulationStatistics) -> Floats:
        """Of many values that creep up to their limits, InvControl would take some past.

        So they stop short, except where the bare feeder leaves so little room that the margin
        would take much of it.
        """
        if not self.may_trim:
            return passed
        room = allowed - baseline.envelope.overall
        is_crowded = room < 10 * self._least
        nearly_all = passed if self._failures > 1 else allowed - _UNUSED_ROOM * room
        return np.where(is_crowded, nearly_all, np.minimum(passed, allowed - 2 * self._least))

    def passed(self, is_refined: bool) -> bool:
        """Returns whether there was slack to give back."""
        self._failures = 0
        self.margin = np.maximum(self.margin / 2, self._least)
        self.radius_kw *= 0.75
        self.move_cost = _GROWING_COST * (self.may_trim and is_refined)
        if is_refined:
            self._safe_share = self.band_share
        return self.ease()

    def ease(self) -> bool:
        """Try a share of the bands nearer to one that failed; False if none is left to try."""
        lower = max((self.band_share + self._unsafe_share) / 2, 0.0)
        if self.band_share == 0 or self.band_share - self._unsafe_share < _FINEST_BAND_SHARE:
            return False
        self.band_share = lower
        return True

    def can_trim(self, statistics: SimulationStatistics) -> bool:
        is_known = bool(statistics.solved.mean() >= _SOLVED_ENOUGH)
        return self.may_trim and is_known and self._failures < _MOST_TRIMS

    def _keep_further_off(self, statistics: SimulationStatistics, allowed: Floats) -> None:
        """A cut that has failed has moved some tap, and the next may move another as far."""
        constraints = statistics.constraints
        over = (statistics.envelope.overall - allowed) / constraints.scale
        deepest = np.zeros(len(constraints.names))
        if self._failures > 1:
            np.maximum.at(deepest, constraints.criterion_index, np.minimum(over, 1.0))
        more = deepest[constraints.criterion_index] / 2
        if not statistics.solved.all():
            more = np.maximum(more, _UNSOLVED_MARGIN * constraints.is_voltage)
        self.margin = self.margin + (over > -_NEAR - more) * more * constraints.scale

    def failed(
        self,
        statistics: SimulationStatistics,
        allowed: Floats,
        is_refined: bool,
        distance_kw: float,
    ) -> None:
        self.move_cost = 0.0
        if self.can_trim(statistics):
            self._failures += is_refined
            self.move_cost = TRIMMING_COST * is_refined
            self._keep_further_off(statistics, allowed)
        elif not statistics.solved.all():
            self.radius_kw = distance_kw / 2
        elif not is_refined:
            self.band_share = float(self._has_regulators)
        elif self.band_share < self._safe_share and self._has_regulators:
            self._unsafe_share = self.band_share
            self.band_share = (self.band_share + self._safe_share) / 2
        else:
            self._failures += 1
            excess = np.maximum(statistics.envelope.overall - allowed, 0.0)
            self.margin = 3 * self.margin + (self._failures > 1) * excess / 2
            self._unsafe_share = self.band_share
            self.band_share = self._safe_share = float(self._has_regulators)
            if self._failures > 1:
                self.radius_kw = distance_kw / 2
