"""The limits at the steps that have a linear model, added as rows as solutions run into them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cosim.model.arrays import Bools, Floats, Ints, Sparse
from cosim.optimize.compiled_model import CompiledModel
from cosim.optimize.sizing.constraints import BROKEN, LinearisedConstraints

_NONE = np.zeros(0, int)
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
        self._rows = np.zeros((2, 0), int)  # each one's index, and its item
        self.beyond_reach = False  # some limit is broken whatever the sizes

    @property
    def binding(self) -> Ints:
        """The items that cost something in the last solution."""
        index, items = self._rows
        return np.unique(items[self._compiled.duals[index] != 0])

    def rows_of(self, items: Ints) -> Ints:
        return self._rows[0, np.isin(self._rows[1], items)]

    def add_near(self, sizes_kw: Floats, within: float, also: Ints = _NONE) -> int:
        """Add the rows that these sizes bring within `within` of their ceiling; count them.

        The items in `also` get a row in any case.
        """
        linearised = self._linearised
        # With a little to spare, since a voltage's excess is measured on its tangent.
        given = 1.1 * self._excesses()
        over = linearised.over(sizes_kw, self._ceilings) - given
        steps, worst = over.argmax(axis=0), over.max(axis=0)
        count = 0
        for step, items in self._ranked(sizes_kw, steps, worst, within, given, also):
            count += self._add_at(step, sizes_kw, items, also)
        if at_source := list(self._at_source(sizes_kw, within)):
            slopes, bounds, planes = map(np.array, zip(*at_source, strict=True))
            self._add(sparse.csr_array(slopes), self._sizes, bounds, planes, planes)
        return count + len(at_source)

    def _excesses(self) -> Floats:
        """By constraint."""
        found = np.zeros(self._ceilings.shape[1])
        constraints, columns = (
            np.fromiter(part, int) for part in (self._excess_of, self._excess_of.values())
        )
        found[constraints[constraints >= 0]] = self._compiled.x[columns[constraints >= 0]]
        return found

    def _ranked(
        self, sizes_kw: Floats, steps: Ints, worst: Floats, within: float, given: Floats, also: Ints
    ) -> Iterator[tuple[int, Ints]]:
        """Each step, with the items that need a row there, worst first."""
        linearised, owner = self._linearised, self._linearised.item_constraint
        constraints = np.union1d(np.flatnonzero(worst > -within), owner[also[also >= 0]])
        constraints = constraints[np.argsort(-worst[constraints], kind="stable")]
        if not linearised.is_in_zones:
            # A transformer's row is its own and short; those of voltages and lines are much alike.
            is_local = self._is_transformer[constraints]
            constraints = np.r_[
                _spread(constraints[~is_local], _LONG_ROWS_AT_ONCE), constraints[is_local]
            ]
        for step in np.unique(steps[constraints]).tolist():
            own = constraints[steps[constraints] == step]
            if not linearised.is_in_zones:
                yield step, linearised.worst_items(step, sizes_kw, own)
                continue
            # All phases at once, or the next solve would move thousands of sites to another.
            over = linearised.items_over(step, sizes_kw, self._ceilings) - given[owner]
            items = np.union1d(np.flatnonzero(over > -within), also[also >= 0])
            items = items[np.isin(owner[items], own) & np.isfinite(over[items])]
            yield step, items[np.argsort(-over[items], kind="stable")]

    def _add_at(self, step: int, sizes_kw: Floats, items: Ints, also: Ints) -> int:
        """`items` are ranked, worst first. Returns how many are dealt with."""
        linearised, constraints = self._linearised, self._linearised.item_constraint[items]
        slopes, bounds = linearised.sparse_rows(step, sizes_kw, self._ceilings, items)
        held = linearised.with_states(step, np.clip(sizes_kw, self._lower_kw, self._upper_kw))
        low, high = (linearised.with_states(step, kw) for kw in (self._lower_kw, self._upper_kw))
        sway = abs(slopes @ sparse.diags_array(high - low))
        is_fixed = sway.max(axis=1).toarray() < _NEGLIGIBLE / np.sqrt(len(sizes_kw))
        self._ceilings[step, np.setdiff1d(constraints[is_fixed], constraints[~is_fixed])] = np.inf
        self.beyond_reach |= bool((bounds - slopes @ held < -BROKEN)[is_fixed].any())
        is_kept = ~is_fixed
        if linearised.is_in_zones:
            is_kept[is_kept] = self._lead(slopes[is_kept], constraints[is_kept])
            is_kept |= np.isin(items, also) & ~is_fixed
        if is_kept.any():
            kept = (bounds[is_kept], constraints[is_kept], items[is_kept])
            self._add(slopes[is_kept], self._columns_at(step), *kept)
        return int(is_kept.sum() + np.isinf(self._ceilings[step, constraints]).sum())

    def _lead(self, slopes: Sparse, constraints: Ints) -> Bools:
        """Of rows of one kind that the same site drives most, the worst speaks for the others.

        In a zone without sites, a state stands for the site.
        """
        if not len(constraints):
            return np.zeros(0, bool)
        criteria, width = self._linearised.constraints.criterion_index[constraints], slopes.shape[1]
        weights = sparse.diags_array(np.where(np.arange(width) < len(self._sizes), 1.0, 1e-9))
        driver = abs(slopes @ weights).argmax(axis=1)
        firsts = np.unique(criteria * width + driver, return_index=True)[1]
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
                compiled.start_from(states, compiled.add_rows(rows, at_start, at_start))
        return self._columns[step]

    def _add(
        self, slopes: Sparse, columns: Ints, bounds: Floats, constraints: Ints, items: Ints
    ) -> None:
        compiled = self._compiled
        new = [k for k in dict.fromkeys(constraints.tolist()) if k not in self._excess_of]
        price, most = self._excess_price, np.inf if self._excess_price else 0.0
        added = compiled.add_columns(np.full(len(new), price), 0.0, most)
        self._excess_of |= zip(new, added.tolist(), strict=True)
        excesses = np.array([self._excess_of[constraint] for constraint in constraints.tolist()])
        rows = sparse.hstack([slopes, -sparse.eye_array(len(bounds))], "csr")
        index = compiled.add_rows(compiled.placed(rows, np.r_[columns, excesses]), -np.inf, bounds)
        self._rows = np.hstack([self._rows, [index, items]])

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
