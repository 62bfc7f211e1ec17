"""The rotation that makes a function least, by gradient projection (Jennrich 2001)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide, inner, mm, svd
from binno_jax._core.types import Factors
from binno_jax.factorization.common.starts import to_key

_STARTS = 8  # the search is local
_MOST_STEPS = 1000


class _Search(NamedTuple):
    turn: Array
    value: Array
    slope: Array  # antisymmetric
    step: Array
    trials: Array


def _nearest_orthogonal(matrix: Array, free: Array) -> Array:
    """Among the `free` components; the others stay."""
    pairs, eye = free[:, None] & free[None], jnp.eye(len(free), dtype=matrix.dtype)
    left, _, right = svd(jnp.where(pairs, matrix, eye))
    return jnp.where(pairs, mm(left, right), eye)


def best_rotation(
    objective: Callable[[Array, Array], Array], factors: Factors, free: Array, key: Array
) -> Factors:
    """(Qx, Qy) for the best orthogonal Q on the `free` components that several starts reach."""
    (x, y), eps = factors, jnp.finfo(factors[0].dtype).eps
    eye = jnp.eye(len(x), dtype=x.dtype)

    def measured(turn: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda q: objective(mm(q, x), mm(q, y)))(turn)
        skew = inner(gradient, turn)
        return value, jnp.where(free[:, None] & free[None], skew - skew.T, 0) / 2

    def advance(old: _Search) -> _Search:
        length = trees.norm(old.slope)
        step = jnp.minimum(old.step, divide(1, length))
        turn = _nearest_orthogonal(old.turn - step * mm(old.slope, old.turn), free)
        value, slope = measured(turn)
        # Near the end rounding hides the gain in value, but not that in the slope.
        level = (value <= old.value + 8 * eps * jnp.abs(value)) & (trees.norm(slope) < length)
        # Barzilai and Borwein's length, from the curvature along the step.
        direction = divide(old.slope, length)
        bend = divide(jnp.sum(direction * (old.slope - slope)), length)
        longer = jnp.where(bend > 0, divide(step, bend), 4 * step)
        new = _Search(turn, value, slope, longer, old.trials + 1)
        return trees.select(
            (value < old.value) | level, new, old._replace(step=step / 4, trials=new.trials)
        )

    def going(search: _Search) -> Array:
        return (search.trials < _MOST_STEPS) & (search.step * trees.norm(search.slope) > 4 * eps)

    def search(turn: Array) -> _Search:
        value, slope = measured(turn)
        start = _Search(turn, value, slope, divide(0.3, trees.norm(slope)), jnp.int32(0))
        return batching.while_loop(going, advance, start)

    draws = jax.random.normal(to_key(key), (_STARTS // 2, *eye.shape), jnp.float32).astype(x.dtype)
    turns = jax.vmap(lambda draw: _nearest_orthogonal(draw, free))(draws.at[0].set(eye))
    # No rotation reaches a reflection, and a function such as a target's distance tells them apart.
    mirror = jnp.where(free & (jnp.arange(len(x)) == jnp.argmax(free)), -1, 1)[None, :, None]
    ends = jax.lax.map(search, jnp.concatenate([turns, turns * mirror]))
    values = jnp.where(jnp.isfinite(ends.value), ends.value, jnp.inf)
    # Among equals the first start is taken, so that rounding does not decide order and signs.
    turn = ends.turn[jnp.argmax(values <= values.min() + 64 * eps * jnp.abs(values.min()))]
    return mm(turn, x), mm(turn, y)
