"""Missing cells as conditional means, for rows drawn from one normal distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_NUMBERS_AT_ONCE = 1 << 22
_EM_STEPS = 6
_RIDGES = np.logspace(-4, 2, 13)[:, None]  # for each row of the regression


class FactorModel(NamedTuple):
    """A row is mean + z·loadings + noise, with z standard normal."""

    mean: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray  # a variance for each column

    def covariance(self) -> np.ndarray:
        return self.loadings.T @ self.loadings + np.diag(self.noise)

    def filled(self, table: np.ndarray) -> np.ndarray:
        """The table with its NaN replaced."""
        y, out = self.loadings, table.copy()
        step = max(_NUMBERS_AT_ONCE // max(y.size, 1), 1)
        for start in range(0, len(table), step):
            part = out[start : start + step]
            weights = ~np.isnan(part) / self.noise
            gram = (weights[:, None] * y) @ y.T + np.eye(len(y))
            pull = (weights * np.nan_to_num(part - self.mean)) @ y.T
            guess = self.mean + np.linalg.solve(gram, pull[..., None])[..., 0] @ y
            np.copyto(part, guess, where=weights == 0)
        return out


class FullModel(NamedTuple):
    """A row is normal with this mean and this inverse covariance."""

    mean: np.ndarray
    precision: np.ndarray

    def filled(self, table: np.ndarray) -> np.ndarray:
        """The table with its NaN replaced."""
        return self.expected(table)[0]

    def expected(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filled table, and the sum of its rows' conditional covariances."""
        n, out = table.shape[1], table.copy()
        pulls, unsure = np.nan_to_num(table - self.mean) @ self.precision, np.zeros(n * n)
        for rows, holes in _by_count(np.isnan(table)):
            places = holes[:, :, None] * n + holes[:, None]
            covariances = np.linalg.inv(self.precision.take(places))
            shifts = covariances @ pulls[rows[:, None], holes][..., None]
            out[rows[:, None], holes] = self.mean[holes] - shifts[..., 0]
            unsure += np.bincount(places.ravel(), covariances.ravel(), n * n)
        return out, unsure.reshape(n, n)


def _by_count(missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows with equally many holes, and the columns of those."""
    counts = missing.sum(1)
    for count in np.unique(counts[counts > 0]):
        alike, step = np.flatnonzero(counts == count), max(_NUMBERS_AT_ONCE // count**2, 1)
        for rows in np.split(alike, range(step, len(alike), step)):
            yield rows, np.nonzero(missing[rows])[1].reshape(-1, count)


def refined(model: FactorModel, table: np.ndarray, share: float) -> FullModel:
    """The covariance by EM, of which this `share` is the table's own and the rest the model's.

    Real tables have many correlations that are each too weak to earn a component.
    """
    target = model.covariance()
    full = FullModel(model.mean, np.linalg.inv(target))
    for _ in range(_EM_STEPS):
        filled, unsure = full.expected(table)
        mean = filled.mean(0)
        own = ((filled - mean).T @ (filled - mean) + unsure) / len(table)
        full = FullModel(mean, np.linalg.inv(share * own + (1 - share) * target))
    return full


class Regressions(NamedTuple):
    """After a model's fill, each column in turn is regressed on the others."""

    model: FullModel
    slopes: np.ndarray  # a row for each column
    intercepts: np.ndarray
    share: float = 1.0  # of the answer; the rest is the model's

    def filled(self, table: np.ndarray) -> np.ndarray:
        """The table with its NaN replaced."""
        first = self.model.filled(table)
        out = first.copy()
        for j, holes in enumerate(np.isnan(table).T):
            out[holes, j] = out[holes] @ self.slopes[j] + self.intercepts[j]
        return first + self.share * (out - first)


def regressions(model: FullModel, table: np.ndarray) -> Regressions:
    """Each with the ridge of highest evidence: one covariance shrinks all columns alike."""
    out, n = model.filled(table), table.shape[1]
    slopes, intercepts = np.zeros((n, n)), np.zeros(n)
    for j, holes in enumerate(np.isnan(table).T):
        if holes.all():
            continue
        rows, others = out[~holes], np.arange(n) != j
        means, gram = rows.mean(0), np.cov(rows.T, bias=True)
        squares, axes = np.linalg.eigh(gram[others][:, others])
        pulls, shrunk = gram[j, others] @ axes, squares.clip(0) + _RIDGES
        left = np.maximum(gram[j, j] - np.sum(pulls**2 / shrunk, axis=1), 1e-12)
        surprise = len(rows) * np.log(left) + np.log(shrunk / _RIDGES).sum(1)
        slopes[j, others] = axes @ (pulls / shrunk[surprise.argmin()])
        intercepts[j] = means[j] - slopes[j] @ means
        out[holes, j] = out[holes] @ slopes[j] + intercepts[j]
    return Regressions(model, slopes, intercepts)
