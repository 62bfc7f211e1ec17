"""A rough SVD, and the nonnegative factors that it suggests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide, eigh, inner, mm, row_norms, svd
from binno_jax._core.types import Factors, Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.coordinate import alternate, balanced, equalising
from binno_jax.factorization.common.formulations import Norms, Scales
from binno_jax.factorization.common.starts import Rank, random_start, scrambled, to_key
from binno_jax.factorization.spectrum import significance
from binno_jax.factorization.spectrum.svd import Spectrum
from binno_jax.matrices.base import Data

_SPARE = 6  # directions that the sketch follows beyond the rank
# With two passes, one start in four on text ends in a worse minimum. More than three gain nothing.
_PASSES = 3
_TURNS = 12
_STARTS, _RACE = 5, 100  # with stated uncertainties: starts, and iterations from each
# Zeroing entries below t adds about t³ to the squared error: there are about t of them, each of
# size t. A third of the threshold so costs a 27th, less than local minima differ by.
LEAST_TRUST = 1 / 3


class Sketch(NamedTuple):
    """What is known before the first iteration."""

    spectrum: Spectrum
    scales: Scales
    trust: Array  # how much of the residual's size the priors may take for noise
    shown: Array  # how many components stand above the noise


def reach(data: Data) -> Scalar:
    """The squared error that one component can remove from pure noise of variance 1."""
    m, n = data.sides
    return (m**0.5 + n**0.5) ** 2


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


def _orthonormal(a: Array) -> tuple[Array, Array, Array]:
    """The SVD of a few long rows, largest first, with both sets of vectors as rows.

    A direction that is lost in the Gram matrix's rounding comes out shorter than 1.
    """
    squares, vectors = eigh(-inner(a, a))
    values = jnp.sqrt(jnp.maximum(-squares, 0))
    lengths = jnp.maximum(values, 2 * jnp.finfo(a.dtype).eps ** 0.5 * values[0])
    return vectors.T, values, mm(vectors.T * divide(1, lengths)[:, None], a)


def sketch(data: Data, rank: Rank, draws: Array) -> Sketch:
    """A rough SVD by a few passes of block power iteration from `draws`."""

    def refine(_: Array, old: Spectrum) -> Spectrum:
        basis = _orthonormal(data.towards_x(old.y))[2]
        turn, values, y = _orthonormal(data.towards_y(basis))
        return Spectrum(mm(turn, basis), values, y)

    blank = jnp.zeros((len(draws), data.stored_shape[0]), data.dtype)
    first = Spectrum(blank, blank[:, 0], draws / draws.size**0.5)
    wide = batching.fori_loop(0, _PASSES, refine, first)
    values = jnp.where(rank.live(), wide.values[: rank.stored], 0)
    (m, n), real = data.sides, jnp.asarray(rank.real, data.dtype)
    tail, floor = data.energy() - jnp.sum(values**2), least_noise(data, values)
    kept, variance = significance.of_spectrum(values, jnp.maximum(tail, 0), (m, n), floor)
    shown = jnp.sum(kept & (values > 0))
    return Sketch(
        Spectrum(wide.x[: rank.stored], values, wide.y[: rank.stored]),
        Scales(jnp.sqrt(variance), values.sum() / real, 1.0, jnp.maximum(m, n)),
        _trust(wide.values, jnp.maximum(shown, 1), jnp.sqrt(variance * reach(data))),
        shown,
    )


def _trust(values: Array, kept: Array, edge: Array) -> Array:
    """1 if the spectrum beyond the `kept` values is that of noise, or lies beyond a gap.

    Otherwise the residual holds more of the same structure, and is no measure of what a small
    entry owes to chance.
    """
    last, following = values[kept - 1], values[kept]
    like_noise = (1.5 - divide(following, edge)) / 0.4  # full up to 1.1 times the edge
    apart = (0.7 - divide(following, last)) / 0.3  # full below 0.4 of the last value kept
    return jnp.clip(jnp.maximum(like_noise, apart), LEAST_TRUST, 1)


def best_of_several(coupling: FactorCoupling, own: Factors, rank: Rank, key: Array) -> Factors:
    """The best of `own` and some random starts, after plain descent from each.

    Unequal weights bring many local minima, and the SVD knows nothing of them.
    """

    def descended(member: Array) -> tuple[Array, Factors]:
        drawn = random_start(coupling.data, rank, jax.random.fold_in(to_key(key), member))
        first = trees.select(member == 0, own, jax.tree.map(jnp.abs, drawn))
        end = batching.fori_loop(
            0,
            _RACE,
            lambda _, f: alternate(coupling, f[0], f[1], (Norms(), Norms()), True)[:2],
            first,
        )
        return coupling.value(*end), balanced(*end)

    losses, ends = lax.map(descended, jnp.arange(_STARTS))
    return jax.tree.map(lambda factors: factors[jnp.argmin(losses)], ends)


def given_or(own: Factors, init: Factors | None, data: Data, rough: Sketch, rank: Rank) -> Factors:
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
    size, wanted = jnp.sum(inner(x, x) * inner(y, y)), jnp.sum(rough.spectrum.values**2)
    shrink = jnp.where(size > 4 * wanted, divide(wanted, size) ** 0.25, 1)
    return trees.select(jnp.any(y > 0), (x * shrink, y * shrink), own)


def rotated(data: Data, rough: Sketch) -> Factors:
    """The components above the noise, turned to make the cubes of their positive parts largest.

    The others start dead, and are revived if the residual calls for them.
    """
    values = rough.spectrum.values
    kept = jnp.arange(len(values)) < rough.shown
    x, y = rough.spectrum.factors(jnp.where(kept, divide(values, values[0]), 0))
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
