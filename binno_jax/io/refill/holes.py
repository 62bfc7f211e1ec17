"""The values for a table's missing cells, by their places in the table."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from binno_jax.io.tables.wide import Body

_DIGITS = 4  # below the leading one of a column's range; far finer than any fill is right


class Written(NamedTuple):
    """How many cells were filled, and what the user should know about the file."""

    filled: int
    notes: tuple[str, ...] = ()


def holes(body: Body, filled: np.ndarray) -> Iterator[tuple[int, dict[int, float]]]:
    """Each row of the table that has cells to fill, with their columns and rounded values."""
    values = body.matrix.values
    found = np.isnan(values) & ~np.isnan(filled)
    ranges = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)], axis=1).tolist()
    exact = body.totals.deduced(values) == filled if body.totals else np.zeros_like(found)
    for i in np.flatnonzero(found.any(axis=1)).tolist():
        columns = np.flatnonzero(found[i]).tolist()
        cells = {}
        for j in columns:
            value = float(filled[i, j])
            cells[body.columns[j]] = value if exact[i, j] else rounded(value, *ranges[j])
        yield body.rows[i], cells


def first_observed(body: Body) -> dict[int, int]:
    """For each column, a row whose cell shows how the column is written."""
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
