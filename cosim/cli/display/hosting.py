"""The closing tables of `hosting` and `batch`."""

from pathlib import Path
from typing import TYPE_CHECKING

from cosim.cli.display.tables import (
    LISTED_ROWS,
    console,
    frame_table,
    grid,
    show_advice,
    show_folder,
    show_notes,
    show_verdict,
)
from cosim.results.facts import break_even_lines, facts
from cosim.results.wording import ICA_COLUMNS, case_columns

if TYPE_CHECKING:
    from cosim.results.opening import Results

_MOST_CASES = 40


def show_hosting(results: "Results", folder: Path) -> None:
    screen, summary = console(), results.summary
    show_notes(screen, summary["notes"])
    if asked := summary.get("hosting"):
        hosting, controls = results.hosting, results.controls
        weakest = hosting.sort_values("hosting_kw", kind="stable")
        if asked["method"] == "ica":
            screen.print(frame_table(weakest[list(ICA_COLUMNS)], LISTED_ROWS, "hosting.csv"))
            controls = controls.drop(columns=["buses_gaining", "buses_losing"])
        elif asked["method"] == "nodal":
            columns = [
                "bus",
                *["control"] * (len(controls) > 1),
                "hosting_kw",
                "limit",
                "element",
                "scenario" if "scenario" in hosting else "time",
                *["condition"] * ("condition" in hosting),
            ]
            screen.print(frame_table(weakest[columns], LISTED_ROWS, "hosting.csv"))
            gains = [] if len(controls) > 1 else ["buses_gaining", "buses_losing"]
            controls = controls.drop(columns=gains)
        else:
            hosting = hosting.rename(columns={"hosting_kw": "least_kw"})
            columns = ["placement", "least_kw", "median_kw", "most_kw", "limit", "element"]
            columns += ["condition"] * ("condition" in hosting)
            screen.print(frame_table(hosting[["control"] * (len(controls) > 1) + columns]))
        if len(results.flexible):
            columns = [
                "bus",
                "control",
                "size_kw",
                "curtailed_kwh",
                "curtailed_share",
                "limited_hours",
            ]
            screen.print(frame_table(results.flexible[columns], LISTED_ROWS, "flexible.csv"))
        screen.print(frame_table(controls.dropna(axis="columns", how="all")))
        screen.print(grid(facts(results.summary, results.linear_models)))
    show_verdict(screen, results)
    show_advice(screen, results)
    show_folder(screen, folder)


def show_batch(results: "Results", folder: Path) -> None:
    screen, cases = console(), results.cases
    screen.print(frame_table(cases[case_columns(cases)], _MOST_CASES, "cases.csv"))
    for case in cases[cases["verdict"] != "pass"].head(LISTED_ROWS).itertuples():
        screen.print(f"Case {case.case}: {case.reason}")
    for line in break_even_lines(results.break_even):
        screen.print(line)
    show_verdict(screen, results)
    show_folder(screen, folder)
