"""A fit's components as a report shows them: standardised, by share, and mostly positive."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from binno_jax._core.optional import require
from binno_jax._core.types import Labels
from binno_jax._core.validate import is_traced
from binno_jax.couplings.losses import kind_of
from binno_jax.factorization.report import variance

if TYPE_CHECKING:
    from pandas import DataFrame

_LOGISTIC = np.pi**2 / 3  # the variance of the noise whose sign a vote is
_LEADING = 5  # loadings; a reader names a factor by about so many


class Factors(NamedTuple):
    """Factor k is `signs[k]` times component `components[k]`. Empty components are left out."""

    components: np.ndarray
    signs: np.ndarray
    shares: np.ndarray
    scores: np.ndarray  # a row for each of M's rows; each column has standard deviation 1
    profiles: np.ndarray  # a row for each of M's columns; scores·profilesᵀ is x·y
    loadings: np.ndarray  # the same, in standard deviations of each column
    correlations: np.ndarray

    @property
    def communalities(self) -> np.ndarray:
        """The share of each column's variance that the factors account for."""
        return (self.loadings @ self.correlations * self.loadings).sum(1)

    @property
    def names(self) -> list[str]:
        """What tables call the factors, with what each is in `to_frames` and x.csv."""
        pairs = enumerate(zip(self.components, self.signs, strict=True), 1)
        return [f"factor_{k} ({'-' * int(s < 0)}component_{c + 1})" for k, (c, s) in pairs]

    @property
    def order(self) -> np.ndarray:
        """M's columns by their leading factor, strongest first, and then those that have none."""
        sizes = np.c_[np.abs(self.loadings), np.full(len(self.loadings), np.finfo(float).tiny)]
        return np.lexsort((-sizes.max(1), sizes.argmax(1)))


def of(fit: Any) -> Factors:
    """The factors of one fit.

    Args:
        fit: a `Fit`, which is neither traced nor a batch.
    """
    if is_traced(fit) or np.ndim(fit.x) != 2:
        raise ValueError("a report describes one fit, outside jit; take one from a batch first")
    x, y = np.asarray(fit.x, float), np.asarray(fit.y, float)
    centred = x - x.mean(0)
    spread = centred.T @ centred / len(x)
    deviations = np.sqrt(np.diag(spread))
    # A constant component, which only holds the means, has nothing to standardise.
    varies = deviations > 8 * np.finfo(fit.x.dtype).eps * np.abs(x).max(0, initial=0)
    deviations = np.where(varies, deviations, np.maximum(np.abs(x).max(0, initial=0), 1e-300))
    correlations = spread / deviations / deviations[:, None] * varies * varies[:, None]
    np.fill_diagonal(correlations, 1)
    profiles = y.T * deviations
    loadings = _standardised(fit, x, y, profiles * varies, correlations)

    shares, living = np.asarray(fit.explained, float), x.any(0) & y.any(1)
    kept = np.flatnonzero(living)[np.argsort(-shares[living], kind="stable")]
    signs = _signs(np.where(varies, loadings, profiles))[kept]
    turned = (a[:, kept] * signs + 0.0 for a in (x / deviations, profiles, loadings))
    scores, profiles, loadings = turned
    correlations = correlations[np.ix_(kept, kept)] * np.outer(signs, signs)
    return Factors(kept, signs, shares[kept], scores, profiles, loadings, correlations)


def _signs(loadings: np.ndarray) -> np.ndarray:
    """Those of their sums, unless a crowd of faint loadings outweighs leading ones that agree."""
    places = np.argsort(-np.abs(loadings), axis=0)[:_LEADING]
    leading = np.take_along_axis(loadings, places, 0)
    agreed = (leading > 0).all(0) | (leading < 0).all(0)
    return np.where(np.where(agreed, leading.sum(0), loadings.sum(0)) < 0, -1, 1)


def _standardised(
    fit: Any, x: np.ndarray, y: np.ndarray, profiles: np.ndarray, correlations: np.ndarray
) -> np.ndarray:
    """The profiles over their columns' standard deviations, for scores that are not shrunk."""
    fitted = (profiles @ correlations * profiles).sum(1)
    if not kind_of(fit.loss or "squared").linked:
        hidden = variance.hidden(fit, np.ones(y.shape[1]))
        common, unique = fitted + hidden, hidden + _misses(fit, x, y)
    else:
        common, unique = fitted, _LOGISTIC + 0 * fitted
    scale = fitted * (common + unique)
    return profiles * np.sqrt(np.divide(common, scale, out=0 * scale, where=scale > 0))[:, None]


def _misses(fit: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray | float:
    """Each column's mean squared miss; the whole table's, if the fit has no other."""
    if fit.column_error is not None:
        return np.asarray(fit.column_error, float) ** 2
    left = float(fit.error) ** 2
    return np.sum(x.T @ x @ y * y) / (len(x) * y.shape[1]) * left / max(1 - left, 1e-12)


def loadings_table(factors: Factors, labels: Labels) -> DataFrame:
    """`Fit.loadings`.

    Args:
        factors: those of the fit.
        labels: its columns' labels.
    """
    pandas = require("pandas", "io")
    values, names = np.c_[factors.loadings, factors.communalities], [*factors.names, "communality"]
    index = None if labels is None else pandas.Index(list(labels))
    table = pandas.DataFrame(values, index, names).iloc[factors.order]
    table.attrs = {"components": factors.components.tolist(), "signs": factors.signs.tolist()}
    return table


def correlations_table(factors: Factors) -> DataFrame:
    """`Fit.correlations`.

    Args:
        factors: those of the fit.
    """
    return require("pandas", "io").DataFrame(factors.correlations, factors.names, factors.names)
