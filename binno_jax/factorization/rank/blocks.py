"""Held-out errors of a complete matrix, by bi-cross-validation (Owen and Perry 2009).

Of a shuffled [[A, B], [C, D]], rank k predicts A by B·D_k⁺·C. One SVD of D serves every rank, and a
sparse matrix stays sparse. NumPy does it: nothing compiles, and the sums of squares below cancel
too badly for float32.
"""

from typing import NamedTuple

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.factorization.rank.scores import Scores
from binno_jax.factorization.request.plan import Plan
from binno_jax.matrices.base import Data

_FOLDS = 3
_POWER_PASSES, _PILOT_PASSES = 4, 1
_FLOOR = 1e-5  # below this relative error, rounding decides the order of ranks


class _View(NamedTuple):
    """cells − left·rightᵀ, where `cells` may be sparse."""

    cells: MatrixLike
    left: np.ndarray
    right: np.ndarray

    def turned(self) -> "_View":
        return _View(self.cells.T, self.right, self.left)

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "_View":
        dense = isinstance(self.cells, np.ndarray)
        cells = self.cells[rows].take(columns, 1) if dense else self.cells[rows][:, columns]
        left, right = self.left[rows], self.right[columns]
        if dense and left.size:
            return _View(cells - left @ right.T, left[:, :0], right[:, :0])
        return _View(cells.astype(float), left, right)

    def times(self, columns: np.ndarray) -> np.ndarray:
        product = self.cells @ columns
        return product - self.left @ (self.right.T @ columns) if self.left.size else product

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        weighted = self.right * weights[:, None]
        cross = self.left @ (self.right.T @ weighted) - 2 * (self.cells @ weighted)
        return (self.cells * self.cells) @ weights + np.sum(cross * self.left, axis=1)

    def row_misses(self, p: np.ndarray, q: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's weighted sum of squares, less the first k terms of p·qᵀ, from k = 0."""
        weighted = q * weights[:, None]
        gram = q.T @ weighted
        steps = p * (p @ (np.triu(gram) + np.triu(gram, 1)) - 2 * self.times(weighted))
        return np.maximum(np.column_stack([self.row_squares(weights), steps]).cumsum(1), 0)


class _Misses(NamedTuple):
    """Sums of squares, with a column for each rank from 0."""

    rows: np.ndarray  # weighted
    columns: np.ndarray  # weighted
    plain: np.ndarray
    energy: np.ndarray  # one number: of the held-out cells, with their means


_Weights = tuple[np.ndarray, np.ndarray]


def scores(data: Data, plan: Plan, largest: int, rng: np.random.Generator) -> Scores:
    """Of ranks 1 to `largest`, or as many of them as can be tested."""
    view, weights = _framed(data.on_host(), plan)
    if len(weights[0]) < len(weights[1]):
        view, weights = view.turned(), weights[::-1]
    m, n = view.cells.shape
    count = min(largest, n - -(-n // _FOLDS))
    if count == 0:
        return Scores(np.zeros(0), np.zeros((1, 0)), _FLOOR)
    # Few cells make a noisy estimate but a cheap one, so a small matrix gets more rounds.
    rounds = int(np.clip(7e6 / (data.values.size + (m + n) * largest) / largest, 1, 6))
    for _ in range(min(rounds, 3)):
        weights = _evened(weights, _round(view, weights, count, _PILOT_PASSES, rng))
    found = [_round(view, weights, count, _POWER_PASSES, rng) for _ in range(rounds)]
    rows, _, plain, _ = (np.mean(parts, axis=0) for parts in zip(*found, strict=True))
    errors = np.sqrt(plain[1:] / (np.mean([misses.energy for misses in found]) or 1))
    return Scores(errors, rows[:, 1:] / (rows[:, 0].sum() or 1), _FLOOR)


def _framed(matrix: MatrixLike, plan: Plan) -> tuple[_View, _Weights]:
    """The matrix less the means that the plan takes off, and the weights that scale it."""
    m, n = matrix.shape
    view, units = _View(matrix, np.zeros((m, 0)), np.zeros((n, 0))), np.ones(n)
    if plan.center or plan.scale:
        means = matrix.T @ np.full(m, 1 / m)
        centred = _View(matrix, np.ones((m, 1)), means[:, None])
        view = centred if plan.centres_columns else view
    if plan.scale:
        variances = centred.part(np.arange(m), np.arange(n)).turned().row_squares(np.full(m, 1 / m))
        squares = np.where(variances > 1e-12 * means**2, variances, means**2)
        units = np.sqrt(np.where(squares > 0, squares, 1))
    if plan.centres_rows:
        means = view.times(1 / units[:, None]) / n
        view = _View(matrix, np.hstack([view.left, means]), np.column_stack([view.right, units]))
    return view, (np.ones(m), units**-2)


def _round(
    view: _View, weights: _Weights, count: int, passes: int, rng: np.random.Generator
) -> _Misses:
    """Splits that hold out each row, and each column, once."""
    (m, n), (by_row, by_column) = view.cells.shape, weights
    width = count + 1
    found = _Misses(np.zeros((m, width)), np.zeros((n, width)), np.zeros(width), np.zeros(1))
    folds = [rng.permutation(side) % _FOLDS for side in (m, n)]
    for fold in range(_FOLDS):
        (i, other_i), (j, other_j) = (
            (np.flatnonzero(of == fold), np.flatnonzero(of != fold)) for of in folds
        )
        gains = np.sqrt(by_row[other_i, None]), np.sqrt(by_column[other_j, None])
        left, right = _pseudo_inverse(view.part(other_i, other_j), gains, count, passes, rng)
        p, q = view.part(i, other_j).times(left), view.part(other_i, j).turned().times(right)
        held = view.part(i, j)
        found.rows[i] = held.row_misses(p, q, by_column[j]) * by_row[i, None]
        found.columns[j] = held.turned().row_misses(q, p, by_row[i]) * by_column[j, None]
        found.plain[:] += held.turned().row_misses(q, p, np.ones(len(i))).sum(0)
        cells = view.cells[i][:, j].astype(float) if view.left.size else held.cells
        found.energy[:] += (cells * cells).sum()
    return found


def _evened(weights: _Weights, misses: _Misses) -> _Weights:
    """Less weight for the lines whose misses are larger than chance would make them.

    Otherwise a noisy line passes for a component, and hides a weak one.
    """
    total, used = misses.columns.sum(0), misses.columns[:, 0] > 0
    if total.min() <= _FLOOR**2 * total[0]:
        return weights
    rank = np.log(misses.columns[used] + _FLOOR**2 * misses.columns[used, :1]).sum(0).argmin()
    rows, columns = misses.rows[:, rank], misses.columns[:, rank]

    def excess(lines: np.ndarray, live: np.ndarray, across: np.ndarray) -> np.ndarray:
        # A sum of squares of so many equal cells would vary as much.
        cells = across.sum() ** 2 / np.sum(across**2) / _FOLDS
        ordinary = np.median(lines[live]) * (1 + 2 * np.sqrt(2 / cells))
        return np.maximum(lines / ordinary, 1) if ordinary > 0 else np.ones(len(lines))

    return (
        weights[0] / excess(rows, misses.rows[:, 0] > 0, columns),
        weights[1] / excess(columns, used, rows),
    )


def _pseudo_inverse(
    tall: _View, gains: _Weights, count: int, passes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the weighted pseudo-inverse, strongest first, by block power iteration."""
    n, (by_row, by_column) = tall.cells.shape[1], gains
    basis = np.eye(n) if n <= 2 * count + 10 else rng.standard_normal((n, 2 * count + 10))
    for _ in range(passes if basis.shape[1] < n else 0):
        image = tall.times(basis * by_column) * by_row**2
        basis = np.linalg.qr(tall.turned().times(image) * by_column)[0]
    image = tall.times(basis * by_column) * by_row
    squares, turn = np.linalg.eigh(image.T @ image)
    squares, turn = squares[::-1][:count], turn[:, ::-1][:, :count]
    resolved = squares > 1e-13 * squares[0]
    turn = turn * resolved / np.sqrt(np.where(resolved, squares, 1))
    return basis @ turn * by_column, image @ turn * by_row
