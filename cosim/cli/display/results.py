"""The closing tables of `run`, `validate` and `upgrade`."""

from pathlib import Path
from typing import TYPE_CHECKING

from cosim.cli.display.fitted_table import FittedTable
from cosim.cli.display.tables import (
    LISTED_ROWS,
    console,
    frame_table,
    grid,
    show_advice,
    show_folder,
    show_notes,
    show_verdict,
    table,
)
from cosim.criteria.protection import PROTECTION
from cosim.criteria.wording import LABELS, shown
from cosim.model.errors import some
from cosim.results.condition_wording import worded_conditions
from cosim.results.facts import facts

if TYPE_CHECKING:
    import pandas as pd

    from cosim.results.opening import Results


def show_results(results: "Results", folder: Path) -> None:
    screen, summary = console(), results.summary
    show_notes(screen, summary["notes"])
    if len(results.units):
        screen.print(_built(results))
    if len(results.upgrades):
        screen.print(_upgrades(results.upgrades))
    if len(results.cost_curve):
        screen.print(_cost_curve(results.cost_curve))
    if len(results.elements):
        screen.print(_limits(results))
    if len(results.conditions):
        conditions = worded_conditions(results.conditions)
        screen.print(frame_table(conditions, LISTED_ROWS, "conditions.csv"))
    screen.print(grid(facts(results.summary, results.linear_models)))
    show_verdict(screen, results)
    if results.passed and summary.get("limited_by"):
        screen.print(f"Limited by {'; '.join(summary['limited_by'])}.")
    show_advice(screen, results)
    show_folder(screen, folder)


def _built(results: "Results") -> FittedTable:
    units = results.design.merge(results.units, on="name")
    units = units.sort_values("kw", ascending=False, kind="stable")
    words = {"name": "Unit", "kind": "Kind", "bus": "Bus", "control": "Control"}
    is_optimised = "rounds" in results.summary and results.summary["command"] != "upgrade"
    if is_optimised:
        del words["name"]  # the optimiser's names only repeat kind and bus
    numbers = {"kw": "kW", "kva": "kVA", "kwh": "kWh"}
    if "model" in units and units["model"].notna().any():
        words["model"] = "Model"
        units["model"] = _as_text(units["model"], "{}")
    if "units" in units and units["units"].notna().any():
        words["units"] = "Units"
        units["units"] = _as_text(units["units"], "{:g}")
    if not units["kwh"].any():
        del numbers["kwh"]
    if is_optimised:
        units.loc[units["name"].str.startswith("pv_storage_"), "kind"] = "PV-charged storage"
    ratios = _as_text(units["ac_dc_ratio"], "{:.2f}")
    has_ratios = bool((units["ac_dc_ratio"].dropna().round(6) != 1).any())
    rows = [
        [*(unit[key] for key in words), *(f"{unit[key]:,.1f}" for key in numbers)]
        + [ratios[row]] * has_ratios
        for row, unit in units.head(LISTED_ROWS).iterrows()
    ]
    if len(rest := units.iloc[LISTED_ROWS:]):
        label = [f"{len(rest):,} more in design.csv", *[""] * (len(words) - 1)]
        rows.append([*label, *(f"{rest[key].sum():,.1f}" for key in numbers)])
    numeric = [*numbers.values(), *["AC:DC"] * has_ratios]
    return table([*words.values(), *numeric], rows, numeric)


def _upgrades(upgrades: "pd.DataFrame") -> FittedTable:
    dearest = upgrades.sort_values("cost", ascending=False, kind="stable")
    listed = dearest.head(LISTED_ROWS).assign(cost=_as_text(dearest["cost"], "{:,.0f}"))
    rows = listed[["element", "action", "before", "after", "cost"]].to_numpy().tolist()
    if len(rest := dearest.iloc[LISTED_ROWS:]):
        cost = f"{rest['cost'].sum():,.0f}" * bool(rest["cost"].notna().all())
        rows.append([f"{len(rest):,} more in upgrades.csv", "", "", "", cost])
    return table(["Element", "Upgrade", "Before", "After", "Cost"], rows, ["Cost"])


def _cost_curve(steps: "pd.DataFrame") -> FittedTable:
    rows = [
        (
            *(f"{row.hosting_kw:,.1f}", f"{row.cost:,.0f}"),
            *(some(listed.split("; "), 1) for listed in (row.added, row.dropped)),
            " at ".join(filter(None, (row.limit, row.element))),
        )
        for row in steps.fillna("").itertuples()
    ]
    return table(["kW", "Cost", "Adds", "Drops", "Stopped by"], rows, ["kW", "Cost"])


def _limits(results: "Results") -> FittedTable:
    """For each limit, the element that fails it worst, else the one that comes nearest."""
    rows = []
    for limit, label in LABELS.items():
        for e in results.elements[results.elements["limit"] == limit].head(1).itertuples():
            state = "FAILS" if e.fails else "pre-existing" if e.preexisting else e.level
            found = e.judged_value if e.fails else e.worst_value
            values = (shown(limit, v).removesuffix(" pu") for v in (found, e.allowed_value))
            where = e.element.partition(".")[2] if limit.endswith("loading") else e.element
            when = "" if limit in PROTECTION else f"{e.time:%Y-%m-%d %H:%M}"
            if when and "scenario" in results.elements:
                is_long = results.summary["steps"] > results.summary["scenarios"]
                when = e.scenario + f" {e.time:%H:%M}" * is_long
            rows.append((label, *values, state, where, when))
    return table(
        ["Limit", "Worst", "Allowed", "Level", "Where", "When"], rows, ["Worst", "Allowed"]
    )


def _as_text(column: "pd.Series", pattern: str) -> "pd.Series":
    return column.map(pattern.format, na_action="ignore").astype("string").fillna("")
