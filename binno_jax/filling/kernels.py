"""What a normal model misses in a column, by kernel ridge regression on the row's other cells.

It learns from rows that are filled afresh without that column, so they are like those it serves.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from binno_jax.filling.gaussian import Gaussian, in_parts

LANDMARKS, ROUGH = 350, 100  # for the fill, and for its trials
ROWS_EACH = 10  # at most so many rows for each landmark, so that a long table costs no more
_RIDGES = np.logspace(-1.5, 2.5, 9)
_FEWEST_ROWS = 20
_OWN = 0.1  # the weight of the model's own guess in a distance, beside 1 for the other columns


class Correction(NamedTuple):
    """Σ weights·kernel(row, landmark), to add to the model's fill of `columns`."""

    columns: np.ndarray
    stretch: np.ndarray  # each column's part in the distance
    landmarks: np.ndarray
    weights: np.ndarray

    def at(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), len(self.columns)))
        for part in in_parts(len(rows), len(self.landmarks)):
            out[part] = _kernel(rows[part] * self.stretch, self.landmarks) @ self.weights
        return out


def _kernel(rows: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Much as in a forest, rows are alike by absolute differences, and more so by shared values."""
    near = np.exp(-cdist(rows, landmarks, "cityblock"))
    ties = 1 - cdist(rows.astype(np.float32), landmarks.astype(np.float32), "hamming")
    squares = near * near
    return near * (1 + 2 * ties) + squares * squares * squares / 2


def corrected(
    model: Gaussian, corrections: tuple[Correction, ...], table: np.ndarray
) -> np.ndarray:
    """The table with its NaN replaced."""
    first = model.filled(table)
    out = first.copy()
    for each in corrections:
        rows = np.flatnonzero(np.isnan(table[:, each.columns[0]]))
        out[rows[:, None], each.columns] += each.at(first[rows])
    return out


def learnt(
    model: Gaussian, table: np.ndarray, groups: list[np.ndarray], key: int, landmarks: int
) -> tuple[Correction, ...]:
    """For each group of columns that are missing together, unless leave-one-out finds no gain."""
    order = np.random.default_rng([key, 2]).permutation(len(table))
    found = []
    for columns in groups:
        rows = table[order[~np.isnan(table[order, columns[0]])][: ROWS_EACH * landmarks]]
        if len(rows) >= _FEWEST_ROWS:
            truth, rows[:, columns] = rows[:, columns], np.nan
            found.append(_correction(model.filled(rows), truth, columns, landmarks))
    return tuple(each for each in found if each is not None)


def _correction(
    rows: np.ndarray, truth: np.ndarray, columns: np.ndarray, count: int
) -> Correction | None:
    misses, stretch = truth - rows[:, columns], _stretch(rows, truth, columns)
    landmarks = rows[:count] * stretch
    kernel = _kernel(rows * stretch, landmarks)
    # Nyström's features, made orthogonal. The jitter is for rows that repeat.
    among = kernel[:count] + 1e-5 * np.eye(len(landmarks))
    squares, axes = scipy.linalg.eigh(kernel.T @ kernel, among)
    features = kernel @ axes
    pulls, gains = features.T @ misses, 1 / (squares + _RIDGES[:, None])
    leverages = features**2 @ gains.T
    losses = [
        np.sum(((misses - features @ (gain[:, None] * pulls)) / (1 - leverage[:, None])) ** 2)
        for gain, leverage in zip(gains, leverages.T, strict=True)
    ]
    if min(losses) >= np.sum(misses**2):
        return None
    weights = axes @ (gains[np.argmin(losses), :, None] * pulls)
    return Correction(columns, stretch, landmarks, weights)


def _stretch(rows: np.ndarray, truth: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Columns count by the share of the variance that they have in common with the truth."""
    centred, spreads = rows - rows.mean(0), rows.std(0).clip(1e-6)
    related = np.sum(((truth - truth.mean(0)).T @ centred / spreads) ** 2, 0) + 1e-9
    related[columns] = 0
    shares = related / max(related.sum(), 1e-9)
    shares[columns] = _OWN / len(columns) / spreads[columns].clip(0.1)
    return 2 * shares
