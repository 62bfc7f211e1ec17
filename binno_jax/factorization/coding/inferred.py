"""A coder read off a finished fit, where no loop left one."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion, stacks
from binno_jax._core.linalg import diagonal, divide, inner, mm
from binno_jax.couplings.losses import LOSSES
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.priors.counts import Counts
from binno_jax.factorization.priors.thresholds import Thresholds
from binno_jax.factorization.spectrum.survey import HUBER_EFFICIENCY

_NEARLY = 0.9  # of the least nonzero entry, which a code may be and stay


@functools.partial(compilation.jit, brief=True)
@promotion.standard
def coder(fit: Any) -> Coder:
    """With the mean, the covariance and the zeros of a `Fit`'s X, and the noise of its misses."""
    (x, y), rank, kind = fit._terms(), len(fit.y), LOSSES[fit.loss]
    order = np.r_[rank : rank + (fit.row_offsets is not None), :rank]  # the row's offset first
    sizes = jnp.abs(x.T[order]).max(1, keepdims=True)
    x, y = divide(x.T[order], sizes), y[order] * sizes
    scale = jnp.ones_like(y[0]) if fit.column_scale is None else fit.column_scale
    noise = _noise(fit, x, y, scale) if kind.quadratic else scale
    noise = noise if fit.constant_columns is None else jnp.where(fit.constant_columns, 0, noise)
    centre, offsets = x.mean(1, keepdims=True), fit.column_offsets
    prior = Counts.flat(x, True, jnp.hstack([centre, 1 + 0 * centre]))
    return Coder.of(
        fit.loss,
        prior if kind.rates else _prior(x, divide(y, noise), fit.nonnegative),
        y,
        noise,
        offsets if kind.linked else None,
        levels=None if kind.linked else offsets,
        threshold=None if fit.huber_delta is None else divide(fit.huber_delta * scale, noise),
    ).turned(jnp.diag(sizes[:, 0]))


def _noise(fit: Any, x: Array, y: Array, scale: Array) -> Array:
    """By column, in M's units. Squares are taken of sizes relative to the largest."""
    if fit.column_noise is not None:
        return fit.column_noise
    largest, eps = jnp.abs(y / scale).max(), jnp.finfo(x.dtype).eps
    y = divide(y / scale, largest)
    fitted = jnp.mean(mm(inner(x, x), y) * y) * len(x) / x.shape[1]
    squares = fitted * fit.error**2 / jnp.maximum(1 - fit.error**2, eps)
    if fit.column_error is not None:
        squares = jnp.mean(divide(fit.column_error / scale, largest) ** 2)
    noise = largest * jnp.sqrt(jnp.maximum(squares, fitted * eps**2))
    if fit.huber_delta is not None:
        noise = jnp.minimum(noise, fit.huber_delta / HUBER_EFFICIENCY)
    return scale * jnp.where(noise > 0, noise, 1)


def _prior(x: Array, y: Array, nonnegative: bool) -> Prior:
    """For rows of x that are at most 1, and y over its noise."""

    def inverse(matrix: Array) -> Array:
        return stacks.inverse(matrix[:, :, None])[:, :, 0]

    centre, used = x.mean(1, keepdims=True), jnp.mean(x != 0, 1, x.dtype)
    spread = inner(x - centre, x - centre) / x.shape[1] + jnp.diag(1.0 * (used == 0))
    # The codes are shrunk: the prior's covariance is theirs plus what the cells left unsure.
    spread += inverse(inner(y, y) + inverse(spread + jnp.diag(jnp.mean(x**2, 1))))
    # A code that is not zero is larger than the average one.
    widening = jnp.sqrt(jnp.where(used > 0, used, 1))
    precision = jnp.diag(1 / diagonal(spread)) if nonnegative else inverse(spread)
    odds = jnp.where(used > 0, 2 * jnp.log(divide(1 - used, used) + 1 / x.shape[1]), 0)
    least = _NEARLY * jnp.min(jnp.where(x != 0, jnp.abs(x), 1), axis=1)
    table = jnp.stack([1.0 * (used < 1), odds, least], axis=1)
    return Thresholds(centre, precision * jnp.outer(widening, widening), table, nonnegative)
