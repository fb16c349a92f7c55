"""The linear program that schedules one battery for the least bill over a few days or a month.

A year of day-ahead schedules solves it 365 times, so it keeps its shape and its basis, and only its
bounds and prices change. It knows energy prices and demand charges, and nothing of the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.model.arrays import Bools, Floats
from cosim.model.inverter import Control
from cosim.optimize.control.rules import Stores
from cosim.optimize.highs import quiet_highs, run_linear, set_options

_SERIES = ("charge", "discharge", "stored", "bought", "sold", "past_limit", "curtailed")
_TIE_BREAK = 1e-5  # for each kWh, so that it stands idle where that is all one
_PAST_LIMIT = 1e3  # times the dearest price


@dataclass(frozen=True)
class DemandCharge:
    price: float
    applies: Bools  # by step
    reached_kw: float = 0.0  # earlier in its month


class DispatchProgram:
    """Of one of the `stores`, over at most so many `steps` and demand `charges`."""

    def __init__(
        self, stores: Stores, control: Control, steps: int, charges: int, om_per_kwh: float
    ) -> None:
        self._stores, self._control, self._om_per_kwh = stores, control, om_per_kwh
        self._steps, self._charges = steps, charges
        battery, step_h, one = stores.battery, stores.step_h, sparse.eye_array(steps)
        self._kept = battery.retention(step_h)
        state_of_charge = [
            -battery.charge_efficiency * step_h * one,
            step_h / battery.discharge_efficiency * one,
            one - self._kept * sparse.eye_array(steps, k=-1),
        ]
        rows = [
            [*state_of_charge, None, None, None, None, None],
            [-one, one, None, one, -one, one, -one, sparse.csr_array((steps, charges + 1))],
        ]
        for k in range(charges):
            peak = sparse.csr_array(np.outer(np.ones(steps), np.arange(charges + 1) == k))
            rows.append([None, None, None, one, None, one, None, -peak])
        matrix = sparse.block_array(rows, format="csr")
        self._rows, self._columns = (np.arange(count, dtype=np.int32) for count in matrix.shape)
        self._highs = highs = quiet_highs()
        set_options(highs, {"presolve": "off"})
        highs.addVars(matrix.shape[1], *np.zeros((2, matrix.shape[1])))
        entries = (matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.addRows(matrix.shape[0], *np.zeros((2, matrix.shape[0])), *entries)

    def solve(
        self,
        store: int,
        net_kw: Floats,
        prices: tuple[Floats, Floats],
        charges: Sequence[DemandCharge],
        most_discharge_kw: Floats | float,
        most_import_kw: float = np.inf,
    ) -> Floats:
        """The battery's kW at each step, from the energy that it holds now."""
        stores, count, name = self._stores, len(net_kw), self._control.name
        (buy, sell), limit_kw, kw = prices, self._control.limit_kw, stores.kw[store]
        cost, low, high = ({key: np.zeros(self._steps) for key in _SERIES} for _ in range(3))
        high["charge"][:] = kw
        high["bought"][:] = most_import_kw
        high["discharge"][:count] = np.minimum(kw, most_discharge_kw)
        low["stored"][:count], high["stored"][:] = stores.low_kwh[store], stores.high_kwh[store]
        high["sold"][:] = limit_kw if name == "export_limit" else np.inf
        high["curtailed"][:] = np.inf if name == "export_limit" else 0.0
        high["past_limit"][:] = np.inf if np.isfinite(high["bought"][0]) else 0.0
        cost["charge"][:] = cost["discharge"][:] = self._om_per_kwh + _TIE_BREAK
        # Or it would buy and sell at once.
        cost["bought"][:count], cost["sold"][:count] = buy, -np.minimum(sell, buy)
        cost["curtailed"][:count] = np.maximum(-buy, 0.0) + _TIE_BREAK
        cost["past_limit"][:] = _PAST_LIMIT * (1 + np.abs(buy).max())

        balances = np.zeros((2, self._steps))
        balances[0, 0], balances[1, :count] = self._kept * stores.stored_kwh[store], net_kw
        within_peaks = np.full((self._charges, self._steps), np.inf)
        peak_cost, peak_low = np.zeros((2, self._charges + 1))
        for k, charge in enumerate(charges):
            within_peaks[k, :count][charge.applies] = 0.0
            peak_cost[k], peak_low[k] = charge.price / stores.step_h, charge.reached_kw

        highs, rows, columns = self._highs, self._rows, self._columns
        highs.changeColsCost(len(columns), columns, np.concatenate([*cost.values(), peak_cost]))
        lower, upper = [*low.values(), peak_low], [*high.values(), peak_low + np.inf]
        highs.changeColsBounds(len(columns), columns, np.concatenate(lower), np.concatenate(upper))
        lower, upper = [balances, np.full_like(within_peaks, -np.inf)], [balances, within_peaks]
        highs.changeRowsBounds(len(rows), rows, np.vstack(lower).ravel(), np.vstack(upper).ravel())
        if not run_linear(highs, is_rough=False):  # it starts too far outside its band
            return np.zeros(count)
        charge_kw, discharge_kw = np.reshape(
            highs.getSolution().col_value[: 2 * self._steps], (2, -1)
        )
        return (discharge_kw - charge_kw)[:count]
