"""What the optimiser minimises: negative capacity, or losses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Floats
from cosim.optimize.blocks.expressions import dot

# Tangents a factor of two apart are within 11 % of a square; solutions then add their own.
_FIRST_TANGENTS = 2.0 ** -np.arange(0, 6)


@dataclass(frozen=True)
class Cost:
    """value + slopes·d + d·curvature·d / 2, where d is the move from `sizes_kw`."""

    sizes_kw: Floats
    value: float
    slopes: Floats
    curvature: Floats | None = None

    def at(self, sizes_kw: Floats) -> float:
        move = sizes_kw - self.sizes_kw
        bend = 0.0 if self.curvature is None else move @ self.curvature @ move / 2
        return float(self.value + self.slopes @ move + bend)


class CostBlock:
    """HiGHS takes no quadratic terms beside integers, so each square is held up by tangents.

    The curvature is split into squares of *swings*, linear combinations of the moves.
    """

    def __init__(self, model: Any, cost: Cost) -> None:
        self._model, self._cost = model, cost
        sizes = list(model.size_kw.values())
        # Costs near 1,000 keep the solver's absolute tolerances out of the way.
        self.scale = 1.0 if cost.curvature is None else 1000 / max(cost.value, 1e-12)
        self._swings: Floats = np.zeros((0, len(sizes)))
        if cost.curvature is not None:
            self._swings = square_root(cost.curvature * self.scale)
        count = range(len(self._swings))
        model.swing = pyo.Var(count)
        model.square = pyo.Var(count, domain=pyo.NonNegativeReals)
        model.swing_definition = pyo.Constraint(
            count,
            rule=lambda m, k: (
                dot(self._swings[k], sizes) - m.swing[k] == float(self._swings[k] @ cost.sizes_kw)
            ),
        )
        model.square_above_tangent = pyo.ConstraintList()
        for k in count:
            for point in np.sqrt(2000) * np.r_[_FIRST_TANGENTS, -_FIRST_TANGENTS]:
                self._add_tangent(k, float(point))
        constant = float(cost.value - cost.slopes @ cost.sizes_kw) * self.scale
        self.expression = (
            dot(cost.slopes * self.scale, sizes) + pyo.quicksum(model.square.values()) + constant
        )

    def tighten(self, sizes_kw: Floats, tolerance: float) -> int:
        """Add tangents at a solution whose cost is understated by over `tolerance`; count them."""
        swings = self._swings @ (sizes_kw - self._cost.sizes_kw)
        short = swings**2 / 2 - np.array([square.value for square in self._model.square.values()])
        enough = tolerance * max(abs(self._cost.at(sizes_kw)) * self.scale, 1.0)
        if short.sum() <= enough:
            return 0
        wanting = np.flatnonzero(short > enough / (2 * len(short)))
        for k in wanting:
            self._add_tangent(int(k), float(swings[k]))
        return len(wanting)

    def _add_tangent(self, k: int, point: float) -> None:
        model = self._model
        model.square_above_tangent.add(model.square[k] - point * model.swing[k] >= -(point**2) / 2)


def square_root(curvature: Floats) -> Floats:
    """Sparse rows R with RᵀR close to the curvature.

    With the sites nearest the source first, each row of the Cholesky factor is close to the flow
    in one stretch of the feeder. Branch and bound is five times faster on these than on
    eigenvectors.
    """
    diagonal = np.maximum(np.diag(curvature), 1e-9 * max(np.diag(curvature).max(), 1e-300))
    order = np.argsort(diagonal, kind="stable")
    # Two sites across a switch are one to the network, so the matrix needs a nudge.
    values, vectors = np.linalg.eigh(curvature)
    definite = (vectors * np.maximum(values, 0.0)) @ vectors.T + np.diag(1e-6 * diagonal)
    rows = np.zeros_like(curvature)
    rows[:, order] = np.linalg.cholesky(definite[np.ix_(order, order)]).T
    small = np.abs(rows) < 0.01 * np.abs(rows).max(axis=1, keepdims=True)
    rows[small | (np.abs(rows) < 3e-3 * np.sqrt(diagonal))] = 0.0
    return rows[rows.any(axis=1)]
