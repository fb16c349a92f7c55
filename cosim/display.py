"""The closing tables that the commands print. Users' names go in as text, never as markup."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosim.display_money import model_facts, money_facts
from cosim.model.errors import Note

if TYPE_CHECKING:
    from cosim.results.opening import Results
    from cosim.workflows.inspect import Inspection

_LISTED_ROWS = 12
_LIMITS = {
    "voltage_max": "Highest pu",
    "voltage_min": "Lowest pu",
    "transformer_loading": "Transformer",
    "line_loading": "Line",
}


def show_results(results: "Results", folder: Path) -> None:
    console, summary = _console(), results.summary
    _show_notes(console, summary["notes"])
    if len(results.units):
        console.print(_built(results))
    if len(replaced := results.design.query("kind == 'transformer'")):
        rows = [(row.name, f"{row.kva:,g}") for row in replaced.itertuples()]
        console.print(_table(["Replaced", "kVA"], rows, ["kVA"]))
    if len(results.elements):
        console.print(_limits(results))
    console.print(_facts(_totals(summary) | money_facts(summary) | model_facts(results)))
    console.print()
    style = "bold green" if results.passed else "bold red"
    console.print(Text.assemble((results.verdict.upper(), style), f"  {summary['reason']}"))
    if results.passed and summary.get("limited_by"):
        console.print(f"Limited by {'; '.join(summary['limited_by'])}.")
    console.print(f"Results are in {folder}")


def show_inspection(inspection: "Inspection", with_buses: bool) -> None:
    console, found = _console(), inspection.summary
    facts = {
        "Circuit": "{name}, {frequency_hz:g} Hz, ".format_map(found)
        + ("meshed" if found["meshed"] else "radial"),
        "Buses": "{buses:,} ({load_buses:,} loaded, {ungrounded_buses:,} ungrounded)".format_map(
            found
        ),
        "Nodes": "{nodes:,} ({neutral_nodes:,} neutral, {deenergised_nodes:,} dead)".format_map(
            found
        ),
        "Voltage bases": ", ".join(f"{kv:g}" for kv in found["voltage_bases_kv"]) + " kV",
        "Elements": ", ".join(f"{count:,} {kind}" for kind, count in found["elements"].items()),
        "Nominal load": f"{found['load_kw']:,.1f} kW",
    }
    if found["solved"]:
        facts["Snapshot"] = (
            f"{found['source_kw']:,.2f} kW from the source, {found['losses_kw']:,.3f} kW lost"
        )
        facts["Voltage"] = (
            f"{found['voltage_min_pu']:.4f} pu at {found['voltage_min_node']} to "
            f"{found['voltage_max_pu']:.4f} pu at {found['voltage_max_node']}"
        )
    console.print(_facts(facts))
    if with_buses:
        rows = [
            (b.bus, b.phases, b.connection, "yes" * b.has_load)
            for b in inspection.buses.itertuples()
        ]
        console.print(_table(["Bus", "Phases", "A unit connects as", "Load"], rows))
    _show_notes(console, found["notes"])


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width, console.soft_wrap = 160, True  # so that a log keeps names and lines whole
    return console


def _table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()
) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for header in headers:
        is_number = header in numeric
        table.add_column(
            header, justify="right" if is_number else "left", overflow="fold", no_wrap=is_number
        )
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _facts(facts: Mapping[str, str]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in facts.items():
        table.add_row(Text(label), Text(value))
    return table


def _show_notes(console: Console, notes: Sequence[Mapping[str, Any]]) -> None:
    if notes:
        console.print()
    for note in (Note(**note) for note in notes):
        style = "yellow" if note.kind == "suspicion" else "dim"
        console.print(Text.assemble((f"{note.kind.capitalize()}: ", style), str(note)))


def _built(results: "Results") -> Table:
    units = results.design.merge(results.units, on="name")
    units = units.sort_values("kw", ascending=False, kind="stable")
    words = {"name": "Unit", "kind": "Kind", "bus": "Bus", "control": "Control"}
    if "rounds" in results.summary:
        del words["name"]  # the optimiser's names only repeat kind and bus
    numbers = {"kw": "kW", "kva": "kVA", "kwh": "kWh"}
    if not units["kwh"].any():
        del numbers["kwh"]
    if "rounds" in results.summary:
        units.loc[units["name"].str.startswith("pv_storage_"), "kind"] = "PV-charged storage"
    ratios = units["ac_dc_ratio"].map("{:.2f}".format, na_action="ignore").fillna("")
    has_ratios = bool((units["ac_dc_ratio"].dropna().round(6) != 1).any())
    rows = [
        [*(unit[key] for key in words), *(f"{unit[key]:,.1f}" for key in numbers)]
        + [ratios[row]] * has_ratios
        for row, unit in units.head(_LISTED_ROWS).iterrows()
    ]
    if len(rest := units.iloc[_LISTED_ROWS:]):
        label = [f"{len(rest):,} more", *[""] * (len(words) - 1)]
        rows.append([*label, *(f"{rest[key].sum():,.1f}" for key in numbers)])
    numeric = [*numbers.values(), *["AC:DC"] * has_ratios]
    return _table([*words.values(), *numeric], rows, numeric)


def _limits(results: "Results") -> Table:
    """For each limit, the element that fails it worst, else the one that comes nearest."""
    rows = []
    for limit, label in _LIMITS.items():
        for e in results.elements[results.elements["limit"] == limit].head(1).itertuples():
            shown = "{:.4f}" if limit.startswith("voltage") else "{:.2%}"
            state = "FAILS" if e.fails else "pre-existing" if e.preexisting else e.level
            values = (shown.format(e.worst_value), shown.format(e.allowed_value))
            where = e.element if limit.startswith("voltage") else e.element.partition(".")[2]
            rows.append((label, *values, state, where, f"{e.time:%Y-%m-%d %H:%M}"))
    return _table(
        ["Limit", "Worst", "Allowed", "Level", "Where", "When"], rows, ["Worst", "Allowed"]
    )


def _totals(summary: Mapping[str, Any]) -> dict[str, str]:
    start, unsolved = summary["start"][:16].replace("T", " "), summary["unsolved_steps"]
    reverse = ", ".join(f"{p} {flow['hours']:,g} h" for p, flow in summary["reverse_flow"].items())
    lost = "{curtailed_kwh:,.0f} curtailed, {clipped_kwh:,.0f} clipped".format_map(summary)
    energy = f", giving {summary['der_kwh']:,.0f} kWh ({lost})"
    facts = {
        "Installed": f"{summary['installed_kw']:,.1f} kW" + energy * bool(summary["installed_kw"]),
        "Simulated": f"{summary['steps']:,} x {summary['step_s'] / 60:g} min from {start}"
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
        facts["Installed"] = (
            f"{generating_kw:,.1f} kW and {summary['storage_kwh']:,.1f} kWh of storage{energy}"
        )
    if summary["overloaded_transformers"]:
        facts["Overloaded"] = f"{summary['overloaded_transformers']:,} transformer(s)"
    if summary["tap_operations_by_regulator"]:
        facts["Tap moves"] = (
            f"{summary['tap_operations']:,} (baseline {summary['baseline']['tap_operations']:,})"
        )
    if "rounds" in summary:
        gap = "" if summary["mip_gap"] is None else f", MIP gap {summary['mip_gap']:.2%}"
        facts["Optimised"] = f"{summary['objective_name']} in {summary['rounds']} round(s){gap}"
    return facts
