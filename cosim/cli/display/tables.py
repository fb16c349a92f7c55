"""What every closing table is made of. Users' names go in as text, never as markup."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosim.cli.display.fitted_table import FittedTable
from cosim.model.errors import Note
from cosim.results.advice import advice
from cosim.results.folder import REPORT
from cosim.results.wording import cells_of, verdict_word

if TYPE_CHECKING:
    import pandas as pd

    from cosim.results.opening import Results

LISTED_ROWS = 12


def console() -> Console:
    screen = Console(markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width, screen.soft_wrap = 160, True  # so that a log keeps names and lines whole
    return screen


def table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()
) -> FittedTable:
    """A short row is filled with empty cells."""
    filled = [[*row, *[""] * (len(headers) - len(row))] for row in rows]
    return FittedTable(headers, filled, numeric)


def frame_table(frame: "pd.DataFrame", most_rows: int | None = None, file: str = "") -> FittedTable:
    """`file` has the rows that are left out."""
    cells = cells_of(frame, most_rows)
    rows = [*cells.rows, *[[f"{cells.more:,} more in {file}"]] * bool(cells.more)]
    return table(cells.headers, rows, [*compress(cells.headers, cells.is_number)])


def grid(lines: Mapping[str, str]) -> Table:
    found = Table.grid(padding=(0, 2))
    found.add_column(style="bold", no_wrap=True)
    found.add_column(overflow="fold")
    for label, value in lines.items():
        found.add_row(Text(label), Text(value))
    return found


def show_notes(screen: Console, notes: Sequence[Mapping[str, Any]]) -> None:
    if notes:
        screen.print()
    for note in (Note(**note) for note in notes):
        style = "yellow" if note.kind == "suspicion" else "dim"
        screen.print(Text.assemble((f"{note.kind.capitalize()}: ", style), str(note)))


def show_verdict(screen: Console, results: "Results") -> None:
    style, reason = "bold green" if results.passed else "bold red", results.summary["reason"]
    screen.print()
    screen.print(Text.assemble((verdict_word(results.summary), style), f"  {reason}"))


def show_advice(screen: Console, results: "Results") -> None:
    if text := advice(results):
        screen.print(Text(text))


def show_folder(screen: Console, folder: Path) -> None:
    report = f"; open {folder / REPORT}" * (folder / REPORT).is_file()
    screen.print(f"Results are in {folder}{report}")
