"""Which components stand above the noise: one test, for the closed form and for the rounds.

Component j is tested against the hypothesis that it and all later ones are noise, with the noise
estimated under that hypothesis (Kritchman and Nadler 2008).
"""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors, Pair
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

# In a tiny matrix, or a few columns, a component is most of the variance under the hypothesis, and
# could never pass. So that variance is at most this many times what the component leaves.
_MOST_INFLATION = 4
_THIN = 5  # measured on noise: with ten cells a row, its statistic is under 2/3 of the edge


def noise_edges(sides: Pair, before: Array) -> Array:
    """The squared singular value that unit noise passes once in a hundred (Tracy–Widom)."""
    m, n = (jnp.sqrt(jnp.maximum(side - before, 1)) for side in sides)
    return (m + n + jnp.cbrt(1 / m + 1 / n)) ** 2


def _from_here_on(values: Array) -> Array:
    """Entry j is the sum of entries j and later; a last entry of zero is added."""
    return lax.cumsum(jnp.concatenate([values, 0 * values[:1]]), reverse=True)


def of_spectrum(values: Array, tail: Array, sides: Pair, floor: Array) -> tuple[Array, Array]:
    """Which singular values are kept, and the variance of the rest; `tail` lies beyond them."""
    before = jnp.arange(len(values) + 1, dtype=values.dtype)
    freedom = jnp.maximum(sides[0] - before, 0) * jnp.maximum(sides[1] - before, 0)
    variances = jnp.maximum(divide(tail + _from_here_on(values**2), freedom), floor)
    return _tested(values**2, variances, sides)


def _tested(squares: Array, variances: Array, sides: Pair) -> tuple[Array, Array]:
    """All up to the last that passes stay, since many equal components hide the first."""
    places = jnp.arange(len(squares), dtype=squares.dtype)
    null = jnp.minimum(variances[:-1], _MOST_INFLATION * variances[1:])
    kept = places <= jnp.max(jnp.where(squares > null * noise_edges(sides, places), places, -1))
    return kept, variances[kept.sum()]


def of_fit(
    factors: Factors, misses: Data, weights: Data | None, variance: Array, sides: Pair
) -> tuple[Array, Array]:
    """Like `of_spectrum`, for shrunk components that are principal over their noise.

    `misses` are weighted, and `variance` is one number or one a column. A statistic is the squared
    error that regressing on x removes: for a complete M, the squared singular value.
    """
    (x, y), counts = factors, adjusted.counts(misses)[1]
    squares = jnp.sum(x**2, 1, keepdims=True) if weights is None else weights.towards_y(x**2)
    products = misses.towards_y(x) + squares * y
    gains = divide(products**2, squares * variance[None])
    # For a posterior mean, fitted cell × cell is what a component takes off the noise.
    taken = jnp.maximum(products * y, 0)
    statistics = gains.sum(1)
    if len(variance) > 1:  # a copy of one column is only that column's noise
        statistics = jnp.minimum(statistics, 2 * (statistics - gains.max(1) * (sides[1] > 1)))
    growth = jnp.sum(taken / variance[None], axis=1) / jnp.maximum(counts.sum(), 1)
    # With few cells in a row, x is shrunk so far that it fits less of the noise than the SVD would.
    m, n = misses.sides
    statistics *= 1 + _THIN * (1 - counts.sum() / (m * n)) ** 2 * jnp.maximum(m, n) / misses.cells()
    kept, pooled = _tested(statistics, 1 + _from_here_on(growth), sides)
    if len(variance) == 1:
        return kept, variance * pooled
    return kept, variance + divide(jnp.sum(jnp.where(kept[:, None], 0, taken), axis=0), counts)
