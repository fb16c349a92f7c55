"""The closing tables of `run` and `validate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from cosim.display.money import model_facts, money_facts
from cosim.display.parts import LISTED_ROWS, console, facts, show_notes, show_verdict, table
from cosim.model.limits import shown

if TYPE_CHECKING:
    from cosim.results.opening import Results

_LIMITS = {
    "voltage_max": "Highest pu",
    "voltage_min": "Lowest pu",
    "transformer_loading": "Transformer",
    "line_loading": "Line",
    "source_import": "Import",
    "source_export": "Export",
    "source_kva": "Rating",
    "source_power_factor": "Power factor",
    "reverse_flow": "Reverse flow",
}


def show_results(results: "Results", folder: Path) -> None:
    screen, summary = console(), results.summary
    show_notes(screen, summary["notes"])
    if len(results.units):
        screen.print(_built(results))
    if len(replaced := results.design.query("kind == 'transformer'")):
        rows = [(row.name, f"{row.kva:,g}") for row in replaced.itertuples()]
        screen.print(table(["Replaced", "kVA"], rows, ["kVA"]))
    if len(results.elements):
        screen.print(_limits(results))
    screen.print(facts(_totals(summary) | money_facts(summary) | model_facts(results)))
    show_verdict(screen, results)
    if results.passed and summary.get("limited_by"):
        screen.print(f"Limited by {'; '.join(summary['limited_by'])}.")
    screen.print(f"Results are in {folder}")


def _built(results: "Results") -> Table:
    units = results.design.merge(results.units, on="name")
    units = units.sort_values("kw", ascending=False, kind="stable")
    words = {"name": "Unit", "kind": "Kind", "bus": "Bus", "control": "Control"}
    if "rounds" in results.summary:
        del words["name"]  # the optimiser's names only repeat kind and bus
    numbers = {"kw": "kW", "kva": "kVA", "kwh": "kWh"}
    if "model" in units:
        words["model"] = "Model"
        units["model"] = units["model"].fillna("")
    if "units" in units:
        words["units"] = "Units"
        units["units"] = units["units"].map("{:g}".format, na_action="ignore").fillna("")
    if not units["kwh"].any():
        del numbers["kwh"]
    if "rounds" in results.summary:
        units.loc[units["name"].str.startswith("pv_storage_"), "kind"] = "PV-charged storage"
    ratios = units["ac_dc_ratio"].map("{:.2f}".format, na_action="ignore").fillna("")
    has_ratios = bool((units["ac_dc_ratio"].dropna().round(6) != 1).any())
    rows = [
        [*(unit[key] for key in words), *(f"{unit[key]:,.1f}" for key in numbers)]
        + [ratios[row]] * has_ratios
        for row, unit in units.head(LISTED_ROWS).iterrows()
    ]
    if len(rest := units.iloc[LISTED_ROWS:]):
        label = [f"{len(rest):,} more", *[""] * (len(words) - 1)]
        rows.append([*label, *(f"{rest[key].sum():,.1f}" for key in numbers)])
    numeric = [*numbers.values(), *["AC:DC"] * has_ratios]
    return table([*words.values(), *numeric], rows, numeric)


def _limits(results: "Results") -> Table:
    """For each limit, the element that fails it worst, else the one that comes nearest."""
    rows = []
    for limit, label in _LIMITS.items():
        for e in results.elements[results.elements["limit"] == limit].head(1).itertuples():
            state = "FAILS" if e.fails else "pre-existing" if e.preexisting else e.level
            values = (shown(limit, v).removesuffix(" pu") for v in (e.worst_value, e.allowed_value))
            where = e.element.partition(".")[2] if limit.endswith("loading") else e.element
            when = f"{e.time:%Y-%m-%d %H:%M}"
            if "scenario" in results.elements:
                is_long = results.summary["steps"] > results.summary["scenarios"]
                when = e.scenario + f" {e.time:%H:%M}" * is_long
            rows.append((label, *values, state, where, when))
    return table(
        ["Limit", "Worst", "Allowed", "Level", "Where", "When"], rows, ["Worst", "Allowed"]
    )


def _totals(summary: Mapping[str, Any]) -> dict[str, str]:
    start, unsolved = summary["start"][:16].replace("T", " "), summary["unsolved_steps"]
    reverse = ", ".join(
        f"{p} {flow['hours']:,.6g} h" for p, flow in summary["reverse_flow"].items()
    )
    lost = "{curtailed_kwh:,.0f} curtailed, {clipped_kwh:,.0f} clipped".format_map(summary)
    energy = f", giving {summary['der_kwh']:,.0f} kWh ({lost})"
    lines = {
        "Installed": f"{summary['installed_kw']:,.1f} kW" + energy * bool(summary["installed_kw"]),
        "Simulated": f"{summary['steps']:,} x {summary['step_s'] / 60:g} min "
        + (f"in {summary['scenarios']} scenario(s)" if summary["scenarios"] else f"from {start}")
        + f", {unsolved:,} UNSOLVED and missing from all figures" * bool(unsolved),
        "Losses": f"{summary['losses_kwh']:,.2f} kWh"
        + f" (baseline {summary['baseline']['losses_kwh']:,.2f})" * bool(summary["installed_kw"]),
        "Past a limit": f"{summary['violation_hours']:,g} h"
        + f" (baseline {summary['baseline']['violation_hours']:,g} h)"
        * bool(summary["installed_kw"]),
        "Reverse flow": f"phase {reverse}",
    }
    if summary["storage_kwh"]:
        generating_kw = summary["installed_kw"] - summary["storage_kw"]
        lines["Installed"] = (
            f"{generating_kw:,.1f} kW and {summary['storage_kwh']:,.1f} kWh of storage{energy}"
        )
    if "load_margin" in summary:
        lines["Load margin"] = (
            "{load_margin_kw:,.1f} kW, or {load_margin:.1%} "
            "(baseline {load_margin_baseline_kw:,.1f} kW)".format_map(summary)
        )
    if summary["overloaded_transformers"]:
        lines["Overloaded"] = f"{summary['overloaded_transformers']:,} transformer(s)"
    if summary["tap_operations_by_regulator"]:
        lines["Tap moves"] = (
            f"{summary['tap_operations']:,} (baseline {summary['baseline']['tap_operations']:,})"
        )
    if "rounds" in summary:
        gap = "" if summary["mip_gap"] is None else f", MIP gap {summary['mip_gap']:.2%}"
        rounds = f"round(s){gap}"
        if "evaluations" in summary:
            rounds = f"generation(s), {summary['evaluations']:,} designs"
        lines["Optimised"] = f"{summary['objective_name']} in {summary['rounds']} {rounds}"
    return lines
