"""Schedule a battery for the least bill: each day ahead on a forecast, or knowing the future."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.bill import Peak, Prices
from cosim.model.der.storage import Battery
from cosim.model.design import Unit
from cosim.model.horizon import Horizon
from cosim.optimize.control.dispatch_program import DemandCharge, DispatchProgram
from cosim.optimize.control.rules import Stores

_EARLIER_DAYS = 3
_ON_SURPLUS = ("self_consumption", "export_limit")


@dataclass(frozen=True)
class AtTheMeter:
    """What one battery sees. `output_kw` is that of the other units behind its meter."""

    demand_kw: Floats
    output_kw: Floats
    prices: Prices
    has_loads: bool
    om_per_kwh: float

    @property
    def net_kw(self) -> Floats:
        return self.demand_kw - self.output_kw


def forecast(values: Floats, horizon: Horizon, by_kind_of_day: bool) -> Floats:
    """For each step, the mean at its time of day over the three days before. NaN without any.

    With `by_kind_of_day`, those are the last three weekdays or weekend days, if there were any.
    """
    of_day = horizon.times - horizon.times.normalize()
    series = pd.Series(values)

    def mean_before(*keys: object) -> pd.Series:
        groups = series.groupby(list(map(np.asarray, keys)))
        return pd.concat([groups.shift(k + 1) for k in range(_EARLIER_DAYS)], axis=1).mean(axis=1)

    found = mean_before(of_day)
    return (
        mean_before(of_day, horizon.calendar[0]).fillna(found) if by_kind_of_day else found
    ).to_numpy()


def day_ahead_kw(unit: Unit, seen: AtTheMeter, battery: Battery, horizon: Horizon) -> Floats:
    """At each midnight it plans two like days, and follows the plan through the first."""
    expected_kw = forecast(seen.demand_kw, horizon, True) - forecast(seen.output_kw, horizon, False)
    dates = horizon.times.normalize().to_numpy()
    days = np.split(np.arange(horizon.steps), np.flatnonzero(dates[1:] != dates[:-1]) + 1)
    peaks, applies = _peaks(seen.prices, horizon)
    stores, net_kw = Stores(battery, [unit], horizon.step_h), seen.net_kw
    most = max(int(applies[:, day].any(axis=1).sum()) for day in days)
    program = DispatchProgram(stores, unit.control, 2 * max(map(len, days)), most, seen.om_per_kwh)
    given_kw, reached_kw = np.zeros(horizon.steps), np.zeros(len(peaks))
    for day in days:
        planned_kw: Floats = np.zeros(len(day))
        twice = np.tile(day, 2)
        if not np.isnan(expected_kw[day]).all():
            ahead_kw = np.nan_to_num(expected_kw[twice], nan=float(np.nanmean(expected_kw[day])))
            charges = _charges(peaks, applies[:, twice], reached_kw)
            prices = (seen.prices.buy[twice], seen.prices.sell[twice])
            planned_kw = program.solve(0, ahead_kw, prices, charges, _own_load(seen, ahead_kw))
        wanted_kw = np.minimum(planned_kw[: len(day)], _own_load(seen, net_kw[day]))
        given_kw[day] = stores.follow(wanted_kw[:, None])[:, 0]
        drawn_kw = applies[:, day] * (net_kw[day] - given_kw[day])
        reached_kw = np.maximum(reached_kw, drawn_kw.max(axis=1))
    return given_kw


def foresight_kw(unit: Unit, seen: AtTheMeter, battery: Battery, horizon: Horizon) -> Floats:
    """A month or a scenario at a time, and within any limit that the unit's own controller has.

    In place of a rule that never charges from the grid, it leaves the meter's peak as it is.
    """
    stores, net_kw = Stores(battery, [unit], horizon.step_h), seen.net_kw
    peak_kw = max(net_kw.max(), 0.0) if unit.control.name in _ON_SURPLUS else np.inf
    if unit.control.name == "peak_shaving" and unit.control.limit_kw is not None:
        peak_kw = unit.control.limit_kw
    windows: list[Ints] = horizon.billing_months
    windows = list(map(np.array, horizon.cycles)) if horizon.has_scenarios else windows
    peaks, applies = _peaks(seen.prices, horizon)
    most = max(int(applies[:, steps].any(axis=1).sum()) for steps in windows)
    program = DispatchProgram(stores, unit.control, max(map(len, windows)), most, seen.om_per_kwh)
    given_kw = np.zeros(horizon.steps)
    for steps in windows:
        stores.stored_kwh = stores.initial_kwh if horizon.has_scenarios else stores.stored_kwh
        charges = _charges(peaks, applies[:, steps], np.zeros(len(peaks)))
        prices = (seen.prices.buy[steps], seen.prices.sell[steps])
        most_kw = np.inf if unit.control.name == "export_limit" else _own_load(seen, net_kw[steps])
        planned_kw = program.solve(0, net_kw[steps], prices, charges, most_kw, peak_kw)
        given_kw[steps] = stores.follow(planned_kw[:, None])[:, 0]
    return given_kw


def _own_load(seen: AtTheMeter, net_kw: Floats) -> Floats | float:
    """Behind a meter with loads, a battery serves those and does not export."""
    return np.maximum(net_kw, 0.0) if seen.has_loads else np.inf


def _peaks(prices: Prices, horizon: Horizon) -> tuple[list[Peak], Bools]:
    """With the steps at which each applies."""
    peaks = [peak for peak in prices.peaks if peak.price > 0]
    applies = np.zeros((len(peaks), horizon.steps), bool)
    for row, peak in zip(applies, peaks, strict=True):
        row[peak.steps] = True
    return peaks, applies


def _charges(peaks: list[Peak], applies: Bools, reached_kw: Floats) -> list[DemandCharge]:
    return [
        DemandCharge(peaks[k].price, applies[k], reached_kw[k])
        for k in np.flatnonzero(applies.any(axis=1)).tolist()
    ]
