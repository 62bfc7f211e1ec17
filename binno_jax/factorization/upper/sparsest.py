"""The default upper level: among the factors of one product, those of least L1 norm."""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import diagonal, divide, inner, mm
from binno_jax._core.types import Factors, Pair
from binno_jax.factorization.common.formulations import Norms
from binno_jax.factorization.upper import gauge

_SHEARS = 12
# Smoothings of the L1 norm, relative to a component's typical entry.
_COARSE, _MIDDLE, _FINE, _FINEST = 1.0, 0.2, 0.02, 1e-3


def least_l1(
    factors: Factors,
    used: Factors,
    movable: tuple[int, int],
    edge: Array,
    init: Factors | None,
    known: int,
) -> tuple[Array, Array, Factors]:
    """A, B = A⁻ᵀ and constants c, d such that A(x − c) and B(y − d) have the least L1 norms.

    It rotates balanced components, then shears them. `used` is 1 for the rows and columns that
    count, only a `movable` factor gets constants, and `edge` is the singular value of pure noise.
    The first `known` rows of y change only in scale.
    Each factor's L1 norm counts by 1/√(its length), or the longer one would decide alone, dense
    or not. Each component is smoothed on its own scale, so a dominant one hides no other.
    """
    lengths = jnp.maximum(used[0].sum(), 1), jnp.maximum(used[1].sum(), 1)
    grams, dtype = [inner(f, f) for f in factors], edge.dtype
    eye = jnp.eye(len(factors[0]), dtype=dtype)
    rotations = _rotations(jnp.sign(diagonal(grams[0])).sum(), lengths)
    free = jnp.arange(len(eye)) >= known
    weights = [lax.rsqrt(length) for length in lengths]

    def survey(i: int, matrix: Array, dual: Array, shift: Array, width: Array) -> tuple:
        factor = mm(matrix, factors[i])
        width = width[:, None] * weights[i]
        if movable[i]:
            factor -= mm(matrix, shift)[:, None] * used[i][None]
            pulls = divide(used[i][None], jnp.maximum(jnp.abs(factor), width))
            medians = divide(jnp.sum(pulls * factor, axis=1), pulls.sum(1))
            shift += mm(jnp.where(free | (i == 0), medians, 0), dual)
        return gauge.derivatives(factor, Norms(l1=weights[i]), width), shift

    def round_(k: Array, carry: tuple) -> tuple:
        (a, b, velocity), shifts = carry
        gram_x, gram_y = mm(a, inner(grams[0], a)), mm(b, inner(grams[1], b))
        squares = diagonal(gram_x)  # and those of y, which is kept in balance
        width = _smoothing(k, rotations, divide(edge, squares)) * jnp.sqrt(squares)
        for_x, shift_x = survey(0, a, b, shifts[0], width)
        for_y, shift_y = survey(1, b, a, shifts[1], width)
        shear, scale = gauge.balanced_shearing(for_x, for_y, (gram_x, gram_y), 1.0)
        turning = gauge.ROTATION_MOMENTUM * velocity + gauge.turning(for_x, for_y)
        shearing = jnp.where(k > rotations, gauge.SHEAR_MOMENTUM * velocity, 0) + shear
        velocity = jnp.where(k < rotations, turning * free[:, None], shearing) * free[None]
        velocity = jnp.where(k < rotations + _SHEARS, velocity, 0)
        return gauge.advance(a, b, velocity, jnp.where(k < rotations, 1, scale)), (shift_x, shift_y)

    first = eye
    if init is not None:
        turn = gauge.alignment(
            (factors[0][known:], factors[1][known:]), (init[0][known:], init[1][known:])
        )
        first = eye.at[known:, known:].set(turn)
    start = (first, first, 0 * eye), (0 * eye[0], 0 * eye[0])
    rounds = rotations + _SHEARS + gauge.SETTLING_ROUNDS
    (a, b, _), shifts = batching.fori_loop(jnp.int32(0), rounds, round_, start)
    return a, b, shifts


def _rotations(rank: Array, lengths: Pair) -> Array:
    """Few rows or columns for each component bring poor local minima, and so a slower search."""
    crowding = jnp.minimum(20 * rank / jnp.minimum(*lengths), 2)
    return jnp.minimum(14 + rank * crowding, 200).astype(jnp.int32)


def _smoothing(k: Array, rotations: Array, noise: Array) -> Array:
    """It falls through each search. A rotation smoothed below the `noise` would fit that noise."""
    k, rotations = k.astype(noise.dtype), rotations.astype(noise.dtype)
    turning = k < rotations
    done = jnp.where(turning, k, k - rotations) / (jnp.where(turning, rotations, _SHEARS) - 1)
    first = jnp.where(turning, _COARSE, _MIDDLE)
    last = jnp.where(turning, _FINE, jnp.clip(noise, _FINEST, _FINE))
    least = jnp.where(turning, jnp.minimum(noise, _COARSE), 0)
    return jnp.maximum(first * (last / first) ** jnp.minimum(done, 1), least)
