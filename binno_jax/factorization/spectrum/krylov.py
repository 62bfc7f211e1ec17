"""The leading singular triples of a matrix that is known by its products alone.

A locally optimal block Krylov method (Knyazev's LOBPCG, 2001): each pass takes the best right
vectors in the span of the current ones, their last step and their residuals. It works on the images
under M, never on MᵀM, so small singular values keep their accuracy beside large ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import diagonal, divide, eigh, inner, mm
from binno_jax._core.spectral import ROUNDING, left_svd, significant
from binno_jax.factorization.common.starts import Rank, scrambled, to_key
from binno_jax.matrices.base import Data

_MAX_PASSES = 30
_CONVERGED = 1e-9  # squared residuals, as a share of the energy that the triples leave unexplained


class Patience(NamedTuple):
    """When a slow search gives up: more passes would trade one direction for another as good."""

    rate: float  # slow is when a pass leaves more than this share of the squared residuals
    miss: float  # their sum must be under this share of the unexplained energy,
    gain: float  # the last pass's gain under this share of it,
    each: float  # and each under this share of its squared value, however large the matrix
    faintest: float  # values under this many eps·σ_max are taken for rounding


#: Gives up only on a flat spectrum, with each value placed to about 0.1%.
THOROUGH = Patience(rate=0.5, miss=2e-5, gain=2e-5, each=2e-3, faintest=ROUNDING)
#: For a start: it converges only across a clear gap. The passes' own rounding is a few eps·σ_max.
ROUGH = Patience(rate=0.05, miss=2e-4, gain=1e-2, each=1e-2, faintest=8.0)


class _Search(NamedTuple):
    passes: Array
    running: Array
    miss: Array  # the sum of the squared residuals
    fresh: Array  # the directions to try next, orthogonal to the basis
    values: Array
    basis: Array  # the right vectors, then their last step: orthonormal or zero rows
    images: Array  # basis·Mᵀ
    gram: Array  # of the images


def block_width(rank: Array | int) -> Array | int:
    """A few spare vectors speed up the last wanted ones; products take eight rows at a time."""
    return (rank + 4 + 7) // 8 * 8


def uniform_draws(shape: tuple[int, int], key: Array) -> Array:
    """Uniform noise that depends only on the key and the place, so padding does not change it.

    A hash is random enough to start from, and much quicker to compile than JAX's generator.
    """
    bits = jnp.zeros(shape, jnp.uint32)
    places = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    for word in (*jax.random.key_data(to_key(key)), *places):
        bits = scrambled(bits + word + jnp.uint32(0x9E3779B9))
    return bits.astype(jnp.float32) / 2.0**31 - 1


def _beyond(basis: Array, rows: Array) -> tuple[Array, Array]:
    """Orthonormal or zero rows for what `rows` add to the basis, and their squares beyond it."""
    eps = jnp.finfo(rows.dtype).eps

    def sweep(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The first sweep magnifies rounding; the second removes it, with any row made of it.
        rows, first = carry[0] - mm(inner(carry[0], basis), basis), count == 0
        gram = inner(rows, rows)
        squares = jnp.where(first, diagonal(gram), carry[1])
        scale = jnp.where(first, divide(1, jnp.sqrt(squares)), 1)
        sizes, turn = eigh(scale[:, None] * gram * scale[None])
        kept = sizes > jnp.where(first, 8 * eps * sizes[-1], 0.25)
        weights = jnp.where(kept, lax.rsqrt(sizes), 0)
        return mm(weights[:, None] * turn.T * scale[None], rows), squares

    return batching.fori_loop(0, 2, sweep, (rows, jnp.zeros(len(rows), rows.dtype)))


def _is_done(
    old: _Search, values: Array, relative: Array, energy: Array, patience: Patience
) -> tuple[Array, Array]:
    """Whether to stop, and the sum of the squared residuals, from those relative to the values."""
    eps, squares = jnp.finfo(values.dtype).eps, values**2
    gains = jnp.where(values > 0, (1 - 8 * eps) * squares - old.values**2, 0)
    floors = jnp.where(values > 0, eps**2 * squares[0], 0)
    miss, found, gain, floor = jnp.stack([relative * squares, squares, gains, floors]).sum(1)
    left = jnp.maximum(energy - found, 32 * eps * energy)
    goal = _CONVERGED * left + eps * jnp.minimum(2 * found, left) + floor
    slow = (old.passes > 1) & (miss > patience.rate * old.miss) & (relative.max() <= patience.each)
    slow &= (miss <= patience.miss * left) & (gain <= patience.gain * left)
    return ~(miss > goal) | slow, miss


def _best_turn(
    old: _Search, images: Array, used: Array | int, faintest: float
) -> tuple[Array, Array, Array]:
    """The leading values within the rows tried, the mix of them to keep, and its images' Gram."""
    size, width = len(images), len(old.values)
    new = inner(images[-width:], images)
    gram = jnp.concatenate([jnp.concatenate([old.gram, new[:, :-width].T], 1), new])
    wide = jnp.pad(images, ((0, 0), (0, max(size - images.shape[1], 0))))
    values, vectors = left_svd(wide, used, gram=gram)
    values = jnp.where(jnp.arange(width) < used, significant(values[::-1][:width], faintest), 0)
    # Rounding must not mix in rows of zeros: scaled up as a step, they would pass for directions.
    real = (values > 0)[:, None] & (diagonal(gram) != 0)[None]
    best = jnp.where(real, vectors.T[::-1][:width], 0)
    previous = jnp.where(old.values[:, None] > 0, jnp.eye(width, size, dtype=gram.dtype), 0)
    turn = jnp.concatenate([best, _beyond(best, previous)[0]])
    return values, turn, inner(mm(turn, gram), turn)


def leading_triples(
    data: Data, rank: Rank, key: Array, patience: Patience = THOROUGH
) -> tuple[Array, Array, Array]:
    """Left vectors, values and right vectors, largest first. Vectors are rows."""
    data, width, used = data.for_iteration(), int(block_width(rank.stored)), block_width(rank.real)
    (m, n), dtype, energy = data.stored_shape, data.dtype, data.energy()

    def refine(old: _Search) -> _Search:
        # The sketch is dropped after its pass, so that an empty column of M gives exact zeros.
        images = jnp.where(old.passes > 1, old.images, 0), data.towards_x(old.fresh)
        values, turn, gram = _best_turn(
            old, tried := jnp.concatenate(images), used, patience.faintest
        )
        turned, inverse = mm(turn, tried), divide(1, values)[:, None]
        pulled = data.towards_y(turned[:width]) * inverse * inverse
        values, turn, gram = (jnp.where(old.passes > 0, a, 0) for a in (values, turn, gram))
        basis = mm(turn, jnp.concatenate([old.basis, old.fresh]))
        fresh, relative = _beyond(basis, pulled - basis[:width])
        wanted = jnp.arange(width) < rank.real
        done, miss = _is_done(
            old, jnp.where(wanted, values, 0), jnp.where(wanted, relative, 0), energy, patience
        )
        running = ~(done & (old.passes > 0)) & (old.passes + 1 < _MAX_PASSES)
        return _Search(old.passes + 1, running, miss, fresh, values, basis, turned, gram)

    length = jnp.asarray(data.sides[1], dtype) ** 0.5
    sketch = uniform_draws((width, n), key).astype(dtype) * (data.live()[1] / length)[None]
    shapes = width, (2 * width, n), (2 * width, m), (2 * width, 2 * width)
    blanks = (jnp.zeros(shape, dtype) for shape in shapes)
    sketch = jnp.where(jnp.arange(width)[:, None] < used, sketch, 0)
    start = _Search(jnp.int32(0), jnp.asarray(True), energy, sketch, *blanks)
    found = batching.while_loop(lambda search: search.running, refine, start)
    values = found.values[: rank.stored]
    left = found.images[: rank.stored] * divide(1, values)[:, None]
    return left, values, found.basis[: rank.stored]
