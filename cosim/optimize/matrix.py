"""A Pyomo model compiled once into HiGHS, and then changed and read as arrays.

Pyomo's own interface walks every variable at every solve, which costs more than the solve when a
model has a variable for each customer and hour.
"""

import time
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from cosim.model.arrays import Floats, Ints, Sparse
from cosim.model.errors import EngineError

_INTERIOR_FROM_ROWS = 25_000
_INTERIOR_GAP = 5e-5
_INTERIOR_DUST_KW = 0.1
_FINISHED = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)


class Matrix:
    """Integer variables are relaxed, except within `branch`.

    Sizes tie all steps together, which stalls the simplex method on a large model. One that
    `may_be_rough` goes to the interior point method instead, and is not taken on to a vertex.
    """

    def __init__(self, model: Any, may_be_rough: bool) -> None:
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.MIXED_STANDARD_FORM
        )
        self._column = {id(variable): i for i, variable in enumerate(form.columns)}
        self._row = {id(row): i for i, (row, _) in enumerate(form.rows)}
        self._kept_alive = form.columns
        self.highs = highs = highspy.Highs()
        highs.silent()
        bounds = np.array([variable.bounds for variable in form.columns], dtype=float)
        self.add_columns(
            form.c.toarray()[0],
            np.nan_to_num(bounds[:, 0], nan=-np.inf),
            np.nan_to_num(bounds[:, 1], nan=np.inf),
        )
        highs.changeObjectiveOffset(float(form.c_offset[0]))
        sense, limits = np.array([int(sense) for _, sense in form.rows]), np.asarray(form.rhs)
        self.add_rows(
            form.A, np.where(sense > 0, -np.inf, limits), np.where(sense < 0, np.inf, limits)
        )
        self.is_rough = may_be_rough and highs.getNumRow() > _INTERIOR_FROM_ROWS
        self.dust_kw = _INTERIOR_DUST_KW * self.is_rough  # what a zero may come out as
        self.inexact_by = _INTERIOR_GAP * self.is_rough  # in the objective
        self.x: Floats = np.zeros(0)
        self.duals: Floats = np.zeros(0)
        self.objective = np.inf
        self.solve_s = 0.0

    def columns(self, variables: Sequence[Any]) -> Ints:
        for variable in variables:
            if id(variable) not in self._column:  # in no row, and free of cost
                low, high = variable.bounds
                bounds = (-np.inf if low is None else low, np.inf if high is None else high)
                self._column[id(variable)] = int(self.add_columns(np.zeros(1), *bounds)[0])
                self._kept_alive.append(variable)
        return np.array([self._column[id(variable)] for variable in variables], dtype=np.int32)

    def rows(self, constraints: Sequence[Any]) -> Ints:
        return np.array([self._row[id(row)] for row in constraints], dtype=np.int32)

    def add_columns(self, costs: Floats, lower: Floats | float, upper: Floats | float) -> Ints:
        first, count = self.highs.getNumCol(), len(costs)
        self.highs.addVars(count, np.full(count, lower, float), np.full(count, upper, float))
        added = np.arange(first, first + count, dtype=np.int32)
        self.highs.changeColsCost(count, added, np.asarray(costs, float))
        return added

    def add_rows(self, matrix: Sparse, lower: Floats | float, upper: Floats | float) -> Ints:
        rows, first = sparse.csr_array(matrix), self.highs.getNumRow()
        count = rows.shape[0]
        status = self.highs.addRows(
            *(count, np.full(count, lower, float), np.full(count, upper, float), rows.nnz),
            *(rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data),
        )
        if status == highspy.HighsStatus.kError:
            raise EngineError("HiGHS refused the model. Look for a size or a price out of scale.")
        return np.arange(first, first + count, dtype=np.int32)

    @property
    def width(self) -> int:
        return int(self.highs.getNumCol())

    def bound_columns(self, columns: Ints, lower: Floats | float, upper: Floats | float) -> None:
        count = len(columns)
        self.highs.changeColsBounds(
            count, columns, np.full(count, lower, float), np.full(count, upper, float)
        )

    def bound_rows(self, rows: Ints, lower: Floats | float, upper: Floats | float) -> None:
        count = len(rows)
        self.highs.changeRowsBounds(
            count, rows, np.full(count, lower, float), np.full(count, upper, float)
        )

    def set_factors(self, rows: Ints, column: int, factors: Floats) -> None:
        for row, factor in zip(rows.tolist(), factors.tolist(), strict=True):
            self.highs.changeCoeff(row, column, factor)

    def solve(self) -> bool:
        """From the last basis if there is one. False if there is no solution."""
        highs, started = self.highs, time.perf_counter()
        options = {
            "time_limit": np.inf,
            "hipo_ordering": "amd",
            "run_crossover": "off" if self.is_rough else "on",
            "ipm_optimality_tolerance": _INTERIOR_GAP if self.is_rough else 1e-8,
        }
        for option, value in options.items():
            highs.setOptionValue(option, value)
        for method in ("hipo", "ipx") if self.is_rough else ("simplex", "hipo"):
            highs.setOptionValue("solver", method)
            highs.run()
            status = highs.getModelStatus()
            # Short of a vertex, HiGHS may withhold its word from a solution that is near enough.
            is_near = self.is_rough and status == highspy.HighsModelStatus.kUnknown
            info = highs.getInfo()
            is_near &= max(info.primal_dual_objective_error, info.max_primal_infeasibility) < 1e-2
            if status in _FINISHED or is_near:
                break
            highs.clearSolver()
        else:
            raise EngineError(
                f"HiGHS ended with the status {highs.modelStatusToString(status)}. "
                "Look for a size or a price out of scale."
            )
        self.solve_s += time.perf_counter() - started
        if status == highspy.HighsModelStatus.kInfeasible:
            return False
        solution = highs.getSolution()
        self.x, self.duals = np.array(solution.col_value), np.array(solution.row_dual)
        self.objective = highs.getInfo().objective_function_value
        return True

    def branch(
        self, integers: Ints, start: Sequence[float], gap: float, seconds: float
    ) -> tuple[Floats | None, float, bool]:
        """Branch and bound: the integers' best values if any, a bound, and whether time ran out."""
        highs, started, basis = self.highs, time.perf_counter(), self.highs.getBasis()
        kinds = highspy.HighsVarType
        highs.changeColsIntegrality(len(integers), integers, np.full(len(integers), kinds.kInteger))
        options = {"solver": "choose", "mip_rel_gap": gap, "time_limit": max(seconds, 1e-3)}
        for option, value in options.items():
            highs.setOptionValue(option, value)
        highs.setSolution(len(integers), integers, np.array(start))
        highs.run()
        info, solution = highs.getInfo(), highs.getSolution()
        is_found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        found = np.round(np.array(solution.col_value)[integers]) if is_found else None
        timed_out = highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        bound = float(info.mip_dual_bound)
        highs.changeColsIntegrality(
            len(integers), integers, np.full(len(integers), kinds.kContinuous)
        )
        if basis.valid:
            highs.setBasis(basis)
        self.solve_s += time.perf_counter() - started
        return found, bound, timed_out
