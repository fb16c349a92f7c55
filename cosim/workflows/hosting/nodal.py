"""Nodal hosting capacity: share the buses out, and put the answers in tables."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.analysis.hosting.bus_search import lowest_limit
from cosim.analysis.hosting.confirmation import confirm_flexible, confirm_nodal
from cosim.analysis.hosting.nodal import (
    BusCapacity,
    FlexibleConnection,
    NodalOptions,
    flexible_task,
    nodal_task,
)
from cosim.analysis.hosting.protection import Stops, capped
from cosim.analysis.hosting.size_search import UNSOLVED, CapacityLimit, size_grid_kw
from cosim.criteria.protection import PROTECTION
from cosim.model.errors import Note
from cosim.model.hosting import PointOfInterconnection, ProposedDER
from cosim.workflows.hosting.base_case import HostingRun

_USUAL_TASKS, _MOST_BUSES_PER_TASK = 16, 40

HostingResults = tuple[dict[str, Any], dict[str, pd.DataFrame], list[Note]]
BusAnswer = tuple[ProposedDER, PointOfInterconnection, BusCapacity]


def nodal(hosting: HostingRun) -> HostingResults:
    ders, sizes_kw = hosting.problem.ders, size_grid_kw(hosting.problem.max_kw)
    # A control does not change what a unit gives to a fault.
    protection = hosting.protection_stops(hosting.protection, ders[0]) * len(ders)
    answers = _answers(hosting, protection)
    flexible_units, notes = _flexible(hosting, answers, protection)
    step_h = hosting.horizon.step_h

    def kw(stop: CapacityLimit | None) -> float:
        return float(sizes_kw[stop.index if stop else -1])

    def row(stop: CapacityLimit | None) -> dict[str, Any]:
        return {"hosting_kw": kw(stop), **hosting.binding_columns(stop)}

    rows: dict[str, list[dict[str, Any]]] = {
        name: [] for name in ("hosting", "criteria", "month_hour", "flexible")
    }
    for (der, place, found), flexible in zip(answers, flexible_units, strict=True):
        control = der.control.mode
        whose = {"bus": place.bus, "control": control}
        rows["hosting"].append(
            {"bus": place.bus, **row(found.stop), "control": control}
            | {"connection": place.connection.description}
            | {f"hosting_{name}_kw": kw(stop) for name, stop in found.by_criterion.items()}
        )
        rows["criteria"] += [
            whose | {"criterion": k} | row(s) for k, s in found.by_criterion.items()
        ]
        rows["month_hour"] += [
            whose | {"month": cell // 24, "hour": cell % 24} | row(stop)
            for cell, stop in found.by_cell.items()
        ]
        rows["flexible"] += [
            whose
            | {"size_kw": flexible_unit.size_kw, "firm_kw": kw(found.stop)}
            | {
                "offered_kwh": flexible_unit.offered_kw_sum * step_h,
                "delivered_kwh": flexible_unit.given * step_h,
            }
            | {
                "curtailed_kwh": (
                    lost := max(flexible_unit.offered_kw_sum - flexible_unit.given, 0.0)
                )
                * step_h
            }
            | {
                "curtailed_share": lost / (flexible_unit.offered_kw_sum or 1),
                "limited_hours": int(flexible_unit.is_limited.sum()) * step_h,
            }
            for flexible_unit in flexible
        ]
    tables = {f"{name}.csv": pd.DataFrame(table) for name, table in rows.items() if table}
    by_bus = tables["hosting.csv"]
    tables["controls.csv"] = controls = by_control(by_bus)
    figures = {
        "controls": controls.to_dict("records"),
        "power_flows": sum(found.power_flows for _, _, found in answers),
    }
    unsolved = tuple(dict.fromkeys(by_bus.loc[by_bus["limit"] == UNSOLVED, "bus"]))
    message = (
        "Controls hunt, or the power flow stops converging, before any criterion is reached; "
        "loads that change their model at vmaxpu can cause that, so try constant_power_loads"
    )
    return figures, tables, notes + [Note("suspicion", message, unsolved)] * bool(unsolved)


def _answers(hosting: HostingRun, protection: list[Stops]) -> list[BusAnswer]:
    settings, problem, times = hosting.settings, hosting.problem, hosting.horizon.times
    options = NodalOptions(
        problem.max_kw,
        tuple(n for n in problem.criteria if n not in PROTECTION) if settings.by_criterion else (),
        (24 * times.month + times.hour).to_numpy() if settings.by_month_hour else None,
        hosting.broken,
    )
    # The blocks depend on the study alone, so that the workers cannot matter.
    places, shared = problem.places, hosting.simulator.share(options)
    size = int(np.clip(len(places) // _USUAL_TASKS, 1, _MOST_BUSES_PER_TASK))
    blocks = [
        (der, places[first : first + size])
        for der in problem.ders
        for first in range(0, len(places), size)
    ]
    arguments = [
        (shared, der, hosting.simulator.share([place.connection for place in block]))
        for der, block in blocks
    ]
    answers: list[BusAnswer] = []
    with hosting.evaluator.reporter.bar("Screening", len(places) * len(problem.ders)) as advance:
        for (der, block), found in zip(blocks, hosting.each(nodal_task, arguments), strict=True):
            answers += [(der, *pair) for pair in zip(block, found, strict=True)]
            advance(len(answers))
    cases = [
        (options, der, place, capped(found, stops, settings.by_criterion))
        for (der, place, found), stops in zip(answers, protection, strict=True)
    ]
    confirmed = hosting.confirm(confirm_nodal, cases)
    return [(*answer[:2], found) for answer, found in zip(answers, confirmed, strict=True)]


def _flexible(
    hosting: HostingRun, answers: list[BusAnswer], protection: list[Stops]
) -> tuple[list[list[FlexibleConnection]], list[Note]]:
    """For each answer, the flexible units that the study asks about."""
    settings, sizes_kw = hosting.settings, size_grid_kw(hosting.problem.max_kw)
    cases = [
        (number, der, place, float(kw))
        for number, (der, place, found) in enumerate(() if hosting.broken else answers)
        for kw in (
            *settings.flexible_kw,
            *(sizes_kw[found.stop.index if found.stop else -1] * np.array(settings.flexible_ratio)),
        )
    ]
    most_kw = [
        sizes_kw[cap.index] if (cap := lowest_limit(own.values())) else np.inf for own in protection
    ]
    too_large = [f"{kw:,.1f} kW at {place.bus}" for k, _, place, kw in cases if kw > most_kw[k]]
    cases = [case for case in cases if case[3] <= most_kw[case[0]]]
    share, found = hosting.simulator.share, [list[FlexibleConnection]() for _ in answers]
    estimates = hosting.each(
        flexible_task, [(der, share(place.connection), kw) for _, der, place, kw in cases]
    )
    arguments = [
        (*case[1:3], found_caps) for case, found_caps in zip(cases, estimates, strict=True)
    ]
    for case, confirmed in zip(cases, hosting.confirm(confirm_flexible, arguments), strict=True):
        found[case[0]].append(confirmed)
    message = (
        "These flexible units are left out: they fail on protection, which no cap on power cures"
    )
    return found, [Note("suspicion", message, tuple(dict.fromkeys(too_large)))] * bool(too_large)


def by_control(hosting: pd.DataFrame) -> pd.DataFrame:
    rows_of = dict(tuple(hosting.groupby("control", sort=False)))
    first_kw = next(iter(rows_of.values()))["hosting_kw"].to_numpy()
    rows = []
    for control, of_control in rows_of.items():
        kw = of_control["hosting_kw"].to_numpy()
        rows.append(
            {
                "control": control,
                "least_kw": kw.min(),
                "median_kw": np.median(kw),
                "most_kw": kw.max(),
                "buses_at_max_kw": int((of_control["limit"] == "max_kw").sum()),
                "buses_gaining": int((kw > 1.01 * first_kw).sum()),
                "buses_losing": int((kw < 0.99 * first_kw).sum()),
                "commonest_limit": of_control["limit"].mode()[0],
            }
        )
    return pd.DataFrame(rows)
