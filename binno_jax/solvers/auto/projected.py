"""A projected Newton step on a face (Bertsekas 1982), and whether it is more than rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax.solvers.auto.face import Face, Level
from binno_jax.solvers.auto.linear import Solution
from binno_jax.solvers.base import Point
from binno_jax.solvers.sums import totals

# Armijo's share of the decrease that the slope promises.
_SUFFICIENT = 1e-4
_TRIALS = 30
#: The rounding of a sum of many terms.
SUM_ULPS = 16


class Move(NamedTuple):
    """A step. Lengths are relative to the point's."""

    z: Array
    length: Array  # as a multiple of Newton's
    reach: Array  # Newton's
    damped: Array  # the damping's share of the decrease
    expected: Array  # the gradient that the model says is left
    quiet: Array  # whether rounding explains the slope
    flat: Array  # and there is no curvature either, as where the solution is not unique
    failed: Array  # whether the model did not hold
    blocked: Array  # whether an entry has come to an edge


def move(
    level: Level,
    face: Face,
    point: Point,
    found: Solution,
    damping: Array,
    may_stay: Array,
    live: Array,
) -> Move:
    """Along the solution of Newton's system. If it `may_stay`, a flat step is not taken."""
    z, eps = level.like, jnp.finfo(level.like.dtype).eps
    direction, resisted = jnp.where(face.free, found.x, face.to_edge), damping * face.even * found.x
    left = face.squares((found.residual + resisted) / face.curvatures)
    decrease, held_back, weighted, plain, expected, terms = totals(
        *(-face.slopes * direction, resisted * direction, face.squares(direction)),
        *((direction / face.size) ** 2, left, face.terms * jnp.abs(direction)),
    )
    damped, reach = divide(held_back, decrease), jnp.sqrt(jnp.maximum(weighted, plain))
    # If H is half a sum of squares, the residuals' rounding acts through the curvature along the
    # step, and the rounding of their sum along any direction, however flat.
    noise = jnp.sqrt(jnp.abs(decrease - held_back))
    noise += jnp.sqrt(jnp.abs(point.coupling) / 2) * jnp.sqrt(weighted)
    quiet = decrease <= eps * (face.weighted_size * noise + terms / len(z) ** 0.5)
    flat = quiet & may_stay & (decrease <= SUM_ULPS * eps * weighted * face.weighted_size**2)
    length, end_slope = _search(level, face, z, direction, point.objectives[1], live & ~flat)
    length = jnp.where(flat, 0, length)
    new = face.clipped(z + length * direction) if level.has_edges else z + length * direction
    new = jnp.where(length > 0, new, z)
    failed = (length < 1) | (jnp.abs(end_slope + held_back) > decrease / 2)
    blocked = jnp.any((new != z) & ((new == face.low) | (new == face.high))) & level.has_edges
    return Move(new, length, reach, damped, jnp.sqrt(expected), quiet, flat, failed, blocked)


def _search(
    level: Level, face: Face, z: Array, direction: Array, before: Array, live: Array
) -> tuple[Array, Array]:
    """A multiple of the direction that descends, or zero; and the slope at the end of the move.

    Where values are level to within their rounding, the slopes at both ends decide.
    """
    rounding = SUM_ULPS * jnp.finfo(z.dtype).eps * (jnp.abs(before) + face.weighted_size**2)

    # The first edge is tried before anything shorter, or its entry would never quite get there.
    room = jnp.where(direction > 0, face.high - z, face.low - z) / direction
    edge = (
        jnp.min(jnp.where(room > 0, room, 1)) * (1 + 4 * jnp.finfo(z.dtype).eps)
        if level.has_edges
        else 1
    )

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, tries = carry
        new = face.clipped(z + length * direction) if level.has_edges else z + length * direction
        move, penalties = new - z, level.l1 * jnp.abs(new) + level.l2 * new * new / 2
        slopes = level.gradient(new) + level.l2 * new + face.pull
        start, end, penalties = totals(face.slopes * move, slopes * move, penalties)
        rise = level.problem.coupling.value(*level.blocks(new)).astype(z.dtype) + penalties - before
        change = jnp.where(jnp.abs(rise) <= rounding, (start + end) / 2, rise)
        passed = (change <= _SUFFICIENT * jnp.minimum(start, 0)) & jnp.isfinite(rise + end)
        parabola = jnp.clip(jnp.nan_to_num(start / (2 * (start - change))), 0.1, 0.5)
        shorter = jnp.maximum(parabola * length, jnp.where(length > edge, edge, 0))
        shorter = jnp.where(tries + 1 < _TRIALS, shorter, 0)
        return jnp.where(passed, length, shorter), end, jnp.where(passed, _TRIALS, tries + 1)

    first = jnp.ones_like(before), before, jnp.where(live, 0, _TRIALS).astype(jnp.int32)
    return batching.while_loop(lambda carry: carry[2] < _TRIALS, attempt, first)[:2]
