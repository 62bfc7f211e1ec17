"""Which components stand above the noise: one test, for the closed form and for the rounds.

Component j is tested against the hypothesis that it and all later ones are noise, with the noise
estimated under that hypothesis (Kritchman and Nadler 2008).
"""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide, eigh, inner, mm, row_norms
from binno_jax._core.types import Factors, Pair
from binno_jax.factorization.common.coordinate import equalising
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

# In a tiny matrix, or a few columns, a component is most of the variance under the hypothesis, and
# could never pass. So that variance is at most this many times what the component leaves.
_MOST_INFLATION = 4
_PARALLEL = 1e-3  # 1 − cosine
_UNCONVERGED = 0.95  # on a sparse matrix's flat spectrum, the rough SVD's values can be this low


def noise_edges(sides: Pair, before: Array) -> Array:
    """The squared singular value that unit noise passes once in a hundred (Tracy–Widom)."""
    m, n = (jnp.sqrt(jnp.maximum(side - before, 1)) for side in sides)
    return (m + n + jnp.cbrt(1 / m + 1 / n)) ** 2


def _from_here_on(values: Array) -> Array:
    """Entry j is the sum of entries j and later; a last entry of zero is added."""
    return lax.cumsum(jnp.concatenate([values, 0 * values[:1]]), reverse=True)


def of_spectrum(
    values: Array, tail: Array, sides: Pair, floor: Array, exact: bool
) -> tuple[Array, Array]:
    """Which singular values are kept, and the variance of the rest; `tail` lies beyond them."""
    before = jnp.arange(len(values) + 1, dtype=values.dtype)
    freedom = jnp.maximum(sides[0] - before, 0) * jnp.maximum(sides[1] - before, 0)
    variances = jnp.maximum(divide(tail + _from_here_on(values**2), freedom), floor)
    return _tested((values / (1 if exact else _UNCONVERGED)) ** 2, variances, sides)


def _tested(squares: Array, variances: Array, sides: Pair) -> tuple[Array, Array]:
    """All up to the last that passes stay, since many equal components hide the first."""
    places = jnp.arange(len(squares), dtype=squares.dtype)
    null = jnp.minimum(variances[:-1], _MOST_INFLATION * variances[1:])
    kept = places <= jnp.max(jnp.where(squares > null * noise_edges(sides, places), places, -1))
    return kept, variances[kept.sum()]


def of_fit(
    factors: Factors, misses: Data, weights: Data | None, variance: Array, sides: Pair
) -> tuple[Array, Array, Array]:
    """Like `of_spectrum`, for shrunk principal components and their weighted `misses`.

    It gives A and B such that Ax and By are the components to keep. A statistic is the squared
    error that regressing on x removes: for a complete M, the squared singular value.
    """
    (x, y), counts = factors, adjusted.counts(misses)[1]
    squares = jnp.sum(x**2, 1, keepdims=True) if weights is None else weights.towards_y(x**2)
    shrunk = y * jnp.sqrt(squares)
    missed = divide(misses.towards_y(x), jnp.sqrt(squares))
    # For a posterior mean, fitted cell × cell is what a component takes off the noise.
    if len(variance) == 1:
        free = shrunk + missed
        taken = jnp.maximum(jnp.sum(free * shrunk, axis=1), 0) / jnp.maximum(counts.sum(), 1)
        kept, variance = _tested(jnp.sum(free**2, axis=1), variance + _from_here_on(taken), sides)
        keep = jnp.diag(kept.astype(x.dtype))
        return keep, keep, variance[None]
    # Components that are dying out can be nearly parallel, and a mixture would count them twice.
    norms = row_norms(x)
    spreads, axes = eigh(divide(inner(x, x), jnp.outer(norms, norms)))
    roots = jnp.sqrt(jnp.where(spreads > _PARALLEL, spreads, 0))[:, None]
    a, b = divide(axes.T, roots), axes.T * roots
    shrunk = mm(b, shrunk)
    kept, variance = _by_column(
        shrunk + mm(a, missed), divide(shrunk, counts[None]), variance, sides
    )
    a, b = divide(mm(kept, a), norms[None]), mm(kept, b) * norms[None]
    balance = equalising(row_norms(mm(a, x)), row_norms(mm(b, y)))
    return a * balance, b / balance, variance


def _by_column(free: Array, shares: Array, variance: Array, sides: Pair) -> tuple[Array, Array]:
    """Take out the strongest mixture, with columns whitened under the hypothesis, until one fails.

    A component that copies one column is only that column's noise. Whitened so, it is weak, and
    its own column is left out of the test that strong components in a few columns pass.
    """
    eye = jnp.eye(len(free), dtype=free.dtype)

    def left(kept: Array) -> tuple[Array, Array]:
        rest = mm(eye - mm(kept.T, kept), free)
        return rest, variance + jnp.maximum(jnp.sum(rest * shares, axis=0), 0)

    def take(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, count, kept = carry
        rest, null = left(kept)
        strongest = eigh(inner(rest / null[None], rest))[1][:, -1]
        more = jnp.where(jnp.arange(len(eye))[:, None] == count, strongest[None], kept)
        squares = mm(strongest, rest) ** 2
        lenient = squares / jnp.minimum(null, _MOST_INFLATION * left(more)[1])
        statistic = jnp.maximum(jnp.sum(squares / null), lenient.sum() - lenient.max())
        passes = statistic > noise_edges(sides, count.astype(free.dtype))
        return passes & (count + 1 < len(eye)), count + 1, jnp.where(passes, more, kept)

    kept = batching.while_loop(lambda c: c[0], take, (jnp.asarray(True), jnp.int32(0), 0 * eye))[2]
    return kept, left(kept)[1]
