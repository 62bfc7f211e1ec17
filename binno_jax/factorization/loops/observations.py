"""What the data says about one factor, given the posteriors of the other."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core.linalg import inner
from binno_jax._core.stacks import packed, unpacked
from binno_jax._core.types import Offsets
from binno_jax.factorization.priors.gaussians import Likelihood, Posterior, Side
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data


class Observations(NamedTuple):
    """A matrix whose cells have weights, and whose columns have precisions."""

    data: Data
    values: Data  # M times the weights
    weights: Data | None  # None if every cell's is 1
    rows: Side
    columns: Side

    @classmethod
    def of(cls, data: Data, anchors: Offsets, pooled: Array | bool, known: Array | None) -> Self:
        """`pooled` is whether the columns' offsets are shrunk towards each other."""
        used = map(jnp.sign, adjusted.counts(data))
        rows, columns = map(Side.of, data.live(), used, anchors, (True, pooled))
        values = data if data.precision is None else data.holding(data.values * data.weights())
        weights = None if data.complete else data.holding(data.weights()).for_iteration()
        return cls(data, values.for_iteration(), weights, rows, columns._replace(known=known))

    def weighted(self, weights: Array, values: Array) -> Self:
        """The same with these weights and working values for its cells."""
        holding = self.data.holding
        return self._replace(values=holding(values * weights), weights=holding(weights))

    def scaled(self, gains: Array) -> Self:
        """The same for M·diag(gains)."""
        data, values = adjusted.times_columns(self.data, gains), self.values
        if self.weights is None:
            values = adjusted.Scaled(values.values, values, gains, padding=values.padding)
        else:
            values = adjusted.times_columns(values, gains)
        anchor = None if self.columns.anchor is None else self.columns.anchor * gains
        return self._replace(data=data, values=values, columns=self.columns._replace(anchor=anchor))

    def sides(self) -> tuple[Array, Array]:
        """The dimensions of the noise, less those that offsets and known components take."""
        taken = self.rows.first + self.known_count
        return self.rows.total - self.columns.first, self.columns.total - taken

    @property
    def known_count(self) -> int:
        return 0 if self.columns.known is None else len(self.columns.known)

    def counts(self) -> Array:
        """How many cells each column contributes."""
        if self.values.complete:
            return self.columns.used * self.rows.total
        return adjusted.counts(self.values)[1]

    def factors(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Vectors' coordinates as two factors whose product includes the offsets."""
        (a, x), (b, y) = jnp.split(x, [self.rows.first]), jnp.split(y, [self.columns.first])
        ones = self.rows.live[None][: len(b)], self.columns.live[None][: len(a)]
        return jnp.concatenate([a, ones[0], x]), jnp.concatenate([ones[1], b, y])

    def about_x(self, y: Posterior, precisions: Array) -> Likelihood:
        """The rows' likelihoods. `precisions` has a number for each column, or one for all."""
        terms, covariance = _terms(y, self.columns, self.rows)
        weights = (precisions * self.columns.used)[None]
        if self.weights is None:
            moments = _summed(terms, covariance, weights)
        else:
            moments = unpacked(self.weights.towards_x(packed(terms, covariance) * weights))
        own = _own(len(terms), self.columns, self.rows)
        return _normal(moments, self.values.towards_x(terms[own] * weights), own, self.rows)

    def about_y(self, x: Posterior, precisions: Array) -> Likelihood:
        """Like `about_x`, for the columns."""
        terms, covariance = _terms(x, self.rows, self.columns)
        if self.weights is None:
            moments = _summed(terms, covariance, self.rows.used[None])
        else:
            moments = unpacked(self.weights.towards_y(packed(terms, covariance)))
        own = _own(len(terms), self.rows, self.columns)
        gram, target = _normal(moments, self.values.towards_y(terms[own]), own, self.columns)
        return Likelihood(gram * precisions[None, None], target * precisions[None])


def _terms(other: Posterior, its_side: Side, side: Side) -> tuple[Array, Array]:
    """The other side's coordinates, after a row of ones if this side has offsets to fit."""
    before = (side.first, 0)
    terms = side.with_offset(its_side.live, other.mean)
    return terms, jnp.pad(other.covariance, (before, before, (0, 0)))


def _own(count: int, its_side: Side, side: Side) -> np.ndarray | slice:
    """The terms that multiply this side's coordinates: all but the other side's offset."""
    return np.delete(np.arange(count), side.first) if its_side.first else slice(None)


def _normal(moments: Array, product: Array, own: np.ndarray | slice, side: Side) -> Likelihood:
    if len(moments) == len(product):
        return Likelihood(moments, product)
    return Likelihood(moments[own][:, own], product - moments[side.first][own])


def _summed(terms: Array, covariance: Array, weights: Array) -> Array:
    shared = covariance.shape[2] == 1
    spread = covariance * weights.sum() if shared else covariance * weights[None]
    return inner(terms * weights, terms)[:, :, None] + spread.sum(2, keepdims=True)
