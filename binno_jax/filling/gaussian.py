"""Missing cells as conditional means, for rows drawn from one normal distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

NUMBERS_AT_ONCE = 1 << 22
_EM_STEPS = 8
_FLOOR = 1e-8  # of a variance, since columns may be exact sums of others
_RIDGES = np.logspace(-4, 2, 13)[:, None]  # for each row of the regression


def in_parts(count: int, size: int) -> Iterator[slice]:
    """Runs of `count` rows, each of which takes `size` numbers to work on."""
    step = max(NUMBERS_AT_ONCE // max(size, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


class FactorModel(NamedTuple):
    """A row is mean + z·loadings + noise, with z standard normal."""

    mean: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray  # a variance for each column

    def covariance(self) -> np.ndarray:
        return self.loadings.T @ self.loadings + np.diag(self.noise)

    def filled(self, table: np.ndarray) -> np.ndarray:
        """The table with its NaN replaced."""
        return np.where(np.isnan(table), self._fitted(table)[0], table)

    def variances(self, table: np.ndarray) -> np.ndarray:
        """Those of the holes, given their rows' other cells."""
        return np.where(np.isnan(table), self._fitted(table)[1] + self.noise, 0)

    def left_out(self, table: np.ndarray) -> np.ndarray:
        """Each observed cell, as its row's other cells predict it."""
        fitted, unsure = self._fitted(table)
        return table - (table - fitted) / np.maximum(1 - unsure / self.noise, 1e-12)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z, noise = (rng.normal(size=(count, size)) for size in self.loadings.shape)
        return self.mean + z @ self.loadings + noise * np.sqrt(self.noise)

    def _fitted(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of every cell, without its noise."""
        y, (means, variances) = self.loadings, np.empty((2, *table.shape))
        for rows in in_parts(len(table), y.size):
            weights = ~np.isnan(table[rows]) / self.noise
            pull = (weights * np.nan_to_num(table[rows] - self.mean)) @ y.T
            reach = np.linalg.inv((weights[:, None] * y) @ y.T + np.eye(len(y))) @ y
            means[rows] = self.mean + (pull[:, None] @ reach)[:, 0]
            variances[rows] = np.einsum("irj,rj->ij", reach, y)
        return means, variances


class FullModel(NamedTuple):
    """A row is normal with this mean and this inverse covariance."""

    mean: np.ndarray
    precision: np.ndarray

    def filled(self, table: np.ndarray) -> np.ndarray:
        """The table with its NaN replaced."""
        return self.expected(table)[0]

    def variances(self, table: np.ndarray) -> np.ndarray:
        """Those of the holes, given their rows' other cells."""
        out = np.zeros(table.shape)
        for rows, holes, _, covariances in self._conditionals(table):
            out[rows, holes] = np.diagonal(covariances, 0, 1, 2)
        return out

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        root = np.linalg.inv(np.linalg.cholesky(self.precision))
        return self.mean + rng.normal(size=(count, len(root))) @ root

    def expected(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filled table, and the sum of its rows' conditional covariances."""
        n, out = table.shape[1], table.copy()
        pulls, unsure = np.nan_to_num(table - self.mean) @ self.precision, np.zeros(n * n)
        for rows, holes, places, covariances in self._conditionals(table):
            shifts = covariances @ pulls[rows, holes][..., None]
            out[rows, holes] = self.mean[holes] - shifts[..., 0]
            unsure += np.bincount(places.ravel(), covariances.ravel(), n * n)
        return out, unsure.reshape(n, n)

    def _conditionals(self, table: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Rows with equally many holes, the columns of those, their pairs and their covariances."""
        missing = np.isnan(table)
        counts = missing.sum(1)
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for part in in_parts(len(alike), count**2):
                holes = np.nonzero(missing[alike[part]])[1].reshape(-1, count)
                places = holes[:, :, None] * table.shape[1] + holes[:, None]
                yield alike[part, None], holes, places, np.linalg.inv(self.precision.take(places))


def refined(model: FactorModel, table: np.ndarray, share: float) -> FullModel:
    """The covariance by EM, of which this `share` is the table's own and the rest the model's.

    Real tables have many correlations that are each too weak to earn a component.
    """
    target, floor = model.covariance(), _FLOOR * np.eye(len(model.mean))
    full = FullModel(model.mean, np.linalg.inv(target))
    for _ in range(_EM_STEPS):
        filled, unsure = full.expected(table)
        mean = filled.mean(0)
        own = ((filled - mean).T @ (filled - mean) + unsure) / len(table)
        precision = np.linalg.inv(share * own + (1 - share) * target + floor)
        full = FullModel(mean, (precision + precision.T) / 2)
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

    def variances(self, table: np.ndarray) -> np.ndarray:
        return self.model.variances(table)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.model.sample(count, rng)


Gaussian = FactorModel | FullModel | Regressions


def regressions(model: FullModel, table: np.ndarray) -> Regressions:
    """Each with the ridge of highest evidence: one covariance shrinks all columns alike."""
    out, n = model.filled(table), table.shape[1]
    slopes, intercepts = np.zeros((n, n)), np.zeros(n)
    for j, holes in enumerate(np.isnan(table).T):
        if np.sum(~holes) < 2:
            continue
        rows, others = out[~holes], np.arange(n) != j
        means, gram = rows.mean(0), np.cov(rows.T, bias=True).reshape(n, n)
        squares, axes = np.linalg.eigh(gram[others][:, others])
        pulls, shrunk = gram[j, others] @ axes, squares.clip(0) + _RIDGES
        left = np.maximum(gram[j, j] - np.sum(pulls**2 / shrunk, axis=1), 1e-12)
        surprise = len(rows) * np.log(left) + np.log(shrunk / _RIDGES).sum(1)
        slopes[j, others] = axes @ (pulls / shrunk[surprise.argmin()])
        intercepts[j] = means[j] - slopes[j] @ means
        out[holes, j] = out[holes] @ slopes[j] + intercepts[j]
    return Regressions(model, slopes, intercepts)
