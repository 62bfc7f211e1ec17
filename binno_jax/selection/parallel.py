"""Horn's parallel analysis, which finds weak traits that held-out cells are too few to show."""

import numpy as np

from binno_jax.factorization.request.plan import Plan
from binno_jax.matrices.base import Data

_SHUFFLES = 50
_SIGNIFICANT = 1.645  # standard deviations, for 5%
_MOST_WORK = 1e8  # multiplications a shuffle; a larger matrix has held-out cells enough


def significant_components(data: Data, plan: Plan, rng: np.random.Generator) -> int:
    """How many leading eigenvalues of the correlations exceed those of shuffled columns.

    The correlations are Spearman's, which outliers do not sway. Beside a strong component this
    counts too few, so it is only a lower bound.
    """
    m, n = data.shape
    if not plan.centres_columns or m * n * min(m, n) > _MOST_WORK:
        return 0
    scores = np.column_stack([_standard_ranks(column) for column in _with_nan(data).T])

    def eigenvalues(table: np.ndarray) -> np.ndarray:
        table = table - table.mean(1, keepdims=True) if plan.centres_rows else table
        return np.linalg.eigvalsh(table.T @ table if n <= m else table @ table.T)[::-1]

    shuffled = np.array([eigenvalues(rng.permuted(scores, axis=0)) for _ in range(_SHUFFLES)])
    chance = shuffled.mean(0) + _SIGNIFICANT * shuffled.std(0)
    return int(np.argmin(np.append(eigenvalues(scores) > chance + 1e-9, False)))


def _with_nan(data: Data) -> np.ndarray:
    cells = data.on_host()
    if isinstance(cells, np.ndarray):
        return cells if data.complete else np.where(data.observed(), cells, np.nan)
    table, entries = np.full(cells.shape, 0.0 if data.complete else np.nan), cells.tocoo()
    table[entries.row, entries.col] = entries.data
    return table


def _standard_ranks(column: np.ndarray) -> np.ndarray:
    """Mid-ranks with mean 0 and length 1; 0 for a missing cell."""
    ordered = np.sort(column[~np.isnan(column)])
    below, up_to = ordered.searchsorted(column, "left"), ordered.searchsorted(column, "right")
    ranks = np.where(np.isnan(column), 0, below + up_to - len(ordered))
    return ranks / (np.linalg.norm(ranks) or 1)
