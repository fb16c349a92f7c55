"""A tariff, its prices on a horizon, and the bill for a meter's power."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.model.horizon import Horizon

CALENDAR = (2, 12, 24)  # weekday or weekend, month, hour


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A price on each month's highest import among the hours of `when`, a `CALENDAR`."""

    per_kw: float
    when: Bools


@dataclass(frozen=True, eq=False)
class Tariff:
    """Prices for each kWh are `CALENDAR` arrays.

    Under a `credit_cap`, exports earn `export_per_kwh`, dearest first, until their credit equals
    the energy charges. The rest earn `wholesale_per_kwh`.
    """

    name: str
    energy_per_kwh: Floats
    export_per_kwh: Floats
    credit_cap: bool = False
    wholesale_per_kwh: float = 0.0
    demand: tuple[DemandCharge, ...] = ()
    reactive_per_kvar: float = 0.0
    fixed_per_month: float = 0.0
    fixed_per_day: float = 0.0
    follows_demand: bool = False
    nets: bool = False  # the credit for exports goes with the energy price
    nets_hourly: bool = False  # the meter nets within each hour of the clock, not within each step

    def varies_with(self) -> list[str]:
        """Those of "days", "month" and "hour" that any of its prices depends on."""
        arrays = [self.energy_per_kwh, self.export_per_kwh]
        arrays += [charge.when * charge.per_kw for charge in self.demand]
        axes = enumerate(("days", "month", "hour"))
        return [name for axis, name in axes if any(np.ptp(a, axis).any() for a in arrays)]

    def on(self, horizon: Horizon, demand_kw: Floats | None = None) -> "Prices":
        """Monthly charges are prorated where the horizon holds only part of a month.

        `demand_kw` is that of all customers, for a price that follows it.
        """
        times = horizon.times
        at, months = horizon.calendar, horizon.billing_months
        month_days = 365 / 12 if horizon.has_scenarios else times.days_in_month.to_numpy()
        share = horizon.hours / (24 * month_days)
        level: Floats | float = 1.0
        if self.follows_demand and demand_kw is not None:
            level = np.maximum(demand_kw, 0.0) / max(demand_kw.max(), 1e-9)

        def peaks(price: float, applies: Bools) -> list[Peak]:
            found = [Peak(price * share[steps].sum(), steps[applies[steps]]) for steps in months]
            return [peak for peak in found if peak.price and peak.steps.size]

        days, sell = horizon.hours.sum() / 24, self.export_per_kwh[at]
        # Scenarios of one step share an hour of the calendar only by chance.
        nets_hourly = self.nets_hourly and horizon.step_s < 3600 and len(times) > len(horizon.spans)
        if self.nets:
            sell = sell + (level - 1) * self.energy_per_kwh[at]
        return Prices(
            buy=level * self.energy_per_kwh[at],
            sell=np.maximum(sell, self.wholesale_per_kwh),
            wholesale=self.wholesale_per_kwh if self.credit_cap else None,
            peaks=tuple(p for charge in self.demand for p in peaks(charge.per_kw, charge.when[at])),
            reactive_peaks=tuple(peaks(self.reactive_per_kvar, np.ones(horizon.steps, bool))),
            fixed=self.fixed_per_month * share.sum() + self.fixed_per_day * days,
            netted=pd.factorize(times.floor("h"))[0] if nets_hourly else None,
        )


FREE = Tariff("none", np.zeros(CALENDAR), np.zeros(CALENDAR))


@dataclass(frozen=True)
class Peak:
    price: float
    steps: Ints


@dataclass(frozen=True)
class Bill:
    """Charges and earnings over a horizon, each positive."""

    energy: float
    demand: float
    reactive: float
    fixed: float
    export_credit: float
    wholesale: float

    @property
    def total(self) -> float:
        charges = self.energy + self.demand + self.reactive + self.fixed
        return charges - self.export_credit - self.wholesale


@dataclass(frozen=True)
class Prices:
    buy: Floats
    sell: Floats
    wholesale: float | None  # what exports earn past the credit cap, if there is one
    peaks: tuple[Peak, ...]
    reactive_peaks: tuple[Peak, ...]
    fixed: float
    netted: Ints | None = None  # for each step, its period of netting, if that is longer

    def for_meter(self, has_loads: bool) -> "Prices":
        """A meter that only a unit stands behind pays no fixed charge."""
        return self if has_loads else replace(self, fixed=0.0)

    def at(self, steps: Ints, years: float) -> "Prices":
        """For some of the steps, with monthly charges scaled from so many years to one."""

        def among(peaks: tuple[Peak, ...]) -> tuple[Peak, ...]:
            found = [Peak(p.price / years, np.flatnonzero(np.isin(steps, p.steps))) for p in peaks]
            return tuple(peak for peak in found if peak.steps.size)

        return Prices(
            *(self.buy[steps], self.sell[steps], self.wholesale),
            *(among(self.peaks), among(self.reactive_peaks), self.fixed / years),
        )

    def bill(self, drawn_kva: Complexes, hours: Floats | float) -> Bill:
        """The meter nets import against export within each step, of so many `hours`."""
        net_kw = drawn_kva.real
        if self.netted is not None:
            net_kw = (np.bincount(self.netted, net_kw) / np.bincount(self.netted))[self.netted]
        bought_kwh, sold_kwh = (np.maximum(sign * net_kw, 0.0) * hours for sign in (1, -1))
        energy, credited_kwh = float(self.buy @ bought_kwh), sold_kwh.copy()
        if self.wholesale is not None:
            order = np.argsort(-self.sell, kind="stable")
            worth = (self.sell * sold_kwh * (self.sell > self.wholesale))[order]
            within = np.clip(energy - (np.cumsum(worth) - worth), 0.0, worth)
            credited_kwh[order] = within / np.maximum(self.sell[order], 1e-300)
        return Bill(
            energy=energy,
            demand=peak_charges(self.peaks, drawn_kva.real),
            reactive=peak_charges(self.reactive_peaks, drawn_kva.imag),
            fixed=self.fixed,
            export_credit=float(self.sell @ credited_kwh),
            wholesale=(self.wholesale or 0.0) * float((sold_kwh - credited_kwh).sum()),
        )


def peak_charges(peaks: tuple[Peak, ...], drawn: Floats) -> float:
    return float(sum(peak.price * max(drawn[peak.steps].max(), 0.0) for peak in peaks))
