"""One solve by the method of multipliers: when they change, and when it has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax.solvers.auto.descent import FULL_STEP
from binno_jax.solvers.splitting.course import Goal, sharpest
from binno_jax.solvers.splitting.lagrangian import Move

# Multipliers change once a step promises less than this share of what their change would gain,
# or after so many steps.
_INEXACT, _MOST_STEPS = 0.3, 30
# Where the gap to the proxes falls by less than this factor, the kinks grow so much sharper.
_SHARPEN = 4.0
# The damping, as a share of the soft curvature, falls below the standard only where it accounts for
# enough of a step to hinder it. A step that it decides says nothing of the distance left.
_FIRST_DAMPING, _DAMPING, _HINDERS, _DECIDES = 0.1, 1e-3, 0.01, 0.3
# Kinks cut steps at random, so the damping follows them gently.
_EASE, _TIGHTEN = 5.0, 3.0
# Changes of the multipliers that gain nothing, after which a solve is given up.
_MOST_FAILURES = 5
# It takes 13 to reach the sharpest kinks, where each should gain a digit.
_MOST_UPDATES = 50


class Work(NamedTuple):
    """How the solve is going."""

    z: Array
    multipliers: Array
    sharpness: Array  # the point's size over the width of a kink
    damping: Array
    braked: Array  # whether the next step is held back from nearby kinks
    steps: Array  # since the multipliers changed
    updates: Array
    failures: Array
    last: Array  # the point at that change
    gap: Array
    error: Array  # the least so far


class Found(NamedTuple):
    """What holds after a step. Lengths are relative."""

    forces: Array  # the next multipliers
    gap: Array  # between the image and its proxes
    gain: Array  # of the dual function, from the next multipliers
    moved: Array  # since the last ones
    growth: Array  # of the point in that time


def fresh(z: Array, multipliers: Array, sharpness: Array) -> Work:
    """At the start of a solve."""
    none, one = jnp.int32(0), jnp.ones_like(sharpness)
    damping, counts = (_FIRST_DAMPING * one, jnp.asarray(True)), (none, none, none)
    return Work(z, multipliers, sharpness, *damping, *counts, z, jnp.inf * one, jnp.inf * one)


def after(work: Work, move: Move, found: Found, goal: Goal) -> tuple[Work, Array, Array]:
    """The work after a step, the estimated error, and whether the solve has ended."""
    eps = float(jnp.finfo(move.z.dtype).eps)
    undamped = (move.damped <= _DECIDES) | (work.damping <= goal.least_damping)
    still = (move.quiet & ~work.braked) | ((move.reach <= goal.accuracy) & undamped)
    update = still | (move.decrease <= _INEXACT * found.gain) | (work.steps >= _MOST_STEPS)
    error = jnp.stack([move.reach, found.gap, found.moved]).max()
    settling = move.quiet | (move.stride * (1 + work.damping) <= goal.accuracy)
    damping = jnp.maximum(_damping(work.damping, move), goal.least_damping)
    stepped = work._replace(z=move.z, damping=damping, braked=~settling, steps=work.steps + 1)

    slow = (found.gap > jnp.maximum(work.gap / _SHARPEN, 4 * eps)) & (work.steps < _MOST_STEPS)
    # Kinks that widened with the point would push it further out.
    sharpness = work.sharpness * jnp.where(slow, _SHARPEN, 1) * jnp.maximum(found.growth, 1)
    sharpness = jnp.minimum(sharpness, sharpest(move.z.dtype))
    futile = settling & (error >= work.error / 2) & (found.gap <= goal.accuracy)
    futile |= (move.length == 0) & ~move.quiet
    futile |= (work.steps >= _MOST_STEPS) & (found.moved <= goal.accuracy)
    counts = jnp.int32(0), work.updates + 1, work.failures + futile.astype(jnp.int32)
    last = move.z, found.gap, jnp.minimum(error, work.error)
    changed = Work(move.z, found.forces, sharpness, damping, ~settling, *counts, *last)
    new = trees.select(update, changed, stepped)
    return (
        new,
        error,
        (still & ~work.braked & (error <= goal.accuracy))
        | (new.failures >= _MOST_FAILURES)
        | (new.updates >= _MOST_UPDATES),
    )


def _damping(old: Array, move: Move) -> Array:
    """Levenberg and Marquardt's rule."""
    eps, floor = jnp.finfo(old.dtype).eps, jnp.minimum(old, _DAMPING)
    lower = jnp.maximum(old / _EASE, jnp.where(move.damped > _HINDERS, eps, floor))
    higher = jnp.minimum(_TIGHTEN * old, 1 / eps)
    new = jnp.where(
        move.length > FULL_STEP, lower, jnp.where(move.length < 1 - FULL_STEP, higher, old)
    )
    return jnp.where(move.quiet, floor, new)
