"""Missing cells as conditional means, for rows drawn from one normal distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

NUMBERS_AT_ONCE = 1 << 22
_EM_STEPS, _REFITS = 6, 2  # more refits overfit a wide table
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
        out = table.copy()
        for rows, gram, pull in self.posteriors(table):
            guess = self.mean + np.linalg.solve(gram, pull)[..., 0] @ self.loadings
            np.copyto(out[rows], guess, where=np.isnan(table[rows]))
        return out

    def posteriors(self, table: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For some rows at a time, the precision of each z, and that times its mean."""
        y, step = self.loadings, max(NUMBERS_AT_ONCE // max(self.loadings.size, 1), 1)
        for start in range(0, len(table), step):
            rows = slice(start, start + step)
            weights = ~np.isnan(table[rows]) / self.noise
            pull = (weights * np.nan_to_num(table[rows] - self.mean)) @ y.T
            yield rows, (weights[:, None] * y) @ y.T + np.eye(len(y)), pull[..., None]


def refitted(model: FactorModel, table: np.ndarray) -> FactorModel:
    """Each column regressed afresh on the rows' z, by EM.

    Where a column's holes are unlike its other cells, a spare component takes up the difference.
    It is then dropped as noise, and leaves that column's loadings wrong.
    """
    size, seen, cells = len(model.loadings) + 1, ~np.isnan(table), np.nan_to_num(table)
    for _ in range(_REFITS):
        grams, pulls = np.zeros((table.shape[1], size**2)), np.zeros((table.shape[1], size))
        for rows, gram, pull in model.posteriors(table):
            unsure = np.linalg.inv(gram)
            z = np.pad(unsure @ pull, ((0, 0), (1, 0), (0, 0)), constant_values=1)
            moments = z * z.swapaxes(1, 2)
            moments[:, 1:, 1:] += unsure
            grams += seen[rows].T @ moments.reshape(len(z), -1)
            pulls += cells[rows].T @ z[..., 0]
        # A standardised column's loadings have a length of about one.
        grams = grams.reshape(-1, size, size) + size * model.noise[:, None, None] * np.eye(size)
        y = np.linalg.solve(grams, pulls[..., None])[..., 0]
        left = np.sum(cells**2, 0) - np.sum(y * pulls, 1) + size * model.noise
        model = FactorModel(y[:, 0], y[:, 1:].T, (left / (seen.sum(0) + size)).clip(1e-10))
    return model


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
        alike, step = np.flatnonzero(counts == count), max(NUMBERS_AT_ONCE // count**2, 1)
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
