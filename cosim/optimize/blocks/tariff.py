"""One meter's bill for a year (Novoa 2020, equations 47 to 53 and 66)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Complexes, Floats
from cosim.model.tariff import Peak, Prices, peak_charges
from cosim.optimize.blocks.expressions import Series, Terms, at_each_step, dot, scaled, series
from cosim.optimize.blocks.inverter import Sum
from cosim.optimize.matrix import Matrix


class MeterBill:
    """`prices` are those at the steps of `hours`, with monthly charges scaled to a year."""

    def __init__(
        self,
        block: Any,
        prices: Prices,
        hours: Floats,
        demand_kva: Complexes,
        given_kw: Terms,
        given_kvar: Terms,
        grid_charge_kw: Terms,
        reach_kw: tuple[Floats, Floats],
    ) -> None:
        """`reach_kw` is the most that the units behind it can take and give."""
        self._block, self._steps = block, len(hours)
        steps, demand_kw = self._steps, demand_kva.real
        self.credit_cap: Any = None
        self._sells: Series = []
        self.cost = prices.fixed
        if not given_kvar:
            self.cost += peak_charges(prices.reactive_peaks, demand_kva.imag)
        if not given_kw:
            self.cost = prices.bill(demand_kva, hours).total
            return

        bought, sold = series(block, "import_kw", steps), series(block, "export_kw", steps)
        self._drawn: Terms = [(1.0, bought), (-1.0, sold)]
        charges = dot(prices.buy * hours, bought)
        self._is_either = prices.sell > prices.buy
        if self._is_either.any():
            most_kw = (demand_kw + reach_kw[0], reach_kw[1] - demand_kw)
            self.cost += self._one_direction(prices, hours, *most_kw)
        at_each_step(block, "power_balance", [*self._drawn, *given_kw], "==", demand_kw)
        imported = [term for term in self._drawn if term[0] == 1.0]
        self.cost += charges + self._peaks("demand", prices.peaks, imported, 0.0)
        if given_kvar:
            drawn = scaled(given_kvar, -1.0)
            self.cost += self._peaks(
                "reactive_demand", prices.reactive_peaks, drawn, demand_kva.imag
            )
        if prices.wholesale is None or not (prices.sell > prices.wholesale).any():
            self.cost -= dot(prices.sell * hours, sold)
            return
        self.cost -= self._capped_credit(prices, prices.wholesale, hours, sold, charges)
        # Or it would pay to buy cheaply and sell at once, just to lift the cap.
        tempting = (prices.buy < prices.sell.max()) & (prices.wholesale > 0)
        own_use = [(1.0, bought), *scaled(grid_charge_kw, -1.0)]
        at_each_step(block, "imports_are_used", own_use, "<=", np.maximum(demand_kw, 0), tempting)

    def bind(self, matrix: Matrix) -> None:
        self._matrix, self.directions = matrix, matrix.columns(self._sells)
        self._net = Sum(matrix, self._drawn if self._sells else [], self._steps)

    def rounded(self) -> Floats:
        """For each of `directions`, whether the solution exports."""
        return (self._net.value()[self._is_either] < 0) * 1.0 if self._sells else np.zeros(0)

    def _one_direction(
        self, prices: Prices, hours: Floats, most_in_kw: Floats, most_out_kw: Floats
    ) -> Any:
        """Where selling pays more than buying, a step does only one (Alsumaiti 2010, 5-4 to 5-6).

        Power against the chosen direction gets the worse price. So no choice is infeasible, and
        the best one is that of the power.
        """
        block, is_either = self._block, self._is_either
        (_, bought), (_, sold) = self._drawn
        most_in_kw, most_out_kw = np.maximum(most_in_kw, 0.0), np.maximum(most_out_kw, 0.0)
        sells = series(block, "sells", self._steps, upper=1.0)
        self._sells = [own for own, applies in zip(sells, is_either, strict=True) if applies]
        for variable in self._sells:
            variable.domain = pyo.Binary
        buying: Terms = [(1.0, bought), (most_in_kw, sells)]
        selling: Terms = [(1.0, sold), (-most_out_kw, sells)]
        at_each_step(block, "no_import_while_selling", buying, "<=", most_in_kw, is_either)
        at_each_step(block, "no_export_while_buying", selling, "<=", 0.0, is_either)
        dear, cheap = (
            series(block, name, self._steps, upper=np.where(is_either, np.inf, 0))
            for name in ("dear_import_kw", "cheap_export_kw")
        )
        self._drawn += [(1.0, dear), (-1.0, cheap)]
        return dot(prices.sell * hours, dear) - dot(prices.buy * hours, cheap)

    def _capped_credit(
        self, prices: Prices, wholesale: float, hours: Floats, sold: Series, charges: Any
    ) -> Any:
        block, levels = self._block, np.unique(prices.sell[prices.sell > wholesale])
        credited = series(block, "credited_kwh", len(levels))
        block.credit_needs_exports = pyo.Constraint(
            range(len(levels)),
            rule=lambda _, k: credited[k] <= dot(hours * (prices.sell == levels[k]), sold),
        )
        block.credit_cap = self.credit_cap = pyo.Constraint(expr=dot(levels, credited) <= charges)
        return dot(levels - wholesale, credited) + dot(wholesale * hours, sold)

    def _peaks(self, name: str, peaks: tuple[Peak, ...], drawn: Terms, base: Floats | float) -> Any:
        highest = series(self._block, f"{name}_peak", len(peaks))
        for k, peak in enumerate(peaks):
            applies = np.isin(np.arange(self._steps), peak.steps)
            terms = [*drawn, (-1.0, [highest[k]] * self._steps)]
            at_each_step(self._block, f"within_{name}_peak_{k}", terms, "<=", -base, applies)
        return dot(np.array([peak.price for peak in peaks]), highest)
