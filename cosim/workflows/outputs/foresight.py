"""Set what the controllers do beside what the same batteries would do if they knew the future."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cosim.results.writing import schedules_frame
from cosim.simulate.assess import element_table, extremes, verdict
from cosim.workflows.evaluator import DesignEvaluator
from cosim.workflows.simulation import Simulation


def against_foresight(
    evaluator: DesignEvaluator, simulation: Simulation
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """In the study as written."""
    given, horizon = simulation.design, evaluator.case.circuit.profiles.horizon
    with evaluator.reporter.bar("Scheduling with foresight"):
        design = evaluator.meters.operated(given, knows_future=True)
    units = (replace(unit, control=replace(unit.control, controller=None)) for unit in design.units)
    knowing = evaluator.simulate_alone(replace(design, units=tuple(units)), "With foresight", False)
    stores = [unit for unit in given.units if unit.control.controller]
    names = {
        "controller": ", ".join(dict.fromkeys(unit.control.name for unit in stores)),
        "foresight": "as given" if all(u.schedule_kw is not None for u in stores) else "least bill",
    }
    where = {"condition": simulation.condition} if evaluator.conditions else {}
    rows = {
        key: {"schedule": names[key]} | where | _figures(evaluator, own)
        for key, own in (("controller", simulation), ("foresight", knowing))
    }
    tables = {"foresight.csv": pd.DataFrame({"dispatch": key} | row for key, row in rows.items())}
    if (schedules := schedules_frame(simulation.statistics.design, horizon)) is not None:
        tables["controller_schedules.csv"] = schedules
    return {"dispatch": rows}, tables


def _figures(evaluator: DesignEvaluator, simulation: Simulation) -> dict[str, Any]:
    statistics, money = (
        simulation.statistics,
        simulation.accounts.figures if simulation.accounts else {},
    )
    shortfalls = simulation.accounts.shortfalls if simulation.accounts else []
    return {
        "verdict": "fail" if shortfalls else verdict(statistics),
        "saving": money["bill_before"] - money["bill_after"] if "bill_after" in money else None,
        "annual_cost": money.get("annual_cost"),
        "failing_limits": int(
            element_table(statistics, evaluator.baseline.statistics)["fails"].sum()
        ),
        "failing_hours": statistics.total(statistics.any_failing),
        **extremes(statistics.constraints.limit_name, statistics.peak),
        "import_kwh": money.get("import_kwh"),
        "curtailed_kwh": float(statistics.curtailed_kwh.sum()),
        "shortfall": " ".join(shortfalls) or None,
    }
