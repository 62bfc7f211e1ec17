"""The cells of a text file or a sheet, before any is given a meaning."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.result import counted

Cell = str | float
_BLOCK_CELLS = 200_000


class Coded(NamedTuple):
    """A column with each different cell held once: row k has `cells[codes[k]]`."""

    codes: np.ndarray
    cells: Sequence[Cell]


@dataclass
class Grid:
    """Rows that are not blank, with the line of the file on which each starts.

    A line without quotes stays one string until needed: split, it takes many times the memory.
    """

    records: list[str | list[Cell]]
    lines: Sequence[int]
    delimiter: str | None = None  # None for a sheet, " " for any run of white space
    notes: list[str] = field(default_factory=list)
    source: str = ""  # the sheet's name, or the delimiter as the file spells it
    merged: list[tuple[range, range]] = field(default_factory=list)  # rows and columns
    declared: list[int] = field(default_factory=list)  # columns that the file calls categories
    typed: ClassVar[bool] = False  # whether the file itself says which cells are text

    def __post_init__(self) -> None:
        self.lengths = np.array([self._length(record) for record in self.records], int)
        self.width = int(self.lengths.max(initial=0))

    def row(self, index: int, most: int = -1) -> list[Cell]:
        record = self.records[index]
        if isinstance(record, str):
            return [*record.split(None if self.delimiter == " " else self.delimiter, most)]
        return record

    def cell(self, row: int, column: int) -> Cell:
        cells = self.row(row, column + 1)
        return cells[column] if column < len(cells) else ""

    def column(self, column: int, rows: range) -> list[Cell]:
        return [self.cell(row, column) for row in rows]

    def may_hold(self, signs: str) -> bool:
        """False if it is quick to tell that no cell has any of them."""
        return True

    def parsed(
        self, rows: range, decimal: str, words: frozenset[str]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The cells' values and kinds, if there is a quick way to them. `words` mean missing."""
        return None

    def nulls(self, column: int) -> np.ndarray | None:
        """Which cells are missing, if the file itself says."""
        return None

    def mentioning(self, words: Sequence[str], rows: range) -> list[int]:
        """The rows that have any of these words, which are in lower case, anywhere in them."""
        search = re.compile("|".join(words)).search
        return [row for row in rows if search(str(self.records[row]).lower())]

    def only(self, rows: Sequence[int]) -> "Grid":
        """With the same list of notes."""
        records, lines = [self.records[row] for row in rows], [self.lines[row] for row in rows]
        return Grid(records, lines, self.delimiter, self.notes, self.source)

    def coded(self, column: int, rows: range) -> Coded:
        cells = self.column(column, rows)
        seen = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return Coded(np.fromiter(map(seen.__getitem__, cells), int, len(cells)), [*seen])

    def blocks(self) -> Iterator[range]:
        """Runs of rows. The first is short, since titles and a header make it the slow one."""
        count, step = len(self.records), max(_BLOCK_CELLS // self.width, 32)
        for start, stop in pairwise([0, *range(8, count, step), count]):
            yield range(start, stop)

    def padded(self, rows: range) -> list[Cell]:
        """Rows filled out to the full width and laid end to end."""
        cells: list[Cell] = []
        for row in map(self.row, rows):
            cells += row
            cells += [""] * (self.width - len(row))
        return cells

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def blank_after(self, row: int) -> bool:
        return row + 1 < len(self.lines) and self.lines[row + 1] > self.lines[row] + 1

    def ragged(self, row: int, expected: int) -> ReadError:
        cause = (
            "the file looks truncated"
            if row == len(self.lines) - 1 and self.lengths[row] < expected
            else f"mend it, or check {flag('delimiter')} and {flag('skip_rows')}"
        )
        return ReadError(
            f"{self.place(row)} has {counted(self.lengths[row], 'cell')} "
            f"where others have {expected}; {cause}"
        )

    def _length(self, record: str | list[Cell]) -> int:
        if not isinstance(record, str):
            return len(record)
        return (
            len(record.split()) if self.delimiter == " " else record.count(self.delimiter or "") + 1
        )
