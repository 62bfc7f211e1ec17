"""Which fills may leave their column's observed range."""

from typing import NamedTuple

import numpy as np

from binno_jax.filling.gaussian import NUMBERS_AT_ONCE

_COMPANIONS = 16  # for each column; all pairs of a wide table's columns would not fit in memory

Bounds = tuple[np.ndarray, np.ndarray]  # lower, upper


class Companions(NamedTuple):
    """For each column, those most correlated with it, and their ranges in the rows that have it.

    Within those ranges, a fill beyond its own column's is an error of the linear model. Outside
    them, as in the later rows of a trend, the column's range says nothing.
    """

    columns: np.ndarray  # (companions, n), as are the others
    signs: np.ndarray  # of the correlations
    lowest: np.ndarray  # of sign·companion
    highest: np.ndarray

    def widened(self, table: np.ndarray, low: np.ndarray, high: np.ndarray) -> Bounds:
        """Bounds for each cell: none on a side towards which a companion has left its range."""
        below, above = np.zeros((2, *table.shape), bool)
        for columns, signs, lowest, highest in zip(*self, strict=True):
            seen = table[:, columns] * signs
            below |= seen < lowest
            above |= seen > highest
        return np.where(below, -np.inf, low), np.where(above, np.inf, high)


def companions(table: np.ndarray) -> Companions:
    """From standardised columns, with NaN for missing cells."""
    (m, n), cells, holes = table.shape, np.nan_to_num(table), np.isnan(table)
    count, observed = min(_COMPANIONS, n), (~holes).astype(np.float32)
    columns, signs, lowest, highest = np.empty((count, n), int), *np.empty((3, count, n))
    step = max(NUMBERS_AT_ONCE // max(n, m * count), 1)
    for part in np.split(np.arange(n), range(step, n, step)):
        products = cells[:, part].T @ cells
        # A column that is missing in the same rows has nothing to tell.
        present = 1 + (1 - observed[:, part]).T @ observed
        best = np.argpartition(-np.abs(products) * present, count - 1)[:, :count]
        columns[:, part], signs[:, part] = best.T, np.sign(np.take_along_axis(products, best, 1)).T
        seen = np.where(holes[:, None, part], np.nan, table[:, columns[:, part]] * signs[:, part])
        lowest[:, part], highest[:, part] = np.fmin.reduce(seen), np.fmax.reduce(seen)
    return Companions(columns, signs, lowest, highest)


def ranges(table: np.ndarray, limited: np.ndarray) -> Bounds:
    """The observed ranges of the columns that are `limited`."""
    low, high = np.fmin.reduce(table), np.fmax.reduce(table)
    return np.where(limited, low, -np.inf), np.where(limited, high, np.inf)
