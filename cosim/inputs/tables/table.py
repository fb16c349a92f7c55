"""Read a table as people save it: any common format, title rows, blank rows, decimal commas."""

import re
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.files import Files
from cosim.inputs.schema.files import FileSection
from cosim.inputs.tables.sheets import Rows, Sheet, frame_rows, sheets_of
from cosim.inputs.tables.spreadsheet import unguard
from cosim.inputs.text import is_unicode, read_bytes
from cosim.model.arrays import Floats
from cosim.model.errors import InputError, Note, some, suggest

_HEADER_WITHIN_ROWS = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(
    r"[+-]?(?:\d*|[1-9]\d{0,2}(?:[., \xa0\u202f']\d{3})+)([.,])\d+(?:[eE][+-]?\d+)?"
)
_THOUSANDS = r"[+-]?[1-9]\d{{0,2}}(?:[{0} \xa0\u202f']\d{{3}})+(?:[{1}]\d+)?"
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?")
REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments", "description")
_NAMING = (
    "bus",
    "name",
    "customer",
    "loads",
    "from_bus",
    "to_bus",
    "from",
    "to",
    "scenario",
    "model",
)


@dataclass(frozen=True)
class Table:
    """Cells stay text until asked for, so that bus "007" is never the number 7."""

    name: str
    columns: dict[str, list[str]]
    rows: Sequence[int]  # as a spreadsheet numbers them
    delimiter: str = ""  # none where the numbers were stored as numbers
    options: FileSection = field(default_factory=FileSection)
    preamble: Sequence[list[str]] = ()  # the rows above it
    place_of: Callable[[int], str] | None = None  # for a file that has no rows

    def setting(self, assignment: str) -> str:
        """A remedy that names a key of this file."""
        return f'Set {assignment} under [files."{self.name}"] in the study.'

    def place(self, row: int) -> str:
        return self.place_of(row) if self.place_of else f"{self.name}, row {self.rows[row]}"

    def refuse_misspelt(self, known: Sequence[str]) -> None:
        """A misspelt column would silently leave its default in force."""
        absent = [name for name in known if name not in self.columns]
        for column in sorted(set(self.columns) - set(known)):
            if meant := get_close_matches(column.replace("pf", "power_factor"), absent, n=1):
                raise InputError(
                    self.name, f'column "{column}" is not known. Did you mean "{meant[0]}"?'
                )

    def only_rows(self, kept: Sequence[int]) -> "Table":
        columns = {name: [cells[row] for row in kept] for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=[self.rows[row] for row in kept])

    def without_remarks(self) -> "Table":
        """For a table whose every other column must be known."""
        return replace(self, columns={k: v for k, v in self.columns.items() if k not in REMARKS})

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
        cells, values = self.columns[column], self.numbers_or_nan(column)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] or not blank_ok:
                raise self.not_a_number(column, row)
        return values

    def records(
        self, numeric: Sequence[str]
    ) -> Iterator[tuple[str, dict[str, str], dict[str, float]]]:
        """Each row's place, its cells as text, and those of the `numeric` ones that are filled."""
        numbers = {c: self.numbers(c, blank_ok=True) for c in numeric if c in self.columns}
        for row in range(len(self.rows)):
            text = {column: unguard(cells[row]) for column, cells in self.columns.items()}
            given = {c: float(v[row]) for c, v in numbers.items() if not np.isnan(v[row])}
            yield self.place(row), text, given

    def not_a_number(self, column: str, row: int, remedy: str = "") -> InputError:
        cell = self.columns[column][row]
        found = f'"{cell[:40]}" is not a number' if cell else "is empty"
        if re.fullmatch(r"-?[9.0]+", cell):
            found = f"{cell} looks like a mark for a missing value"
        return InputError(
            self.place(row), f"{column} {found}. Write a plain number. {remedy}".strip()
        )

    def numbers_or_nan(self, column: str) -> Floats:
        cells, marks = self.columns[column], self._decimal_marks(column)
        if self.delimiter != ";" and "," not in marks and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array([float(cell) for cell in cells])
        return np.array([self._number(row, column, marks) for row in range(len(cells))])

    def holds_numbers(self, column: str) -> bool:
        filled = list(islice(filter(None, self.columns[column]), 200))
        return 2 * sum(bool(_NUMERAL.fullmatch(cell)) for cell in filled) > len(filled)

    def _number(self, row: int, column: str, marks: Set[str]) -> float:
        cell = self.columns[column][row].replace("\u2212", "-")
        is_open = "," in cell or "," in marks or self.delimiter == ";"
        if is_open and _GROUPED.fullmatch(cell) and marks != {cell[-4]}:
            self._refuse_an_open_mark(row, column, marks)
        for decimal, group in (".,", ",."):
            is_meant = self.options.decimal == decimal or not _GROUPED.fullmatch(cell)
            if is_meant and re.fullmatch(_THOUSANDS.format(group, decimal), cell):
                cell = re.sub(rf"[^\d{decimal}+-]", "", cell).replace(",", ".")
                break
        if "," in cell and "." not in cell and "," in marks:
            cell = cell.replace(",", ".")
        try:
            return np.nan if "_" in cell else float(cell)
        except ValueError:
            return np.nan

    def _refuse_an_open_mark(self, row: int, column: str, marks: Set[str]) -> None:
        if self.options.decimal:
            return
        cell, remedy = self.columns[column][row], self.setting('decimal = "." or ","')
        if len(marks) > 1:
            remedy = "The file mixes decimal points and decimal commas. Write all numbers alike."
        raise InputError(
            self.place(row),
            f'in {column} "{cell}", "{cell[-4]}" may mark thousands or decimals. {remedy}',
        )

    def _decimal_marks(self, column: str) -> Set[str]:
        """The column's own, else those of the whole table."""
        if self.options.decimal:
            return {self.options.decimal}
        by_column = self._sure_marks
        return by_column.get(column) or set().union(*by_column.values())

    @cached_property
    def _sure_marks(self) -> dict[str, set[str]]:
        """The marks that cells use where they cannot be thousands separators."""
        columns = {name: cells for name, cells in self.columns.items() if name not in _NAMING}
        if self.delimiter != ";" and not any("," in "".join(cells) for cells in columns.values()):
            return {}
        return {
            name: {
                found[1]
                for cell in set(cells)
                if (found := _FRACTION.fullmatch(cell.replace("\u2212", "-")))
                and cell.count(found[1]) == 1
                and not _GROUPED.fullmatch(cell.lstrip("\u2212"))
            }
            for name, cells in columns.items()
        }


def column_name(header: object) -> str:
    return re.sub(r"\s+", "_", str(header).strip().lower())


def read_table(
    files: Files,
    path: Path,
    place: str,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    otherwise: Callable[[list[str]], list[str] | None] | None = None,
    joined: Callable[[list[str], Rows], tuple[list[str], Rows, list[list[str]]]] | None = None,
) -> Table:
    """The table under the first row that `is_header` accepts; `wanted` describes that row.

    Without one, `otherwise` may name the columns from a first row of values. `joined`
    makes one header and body of a table in several blocks, and gives their captions.
    """
    data, options, name = read_bytes(path, place), files.options(path), path.name
    sheets = sheets_of(data, name, options.encoding)
    titles = {sheet.title.lower(): sheet for sheet in sheets if sheet.title}
    if titles and options.sheet is not None:
        if options.sheet.lower() not in titles:
            raise InputError(
                name, f'it has no sheet "{options.sheet}". {suggest(options.sheet, titles)}'
            )
        sheets = [titles[options.sheet.lower()]]
    heads = [(sheet, _head(sheet)) for sheet in sheets]
    found = [under for sheet, head in heads if (under := _under_header(sheet, head, is_header))]
    if otherwise is not None and not found:
        found = [under for sheet, head in heads if (under := _headless(sheet, head, otherwise))]
        # A lone column of decimal commas also reads as two columns.
        found.sort(key=lambda match: len(match[2]))
    if not found:
        raise InputError(name, f"no header row was found. Start the table with {wanted}.")
    if titles and len(found) > 1:
        raise InputError(
            name,
            f"several sheets fit ({some([match[0].title for match in found])}). "
            + Table(name, {}, ()).setting("sheet"),
        )
    sheet, number, header = found[0]
    if sheet.delimiter and not options.encoding and not is_unicode(data):
        message = "Files that are not Unicode are read as Windows-1252; else set their encoding"
        files.note(Note("assumption", message, (name,)))
    body: Rows = (row for row in sheet.rows() if row[0] > number)
    head = next(head for header_sheet, head in heads if header_sheet is sheet)
    above = [cells for row, cells in head if row <= number and cells != header]
    if joined is not None:
        header, body, captions = joined(header, body)
        above = captions + above
    table = _table(name, number, header, body)
    return replace(table, delimiter=sheet.delimiter, options=options, preamble=above)


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    rows = frame_rows(frame)
    return _table(name, *next(rows), rows) if len(frame.columns) else Table(name, {}, ())


def given_table(
    files: Files, given: Path | pd.DataFrame, place: str, any_of: Set[str], wanted: str
) -> Table:
    """The table that a study key gives, whose header has one of these columns."""
    if isinstance(given, Path):
        path = files.source.path(given)
        return read_table(files, path, place, lambda row: not any_of.isdisjoint(row), wanted)
    if "bus" in given and any(isinstance(b, float) and b == b for b in given["bus"]):
        raise InputError(place, "make the buses text: as numbers, 611.10 and 611.1 are one.")
    named = given.reset_index() if given.index.name else given
    listed = named.map(lambda cell: " ".join(map(str, cell)) if type(cell) is list else cell)
    return table_from_frame(listed, place)


Found = tuple[Sheet, int, list[str]]  # with the header's row, and its cells


def _head(sheet: Sheet) -> list[tuple[int, list[str]]]:
    head: list[tuple[int, list[str]]] = []
    with suppress(InputError):  # under the wrong delimiter, a quote may never close
        head.extend(islice(sheet.rows(), _HEADER_WITHIN_ROWS))
    return head


def _under_header(
    sheet: Sheet, head: list[tuple[int, list[str]]], is_header: Callable[[list[str]], bool]
) -> Found | None:
    """The first of the widest rows that look like one, since account lines can."""
    fitting = [row for row in head if is_header([column_name(cell) for cell in row[1] if cell])]
    return (sheet, *max(fitting, key=lambda row: sum(map(bool, row[1])))) if fitting else None


def _headless(
    sheet: Sheet, head: list[tuple[int, list[str]]], names: Callable[[list[str]], list[str] | None]
) -> Found | None:
    for k, (number, cells) in enumerate(head):
        if (header := names(cells)) and all(names(row) == header for _, row in head[k:]):
            above = head[k - 1][1] if k else []
            if len(above) == len(header) and all(above[1:]):
                header = [
                    top if top == "time" else cell or top
                    for top, cell in zip(header, above, strict=True)
                ]
            return sheet, number - 1, header
    return None


def _table(name: str, number: int, header: list[str], body: Rows) -> Table:
    named = {i: column_name(cell) for i, cell in enumerate(header) if cell}
    if len(set(named.values())) < len(named):
        raise InputError(f"{name}, row {number}", "a column is named twice. Keep one of the two.")
    first, rows = min(named), []  # unnamed columns before the first are a saved index
    unnamed = [i for i in range(first, len(header)) if i not in named]
    kept = []
    for row, cells in body:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        cells = cells + [""] * (len(header) - len(cells))
        if any(cells[len(header) :]) or any(cells[i] for i in unnamed):
            raise InputError(
                f"{name}, row {row}",
                "there are more cells than column names. Name each column, and write numbers "
                "with a decimal point and no thousands separator.",
            )
        rows.append(row)
        kept.append(cells)
    return Table(name, {column: [cells[i] for cells in kept] for i, column in named.items()}, rows)
