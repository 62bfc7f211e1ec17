"""Proximal-gradient steps and their sizes."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.block import Block
from binno_jax._core.types import PyTree, Scalar
from binno_jax.couplings.base import BaseCoupling, Slope
from binno_jax.prox import Penalty, structure

_DOUBLINGS = 120


def descend(penalty: Penalty, block: Block, slope: Slope, step: Array) -> Block:
    """prox(block − step·gradient, step)."""
    return structure.prox_block(penalty, trees.add_scaled(block.value, -step, slope.gradient), step)


def step_size(lipschitz: Array, cap: Scalar = jnp.inf) -> Array:
    """min(1/L, cap). A block on which H is flat and that has no cap takes a unit step."""
    curved = lipschitz > jnp.finfo(lipschitz.dtype).tiny
    step = jnp.minimum(jnp.where(curved, 1 / jnp.where(curved, lipschitz, 1), jnp.inf), cap)
    return jnp.where(jnp.isinf(step), 1, step).astype(lipschitz.dtype)


def are_positive(given: PyTree) -> Array:
    """Whether all the steps that a user gave are."""
    return jnp.asarray([step > 0 for step in jax.tree.leaves(given)], bool).all()


def along(coupling: BaseCoupling, index: int, other: Block) -> Callable[[PyTree], Array]:
    """H as a function of block `index` (0 is x), with the other block fixed."""
    fixed = lax.stop_gradient((coupling, other.value))
    if index == 0:
        return lambda x: fixed[0].value(x, fixed[1])
    return lambda y: fixed[0].value(fixed[1], y)


def lipschitz(
    function: Callable[[PyTree], Array],
    penalties: Sequence[Penalty],
    block: Block,
    slope: Slope,
    guess: Array,
) -> Array:
    """The slope's constant, or one for which the descent lemma holds at each penalty's step."""
    if slope.lipschitz is not None:
        return slope.lipschitz
    penalties, block, slope, guess = lax.stop_gradient((penalties, block, slope, guess))
    before = function(block.value)
    noise = 8 * jnp.finfo(guess.dtype).eps * jnp.abs(before)

    def excess(constant: Array) -> Array:
        worst = jnp.asarray(-jnp.inf, guess.dtype)
        for penalty in penalties:
            new = descend(penalty, block, slope, 1 / constant).value
            step = trees.subtract(new, block.value)
            model = trees.dot(slope.gradient, step) + constant / 2 * trees.dot(step, step)
            worst = jnp.maximum(worst, function(new) - before - model)
        return worst

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        constant, count, _ = carry
        # A smaller constant than last time must be clearly right; the old one gets the benefit
        # of the doubt. Otherwise the estimate would drift once changes reach rounding level.
        holds = excess(constant) < jnp.where(
            count == 0, -noise, noise + jnp.finfo(guess.dtype).tiny
        )
        return jnp.where(holds, constant, 2 * constant), count + 1, holds

    start = guess / 2, jnp.asarray(0), ~jnp.isfinite(before)
    return batching.while_loop(lambda c: ~c[2] & (c[1] < _DOUBLINGS), attempt, start)[0]
