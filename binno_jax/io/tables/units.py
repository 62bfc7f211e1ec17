"""Numbers of one column that are written in different units."""

import re
import unicodedata
from collections.abc import Collection

import numpy as np

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.tables.grid import Cell
from binno_jax.io.tables.numbers import CURRENCIES
from binno_jax.io.tables.table import Table

_SIGNS = f"{CURRENCIES}%＄￡￥％﹩﹪"
_SIGN = re.compile(f"[{_SIGNS}]")


class ColumnUnits:
    """The first cell of a column in each unit. The column may come in pieces."""

    def __init__(self, column: int) -> None:
        self.column = column
        self.examples: dict[str, str] = {}

    def add(self, cells: list[Cell], values: np.ndarray) -> None:
        places = np.flatnonzero(np.abs(values) > 0)  # zero is the same in every unit
        for k in places[: None if _SIGN.search("".join(map(str, cells))) else 1].tolist():
            sign = _SIGN.search(text := str(cells[k]).strip())
            self.examples.setdefault(unicodedata.normalize("NFKC", sign[0]) if sign else "", text)
        # Accounts give the currency on some lines only, but 15 among percentages may be 0.15.
        units = [unit for unit in self.examples if unit or "%" in self.examples]
        if len(units) > 1:
            one, other = (self.examples[unit] for unit in units[:2])
            raise ReadError(
                f"column {self.column + 1} mixes units, as in {one!r} and {other!r}; write them "
                f"alike, or name it in {flag('keep_columns')} to take each number as it stands"
            )


def refuse_mixed_units(table: Table, rows: range, columns: Collection[int]) -> None:
    grid, body = table.grid, slice(rows.start, rows.stop)
    signed: set[int] = set()
    for row, record in enumerate(grid.records[body] if grid.may_hold(_SIGNS) else (), rows.start):
        cells = [record] if isinstance(record, str) else record
        if _SIGN.search("".join(cell for cell in cells if isinstance(cell, str))):
            cells = grid.row(row)
            signed |= {c for c in columns if c < len(cells) and _SIGN.search(str(cells[c]))}
    units = [ColumnUnits(column) for column in sorted(signed)]
    for block in grid.blocks() if units else ():
        part = range(max(block.start, rows.start), min(block.stop, rows.stop))
        cells = grid.padded(part)
        for each in units:
            values = table.values[part.start : part.stop, each.column]
            each.add(cells[each.column :: grid.width], values)
