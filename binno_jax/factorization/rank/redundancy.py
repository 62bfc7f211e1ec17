"""Rows and columns that repeat others, or follow from them.

They repeat the noise too, so they would pass for components. Where most lines are so, they are
the matrix's structure, and stay.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from binno_jax._core.types import MatrixLike
from binno_jax.matrices.base import Data

_MOST_CELLS = 1 << 22  # that are compared one by one
_SORTINGS = 8  # two rows with holes are compared if they agree in one of so many columns
_MOST_COLUMNS = 1024  # among which dependence is sought
_FEW = 0.02  # of the lines. So few repeats cannot sway held-out error
_GAP = 1e-3  # between variances. It also finds a total that was rounded on its own


class Distinct(NamedTuple):
    """Which rows and columns have noise of their own."""

    rows: np.ndarray
    columns: np.ndarray
    constants: np.ndarray  # each row mixes the columns to a constant, as where rows were centred
    redundant: bool = False  # whether a column is dependent, or more than a few lines repeat


def distinct(data: Data) -> Distinct:
    """All, for a matrix that is spread over devices."""
    (m, n), none = data.stored_shape, np.zeros((0, data.stored_shape[1]), data.dtype)
    if data.padding.devices or not getattr(data.values, "is_fully_addressable", True):
        return Distinct(np.ones(m, bool), np.ones(n, bool), none)
    cells = _cells(data)
    (rows, in_rows), (columns, in_columns) = _unrepeated(cells), _unrepeated(cells.T)
    if not data.complete and scipy.sparse.issparse(cells):
        return Distinct(rows, columns, none, in_rows or in_columns)
    dependent, constants = _dependence(cells, np.flatnonzero(rows), np.flatnonzero(columns))
    columns[dependent] = False
    redundant = bool(in_rows or in_columns or dependent or len(constants))
    return Distinct(rows, columns, constants.astype(data.dtype), redundant)


def _cells(data: Data) -> MatrixLike:
    """With NaN in the hidden cells, unless M is large and sparse."""
    cells = data.on_host()
    if isinstance(cells, np.ndarray):
        return cells if data.complete else np.where(data.observed(), cells, np.nan)
    if np.prod(cells.shape, dtype=float) > _MOST_CELLS:
        return cells
    table, entries = np.full(cells.shape, 0.0 if data.complete else np.nan), cells.tocoo()
    table[entries.row, entries.col] = entries.data
    return table


def _unrepeated(cells: MatrixLike) -> tuple[np.ndarray, bool]:
    """True for the first of each set of equal rows, unless they are zero; and if many repeat."""
    (m, n), sparse = cells.shape, scipy.sparse.issparse(cells)
    if not sparse:  # of a large table, a share of the columns tells the rows apart
        cells = (
            cells[:, :: max(min(cells.size // _MOST_CELLS, n // 32), 1)] if cells.all() else cells
        )
    values = cells.data if sparse else np.nan_to_num(cells)
    filled = np.asarray(((cells if sparse else values) != 0).sum(1))
    mix = np.random.default_rng(0).random(cells.shape[1]) + 1
    hashes = cells.astype(float) @ mix if sparse else np.einsum("ij,j->i", values, mix)
    holes = not sparse and np.isnan(cells).any()
    # Short rows of a few distinct values are equal by chance.
    sample = values.ravel()[:: max(values.size // _MOST_CELLS, 1)]
    enough = 2 * np.log(10 * m) / np.log(max(len(np.unique(sample)), 2))
    repeated = np.zeros(m, bool)
    for key in [hashes, *(cells.T[:_SORTINGS] if holes else ())]:
        order = np.argsort(key, kind="stable")
        ties = np.flatnonzero(key[order[1:]] == key[order[:-1]])
        first, second = order[ties], order[ties + 1]
        same = filled[second]
        if holes:
            a, b = cells[first], cells[second]
            same = np.where((np.abs(a - b) > 0).any(1), 0, ((a == b) & (a != 0)).sum(1))
        repeated[second[same >= enough]] = True
    kept = ~repeated & (filled > 0)
    if 3 * kept.sum() < min(np.count_nonzero(filled), n):
        return filled > 0, False
    return kept, bool(repeated.mean() > _FEW)


def _dependence(
    cells: MatrixLike, rows: np.ndarray, columns: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The columns that are totals of others, and `Distinct.constants`."""
    totals, constants, width = [], [], cells.shape[1]
    relations, spreads, columns = _relations(cells, rows, columns)
    while len(relations):
        relation, relations = relations[0], relations[1:]
        signs = np.sign(relation) * (np.abs(relation) > _GAP * np.abs(relation).max())
        odd = signs == (-1 if signs.sum() > 0 else 1)
        pivot = np.argmax(np.abs(relation) * (odd if odd.any() else 1))
        if odd.any():
            totals.append(columns[pivot])
        else:
            constants.append(np.bincount(columns, relation / spreads, width))
        relations = relations - np.outer(relations[:, pivot] / relation[pivot], relation)
    return totals, np.reshape(constants, (-1, width))


def _relations(cells: MatrixLike, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Mixes of the standardised columns that do not vary; with those that do, and their spreads."""
    none = np.zeros((0, 0)), np.zeros(0), columns
    if not len(rows) > len(columns) >= 5 or len(columns) > _MOST_COLUMNS:
        return none
    if scipy.sparse.issparse(cells):
        table = cells[rows][:, columns].astype(float)
        means = table.mean(0)
        covariance = (table.T @ table).toarray() / len(rows) - np.outer(means, means)
    else:
        table = cells[np.ix_(rows[:: max(len(rows) * len(columns) // _MOST_CELLS, 1)], columns)]
        table = table[~np.isnan(table).any(1)]
        if len(table) <= len(columns) + 1:
            return none
        covariance = np.cov(table.astype(float), rowvar=False)
    varies = np.diag(covariance) > 0
    spreads = np.sqrt(np.diag(covariance)[varies])
    squares, axes = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(spreads, spreads))
    # With more than a fifth of its columns dependent, M is simply of low rank.
    squares = np.maximum(squares[: len(squares) // 5 + 1], 1e-12)
    if not len(gaps := np.flatnonzero(squares[:-1] < _GAP * squares[1:])):
        return none
    null = axes[:, : gaps[-1] + 1].T
    # In echelon form, each relation has only its own columns.
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    return np.linalg.solve(null[:, pivots], null), spreads, columns[varies]
