"""An upper level within the sets: the least f among the fits that cost little more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Scalar
from binno_jax.factorization.constrained.descent import Objective, Point, descended
from binno_jax.factorization.constrained.setting import Setting

_STAGES = 16
_AIM, _MOST_CHANGE = 0.8, 8.0  # a share of the room; of the weight in a stage
_NARROWING, _LOST = 8.0, 100.0  # of the room in a stage; the excess from which a stage is undone


class Budget(NamedTuple):
    """What an upper level may cost."""

    room: Array  # above the best fit
    wide: Array  # the room in the first stages: in a narrow valley the descent would crawl
    weight: Scalar = jnp.inf  # the most that f may weigh beside H
    tol: Scalar = 0.0  # at that weight, the progress at which the search ends
    iterations: Array | int = 100  # of a stage


class _Search(NamedTuple):
    stage: Array
    point: Point
    weight: Array
    chosen: Point
    least: Array
    ended: Array


def within(setting: Setting, best: Point, objective: Objective, budget: Budget) -> Point:
    """It descends on H + weight·f, and moves the weight to the one that just spends the room."""

    def room_at(stage: Array) -> Array:
        past = jnp.maximum(stage - _STAGES // 4, 0).astype(best.loss.dtype)
        return jnp.maximum(budget.wide / _NARROWING**past, budget.room)

    def advance(old: _Search) -> _Search:
        point, settled = descended(
            setting,
            old.point,
            budget.iterations,
            budget.tol,
            lambda x, y: old.weight * objective(x, y),
        )
        spent, value = point.cost - best.cost, objective(*point.factors)
        better = (spent <= budget.room) & (value < old.least)
        # If the valley grew too narrow to follow, the last point is nearer its end than the start.
        last = (old.stage == _STAGES - 1) & (spent <= budget.wide / _LOST)
        better |= last & (value < old.least)
        # The cost grows about as the weight's square.
        change = jnp.sqrt(_AIM * room_at(old.stage + 1) / jnp.maximum(spent, 1e-6 * budget.room))
        lost = ~(spent <= _LOST * budget.wide)
        change = jnp.clip(jnp.where(lost, 0, change), 1 / _MOST_CHANGE, _MOST_CHANGE)
        return _Search(
            old.stage + 1,
            trees.select(lost, old.point, point),
            jnp.minimum(old.weight * change, budget.weight),
            trees.select(better, point, old.chosen),
            jnp.where(better, value, old.least),
            settled & (spent <= budget.room) & (old.weight >= budget.weight),
        )

    # At first, f's change when every entry moves by its own size is worth the whole room.
    slopes = jax.grad(objective, (0, 1))(*best.factors)
    weight = divide(budget.wide, trees.dot(*jax.tree.map(jnp.abs, (slopes, best.factors))))
    weight, value = jnp.minimum(weight, budget.weight), objective(*best.factors)
    first = _Search(jnp.int32(0), best, weight, best, value, jnp.asarray(False))
    return batching.while_loop(lambda s: ~s.ended & (s.stage < _STAGES), advance, first).chosen
