"""Searches over (x, y) → (Ax, A⁻ᵀy), which changes the penalties but not the product.

First-order steps crawl along these directions, yet they are where the upper level has its choice.
Each round smooths the L1 norms, scales the gradient with respect to A by the diagonal of a
quadratic majoriser, and adds momentum. The smoothing shrinks as the rounds go, which avoids most
poor local minima. No round touches M.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import diagonal, divide, inner, mm
from binno_jax._core.spectral import polar
from binno_jax._core.types import Factors, Pair, Scalar
from binno_jax.factorization.common.coordinate import equalising, inverse_root
from binno_jax.factorization.common.formulations import Level, Norms

SETTLING_ROUNDS = 3  # without a step, in which A and its inverse become exact
ROTATION_MOMENTUM, SHEAR_MOMENTUM = 0.7, 0.5


class _Schedule(NamedTuple):
    rounds: Array | int
    smoothing: Pair  # first and last, relative to a factor's typical entry
    momentum: float


def derivatives(factor: Array, norms: Norms, width: Array) -> tuple[Array, Array]:
    """The penalty's slope and curvature in E[i, j], for factor → factor + E·factor."""
    slope = curvature = jnp.zeros((len(factor),) * 2, factor.dtype)
    if norms.l1 is not None:
        weights = divide(norms.l1, jnp.maximum(jnp.abs(factor), width))
        slope += inner(weights * factor, factor)
        curvature += inner(weights, factor * factor)
    if norms.nuclear is not None:
        ridge, gram = norms.nuclear * inverse_root(factor), inner(factor, factor)
        slope += mm(ridge, gram)
        curvature += jnp.outer(diagonal(ridge), diagonal(gram))
    return slope, curvature


def advance(a: Array, b: Array, velocity: Array, scale: Array | None) -> tuple[Array, Array, Array]:
    """A and B = A⁻ᵀ after the step E = `velocity` and a rescaling of the rows; also that step."""
    eye = jnp.eye(len(a), dtype=a.dtype)
    # Kept short, exp(±E) is near its series; a Newton step then restores AᵀB = I.
    velocity /= jnp.maximum(jnp.sum(inner(velocity, velocity) ** 2) ** 0.25 / 0.7, 1)
    even = eye + mm(velocity, velocity) / 2
    a, b = mm(even + velocity, a), mm((even - velocity).T, b)
    if scale is not None:
        a, b = a * scale, b / scale
    repair = 1.5 * eye - mm(a.T, b) / 2
    return inner(a, repair), mm(b, repair), velocity


def turning(for_x: Factors, for_y: Factors) -> Array:
    """The antisymmetric step, from both factors' `derivatives`."""
    slope, curvature = for_x[0] + for_y[0], for_x[1] + for_y[1]
    return 1.5 * divide(slope.T - slope, curvature + curvature.T)


def _shearing(slope: Array, for_x: Factors, for_y: Factors) -> Array:
    on_diagonal = jnp.eye(len(slope), dtype=bool)
    return jnp.where(on_diagonal, 0, -divide(slope, for_x[1] + for_y[1].T))


def balanced_shearing(for_x: Factors, for_y: Factors, grams: Factors, ratio: Scalar) -> Factors:
    """The general step, and the rescaling that keeps ‖x_j‖/‖y_j‖ = ratio."""
    # A step also changes the norms, and so the rescaling that restores the ratio.
    squares = [diagonal(gram) for gram in grams]
    pull = (diagonal(for_x[0]) - diagonal(for_y[0])) / 2
    slope = for_x[0] - for_y[0].T - divide(pull, squares[0])[:, None] * grams[0]
    slope -= divide(pull, squares[1])[None, :] * grams[1]
    scale = equalising(jnp.sqrt(squares[0]), ratio * jnp.sqrt(squares[1]))
    return _shearing(slope, for_x, for_y), scale


def _search(
    factors: Factors,
    level: Level,
    sizes: Pair,
    schedule: _Schedule,
    direction: Callable[..., tuple[Array, Array | None]],
) -> Factors:
    """Run the rounds; `direction` turns derivatives into a step E and a rescaling of the rows."""
    dtype, (first, last) = factors[0].dtype, schedule.smoothing
    eye = jnp.eye(len(factors[0]), dtype=dtype)
    typical = [jnp.sqrt(trees.dot(f, f) / size) for f, size in zip(factors, sizes, strict=True)]

    def round_(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, velocity = carry
        x, y = mm(a, factors[0]), mm(b, factors[1])
        width = first * (last / first) ** (k / (schedule.rounds - 1)).astype(dtype)
        for_x = derivatives(x, level[0], width * typical[0])
        for_y = derivatives(y, level[1], width * typical[1])
        step, scale = direction(x, y, for_x, for_y)
        velocity = jnp.where(k < schedule.rounds, schedule.momentum * velocity + step, 0)
        return advance(a, b, velocity, scale)

    a, b, _ = batching.fori_loop(0, schedule.rounds + SETTLING_ROUNDS, round_, (eye, eye, 0 * eye))
    return mm(a, factors[0]), mm(b, factors[1])


def rotate(factors: Factors, level: Level, sizes: Pair, rank: Array | int) -> Factors:
    """Lower the penalties over orthogonal A, which keeps both nuclear norms."""

    def direction(x: Array, y: Array, for_x: Factors, for_y: Factors) -> tuple[Array, None]:
        return turning(for_x, for_y), None

    schedule = _Schedule(jnp.minimum(16 + 3 * rank, 200), (1.0, 0.02), ROTATION_MOMENTUM)
    return _search(factors, level, sizes, schedule, direction)


def shear(
    factors: Factors, level: Level, sizes: Pair, finest: Scalar, ratio: Array | None = None
) -> Factors:
    """Lower the penalties over all invertible A, smoothing down to `finest`.

    With a `ratio`, every component keeps ‖x_j‖/‖y_j‖ = ratio.
    """

    def direction(x: Array, y: Array, for_x: Factors, for_y: Factors) -> tuple[Array, Array]:
        if ratio is not None:
            return balanced_shearing(for_x, for_y, (inner(x, x), inner(y, y)), ratio)
        scale = equalising(diagonal(for_x[0]), diagonal(for_y[0]))
        return _shearing(for_x[0] - for_y[0].T, for_x, for_y), scale

    schedule = _Schedule(20 if ratio is not None else 100, (0.2, finest), SHEAR_MOMENTUM)
    return _search(factors, level, sizes, schedule, direction)


def alignment(factors: Factors, target: Factors) -> Array:
    """The rotation that takes `factors` nearest to `target`; none if that does not fix one."""
    live = jnp.any(factors[0] != 0, axis=1)
    overlap = inner(target[0], factors[0]) + inner(target[1], factors[1])
    turn = jnp.where(live[:, None] & live[None], polar(jnp.where(live[:, None], overlap, 0)), 0)
    fixed = jnp.sum(turn**2) > live.sum(dtype=turn.dtype) - 0.5
    return jnp.where(fixed, turn, jnp.eye(len(turn), dtype=turn.dtype))


def align(factors: Factors, target: Factors) -> Factors:
    """`factors`, turned by their `alignment`."""
    turn = alignment(factors, target)
    return mm(turn, factors[0]), mm(turn, factors[1])


def nonnegative_part(factors: Factors) -> Factors:
    """Each component with the sign that keeps more of it, clipped at zero."""
    x, y = factors

    def kept(sign: int) -> Array:
        return (jnp.maximum(sign * x, 0) ** 2).sum(1) * (jnp.maximum(sign * y, 0) ** 2).sum(1)

    sign = jnp.where(kept(1) >= kept(-1), 1, -1)[:, None]
    return jnp.maximum(sign * x, 0), jnp.maximum(sign * y, 0)
