"""A grid with the value and the kind of every cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from binno_jax.io.errors import TABLE_BYTES, ReadError, check_size, flag
from binno_jax.io.options import Options
from binno_jax.io.tables.grid import Cell, Grid
from binno_jax.io.tables.labels import names_identifier
from binno_jax.io.tables.numbers import BLANK, MISSING, NUMBER, TEXT, guess_decimal, parse_all


@dataclass
class Table:
    grid: Grid
    decimal: str
    values: np.ndarray
    kinds: np.ndarray

    def __post_init__(self) -> None:
        # The lower half shows the table's shape, undisturbed by titles and headers.
        rows = np.flatnonzero((self.kinds == NUMBER).any(axis=1))
        lower = self.kinds.T.take(rows[len(rows) // 2 :] if len(rows) else [-1], 1).T
        self.used = np.flatnonzero((lower != BLANK).any(axis=0))
        texts = (lower == TEXT).sum(axis=0)[self.used]
        numeric = self.used[texts <= (lower == NUMBER).sum(axis=0)[self.used]]
        if not len(numeric):
            if len(self.kinds) == 1 < len(self.used):
                raise ReadError("there is a header but no data below it")
            raise ReadError(
                f"no numbers found: {self.grid.place(len(self.kinds) - 1)} is "
                f"{str(self.grid.row(-1))[:60]}; if it has some, check {flag('delimiter')}"
            )
        # The first column may be labels however it looks, so it is no evidence on other things.
        self.first = int(self.used[0])
        self.inner = numeric[numeric != self.first] if len(numeric) > 1 else numeric

    def filled(self, row: int) -> np.ndarray:
        return np.flatnonzero(self.kinds[row] != BLANK)

    def row(self, row: int) -> list[Cell]:
        cells = self.grid.row(row)
        return cells + [""] * (self.grid.width - len(cells))

    def column(self, column: int, rows: range) -> list[Cell]:
        return self.grid.column(column, rows)


def parse_grid(grid: Grid, options: Options) -> Table:
    shape = (len(grid.records), grid.width)
    check_size(shape, options.max_cells, each=TABLE_BYTES)
    words = options.missing_words
    decimal = options.decimal or guess_decimal(grid, _marked_cells(grid))
    # NumPy reduces an array quickly only if its long side is contiguous.
    values, kinds = np.empty(shape), np.empty(shape, np.int8, "F" if shape[0] > shape[1] else "C")
    for rows in grid.blocks():
        block = slice(rows.start, rows.stop)
        if (quick := grid.parsed(rows, decimal, words)) is not None:
            values[block], kinds[block] = quick
            continue
        # By column, so that a column of labels does not slow the numbers beside it.
        plain = _plain_numbers(grid, rows, decimal)
        if plain is None:
            cells = grid.padded(rows)
            columns = [cells[column :: grid.width] for column in range(grid.width)]
        else:
            values[block, 1:], kinds[block, 1:] = plain, np.where(np.isnan(plain), MISSING, NUMBER)
            columns = [[grid.cell(row, 0) for row in rows]]
        for column, cells in enumerate(columns):
            values[block, column], kinds[block, column] = parse_all(cells, decimal, words)
    return Table(grid, decimal, values, kinds)


def _plain_numbers(grid: Grid, rows: range, decimal: str) -> np.ndarray | None:
    """Every column but the first from NumPy's C parser, if they hold nothing it would refuse."""
    lines = [line for line in grid.records[rows.start : rows.stop] if isinstance(line, str)]
    if len(lines) < len(rows) or grid.width == 1:
        return None
    if decimal == ",":
        if grid.delimiter == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    delimiter = None if grid.delimiter == " " else grid.delimiter
    try:
        return np.loadtxt(
            lines, delimiter=delimiter, usecols=range(1, grid.width), comments=None, ndmin=2
        )
    except ValueError:
        return None


def _marked_cells(grid: Grid) -> Iterator[tuple[int, Cell]]:
    """The cells that may show the decimal mark. Labels such as 1.2 or 1,5 have no say."""
    skip = int(names_identifier(str(grid.cell(0, 0))))
    marks = {".", ","} - {grid.delimiter}
    for row, record in enumerate(
        grid.records[skip:] if grid.may_hold('"' + "".join(marks)) else (), skip
    ):
        if not isinstance(record, str) or any(mark in record for mark in marks):
            for cell in grid.row(row)[skip:]:
                yield row, cell
