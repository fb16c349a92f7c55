"""The closing tables of `hosting` and `batch`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich.table import Table

from cosim.display.parts import LISTED_ROWS, console, facts, show_notes, show_verdict, table

if TYPE_CHECKING:
    from cosim.results.opening import Results

_HEADERS = {
    **{"hosting_kw": "kW", "limit": "Stopped by", "element": "Where", "time": "When"},
    **{"least_kw": "Least kW", "median_kw": "Median kW", "most_kw": "Most kW"},
    **{"buses_at_max_kw": "At max_kw", "buses_gaining": "Gain", "buses_losing": "Lose"},
    **{
        "commonest_limit": "Mostly stopped by",
        "optimum_kw": "Optimiser",
        "rule_of_15_kw": "15 % rule",
    },
    **{"size_kw": "Flexible kW", "curtailed_kwh": "Curtailed kWh", "curtailed_share": "Share"},
    **{"never_failing": "Never fail", "limited_hours": "Hours", "installed_kw": "kW"},
    **{"voltage_min_pu": "Lowest pu", "voltage_max_pu": "Highest pu"},
    **{"net_present_cost": "Net present cost", "losses_kwh": "Losses kWh"},
    **{"load_margin_kw": "Load margin kW"},
}
_MOST_CASES = 40
_BATCH_FIGURES = ("installed_kw", "voltage_min_pu", "voltage_max_pu", "capital", "net_present_cost")


def show_hosting(results: "Results", folder: Path) -> None:
    screen, summary = console(), results.summary
    show_notes(screen, summary["notes"])
    if asked := summary.get("hosting"):
        hosting, controls = results.hosting, results.controls
        if asked["method"] == "nodal":
            weakest = hosting.sort_values("hosting_kw", kind="stable")
            columns = [
                "bus",
                *["control"] * (len(controls) > 1),
                "hosting_kw",
                "limit",
                "element",
                "time",
            ]
            screen.print(_table(weakest[columns], LISTED_ROWS))
            gains = [] if len(controls) > 1 else ["buses_gaining", "buses_losing"]
            controls = controls.drop(columns=gains)
        else:
            hosting = hosting.rename(columns={"hosting_kw": "least_kw"})
            columns = ["placement", "least_kw", "median_kw", "most_kw", "limit", "element"]
            screen.print(_table(hosting[["control"] * (len(controls) > 1) + columns]))
        if len(results.flexible):
            columns = [
                "bus",
                "control",
                "size_kw",
                "curtailed_kwh",
                "curtailed_share",
                "limited_hours",
            ]
            screen.print(_table(results.flexible[columns], LISTED_ROWS))
        screen.print(_table(controls.dropna(axis="columns", how="all")))
        screen.print(facts(_asked(summary)))
    show_verdict(screen, results)
    screen.print(f"Results are in {folder}")


def show_batch(results: "Results", folder: Path) -> None:
    screen, cases = console(), results.cases
    named = cases.loc[:, "study":"command"]
    columns = ["case", *(key for key in named if named[key].nunique() > 1), "verdict"]
    figures = [key for key in cases if key.startswith(("hosting_least", "hosting_median"))]
    if not figures:
        figures = [key for key in _BATCH_FIGURES if key in cases]
        figures += ["losses_kwh", "load_margin_kw"] * ("load_margin_kw" in cases)
    shown = cases[columns + figures].rename(columns=lambda key: key.removeprefix("hosting_"))
    screen.print(_table(shown, _MOST_CASES))
    for case in cases[cases["verdict"] != "pass"].head(LISTED_ROWS).itertuples():
        screen.print(f"Case {case.case}: {case.reason}")
    for own in results.break_even.to_dict("records"):
        what = "saves money" if own["on"] == "saving" else "makes a profit"
        where = {"always": "over the whole range", "never": "nowhere in the range"}.get(own["pays"])
        if own["pays"] in ("above", "below"):
            where = f"{own['pays']} {own['value']:.5g} (case {own['case']:g}: {own['verdict']})"
        screen.print(
            f"Break-even of {own['key']}: " + (f"it {what} {where}." if where else "unknown.")
        )
    show_verdict(screen, results)
    screen.print(f"Results are in {folder}")


def _asked(summary: dict[str, Any]) -> dict[str, str]:
    asked, start = summary["hosting"], summary["start"][:16].replace("T", " ")
    found = {
        "Hosting": f"{asked['kind']} at {asked['buses']:,} bus(es), "
        + ("each on its own" if asked["method"] == "nodal" else "deployed at random")
        + f", on top of {summary['installed_kw']:,.1f} kW" * bool(summary["installed_kw"]),
        "Criteria": ", ".join(asked["criteria"]) + "; protection is not assessed",
        "Over": f"{summary['steps']:,} x {summary['step_s'] / 60:g} min from {start}, controls "
        + ("frozen" if asked["frozen_controls"] else "free")
        + ", every step solved" * asked["exhaustive"],
    }
    if "peak_load_kw" in asked:
        found["Peak load"] = f"{asked['peak_load_kw']:,.1f} kW"
    return found


def _table(frame: pd.DataFrame, most_rows: int | None = None) -> Table:
    headers = [
        _HEADERS.get(key, key if "_" in key or "." in key else key.capitalize()) for key in frame
    ]
    rows = [[_cell(*pair) for pair in row.items()] for row in frame[:most_rows].to_dict("records")]
    if rest := len(frame) - len(rows):
        rows.append([f"{rest:,} more"])
    numbers = map(pd.api.types.is_numeric_dtype, frame.dtypes)
    return table(headers, rows, [own for own, is_so in zip(headers, numbers, strict=True) if is_so])


def _cell(key: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, str) or "." in key:  # a swept key keeps its digits
        return str(value)
    if key in ("capital", "net_present_cost"):
        return f"{value:,.0f}"
    shown = ".1%" if key.endswith("share") else ".4f" if key.endswith("_pu") else ",g"
    return format(value, ",.1f" if "_kw" in key and key != "buses_at_max_kw" else shown)
