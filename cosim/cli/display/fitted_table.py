"""A table that fits the screen without cutting a figure or losing a column."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

_GAP = 2  # cells that each column takes beyond its text
_LONGEST_WORD = 36  # a longer name or path is folded


@dataclass(frozen=True)
class FittedTable:
    """Columns that lack room go on in a further table, which repeats the first column.

    Rich alone would crop the figures, so that 40,000,000 reads as 40,000,0.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[str]

    def __rich_console__(self, screen: Console, options: ConsoleOptions) -> RenderResult:
        for columns in self._groups(options.max_width):
            table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
            for k, width in zip(columns, self._widths(columns, options.max_width), strict=True):
                is_number = self.headers[k] in self.numeric
                table.add_column(
                    Text(self.headers[k]),
                    justify="right" if is_number else "left",
                    overflow="fold",
                    width=width,
                )
            for row in self.rows:
                table.add_row(*(Text(row[k]) for k in columns))
            yield table

    def _groups(self, room: int) -> Iterator[list[int]]:
        least = [width + _GAP for width in self._least_widths]
        columns = [0]
        for k in range(1, len(least)):
            if len(columns) > 1 and sum(least[j] for j in (*columns, k)) > room:
                yield columns
                columns = [0]
            columns.append(k)
        yield columns

    def _widths(self, columns: list[int], room: int) -> list[int]:
        """The widest columns wrap first."""
        least = [self._least_widths[k] for k in columns]
        widths = [
            max(1, *map(cell_len, (self.headers[k], *(row[k] for row in self.rows))))
            for k in columns
        ]
        while sum(widths) + _GAP * len(columns) > room and widths != least:
            wrappable = (k for k, width in enumerate(widths) if width > least[k])
            widths[max(wrappable, key=widths.__getitem__)] -= 1
        return widths

    @cached_property
    def _least_widths(self) -> list[int]:
        """Text wraps between words. A figure stays whole."""
        widths = []
        for k, header in enumerate(self.headers):
            cells = [row[k] for row in self.rows]
            whole = cells if header in self.numeric else " ".join(cells).split()
            widths.append(max([1, *map(cell_len, (*header.split(), *whole))]))
        return [min(width, _LONGEST_WORD) for width in widths]
