"""One meter's bill for a year (Novoa 2020, equations 47 to 53 and 66)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Complexes, Floats
from cosim.model.tariff import Peak, Prices, peak_charges
from cosim.optimize.blocks.expressions import Series, Terms, at_each_step, dot, scaled, series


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
    ) -> None:
        self._block, self._steps = block, len(hours)
        steps, demand_kw = self._steps, demand_kva.real
        self.credit_cap: Any = None
        self.cost = prices.fixed
        if not given_kvar:
            self.cost += peak_charges(prices.reactive_peaks, demand_kva.imag)
        if not given_kw:
            self.cost = prices.bill(demand_kva, hours).total
            return

        bought, sold = series(block, "import_kw", steps), series(block, "export_kw", steps)
        balance = [(1.0, bought), (-1.0, sold), *given_kw]
        at_each_step(block, "power_balance", balance, "==", demand_kw)
        charges = dot(prices.buy * hours, bought)
        self.cost += charges + self._peaks("demand", prices.peaks, [(1.0, bought)], 0.0)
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
