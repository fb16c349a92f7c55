"""The closing tables of `screen`."""

from pathlib import Path
from typing import TYPE_CHECKING

from cosim.cli.display.tables import console, grid, show_folder, show_notes, show_verdict, table
from cosim.results.screen_wording import screen_facts, worded_screens
from cosim.results.wording import cells_of

if TYPE_CHECKING:
    from cosim.results.opening import Results

_MOST_ROWS, _MOST_REASONS = 40, 12


def show_screens(results: "Results", folder: Path) -> None:
    terminal, rows = console(), results.screens
    show_notes(terminal, results.summary["notes"])
    if len(rows):
        listed = rows[rows["result"] != "pass"] if len(rows) > _MOST_ROWS else rows
        cells = cells_of(worded_screens(listed).drop(columns="reason"), _MOST_ROWS)
        more = [[f"{cells.more:,} more in screens.csv"]] * bool(cells.more)
        terminal.print(
            table(cells.headers, [*cells.rows, *more], ["Value", "Threshold", cells.headers[-1]])
        )
        open_rows = rows[rows["result"] != "pass"].drop_duplicates(["screen", "reason"])
        for row in open_rows.head(_MOST_REASONS).itertuples():
            terminal.print(f"{row.unit}, {row.screen}: {row.reason}")
        terminal.print()
    terminal.print(grid(screen_facts(results.summary)))
    show_verdict(terminal, results)
    show_folder(terminal, folder)
