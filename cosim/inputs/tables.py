"""Read a table as people save it: any common delimiter, title rows, blank rows, decimal commas."""

import csv
import io
import re
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.study_source import StudySource
from cosim.inputs.text import read_text
from cosim.model.arrays import Floats
from cosim.model.errors import InputError

_HEADER_WITHIN_ROWS = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Cells stay text until asked for, so that bus "007" is never the number 7."""

    name: str
    columns: dict[str, list[str]]
    rows: Sequence[int]  # as a spreadsheet numbers them
    delimiter: str = ","

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.rows[row]}"

    def refuse_misspelt(self, known: Sequence[str]) -> None:
        """A misspelt column would silently leave its default in force."""
        absent = [name for name in known if name not in self.columns]
        for column in sorted(set(self.columns) - set(known)):
            if meant := get_close_matches(column.replace("pf", "power_factor"), absent, n=1):
                raise InputError(
                    self.name, f'column "{column}" is not known. Did you mean "{meant[0]}"?'
                )

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self.columns]:
            raise InputError(self.name, f'the column "{missing[0]}" is missing. Add it.')

    def numbers_within(
        self, column: str, low: float, high: float, blank_ok: bool = False
    ) -> Floats:
        """With `blank_ok`, a column that is absent is all NaN."""
        if blank_ok and column not in self.columns:
            return np.full(len(self.rows), np.nan)
        self.require(column)
        values = self.numbers(column, blank_ok)
        for row in np.flatnonzero((values < low) | (values > high)).tolist():
            raise InputError(
                self.place(row),
                f"{column} cannot be {values[row]:g}. Write one from {low:g} to {high:g}.",
            )
        return values

    def numbers(self, column: str, blank_ok: bool = False) -> Floats:
        """A column of finite numbers; a permitted blank is NaN."""
        cells = self.columns[column]
        values = np.array([self._number(row, column, cell) for row, cell in enumerate(cells)])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] or not blank_ok:
                found = f'"{cells[row]}" is not a number' if cells[row] else "is empty"
                raise InputError(self.place(row), f"{column} {found}. Write a plain number.")
        return values

    def _number(self, row: int, column: str, cell: str) -> float:
        cell = cell.replace("\u2212", "-")
        if ("," in cell or self.delimiter == ";") and _GROUPED.fullmatch(cell):
            mark = cell[-4]
            if mark not in self._decimal_marks:
                raise InputError(
                    self.place(row),
                    f'in {column} "{cell}", "{mark}" may mark thousands or decimals. '
                    "Write it without a thousands separator, or with another count of decimals.",
                )
        if "," in cell and "." not in cell and "," in self._decimal_marks:
            cell = cell.replace(",", ".")
        try:
            return np.nan if "_" in cell else float(cell)
        except ValueError:
            return np.nan

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell uses where they cannot be thousands separators."""
        plain = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
        return {
            found[1]
            for name, cells in self.columns.items()
            if name not in ("bus", "name", "customer", "loads")
            for cell in cells
            if (found := plain.fullmatch(cell)) and not _GROUPED.fullmatch(cell)
        }


def column_name(header: object) -> str:
    return re.sub(r"\s+", "_", str(header).strip().lower())


def read_table(
    path: Path, place: str, is_header: Callable[[list[str]], bool], wanted: str
) -> Table:
    """The table under the first row that `is_header` accepts; `wanted` describes that row."""
    text = read_text(path, place)
    head = "\n".join(text.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS])
    for delimiter in ",;\t|":
        for number, cells in _rows(head, delimiter, path.name):
            if is_header([column_name(cell) for cell in cells if cell]):
                body = [row for row in _rows(text, delimiter, path.name) if row[0] > number]
                return _table(path.name, number, cells, body, delimiter)
    raise InputError(path.name, f"no header row was found. Start the table with {wanted}.")


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    columns = {
        column_name(header): ["" if pd.isna(cell) else str(cell).strip() for cell in frame[header]]
        for header in frame.columns
    }
    return Table(name, columns, range(1, len(frame) + 1))


def given_table(
    given: Path | pd.DataFrame, source: StudySource, place: str, any_of: Set[str], wanted: str
) -> Table:
    """The table that a study key gives, whose header has one of these columns."""
    if isinstance(given, Path):
        return read_table(source.path(given), place, lambda row: not any_of.isdisjoint(row), wanted)
    if "bus" in given and any(isinstance(b, float) and b == b for b in given["bus"]):
        raise InputError(place, "make the buses text: as numbers, 611.10 and 611.1 are one.")
    named = given.reset_index() if given.index.name else given
    listed = named.map(lambda cell: " ".join(map(str, cell)) if type(cell) is list else cell)
    return table_from_frame(listed, place)


def _rows(text: str, delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"{name}, row {reader.line_num}", f"{error}. Look for an unclosed quote."
        ) from None
    return [(number, cells) for number, cells in rows if any(cells) and cells[0][:1] != "#"]


def _table(
    name: str, number: int, header: list[str], body: list[tuple[int, list[str]]], delimiter: str
) -> Table:
    named = {i: column_name(cell) for i, cell in enumerate(header) if cell}
    if len(set(named.values())) < len(named):
        raise InputError(f"{name}, row {number}", "a column is named twice. Keep one of the two.")
    first = min(named)  # unnamed columns before the first are a saved index
    for row, cells in body:
        if any(cell for i, cell in enumerate(cells) if i > first and i not in named):
            raise InputError(
                f"{name}, row {row}",
                "there are more cells than column names. Name each column, and write numbers "
                "with a decimal point and no thousands separator.",
            )
    columns = {
        column: [cells[i] if i < len(cells) else "" for _, cells in body]
        for i, column in named.items()
    }
    return Table(name, columns, [row for row, _ in body], delimiter)
