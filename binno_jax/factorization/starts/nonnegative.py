"""A rough SVD, and the nonnegative factors that it suggests."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide, inner, mm, row_norms, svd
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import equalising
from binno_jax.factorization.common.starts import Rank, scrambled, to_key
from binno_jax.factorization.spectrum.rule import one_more
from binno_jax.factorization.spectrum.svd import Spectrum, orthonormal
from binno_jax.matrices.base import Data

_SPARE = 6  # directions that the sketch follows beyond the rank
# With two passes, one start in four on text ends in a worse minimum. More than three gain nothing.
_PASSES = 3
_TURNS = 12


def least_noise(data: Data, values: Array) -> Array:
    """The variance that stands in for noise in exact data: rounding, or a trace of its detail."""
    rounding = 4 * jnp.finfo(data.dtype).eps * jnp.sum(values**2)
    m, n = data.sides
    return jnp.maximum(rounding, 1e-7 * jnp.sum(values[1:] ** 2)) / (m * n)


def random_rows(data: Data, rank: Rank, key: Array) -> Array:
    """Rows like y's for the sketch, uniform about zero, each entry a hash of the key and its place.

    JAX's generator would take as long as three iterations on a sparse matrix.
    """
    words = jax.random.key_data(to_key(key))
    shape = rank.stored + _SPARE, data.stored_shape[1]
    row, column = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    bits = scrambled(scrambled(scrambled(scrambled(words[0]) + words[-1]) + row) ^ column)
    real = (row.astype(jnp.int32) < rank.real + _SPARE) & (data.live()[1] > 0)[None]
    return jnp.where(real, (bits >> 8).astype(data.dtype) / 2**24 - 0.5, 0)


def sketch(data: Data, rank: Rank, draws: Array) -> Spectrum:
    """A rough SVD, with `one_more` triples, by a few passes of block power iteration."""

    def refine(_: Array, old: Spectrum) -> Spectrum:
        basis = orthonormal(data.towards_x(old.y))[2]
        turn, values, y = orthonormal(data.towards_y(basis))
        return Spectrum(mm(turn, basis), values, y)

    blank = jnp.zeros((len(draws), data.stored_shape[0]), data.dtype)
    first = Spectrum(blank, blank[:, 0], draws / draws.size**0.5)
    return batching.fori_loop(0, _PASSES, refine, first).first(one_more(rank))


def given_or(
    own: Factors, init: Factors | None, data: Data, rough: Spectrum, rank: Rank
) -> Factors:
    """`init` clipped at zero, or `own` where that leaves nothing of it."""
    if init is None:
        return own
    x, y = (
        jnp.where(rank.live()[:, None], jnp.maximum(factor, 0) * live[None], 0)
        for factor, live in zip(init, data.live(), strict=True)
    )
    scale = equalising(row_norms(x), row_norms(y))
    x, y = x * scale, y / scale
    # The loss is tracked by its changes, so a start far too large would leave its rounding behind.
    size, wanted = jnp.sum(inner(x, x) * inner(y, y)), jnp.sum(rough.values**2)
    shrink = jnp.where(size > 4 * wanted, divide(wanted, size) ** 0.25, 1)
    return trees.select(jnp.any(y > 0), (x * shrink, y * shrink), own)


def rotated(rough: Spectrum, count: Array | int) -> Factors:
    """The first `count` components, turned to make the cubes of their positive parts largest.

    The others start dead, and are revived if the residual calls for them.
    """
    values = rough.values
    kept = jnp.arange(len(values)) < count
    x, y = rough.factors(jnp.where(kept, divide(values, values[0]), 0))
    sign = jnp.where(jnp.sum(x**3, axis=1) + jnp.sum(y**3, axis=1) < 0, -1, 1)[:, None]
    idle = jnp.diag(jnp.where(kept, 0, jnp.ones_like(values)))

    def turn(_: Array, pair: Factors) -> Factors:
        left, _, right = svd(idle + sum(inner(jnp.maximum(f, 0) ** 2, f) for f in pair))
        return mm(mm(left, right), pair[0]), mm(mm(left, right), pair[1])

    x, y = batching.fori_loop(
        0, _TURNS, turn, (jnp.where(sign < 0, -x, x), jnp.where(sign < 0, -y, y))
    )
    size = jnp.where(kept, jnp.sqrt(values[0]), 0)[:, None]
    return jnp.maximum(x, 0) * size, jnp.maximum(y, 0) * size
