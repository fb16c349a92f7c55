"""Bills, costs, goals and states of charge, from the power that OpenDSS delivered."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.arrays import Complexes
from cosim.model.community import Community, Customer
from cosim.model.design import Design, Unit
from cosim.model.errors import Note
from cosim.model.horizon import Horizon
from cosim.model.money import Economy
from cosim.opendss.model import Circuit
from cosim.results.timeseries import read_kva
from cosim.workflows.charge import Charge, energies
from cosim.workflows.metering import as_asked, asked_demand_kva, asked_output_kva

_ENERGIES = ("demand_kwh", "import_kwh", "export_kwh")
_SUMMED = ("bill_before", "bill_after", "capital", "annual_capital", "annual_om", "annual_cost")


@dataclass(frozen=True)
class Accounts:
    customers: pd.DataFrame
    figures: dict[str, Any]
    charge: Charge | None
    shortfalls: list[str]
    notes: list[Note]


def draw_up(
    community: Community, circuit: Circuit, design: Design, store: Path, baseline_store: Path
) -> Accounts | None:
    """None if a step is unsolved, since a bill with hours missing would mislead."""
    before_kva, demand_kva = (read_kva(path, "demand") for path in (baseline_store, store))
    unit_kva = read_kva(store, "der")
    if not all(np.isfinite(kva).all() for kva in (before_kva, demand_kva, unit_kva)):
        return None
    horizon, asked_kva = circuit.profiles.horizon, asked_demand_kva(circuit)
    before_kva, demand_kva = (as_asked(kva, asked_kva) for kva in (before_kva, demand_kva))
    metered_kva = as_asked(unit_kva, asked_output_kva(design, circuit.profiles))
    meters = {customer.name: customer for customer in community.customers}
    behind, notes = defaultdict(list), []
    for i, unit in enumerate(design.units):
        bus = unit.connection.bus.name
        here = [c for c in community.customers if c.bus == bus] or [community.own_meter(bus)]
        owner = meters.get(unit.customer, here[0])
        meters[owner.name] = owner
        behind[owner.name].append(i)

    prices = {name: tariff.on(horizon) for name, tariff in community.tariffs.items()}
    has_money = bool(prices) and all(meter.tariff for meter in meters.values())
    unpriced = sorted({str(unit.kind) for unit in design.units} - set(community.economy.prices))
    unpriced += [
        u.transformer for u in design.upgrades if u.kva not in community.economy.transformers
    ]
    rows = []
    for number, meter in enumerate(meters.values()):
        before, demand = (
            kva[:, number] if meter.loads else np.zeros(horizon.steps, complex)
            for kva in (before_kva, demand_kva)
        )
        units, given = (
            [design.units[i] for i in behind[meter.name]],
            metered_kva[:, behind[meter.name]],
        )
        after = demand - given.sum(axis=1)
        row = _energy(meter, units, demand, after, horizon.step_h)
        if has_money:
            own = prices[meter.tariff or ""].for_meter(bool(meter.loads))
            for when, drawn in (("before", before), ("after", after)):
                bill = own.bill(drawn, horizon.step_h)
                row[f"bill_{when}"] = bill.total
                row |= {f"{part}_{when}": value for part, value in asdict(bill).items()}
            if not unpriced:
                row |= _costs(community.economy, horizon, units, given, row)
        rows.append(row)
    table = pd.DataFrame(rows, columns=None if rows else ["customer", *_ENERGIES])

    figures = {key: float(table[key].sum()) for key in _ENERGIES}
    figures["net_import_kwh"] = figures["import_kwh"] - figures["export_kwh"]
    figures |= {key: float(table[key].sum()) for key in _SUMMED if key in table}
    if "annual_cost" in figures:
        figures |= _with_upgrades(community.economy, horizon, design, figures)
    if prices and not has_money:
        nameless = tuple(name for name, meter in meters.items() if not meter.tariff)
        notes.append(Note("suspicion", "No bills: set customers.tariff for these meters", nameless))
    if has_money and unpriced:
        notes.append(Note("suspicion", "No costs: [costs] has no price for these", tuple(unpriced)))
    if has_money and abs(horizon.years - 1) > 1e-9:
        message = (
            f"Bills cover the study's {horizon.steps * horizon.step_h / 24:,.4g} day(s), with "
            "monthly charges prorated; yearly figures take those days as typical"
        )
        notes.append(Note("assumption", message))

    shortfalls, charge = [], None
    is_store = np.array([unit.kind == "storage" for unit in design.units], dtype=bool)
    drawn_kwh = np.maximum(unit_kva.real[:, is_store].sum(axis=0) * horizon.step_h, 0.0)
    if community.battery is not None and is_store.any():
        charge = Charge.rebuilt(community.battery, horizon, design.units, unit_kva.real)
        shortfalls, notes = charge.shortfalls(), notes + charge.notes()
        drawn_kwh = np.maximum(drawn_kwh, (charge.initial_kwh - charge.stored_kwh[-1])[is_store])
    if community.net_zero_within is not None:
        # What storage held at the start came from somewhere, so using it up counts as import.
        net_kwh, demand_kwh = figures["net_import_kwh"] + drawn_kwh.sum(), figures["demand_kwh"]
        figures["zero_net_energy"] = bool(net_kwh <= community.net_zero_within * abs(demand_kwh))
        if not figures["zero_net_energy"]:
            given_text, needed_text = energies(max(demand_kwh - net_kwh, 0.0), demand_kwh)
            shortfalls.append(
                f"After curtailment and storage losses the units give {given_text}; "
                f"zero net energy needs {needed_text}."
            )
    return Accounts(table, figures, charge, shortfalls, notes)


def _energy(
    meter: Customer, units: Sequence[Unit], demand: Complexes, after: Complexes, step_h: float
) -> dict[str, Any]:
    return {
        "customer": meter.name,
        "bus": meter.bus,
        "class": meter.group,
        "tariff": meter.tariff,
        "pv_kw": sum(unit.kw for unit in units if unit.kind == "pv"),
        "storage_kwh": sum(unit.kwh for unit in units if unit.kind == "storage"),
        "demand_kwh": demand.real.sum() * step_h,
        "import_kwh": np.maximum(after.real, 0).sum() * step_h,
        "export_kwh": np.maximum(-after.real, 0).sum() * step_h,
    }


def _costs(
    economy: Economy, horizon: Horizon, units: Sequence[Unit], given: Complexes, row: dict[str, Any]
) -> dict[str, Any]:
    capital = annual_capital = annual_om = 0.0
    for unit, kva in zip(units, given.T, strict=True):
        price = economy.prices[unit.kind]
        own = price.capital(unit.kw, unit.kva, unit.kwh)
        capital, annual_capital = (
            capital + own,
            annual_capital + own * economy.annuity(price.life_years),
        )
        through_kwh = np.abs(kva.real).sum() * horizon.step_h / horizon.years
        annual_om += price.om_per_kw_year * unit.kw + price.om_per_kwh * through_kwh
    totals = {"capital": capital, "annual_capital": annual_capital, "annual_om": annual_om}
    return totals | _returns(economy, horizon, row | totals)


def _with_upgrades(
    economy: Economy, horizon: Horizon, design: Design, figures: dict[str, Any]
) -> dict[str, Any]:
    """The totals also carry the transformers, which belong to no customer."""
    capital = sum(economy.transformers[upgrade.kva] for upgrade in design.upgrades)
    annual = sum(economy.yearly_transformer(upgrade.kva) for upgrade in design.upgrades)
    totals = {
        "upgrade_capital": float(capital),
        "capital": figures["capital"] + capital,
        "annual_capital": figures["annual_capital"] + annual,
    }
    return totals | _returns(economy, horizon, figures | totals)


def _returns(economy: Economy, horizon: Horizon, own: dict[str, Any]) -> dict[str, Any]:
    """Equipment is renewed and salvaged at its own annuity, so costs are the same in each year."""
    before, after = own["bill_before"] / horizon.years, own["bill_after"] / horizon.years
    annual_cost, saving = (
        after + own["annual_capital"] + own["annual_om"],
        before - after - own["annual_om"],
    )
    return {
        "annual_cost": annual_cost,
        "net_present_cost": annual_cost / economy.annuity(economy.years),
        "net_present_cost_before": before / economy.annuity(economy.years),
        "payback_years": own["capital"] / saving if own["capital"] and saving > 0 else None,
    }
