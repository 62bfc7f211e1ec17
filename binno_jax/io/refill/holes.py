"""A file's variables, and what to write in which of its cells."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from binno_jax.filling import kinds
from binno_jax.io.errors import ReadError
from binno_jax.io.options import Options
from binno_jax.io.result import Matrix
from binno_jax.io.tables.labels import label
from binno_jax.io.tables.numbers import BLANK, MISSING, NUMBER, TEXT
from binno_jax.io.tables.wide import Body

_DIGITS = 4  # below the leading one of a column's range; far finer than any fill is right
# Among words, "none" and "-" may be answers. These are what programs write.
_NO_WORD = re.compile(r"NA|N/A|n/a|#N/A|<NA>|NaN|nan|NULL|\\N|\?")


class Like(NamedTuple):
    """A level is written as its column has it in this row."""

    row: int


#: By the table's row, and then its column.
Fills = dict[int, dict[int, float | Like]]


class Written(NamedTuple):
    """How many cells were filled, and what the user should know about the file."""

    filled: int
    notes: tuple[str, ...] = ()


class Variables(NamedTuple):
    """The matrix's columns, and then the table's categories, with their levels counted from 0."""

    values: np.ndarray
    levels: np.ndarray  # how many each has; 0 for a number
    holes: np.ndarray  # the cells that may be filled
    columns: list[int]  # in the table


def variables(matrix: Matrix, body: Body | None, options: Options, categories: bool) -> Variables:
    values = matrix.values.astype(float)
    holes, columns = np.isnan(values), body.columns if body else [*range(values.shape[1])]
    # What adds up to a total is an amount, even if it is 0 or 1.
    as_levels = categories and not (body and body.totals)
    levels = [2 * (as_levels and kinds.is_binary(column)) for column in values.T]
    if body is None:
        return Variables(values, np.array(levels), holes, columns)
    for j in np.flatnonzero(np.isin(columns, body.table.grid.declared)).tolist():
        cells = values[:, j].tolist()
        seen = values[~holes[:, j], j].tolist()
        if kind := kinds.of_labels(j, "", seen, categories, sorted({*seen})):
            values[:, j], levels[j] = kind.codes(cells), len(kind.levels)
        holes[:, j] &= bool(kind and kind.fillable)
    for kind, codes, blank in _categories(body, options, categories):
        values, holes = np.c_[values, codes], np.c_[holes, blank & kind.fillable]
        levels, columns = [*levels, len(kind.levels)], [*columns, kind.place]
    for rows, across in body.table.grid.merged:
        covered = np.outer(np.isin(body.rows, rows), np.isin(columns, across))
        covered.flat[covered.argmax()] = False
        holes &= ~covered
    return Variables(values, np.array(levels), holes, columns)


def _categories(
    body: Body, options: Options, categories: bool
) -> Iterator[tuple[kinds.Kind, np.ndarray, np.ndarray]]:
    """Each column of words that repeat, its codes, and where it has none."""
    table, grid, rows = body.table, body.table.grid, np.asarray(body.rows)
    names, span = body.header and body.header.names, range(rows[0], rows[-1] + 1)
    sorts = table.kinds[rows]
    marked = np.argwhere(sorts[:, body.columns] == MISSING)[:100].tolist()
    marks = {"", *options.na_values, *(grid.cell(rows[i], body.columns[j]) for i, j in marked)}
    wordy = np.flatnonzero((sorts == TEXT).sum(0) > (sorts == NUMBER).sum(0)).tolist()
    for column in sorted({*options.chosen(range(grid.width), names, grid.width)} & {*wordy}):
        written = table.column(column, span)
        cells = [label(written[row - span.start]) for row in rows]
        counts, blank = Counter(cells), grid.nulls(column)
        if blank is None:
            # Among codes of two capitals, NA is North America or Namibia.
            coded = all(re.fullmatch("([A-Z]{2})?", cell) for cell in counts)
            words = {cell for cell in counts if cell in marks or _NO_WORD.fullmatch(cell)}
            words -= {"NA"} - {*options.na_values} if coded else set()
            blank = np.array([cell in words for cell in cells])
        seen = [cell for cell, hole in zip(cells, blank, strict=True) if not hole]
        declared = sorted({*seen}) if column in grid.declared else None
        kind = kinds.of_labels(column, names[column] if names else "", seen, categories, declared)
        if kind and not _means_ditto(seen, sorts[:, column] == BLANK):
            is_label = options.row_labels and column == table.first
            codes = np.where(blank, np.nan, kind.codes(cells))
            yield kind._replace(fillable=kind.fillable and not is_label), codes, blank


def _means_ditto(seen: list[str], blank: np.ndarray) -> bool:
    """A report names a group in its first row alone, so no name follows itself."""
    return not blank[0] and 3 * blank.sum() >= len(blank) and all(map(str.__ne__, seen, seen[1:]))


def fills(body: Body, found: Variables, filled: np.ndarray, exact: bool) -> Fills:
    """Numbers are rounded, unless they are to be `exact` or a total gives them."""
    values, rows, out = found.values, body.rows, {}
    wanted = found.holes & ~np.isnan(filled)
    ranges = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)], axis=1).tolist()
    given = np.full(values.shape, np.nan)
    if body.totals:
        given[:, : len(body.columns)] = body.totals.deduced(body.matrix.values)
    for j in np.flatnonzero(wanted.any(0)).tolist():
        firsts = np.unique(values[:, j], return_index=True)[1].tolist() if found.levels[j] else []
        examples = {values[i, j]: Like(rows[i]) for i in firsts}
        for i in np.flatnonzero(wanted[:, j]).tolist():
            value = float(filled[i, j])
            value = value if exact or given[i, j] == value else rounded(value, *ranges[j])
            out[rows[i], found.columns[j]] = examples.get(value, value)
    nested: Fills = {}
    for row, column in sorted(out):
        nested.setdefault(row, {})[column] = out[row, column]
    return nested


def first_observed(body: Body) -> dict[int, int]:
    """For each column of numbers, a row whose cell shows how the column is written."""
    rows = np.argmax(~np.isnan(body.matrix.values), axis=0).tolist()
    return {column: body.rows[row] for column, row in zip(body.columns, rows, strict=True)}


def rounded(value: float, low: float, high: float) -> float:
    """Without the digits that mean nothing in a column from `low` to `high`, nor leaving it.

    >>> rounded(2.3456789, 1, 5), rounded(2020.123456, 2020, 2020.5), rounded(1 / 3, 0, 1 / 3)
    (2.3457, 2020.12346, 0.3333333333333333)
    """
    if value in (low, high) or not 0 < high - low < math.inf:
        return value
    short = round(value, max(_DIGITS - math.floor(math.log10(high - low)), 0)) + 0.0
    return min(max(short, low), high) if low <= value <= high else short


def changed(where: str) -> ReadError:
    """The refusal of an output that was read back."""
    return ReadError(
        f"filling it would change {where}, so nothing was written; save it afresh, and try again"
    )
