"""Blocks of rows as least-squares problems for a fixed Y."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from binno_jax._core.types import MatrixLike

_BLOCK_CELLS = 1 << 22

#: Each row's Gram matrix (one, if all are equal), and its target.
Normal = tuple[np.ndarray, np.ndarray]


class Columns(NamedTuple):
    """A cell counts as (value − offset)·gain. A column whose gain is zero is hidden."""

    offsets: np.ndarray
    gains: np.ndarray


class Stated:
    """Dense rows with a precision for each cell, relative to its column's gain."""

    def __init__(self, cells: np.ndarray, precision: np.ndarray) -> None:
        self.cells, self.precision, self.shape = cells, precision, cells.shape

    def __getitem__(self, rows: slice | np.ndarray) -> "Stated":
        return Stated(self.cells[rows], self.precision[rows])


class Complete:
    """Dense or sparse rows with every cell observed. They share one Gram matrix."""

    def __init__(self, block: MatrixLike, y: np.ndarray, columns: Columns) -> None:
        weighted, self.block, self.gains = y * columns.gains**2, block, columns.gains
        if isinstance(block, np.ndarray):
            self.target = (block - columns.offsets) @ weighted.T
        else:
            self.target = block @ weighted.T - weighted @ columns.offsets
        self.gram, self.shares = (weighted @ y.T)[None], np.mean(columns.gains > 0, keepdims=True)

    def normal(self) -> Normal:
        return self.gram, self.target

    def squares(self) -> np.ndarray:
        """Each row's sum of squares, for a coder without offsets."""
        return (self.block * self.block) @ self.gains**2


class Cells:
    """Dense rows, with NaN for missing cells."""

    def __init__(
        self,
        block: np.ndarray,
        y: np.ndarray,
        columns: Columns,
        precision: np.ndarray | float = 1.0,
    ) -> None:
        self.precision = precision
        self.seen = (columns.gains > 0) & ~np.isnan(block)
        self.values = np.where(self.seen, block - columns.offsets, 0) * columns.gains
        self.y, self.shares = y * columns.gains, self.seen.mean(1)

    def normal(self, weights: np.ndarray | float = 1.0) -> Normal:
        weights = self.seen * weights * self.precision
        return (weights[:, None] * self.y) @ self.y.T, (weights * self.values) @ self.y.T

    def misses(self, codes: np.ndarray) -> np.ndarray:
        return (self.values - codes @ self.y) * self.precision**0.5

    def squares(self) -> np.ndarray:
        return np.sum(self.values**2 * self.precision, axis=1)


class Stored:
    """CSR rows of which only the stored entries are observed."""

    def __init__(self, block: csr_array, y: np.ndarray, columns: Columns) -> None:
        self.block, self.y = block, y * columns.gains
        self.owners = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
        offsets, gains = (part[block.indices] for part in columns)
        self.values, self.seen = (block.data - offsets) * gains, gains > 0
        self.shares = np.bincount(self.owners, self.seen, block.shape[0]) / block.shape[1]

    def normal(self, weights: np.ndarray | float = 1.0) -> Normal:
        places, starts, terms = self.block.indices, self.block.indptr, self.y.T.copy()

        def sums(values: np.ndarray) -> np.ndarray:
            return csr_array((weights * values, places, starts), self.block.shape) @ terms

        return np.stack([sums(row[places]) for row in self.y], 1), sums(self.values)

    def misses(self, codes: np.ndarray) -> np.ndarray:
        pairs = zip(codes.T, self.y, strict=True)
        return self.values - sum(x[self.owners] * y[self.block.indices] for x, y in pairs)

    def squares(self) -> np.ndarray:
        return np.bincount(self.owners, self.values**2, self.block.shape[0])


Block = Complete | Cells | Stored


def block_of(
    rows: MatrixLike, y: np.ndarray, columns: Columns, missing: bool, cells: bool
) -> Block:
    """`missing` is what a sparse matrix's absent cells are; `cells` asks for `misses`."""
    if isinstance(rows, Stated):
        return Cells(rows.cells.astype(float), y, columns, rows.precision)
    rows = rows.astype(float)
    if not isinstance(rows, np.ndarray):
        return (Stored if missing else Complete)(rows, y, columns)
    return (Cells if cells or np.isnan(rows).any() else Complete)(rows, y, columns)


def in_parts(rows: MatrixLike, rank: int) -> Iterator[MatrixLike]:
    """The rows, few enough at a time for their Gram matrices to be held."""
    width = rows.shape[1] if isinstance(rows, np.ndarray | Stated) else rows.nnz // rows.shape[0]
    size = max(1, _BLOCK_CELLS // (rank * max(rank, width)))
    return (rows[start : start + size] for start in range(0, rows.shape[0], size))


def column_counts(rows: MatrixLike, missing: bool) -> np.ndarray:
    """How many cells are observed in each column."""
    rows = rows.cells if isinstance(rows, Stated) else rows
    if isinstance(rows, np.ndarray):
        return len(rows) - np.isnan(rows).sum(0)
    m, n = rows.shape
    return np.bincount(rows.indices, minlength=n) if missing else np.full(n, m)


def squared_misses(
    rows: MatrixLike, codes: np.ndarray, y: np.ndarray, offsets: np.ndarray, missing: bool
) -> float:
    """‖rows − codes·y − offsets‖² over the observed cells. Sparse rows stay sparse."""
    rows = rows.astype(float)
    if isinstance(rows, np.ndarray):
        return float(np.nansum((rows - offsets - codes @ y) ** 2))
    if missing:
        block = Stored(rows, y, Columns(offsets, np.ones_like(offsets)))
        return float(np.sum(block.misses(codes) ** 2))
    codes, y = np.column_stack([codes, np.ones(len(codes))]), np.vstack([y, offsets])
    return float(rows.data @ rows.data + np.sum(codes * (codes @ (y @ y.T) - 2 * (rows @ y.T))))
