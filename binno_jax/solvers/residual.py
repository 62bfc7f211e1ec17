"""How far a point is from solving the lower level."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import PyTree
from binno_jax.couplings.functions import Coupling
from binno_jax.problem import Problem
from binno_jax.prox import Penalty
from binno_jax.prox.entrywise import elastic_box
from binno_jax.prox.norms import soft_threshold
from binno_jax.solvers import curvature
from binno_jax.solvers.curvature import Blocks

# Where H is flat, a step this long goes all the way to a minimiser of the penalty.
_ENDLESS = 1e15


def origin_solves(problem: Problem, like: Blocks) -> Array:
    """Whether the lower level is stationary at zero. Then only its past makes a point small."""
    slopes = curvature.gradient(problem.coupling, jax.tree.map(jnp.zeros_like, like))
    ahead = jax.tree.map(jnp.negative, slopes)
    moved = [problem.lower[i].prox(ahead[i], 1.0) for i in (0, 1)]
    return trees.norm(moved) == 0


def _step(constant: Array) -> Array:
    return jnp.where(constant > 0, divide(1, constant), _ENDLESS)


def _move(penalty: Penalty, block: PyTree, slope: PyTree, constants: PyTree) -> Array:
    """A proximal-gradient step in one block, with each coordinate's own curvature."""
    (z, unravel), slope, constants = ravel_pytree(block), *map(_flat, (slope, constants))
    if form := elastic_box(penalty, block):
        (l1, l2, low, high), steps = map(_flat, form), _step(constants)
        ahead = soft_threshold(z - steps * slope, steps * l1) / (1 + steps * l2)
        return jnp.clip(ahead, low, high) - z
    # Any other prox takes one step for all. Each coordinate's share is then stretched to its own.
    largest = constants.max()
    move = _flat(penalty.prox(unravel(z - _step(largest) * slope), _step(largest))) - z
    clear = soft_threshold(move, 4 * jnp.finfo(z.dtype).eps * trees.norm(z))
    return move + clear * jnp.where(constants > 0, divide(largest, constants) - 1, 0)


def _flat(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]


def lower_residual(problem: Problem, x: PyTree, y: PyTree, reach: Array | None = None) -> Array:
    """The length of a proximal-gradient step on ψ2, over the point's.

    It is zero exactly where the lower level is stationary, and scaling ψ2 or the point leaves it
    as it is. Each coordinate's step suits its own curvature, except that a coupling of factors
    gives one constant for each. If the origin is stationary, the point counts as at least a
    thousandth of `reach`. Autodiff sees a constant.
    """
    problem, z, reach = lax.stop_gradient((problem, (x, y), reach))
    coupling, size = problem.coupling, trees.norm(z)
    unit = size if reach is None else jnp.maximum(size, jnp.finfo(size.dtype).eps * reach)
    unit = jnp.where(unit > 0, unit, 1)
    least = 0 if reach is None else jnp.where(origin_solves(problem, z), reach / 1000, 0)
    known = [slope.lipschitz for slope in coupling.slopes(*z)]
    if isinstance(coupling, Coupling) or any(constant is None for constant in known):
        return _by_coordinates(problem, z, unit, least)
    slopes, new = curvature.gradient(coupling, z), []
    for penalty, block, slope, constant in zip(problem.lower, z, slopes, known, strict=True):
        constant = jnp.asarray(constant, size.dtype)
        step = _step(jnp.maximum(constant, curvature.least(trees.norm(slope), unit)))
        new.append(penalty.prox(trees.add_scaled(block, -step, slope), step))
    size = jnp.maximum(jnp.maximum(size, trees.norm(new)), least)
    return divide(trees.norm(trees.subtract(tuple(new), z)), size)


def _by_coordinates(problem: Problem, z: Blocks, unit: Array, least: Array | float) -> Array:
    flat, blocks = ravel_pytree(z)
    slopes, product = curvature.linearised(
        lambda at: _flat(curvature.gradient(problem.coupling, blocks(at))), flat
    )
    scales = curvature.scales(product, jnp.zeros_like(flat))
    constants = jnp.maximum(scales, curvature.least(slopes, unit))
    each = zip(problem.lower, z, blocks(slopes), blocks(constants), strict=True)
    move = jnp.concatenate([_move(*parts) for parts in each if trees.size(parts[1])])

    def relative(weights: Array) -> Array:
        sizes = jnp.maximum(trees.norm(weights * flat), trees.norm(weights * (flat + move)))
        return divide(trees.norm(weights * move), jnp.maximum(sizes, least * weights.max()))

    # A coordinate in large units has small values, which only the weighted length sees.
    return jnp.maximum(relative(jnp.ones_like(flat)), relative(jnp.sqrt(scales)))
