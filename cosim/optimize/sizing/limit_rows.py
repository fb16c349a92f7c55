"""The limits at the steps that have a linear model, added as rows as solutions run into them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cosim.model.arrays import Bools, Floats, Ints, Sparse
from cosim.optimize.compiled_model import CompiledModel
from cosim.optimize.sizing.constraints import BROKEN, LinearisedConstraints

_NEGLIGIBLE = 1e-5
_LONG_ROWS_AT_ONCE = 60
_ERROR_PER_MOVE = 0.1  # in `ConstraintSet.scale`, for a move as large as the design


class SizingLimits:
    """Each row has an *excess*, which is held at 0 until the limits prove impossible to meet.

    On a feeder in zones, a step's states join the model with its first row.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        sizes: Ints,
        bounds_kw: tuple[Floats, Floats],
        linearised: LinearisedConstraints,
        ceilings: Floats,
    ) -> None:
        self._compiled, self._sizes, self._linearised = compiled, sizes, linearised
        self._ceilings = ceilings.copy()
        self._lower_kw, self._upper_kw = bounds_kw
        self._excess_of: dict[int, int] = {}
        self._columns: dict[int, Ints] = {}  # by step: the sizes, and then its states
        self._is_transformer = linearised.constraints.criterion == "transformer_loading"
        self._excess_price = 0.0
        self.beyond_reach = False  # some limit is broken whatever the sizes

    def add_near(self, sizes_kw: Floats, within: float) -> int:
        """Add the rows that these sizes bring within `within` of their ceiling; count them."""
        linearised = self._linearised
        over = linearised.over(sizes_kw, self._ceilings)
        for constraint, excess in self._excess_of.items():
            # With a little to spare, since a voltage's excess is measured on its tangent.
            over[:, max(constraint, 0)] -= 1.1 * self._compiled.x[excess] * (constraint >= 0)
        steps, worst = over.argmax(axis=0), over.max(axis=0)
        constraints = np.flatnonzero(worst > -within)
        constraints = constraints[np.argsort(-worst[constraints], kind="stable")]
        if not linearised.is_in_zones:
            # A transformer's row is its own and short; those of voltages and lines are much alike.
            is_local = self._is_transformer[constraints]
            constraints = np.r_[
                _spread(constraints[~is_local], _LONG_ROWS_AT_ONCE), constraints[is_local]
            ]
        count = 0
        for step in np.unique(steps[constraints]).tolist():
            count += self._add_at(step, sizes_kw, constraints[steps[constraints] == step])
        if at_source := list(self._at_source(sizes_kw, within)):
            slopes, bounds, planes = map(np.array, zip(*at_source, strict=True))
            self._add(sparse.csr_array(slopes), self._sizes, bounds, planes)
        return count + len(at_source)

    def _add_at(self, step: int, sizes_kw: Floats, constraints: Ints) -> int:
        """`constraints` are ranked, worst first. Returns how many are dealt with."""
        linearised = self._linearised
        slopes, bounds = linearised.sparse_rows(step, sizes_kw, self._ceilings, constraints)
        held = linearised.with_states(step, np.clip(sizes_kw, self._lower_kw, self._upper_kw))
        low, high = (linearised.with_states(step, kw) for kw in (self._lower_kw, self._upper_kw))
        sway = abs(slopes @ sparse.diags_array(high - low))
        is_fixed = sway.max(axis=1).toarray() < _NEGLIGIBLE / np.sqrt(len(sizes_kw))
        self._ceilings[step, constraints[is_fixed]] = np.inf
        self.beyond_reach |= bool((bounds - slopes @ held < -BROKEN)[is_fixed].any())
        is_kept = ~is_fixed
        if linearised.is_in_zones:
            is_kept[is_kept] = self._lead(slopes[is_kept], constraints[is_kept])
        if is_kept.any():
            self._add(
                slopes[is_kept], self._columns_at(step), bounds[is_kept], constraints[is_kept]
            )
        return int((is_fixed | is_kept).sum())

    def _lead(self, slopes: Sparse, constraints: Ints) -> Bools:
        """Of rows of one kind that the same site drives most, the worst speaks for the others."""
        criteria = self._linearised.constraints.criterion_index[constraints]
        driver = abs(slopes[:, : len(self._sizes)]).argmax(axis=1) if len(constraints) else 0
        firsts = np.unique(criteria * len(self._sizes) + driver, return_index=True)[1]
        return np.isin(np.arange(len(constraints)), firsts)

    def _columns_at(self, step: int) -> Ints:
        if step not in self._columns:
            compiled, linearised = self._compiled, self._linearised
            self._columns[step] = self._sizes
            if linearised.is_in_zones:
                balance = linearised.models[step].condensed.balance
                states = compiled.add_columns(np.zeros(balance.shape[0]), -np.inf, np.inf)
                self._columns[step] = np.r_[self._sizes, states]
                at_start = balance[:, : len(self._sizes)] @ linearised.sizes_kw
                rows = compiled.placed(balance, self._columns[step])
                compiled.start_basic(states, compiled.add_rows(rows, at_start, at_start))
        return self._columns[step]

    def _add(self, slopes: Sparse, columns: Ints, bounds: Floats, constraints: Ints) -> None:
        compiled = self._compiled
        new = [
            constraint for constraint in constraints.tolist() if constraint not in self._excess_of
        ]
        price, most = self._excess_price, np.inf if self._excess_price else 0.0
        added = compiled.add_columns(np.full(len(new), price), 0.0, most)
        self._excess_of |= zip(new, added.tolist(), strict=True)
        excesses = np.array([self._excess_of[constraint] for constraint in constraints.tolist()])
        rows = sparse.hstack([slopes, -sparse.eye_array(len(bounds))], "csr")
        compiled.add_rows(compiled.placed(rows, np.r_[columns, excesses]), -np.inf, bounds)

    def _at_source(self, sizes_kw: Floats, within: float) -> Iterator[tuple[Floats, float, int]]:
        rows = self._linearised.dense_rows(sizes_kw)
        over = rows.over(sizes_kw)
        for plane in np.unique(rows.constraints).tolist():
            worst = np.where(rows.constraints == plane, over, -np.inf).argmax()
            excess = self._compiled.x[self._excess_of[plane]] if plane in self._excess_of else 0.0
            if over[worst] - excess > -within:
                yield rows.slopes[worst], rows.bounds[worst], plane

    def add_broken(self, sizes_kw: Floats, is_rough: bool) -> int:
        """If it `is_rough`, a long move is settled no more finely than the model can foresee."""
        start_kw = self._linearised.sizes_kw
        move = np.abs(sizes_kw - start_kw).sum() / max(sizes_kw.sum(), start_kw.sum(), 1e-9)
        least = max(BROKEN, is_rough * _ERROR_PER_MOVE * move)
        return self.add_near(sizes_kw, -least)

    @property
    def has_excess(self) -> bool:
        return bool(self._compiled.x[list(self._excess_of.values())].max(initial=0) > BROKEN)

    def allow_excess(self, price: float) -> None:
        self._excess_price, columns = price, np.array(list(self._excess_of.values()), np.int32)
        self._compiled.set_costs(columns, price)
        self._compiled.bound_columns(columns, 0.0, np.inf)


def _spread(ranked: Ints, most: int) -> Ints:
    """The worst rows are often neighbours that say the same, so half the picks are spread out."""
    if len(ranked) <= most:
        return ranked
    return ranked[
        np.r_[: most // 2, np.linspace(most // 2, len(ranked) - 1, most // 2).astype(int)]
    ]
