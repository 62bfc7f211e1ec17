"""Statistics and regressions along the rows of a matrix that a minority of cells cannot move.

NaN cells are left out. Order statistics are NumPy's: on a CPU, XLA sorts many times more slowly.
"""

import numpy as np

#: A cell further from the fit than this many standard deviations has no weight.
CUTOFF = 3.0
_GAUSSIAN_MAD = 0.6745


def quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Each row's quantile, or NaN. A vectorised sort is faster than `np.quantile`'s selection."""
    ordered = np.array(rows, order="C")
    ordered.sort()
    counts = rows.shape[-1] - np.count_nonzero(np.isnan(ordered), axis=-1, keepdims=True)
    place = share * np.maximum(counts - 1, 0)
    below, above = (
        np.take_along_axis(ordered, to(place).astype(int), -1)[..., 0] for to in (np.floor, np.ceil)
    )
    return (below + above) / 2


def median(rows: np.ndarray) -> np.ndarray:
    return quantile(rows, 0.5)


def mode(rows: np.ndarray) -> np.ndarray:
    """The middle of each row's densest third.

    Unlike the median, it finds a steady value that varied ones hide more than half of the time.
    """
    ordered = np.sort(rows)
    third = np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True) // 3
    ends = np.arange(rows.shape[1]) + third
    widths = np.take_along_axis(ordered, ends.clip(max=rows.shape[1] - 1), 1) - ordered
    widths[np.isnan(widths) | (ends >= rows.shape[1])] = np.inf
    return np.take_along_axis(ordered, widths.argmin(1, keepdims=True) + third // 2, 1)[:, 0]


def deviation(residual: np.ndarray) -> np.ndarray:
    """Each row's standard deviation about zero, from its median size."""
    return median(np.abs(residual)) / _GAUSSIAN_MAD


def only(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values, with NaN where they are not kept."""
    return np.where(kept, values, np.float32(np.nan))


def product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """xᵀy. Not `@`: BLAS threads spin after a product, and take the cores from other work."""
    return np.einsum("ji,jt->it", x, y)


def regress(
    values: np.ndarray, x: np.ndarray, y: np.ndarray, ridge: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Improve x (r×m) in values ≈ xᵀy. `ridge`, like x, has one weight to a row, or 0 for none.

    Each row of `scales` is a round of least squares on the cells within `CUTOFF` scales of the
    last round's fit, so that an outlier leaves no trace.
    """
    given, y, cells = y, y.astype(float), np.nan_to_num(values)
    pairs = (y[:, None] * y[None]).reshape(len(y) ** 2, -1).T
    for scale in scales:
        near = np.abs(values - product(x, given)) < CUTOFF * scale[:, None]
        gram = (near @ pairs).reshape(len(near), len(y), len(y))
        diagonals = np.einsum("ijj->ij", gram)
        # A trace of a ridge keeps dependent courses, and pixels with no cell left, solvable.
        diagonals += ridge.T + 1e-10 * diagonals + (diagonals == 0)
        x = np.linalg.solve(gram, ((near * cells) @ y.T)[..., None])[..., 0].T.astype(np.float32)
    return x
