"""A factor's Gaussian posterior, and the prior that empirical Bayes learns from it.

Each row of M, and each column, has a latent vector: its offset, if that side has offsets, and then
its r entries of the factor. Vectors lie along the last axis; where they all share one covariance,
that axis has length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import inner, mm
from binno_jax._core.stacks import diagonals, inverse, on_diagonals, times

_FLAT = 1e6  # a variance; in working units, cells are near 1 or below


class Posterior(NamedTuple):
    """A posterior for each vector. A shared covariance is the average over the vectors."""

    mean: Array
    covariance: Array


class Likelihood(NamedTuple):
    """A vector's log-likelihood is targetᵀf − ½fᵀ·gram·f."""

    gram: Array
    target: Array


class Side(NamedTuple):
    """The rows or the columns."""

    live: Array  # 1 for a vector whose coordinates may be nonzero
    used: Array  # 1 for a vector that has data
    anchor: Array | None  # the part of each offset that is already off the data
    total: Array  # how many have data; at least 1
    weights: Array  # `used` over `total`
    vagueness: Array  # added to the offsets' prior variance
    known: Array | None = None  # the first components, if this side's entries of them are given

    @classmethod
    def of(cls, live: Array, used: Array, anchor: Array | None, pooled: Array | bool) -> "Side":
        """Offsets that are not `pooled` have a flat prior."""
        total = jnp.maximum(used.sum(), 1)
        anchor = None if anchor is None else jnp.where(pooled, anchor, 0)
        return cls(live, used, anchor, total, used / total, jnp.where(pooled, 0 * total, _FLAT))

    @property
    def first(self) -> int:
        """Where the components begin among a vector's coordinates."""
        return int(self.anchor is not None)

    def average(self, values: Array) -> Array:
        """The mean of the last axis over the vectors that have data."""
        if values.shape[-1] == 1:
            return values[..., 0]
        return mm(values, self.weights)

    def with_offset(self, offset: Array, components: Array) -> Array:
        """`components`, after `offset` if this side has one."""
        return jnp.concatenate([offset[None], components]) if self.first else components

    def fixed(self, size: int) -> Array:
        """A column with True for each of a vector's coordinates that is known."""
        places = jnp.arange(size)[:, None] - self.first
        return (places >= 0) & (places < (0 if self.known is None else len(self.known)))

    def free(self, alive: Array) -> Array:
        """1 for each coordinate that is fitted, given which components are."""
        return self.with_offset(jnp.ones((), alive.dtype), alive)


class NormalPrior(NamedTuple):
    """A normal distribution that the vectors of a side are drawn from."""

    centre: Array  # a column; or one for each vector, where anchors shift it
    variances: Array
    precision: Array
    free: Array
    mean: Array  # the centre, with the anchors added


def learn_prior(posterior: Posterior, side: Side, alive: Array) -> NormalPrior:
    """The mean and covariance of the vectors, uncertainty included.

    With the covariance in full, no basis of the components is preferred, and a direction that the
    data does not support shrinks away whichever components it is spread over.
    """
    free, dtype = side.free(alive), posterior.mean.dtype
    whole = posterior.mean if side.anchor is None else posterior.mean.at[0].add(side.anchor)
    centre = side.average(whole)[:, None]
    spread = inner((whole - centre) * side.weights[None], whole - centre)
    spread = (spread + side.average(posterior.covariance))[:, :, None]
    least = jnp.full_like(centre, jnp.finfo(dtype).eps ** 4)  # a single vector has no spread
    least = least.at[: side.first].add(side.vagueness)
    variances, ridge = diagonals(spread), jnp.where(free[:, None] > 0, least, 1)
    precision = inverse(spread + on_diagonals(ridge))
    own = centre if side.anchor is None else centre + (posterior.mean - whole)
    return NormalPrior(own, variances + ridge, precision, free[:, None], centre)


def updated(normal: Likelihood, prior: NormalPrior, near: Array, side: Side) -> Posterior:
    """Each vector's posterior. Solving for the step from `near` keeps float32 accurate."""
    precision, moving = normal.gram + prior.precision, prior.free
    if side.known is not None:  # condition on the known coordinates
        fixed = side.fixed(len(near))
        moving = jnp.where(fixed, 0, moving)
        precision = jnp.where(
            fixed[:, None] | fixed[None], on_diagonals(jnp.ones_like(moving)), precision
        )
    covariance = inverse(precision) * moving[:, None] * moving[None]
    pull = normal.target - times(normal.gram, near) - times(prior.precision, near - prior.centre)
    return Posterior((near + times(covariance, pull)) * prior.free * side.live[None], covariance)


def movement(normal: Likelihood, step: Array) -> Array:
    """The sum of squares by which a step changes the fitted cells, in units of their noise."""
    return jnp.sum(step * times(normal.gram, step))
