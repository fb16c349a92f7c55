"""What the report holds, in order, as far as the study calls for it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cosim.criteria.wording import shown
from cosim.model.der import KINDS
from cosim.model.wording import counted
from cosim.report import capacity, network, over_time, search
from cosim.report.cases import comparisons
from cosim.report.drawing import Figure
from cosim.report.inverters import operating_points
from cosim.report.maps import maps, upgrade_map
from cosim.report.screens import fault_profile
from cosim.report.upgrades import cost_curve
from cosim.results.condition_wording import worded_conditions
from cosim.results.facts import break_even_lines, facts
from cosim.results.opening import Results
from cosim.results.screen_wording import worded_screens
from cosim.results.upgrades import without_upgrades
from cosim.results.wording import ICA_COLUMNS, Cells, case_columns, cells_of

_MOST_ROWS, _MOST_OF_A_LIMIT, _MOST_UNITS = 30, 10, 25
_ROUNDS = (
    "round",
    "verdict",
    "objective",
    "installed_kw",
    "inverters",
    "binding_limit",
    "binding_element",
)
_CUSTOMERS = (
    "customer",
    "pv_kw",
    "storage_kwh",
    "import_kwh",
    "export_kwh",
    "bill_before",
    "bill_after",
)


@dataclass(frozen=True)
class Listing:
    title: str
    file: str  # that has all of it
    cells: Cells


@dataclass(frozen=True)
class ReportSection:
    title: str
    lines: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    tables: Sequence[Listing] = ()
    facts: dict[str, str] = field(default_factory=dict)


def sections(results: Results) -> list[ReportSection]:
    of_command = {"cases": _of_batch, "screen": _of_screening}
    found = next((of_command[key] for key in of_command if key in results.summary), _of_simulation)(
        results
    )
    return [
        section
        for section in found
        if section.lines or section.figures or section.tables or section.facts
    ]


def _of_simulation(results: Results) -> list[ReportSection]:
    broken, units = results.violations, results.design.merge(results.units, "left", "name")
    if len(results.upgrades):  # which folders of format 1 list in the design alone
        units = without_upgrades(units)
    built = ["name", "kind", "bus", "connection", "kw", "kva", "kwh", "control", "model", "units"]
    by_kw = units.sort_values("kw", ascending=False, kind="stable").replace({"kwh": {0: np.nan}})
    old = broken["preexisting"].astype(bool) & ~broken["fails"].astype(bool)
    hosting = [
        *_listed("By control", "controls.csv", results.controls),
        *_listed("The weakest", "hosting.csv", _weakest(results.hosting)),
        *_listed("Flexible connections", "flexible.csv", results.flexible),
    ]
    charts = [
        *capacity.by_bus(results),
        *capacity.by_ica_hour(results),
        *capacity.by_penetration(results),
    ]
    return [
        ReportSection("Summary", facts=facts(results.summary, results.linear_models)),
        _conditions(results),
        _controllers(results),
        _upgrades(results),
        ReportSection("The feeder", figures=[*maps(results)]),
        ReportSection("Hosting capacity", figures=charts, tables=hosting),
        ReportSection(
            "Violations",
            _unsolved(results)
            + ["No limit is broken." if old.empty else "None is new."]
            * bool(old.all() and results.verdict != "unsolved"),
            tables=[
                *_violations(results, "New, or worse than allowed", broken[~old]),
                *_violations(results, "Pre-existing, and no worse than allowed", broken[old]),
            ],
        ),
        ReportSection(
            "Voltage and loading",
            figures=[
                *network.voltage_profiles(results),
                *over_time.envelopes(results),
                *over_time.heat_maps(results),
                *network.most_loaded(results),
                *search.nose(results),
            ],
        ),
        ReportSection(
            "Design and operation",
            figures=[*over_time.worst_day(results), *operating_points(results)],
            tables=[
                *_listed("What is built", "design.csv", by_kw, [*built, "curtailed_kwh"]),
                *_listed("Customers", "customers.csv", results.customers, _CUSTOMERS),
            ],
        ),
        ReportSection(
            "The search",
            [*filter(None, [search.price_of_safety(results)])],
            [*search.rounds(results)],
            _listed("Rounds", "rounds.csv", results.rounds, _ROUNDS) * results.evaluations.empty,
        ),
    ]


def _conditions(results: Results) -> ReportSection:
    if (conditions := results.conditions).empty:
        return ReportSection("Conditions")
    remark = (
        "Each row has the limit that fails worst, or that comes nearest. The rest of this page "
        "shows the study as written. The command cosim report FOLDER draws a condition's own "
        "report, from the folder that conditions.csv names."
    )
    tables = _listed("", "conditions.csv", worded_conditions(conditions), most_rows=200)
    return ReportSection("Conditions", [remark], tables=tables)


def _controllers(results: Results) -> ReportSection:
    remark = (
        "A controller knows only the past and the present. With foresight, the same batteries "
        "follow the design's own schedules, or else those for the least bill, which heed no limit "
        "of the network."
    ) + " Both rows are for the study as written." * ("conditions" in results.summary)
    columns = [
        "dispatch",
        "schedule",
        "verdict",
        "saving",
        "annual_cost",
        "failing_limits",
        "failing_hours",
    ]
    columns += ["voltage_min_pu", "voltage_max_pu", "curtailed_kwh"]
    rows = results.foresight
    columns += ["shortfall"] * bool("shortfall" in rows and rows["shortfall"].notna().any())
    tables = _listed("With foresight and without", "foresight.csv", rows, columns)
    return ReportSection("Storage controllers", [remark] * bool(tables), tables=tables)


def _upgrades(results: Results) -> ReportSection:
    upgrades, plans = results.upgrades, results.plans
    if len(upgrades):
        upgrades = upgrades.sort_values("cost", ascending=False, kind="stable")
    if len(plans):
        plans = plans.assign(plan=["Wires only", "Cheapest overall"])
    wanted = ["element", "action", "before", "after", "cost", "violation"]
    steps = ["step", "hosting_kw", "cost", "added", "dropped", "limit", "element"]
    remarks = {
        "The violation beside an upgrade is what would fail if it alone were left out.": (
            len(upgrades) and upgrades["violation"].notna().any()
        ),
        "The plan with wires only has no storage, generator, curtailment or inverter curve. "
        "Its design is in wires_only.csv.": len(plans),
    }
    return ReportSection(
        "Upgrades",
        [text for text, applies in remarks.items() if applies],
        [*upgrade_map(results), *cost_curve(results)],
        [
            *_listed("What is upgraded", "upgrades.csv", upgrades, wanted),
            *_listed("Wires against non-wires", "plans.csv", plans),
            *_listed("The steps of the curve", "cost_curve.csv", results.cost_curve, steps),
        ],
    )


def _of_screening(results: Results) -> list[ReportSection]:
    design, faults, by_unit = without_upgrades(results.design).set_index("name"), results.faults, []
    screens = worded_screens(results.screens).groupby("unit", sort=False)
    outcomes = results.summary["screen"]["units"]
    names = list(outcomes)
    if len(names) > _MOST_UNITS:  # those that fail come first
        names = sorted(names, key=outcomes.__getitem__)[:_MOST_UNITS]
    for name in names:
        unit = design.loc[name]
        title = f"{name}: {unit['kw']:,.1f} kW of {KINDS[unit['kind']].label} at bus {unit['bus']}"
        by_unit += _listed(title, "screens.csv", screens.get_group(name).drop(columns="unit"))
    more = [f"{len(outcomes) - len(names):,} more units are in screens.csv."] * (
        len(outcomes) > len(names)
    )
    named = {
        *(bus.strip().lower().partition(".")[0] for bus in design["bus"].dropna()),
        *results.devices["bus"],
    }
    at_units = faults[faults["bus"].isin(named)] if named else faults
    sections = results.sections.sort_values("proposed_kw", ascending=False, kind="stable")
    remark = "Peak and least load count all that lies behind a section's device."
    return [
        ReportSection("Summary", facts=facts(results.summary, results.linear_models)),
        ReportSection("Screens", more, tables=by_unit),
        _upgrades(results),
        ReportSection(
            "Fault currents",
            figures=[*fault_profile(results)],
            tables=_listed("At the units and the devices" * bool(named), "faults.csv", at_units),
        ),
        ReportSection(
            "Protective devices",
            ["These figures are with the whole design connected."]
            * bool(len(results.devices) and names),
            tables=_listed("", "devices.csv", results.devices.drop(columns=["element", "bus"])),
        ),
        ReportSection("Line sections", [remark], tables=_listed("", "sections.csv", sections)),
    ]


def _of_batch(results: Results) -> list[ReportSection]:
    cases = results.cases
    tables = [
        *_listed("", "cases.csv", cases, case_columns(cases), most_rows=1000),
        *_listed("Reasons and folders", "cases.csv", cases, ["case", "reason", "folder"], 1000),
    ]
    remark = "The command cosim report FOLDER draws a case's own report, with its notes and hashes."
    return [
        ReportSection("Break-even", break_even_lines(results.break_even)),
        ReportSection("Side by side", figures=[*comparisons(results)]),
        ReportSection("Cases", [remark], tables=tables),
    ]


def _listed(
    title: str,
    file: str,
    table: pd.DataFrame,
    columns: Iterable[str] | None = None,
    most_rows: int = _MOST_ROWS,
) -> list[Listing]:
    if table.empty:
        return []
    kept = table[[key for key in columns or table if key in table]].dropna(axis=1, how="all")
    return [Listing(title, file, cells_of(kept, most_rows))]


def _weakest(hosting: pd.DataFrame) -> pd.DataFrame:
    columns = ["bus", "placement", "control", "hosting_kw", "limit", "element", "time"]
    columns[-1] = "scenario" if "scenario" in hosting else "time"
    columns = list(ICA_COLUMNS) if "load_kw" in hosting else [*columns, "connection"]
    columns.append("condition")
    return (
        hosting
        if hosting.empty
        else hosting.filter(columns).sort_values("hosting_kw", kind="stable")
    )


def _violations(results: Results, title: str, rows: pd.DataFrame) -> list[Listing]:
    values = {
        key: [
            shown(*pair) if pd.notna(pair[1]) else ""
            for pair in zip(rows["limit"], rows[key], strict=True)
        ]
        for key in ("worst_value", "judged_value", "allowed_value", "baseline_value")
        if key != "judged_value" or ((rows[key] - rows["worst_value"]).abs() > 1e-5).any()
    }
    when = "scenario" if results.summary["scenarios"] else "time"
    columns = ["element", "limit", *values, when, "hours"]
    is_later = (rows.groupby("limit").cumcount() >= _MOST_OF_A_LIMIT).to_numpy()
    table = rows.assign(**values).iloc[np.argsort(is_later, kind="stable")]
    return _listed(title, "violations.csv", table, columns, int((~is_later).sum()))


def _unsolved(results: Results) -> list[str]:
    """Every unsolved step, as stretches."""
    edges = np.flatnonzero(np.diff(np.r_[0, results.timeseries["solved"].values == 0, 0]))
    stretches = [
        " to ".join(over_time.when(results, step) for step in dict.fromkeys((first, end - 1)))
        for first, end in edges.reshape(-1, 2).tolist()
    ]
    steps = counted(results.summary["unsolved_steps"], "step")
    opening = f"The figures leave out {steps} that did not solve"
    return [f"{opening}: {'; '.join(stretches)}."] * bool(stretches)
