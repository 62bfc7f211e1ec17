"""The nonnegative factors that make a function least, among those that fit almost as well.

It descends on H + λ·f, and after each stage moves λ towards the weight that just spends the budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.coordinate import balanced, sweep

Objective = Callable[[Array, Array], Array]

_STAGES, _ITERATIONS = 12, 100
BUDGET, _AIM = 1.019**2 - 1, 0.7  # H may grow by this share: under 2% of the error; a share of it
_MOST_CHANGE = 8.0  # of λ in a stage


class _Descent(NamedTuple):
    point: Factors
    before: Factors
    value: Array  # of H + λ·f
    run: Array  # the steps since momentum was last dropped
    damping: Array


def _descended(
    loss: FactorCoupling, objective: Objective, weight: Array, start: Factors, fixed: Array
) -> Factors:
    """Coordinate descent on H with f linearised, with momentum. Steps that fail are damped."""

    def total(factors: Factors) -> Array:
        return loss.value(*factors) + weight * objective(*factors)

    def slope_of(i: int, *factors: Array) -> Array:
        # Padding and empty rows or columns stay zero, whatever f would gain there.
        return jnp.where(jnp.any(start[i] > 0, axis=0), jax.grad(objective, i)(*factors), 0)

    def block(factor: Array, normal: Factors, slope: Array, damping: Array, held: Array) -> Array:
        gram, target = normal
        eye = jnp.eye(len(gram), dtype=gram.dtype).reshape(gram.shape[:2] + (1,) * (gram.ndim - 2))
        extra = damping * gram * eye
        pull = extra.sum(1).reshape(len(gram), -1) * factor - weight * slope
        gram, curvature = gram + extra, (gram * eye + extra).sum(1).reshape(len(gram), -1)

        def allowed(best: Array, j: Array) -> Array:
            return jnp.where(held[j], curvature[j] * factor[j], jnp.maximum(best, 0))

        return sweep(factor, (gram, target + pull), allowed, 3)

    def advance(_: Array, old: _Descent) -> _Descent:
        momentum = old.run / (old.run + 3)
        x, y = (
            jnp.maximum(now + momentum * (now - then), now / 2)
            for now, then in zip(old.point, old.before, strict=True)
        )
        x = block(x, loss.normal_x(x, y), slope_of(0, x, y), old.damping, fixed & False)
        free = block(y, loss.normal_y(x, y), slope_of(1, x, y), old.damping, fixed)
        value = total((x, free))
        better = value <= old.value + 8 * jnp.finfo(x.dtype).eps * jnp.abs(old.value)
        taken = _Descent((x, free), old.point, value, old.run + 1, old.damping * 0.8)
        damping = jnp.where(old.run > 0, old.damping, jnp.minimum(4 * old.damping + 0.01, 1e6))
        return trees.select(better, taken, old._replace(run=0 * old.run, damping=damping))

    zero = jnp.zeros_like(weight)
    first = _Descent(start, start, total(start), zero, zero)
    return batching.fori_loop(0, _ITERATIONS, advance, first).point


def within_budget(
    loss: FactorCoupling, objective: Objective, plain: Factors, start: Factors, fixed: Array
) -> Factors:
    """The best end of a stage whose H is within the budget; `plain` if none is better."""
    loss = loss.for_iteration()
    base, eps = loss.value(*plain), jnp.finfo(plain[0].dtype).eps
    # An exact fit has no error to take a share of.
    room = jnp.maximum(BUDGET * base, eps * loss.data.energy() * loss.quadratic)
    # At first, f's change when every entry moves by its own size is worth the whole budget.
    slopes = jax.grad(objective, (0, 1))(*start)
    sensitivity = trees.dot(*jax.tree.map(jnp.abs, (slopes, start)))

    def stage(_: Array, carry: tuple[Factors, Array, Factors, Array]) -> tuple:
        point, weight, best, least = carry
        point = _descended(loss, objective, weight, point, fixed)
        point = trees.select(fixed, point, balanced(*point))
        budget_used, value = divide(loss.value(*point) - base, room), objective(*point)
        whole = jnp.all(jnp.any(point[1] > 0, 1) == jnp.any(plain[1] > 0, 1))
        better = (budget_used <= 1) & (value < least) & whole
        # The cost in H grows about as λ².
        change = jnp.clip(
            jnp.sqrt(_AIM / jnp.maximum(budget_used, 1e-6)), 1 / _MOST_CHANGE, _MOST_CHANGE
        )
        best, least = trees.select(better, (point, value), (best, least))
        return (
            trees.select(whole, point, best),
            weight * jnp.where(whole, change, 0.25),
            best,
            least,
        )

    first = start, divide(room, sensitivity), plain, objective(*plain)
    return batching.fori_loop(0, _STAGES, stage, first)[2]
