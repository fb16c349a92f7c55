"""Linear expressions straight from arrays, which Pyomo's `sum` builds far more slowly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from cosim.model.arrays import Bools, Floats, Ints

Series: TypeAlias = list[Any]  # a variable for each step
Terms: TypeAlias = list[tuple[Floats | float, Series]]  # their sum is a value at each step


def dot(coefficients: Floats, variables: Sequence[Any]) -> Any:
    used = np.flatnonzero(coefficients)
    return LinearExpression(
        linear_coefs=coefficients[used].tolist(), linear_vars=[variables[i] for i in used.tolist()]
    )


def series(
    block: Any, name: str, steps: int, lower: Floats | float = 0.0, upper: Floats | float = np.inf
) -> Series:
    low, high = (np.broadcast_to(bound, steps).tolist() for bound in (lower, upper))
    block.add_component(name, pyo.Var(range(steps)))
    variables = list(block.component(name).values())
    for variable, least, most in zip(variables, low, high, strict=True):
        variable.lower, variable.upper = least, most
    return variables


@dataclass(frozen=True, eq=False)
class StepRows:
    """Constraints of one form. As Pyomo expressions, they would take most of the time."""

    steps: Ints  # those that have a row, or a part in one
    rows: Ints  # of each of those steps
    terms: Terms  # at those steps
    lower: Floats
    upper: Floats


def at_each_step(
    block: Any,
    name: str,
    terms: Terms,
    sense: str,
    limit: Floats | float = 0.0,
    where: Bools | None = None,
    periods: Ints | None = None,
) -> StepRows:
    """Add a constraint, "<=" or "==", for each step or those in `where`.

    With a period for each step, there is one for the sum over each period's steps instead.
    """
    count = len(terms[0][1])
    steps = np.arange(count) if where is None else np.flatnonzero(where)
    rows = np.unique_inverse(steps if periods is None else periods[steps]).inverse_indices
    upper = np.bincount(rows, np.broadcast_to(limit, count)[steps]).astype(float)
    chosen: Terms = [
        (np.broadcast_to(factor, count)[steps], [variables[step] for step in steps.tolist()])
        for factor, variables in terms
    ]
    added = StepRows(steps, rows, chosen, upper - (0 if sense == "==" else np.inf), upper)
    block.model().step_rows[f"{block.name}.{name}"] = added
    return added


def scaled(terms: Terms, factor: Floats | float) -> Terms:
    return [(factor * coefficient, variables) for coefficient, variables in terms]


def total(terms: Terms, weights: Floats) -> Any:
    """The weighted sum over all steps."""
    return pyo.quicksum(dot(factor * weights, variables) for factor, variables in terms)


def sub_block(parent: Any, name: str) -> Any:
    parent.add_component(name, pyo.Block())
    return parent.component(name)


@dataclass(frozen=True)
class Rating:
    """A size that bounds a series: by rows while it is a decision, and by bounds once known."""

    variable: Any

    @property
    def known(self) -> float | None:
        return float(self.variable.ub) if self.variable.lb == self.variable.ub else None

    def times(self, factor: Floats | float, steps: int) -> tuple[Floats | float, Series]:
        return factor, [self.variable] * steps

    def caps(self, block: Any, name: str, capped: Series, factor: Floats | float = 1.0) -> None:
        factors = np.broadcast_to(factor, len(capped))
        known = self.known
        for variable, share in zip(capped, factors.tolist(), strict=True):
            if known is not None or not share:
                most = share * (known or 0.0)
                variable.setub(most if variable.ub is None else min(variable.ub, most))
        if known is None:
            terms = [(1.0, capped), self.times(-factors, len(capped))]
            at_each_step(block, name, terms, "<=", where=factors > 0)
