"""Voltage and loading limits, added only as solutions run into them."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Floats
from cosim.optimize.blocks.expressions import dot
from cosim.optimize.picture import Picture

_BROKEN = 2e-4  # in `Checks.scale`: 2e-6 pu, or 0.002 % of a rating
_NEGLIGIBLE = 1e-5
_FEWEST_ROWS_AT_ONCE = 40


class NetworkLimits:
    """Each row has an `excess`, which is held at 0 until the limits prove impossible to meet."""

    def __init__(self, model: Any, picture: Picture, ceilings: Floats) -> None:
        self._model, self._picture = model, picture
        self._ceilings = ceilings.copy()
        self._sizes = list(model.size_kw.values())
        self._lower_kw, self._upper_kw = np.array([size.bounds for size in self._sizes]).T
        self._excess_of: dict[int, Any] = {}
        self._may_exceed = False
        self.beyond_reach = False  # some limit is broken whatever the sizes
        model.excess = pyo.VarList(bounds=(0, 0))
        model.within_limit = pyo.ConstraintList()

    def add_near(self, sizes_kw: Floats, within: float) -> int:
        """Add the rows that these sizes bring within `within` of their ceiling; count them."""
        picture = self._picture
        over = (picture.values(sizes_kw) - self._ceilings) / picture.checks.scale
        if self._may_exceed:
            for check, excess in self._excess_of.items():
                over[:, check] -= excess.value or 0.0
        steps, worst = over.argmax(axis=0), over.max(axis=0)
        checks = np.flatnonzero(worst > -within)
        at_once = max(_FEWEST_ROWS_AT_ONCE, len(sizes_kw) // 2)
        if len(checks) > at_once:
            # The worst rows are often neighbours that say the same, so spread half of the picks.
            ranked = checks[np.argsort(-worst[checks], kind="stable")]
            spread = np.linspace(at_once // 2, len(ranked) - 1, at_once // 2).astype(int)
            checks = ranked[np.r_[: at_once // 2, spread]]
        rows = picture.rows(sizes_kw, self._ceilings, steps[checks], checks)
        # A site that cannot move a row is left out of it, as a constant.
        reach_kw = self._upper_kw - self._lower_kw
        held_kw = np.clip(sizes_kw, self._lower_kw, self._upper_kw)
        for slopes, bound, check in zip(rows.slopes, rows.bounds, checks.tolist(), strict=True):
            small = np.abs(slopes) * reach_kw < _NEGLIGIBLE / np.sqrt(len(slopes))
            bound -= slopes[small] @ held_kw[small]
            if small.all():
                self._ceilings[steps[check], check] = np.inf
                self.beyond_reach |= bool(bound < -_BROKEN)
                continue
            self._model.within_limit.add(
                dot(np.where(small, 0.0, slopes), self._sizes) - self._excess(check) <= float(bound)
            )
        return len(checks)

    def add_broken(self, sizes_kw: Floats) -> int:
        return self.add_near(sizes_kw, -_BROKEN)

    def allow_excess(self) -> None:
        self._may_exceed = True
        for excess in self._excess_of.values():
            excess.setub(None)

    def total_excess(self) -> Any:
        return pyo.quicksum(self._excess_of.values())

    def _excess(self, check: int) -> Any:
        if check not in self._excess_of:
            self._excess_of[check] = self._model.excess.add()
            self._excess_of[check].setub(None if self._may_exceed else 0)
        return self._excess_of[check]
