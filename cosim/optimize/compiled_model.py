"""A Pyomo model compiled once into HiGHS, and then changed and read as arrays.

Pyomo's own interface walks every variable at every solve, which costs more than the solve when a
model has a variable for each customer and hour.
"""

import time
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from cosim.model.arrays import Floats, Ints, Sparse
from cosim.model.errors import EngineError
from cosim.optimize.blocks.expressions import StepRows
from cosim.optimize.highs import ROUGH_GAP, quiet_highs, run, run_linear, set_options

_INTERIOR_FROM_ROWS = 25_000
_INTERIOR_DUST_KW = 0.1
_MOST_LAZY_PASSES = 100


class CompiledModel:
    """Integer variables are relaxed, except within `branch`.

    Sizes tie all steps together, which stalls the simplex method on a large model. One that
    `may_be_rough` goes to the interior point method instead, and is not taken on to a vertex.
    """

    def __init__(self, model: Any, may_be_rough: bool) -> None:
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.MIXED_STANDARD_FORM
        )
        self._variables = list(form.columns)  # which keeps their ids taken
        self._column = {id(variable): i for i, variable in enumerate(self._variables)}
        self._stated_rows = [row for row, _ in form.rows]  # a range is there twice
        self._row = {id(row): i for i, row in enumerate(self._stated_rows)}
        sense, limits = np.array([int(sense) for _, sense in form.rows]), np.asarray(form.rhs)
        blocks = [sparse.coo_array(form.A)]
        lower, upper = [np.where(sense > 0, -np.inf, limits)], [np.where(sense < 0, np.inf, limits)]
        for rows in model.step_rows.values():
            self._row[id(rows)] = sum(map(len, lower))
            blocks.append(self._matrix_of(rows))
            lower.append(rows.lower)
            upper.append(rows.upper)
        width = len(self._variables)
        for block in blocks:
            block.resize((block.shape[0], width))
        self._stated = sparse.vstack(blocks, "csc")
        self._stated.eliminate_zeros()
        self._limits = np.concatenate(lower), np.concatenate(upper)
        self._costs = np.pad(form.c.toarray()[0], (0, width - len(form.columns)))
        self._lower, self._upper = _bounds(self._variables)
        self.highs = highs = quiet_highs()
        # The last solution, with zeros for whatever has been added since.
        self.x: Floats = np.zeros(0)
        self.duals: Floats = np.zeros(0)
        self.add_columns(self._costs, self._lower, self._upper)
        self.add_rows(self._stated, *self._limits)
        highs.changeObjectiveOffset(float(form.c_offset[0]))
        self.is_rough = may_be_rough and highs.getNumRow() > _INTERIOR_FROM_ROWS
        self.dust_kw = _INTERIOR_DUST_KW * self.is_rough  # what a zero may come out as
        self.inexact_by = ROUGH_GAP * self.is_rough  # in the objective
        self.objective = np.inf
        self.solve_s = 0.0
        # Adds any rows that the last solution breaks, and says whether there were some.
        self.add_broken: Callable[[], bool] = lambda: False

    def _matrix_of(self, rows: StepRows) -> Sparse:
        columns = np.concatenate([self._numbered(variables) for _, variables in rows.terms])
        factors = np.concatenate([factor for factor, _ in rows.terms], dtype=float)
        at = (np.tile(rows.rows, len(rows.terms)), columns)
        return sparse.coo_array((factors, at), (len(rows.upper), len(self._variables)))

    def _numbered(self, variables: Sequence[Any]) -> Ints:
        """Pyomo leaves out what is in none of its rows and free of cost."""
        for variable in variables:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self._variables)
                self._variables.append(variable)
        return np.array([self._column[id(variable)] for variable in variables], dtype=np.int32)

    def columns(self, variables: Sequence[Any]) -> Ints:
        if absent := list({id(v): v for v in variables if id(v) not in self._column}.values()):
            added = self.add_columns(np.zeros(len(absent)), *_bounds(absent))
            self._column.update(zip(map(id, absent), added.tolist(), strict=True))
            self._variables += absent
        return self._numbered(variables)

    def step_rows(self, rows: StepRows) -> Ints:
        return self._row[id(rows)] + np.arange(len(rows.upper), dtype=np.int32)

    def rows(self, constraints: Sequence[Any]) -> Ints:
        return np.array([self._row[id(row)] for row in constraints], dtype=np.int32)

    def rows_of(self, components: Collection[Any]) -> Ints:
        wanted = set(map(id, components))
        is_wanted = [id(row.parent_component()) in wanted for row in self._stated_rows]
        return np.flatnonzero(is_wanted).astype(np.int32)

    def restore_rows(self, rows: Ints) -> None:
        """Back to the limits that the model states."""
        self.bound_rows(rows, self._limits[0][rows], self._limits[1][rows])

    def set_costs(self, columns: Ints, costs: Floats | float) -> None:
        self.highs.changeColsCost(len(columns), columns, np.full(len(columns), costs, float))

    def add_columns(self, costs: Floats, lower: Floats | float, upper: Floats | float) -> Ints:
        first, count = self.highs.getNumCol(), len(costs)
        self.highs.addVars(count, np.full(count, lower, float), np.full(count, upper, float))
        added = np.arange(first, first + count, dtype=np.int32)
        self.set_costs(added, costs)
        self.x = np.r_[self.x, np.zeros(count)]
        return added

    def add_rows(self, factors: Sparse, lower: Floats | float, upper: Floats | float) -> Ints:
        rows, first = sparse.csr_array(factors), self.highs.getNumRow()
        count = rows.shape[0]
        status = self.highs.addRows(
            *(count, np.full(count, lower, float), np.full(count, upper, float), rows.nnz),
            *(rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data),
        )
        if status == highspy.HighsStatus.kError:
            raise EngineError("HiGHS refused the model. Look for a size or a price out of scale.")
        self.duals = np.r_[self.duals, np.zeros(count)]
        return np.arange(first, first + count, dtype=np.int32)

    def add_entries(self, columns: Ints, factors: Floats) -> Ints:
        """Rows without limits as yet, from two arrays of one shape. A column of -1 is none."""
        at = np.nonzero((columns >= 0) & (np.abs(factors) > 1e-9))
        rows = sparse.coo_array((factors[at], (at[0], columns[at])), (len(columns), self.width))
        return self.add_rows(rows, -np.inf, np.inf)

    def start_from(self, basic_columns: Ints, binding_rows: Ints) -> None:
        """Put these into the basis, and those out of it. HiGHS mends one that is not square."""
        status, basis = highspy.HighsBasisStatus, self.highs.getBasis()
        if not basis.valid:
            self.highs.setBasis()
            basis = self.highs.getBasis()
        by_column, by_row = basis.col_status, basis.row_status
        for column in basic_columns.tolist():
            by_column[column] = status.kBasic
        for row in binding_rows.tolist():
            by_row[row] = status.kUpper
        basis.col_status, basis.row_status, basis.alien = by_column, by_row, True
        self.highs.setBasis(basis)

    def placed(self, factors: Sparse, columns: Ints) -> Sparse:
        """The same rows over all of the model's columns, without what HiGHS would take for 0."""
        entries = factors.tocoo()
        kept = np.abs(entries.data) > 1e-9
        at = (entries.row[kept], columns[entries.col[kept]])
        return sparse.csr_array((entries.data[kept], at), (factors.shape[0], self.width))

    @property
    def width(self) -> int:
        return int(self.highs.getNumCol())

    def bound_columns(self, columns: Ints, lower: Floats | float, upper: Floats | float) -> None:
        count = len(columns)
        self.highs.changeColsBounds(
            count, columns, np.full(count, lower, float), np.full(count, upper, float)
        )

    def free_columns(self, columns: Ints) -> None:
        """Back to the bounds that the model states."""
        self.bound_columns(columns, self._lower[columns], self._upper[columns])

    @cached_property
    def _pattern(self) -> Sparse:
        return abs(self._stated).tocsr()

    def best_for(self, columns: Ints) -> float:
        """The most that these columns could lower the cost by, at the last solution's duals.

        Rows in which nothing else can move stay constraints; the others are priced.
        """
        started, columns = time.perf_counter(), columns[columns < len(self._costs)]
        is_other = (self._lower != 0) | (self._upper != 0)
        is_other[columns] = False
        stated = self._stated[:, columns].tocsr()
        is_private = np.diff(stated.indptr) > 0
        is_private[is_private] = self._pattern[is_private] @ is_other == 0
        prices = self.duals[: len(is_private)] * ~is_private
        rows, highs = stated[is_private], quiet_highs()
        highs.addVars(len(columns), self._lower[columns], self._upper[columns])
        everything = np.arange(len(columns), dtype=np.int32)
        highs.changeColsCost(len(columns), everything, self._costs[columns] - stated.T @ prices)
        limits = (limit[is_private] for limit in self._limits)
        highs.addRows(rows.shape[0], *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        run_linear(highs, is_rough=False)
        self.solve_s += time.perf_counter() - started
        return min(float(highs.getInfo().objective_function_value), 0.0)

    def bound_rows(self, rows: Ints, lower: Floats | float, upper: Floats | float) -> None:
        count = len(rows)
        self.highs.changeRowsBounds(
            count, rows, np.full(count, lower, float), np.full(count, upper, float)
        )

    def set_factors(self, rows: Ints, column: int, factors: Floats) -> None:
        for row, factor in zip(rows.tolist(), factors.tolist(), strict=True):
            self.highs.changeCoeff(row, column, factor)

    def solve(self, seconds: float = np.inf) -> bool:
        """From the last basis if there is one. False if there is no solution."""
        for _ in range(_MOST_LAZY_PASSES):
            if not self._solve_once(seconds):
                return False
            if not self.add_broken():
                break
        return True

    def _solve_once(self, seconds: float) -> bool:
        highs, started = self.highs, time.perf_counter()
        is_feasible = run_linear(highs, self.is_rough, seconds)
        self.solve_s += time.perf_counter() - started
        if not is_feasible:
            return False
        solution = highs.getSolution()
        self.x, self.duals = np.array(solution.col_value), np.array(solution.row_dual)
        self.objective = highs.getInfo().objective_function_value
        return True

    def branch(
        self, integers: Ints, start: Sequence[float] | None, gap: float, seconds: float
    ) -> tuple[Floats | None, float, bool]:
        """Branch and bound: the integers' best values if any, a bound, and whether time ran out."""
        highs, started, basis = self.highs, time.perf_counter(), self.highs.getBasis()
        kinds = highspy.HighsVarType
        highs.changeColsIntegrality(len(integers), integers, np.full(len(integers), kinds.kInteger))
        options = {"solver": "choose", "mip_rel_gap": gap, "time_limit": max(seconds, 1e-3)}
        set_options(highs, options)
        if start is not None:
            highs.setSolution(len(integers), integers, np.array(start, float))
        run(highs)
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


def _bounds(variables: Sequence[Any]) -> tuple[Floats, Floats]:
    lower, upper = np.array([variable.bounds for variable in variables], dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def relative_gap(value: float, bound: float) -> float:
    """Between a cost and a bound on it; 1 where either is unknown."""
    return min(max(value - bound, 0.0) / max(abs(value), 1e-9), 1.0) if value < np.inf else 1.0
