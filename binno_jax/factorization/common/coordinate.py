"""Coordinate descent on the factors, which ill-conditioned data does not slow down."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, eigh, inner, mm, row_norms, summed_rows
from binno_jax._core.struct import static
from binno_jax._core.types import Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.formulations import Level, Norms
from binno_jax.problem import Problem
from binno_jax.prox.norms import soft_threshold
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive

# The products with M cost more than a sweep, so each is used for several.
_SWEEPS = 3


def sweep(
    factor: Array,
    normal: tuple[Array, Array],
    shrink: Callable[[Array, Array], Array],
    sweeps: int = 1,
) -> Array:
    """Minimise ½fᵀGf − bᵀf plus a penalty over each row of `factor` in turn.

    `shrink(pull, j)` is the penalty's answer to row j's unpenalised optimum times its curvature.
    """
    gram, target = normal
    rank = len(factor)

    def update(count: Array, factor: Array) -> Array:
        j = lax.rem(count, rank)
        row, own, goal = (lax.dynamic_index_in_dim(a, j, 0, False) for a in (gram, factor, target))
        curvature = lax.dynamic_index_in_dim(row, j, 0, False)
        fitted = mm(row, factor) if row.ndim == 1 else summed_rows(row * factor)
        new = divide(shrink(goal - fitted + curvature * own, j), curvature)
        return lax.dynamic_update_index_in_dim(factor, new, j, 0)

    return batching.fori_loop(0, sweeps * rank, update, factor)


def inverse_root(factor: Array) -> Array:
    """R = (ffᵀ)^(−½), for which ½tr(gᵀRg) + ½‖f‖_* majorises ‖g‖_* and touches it at f."""
    squares, vectors = eigh(inner(factor, factor))
    floor = jnp.finfo(factor.dtype).eps * squares[-1]
    return inner(vectors * divide(1, jnp.sqrt(jnp.maximum(squares, floor))), vectors)


def minimise(
    factor: Array,
    normal: tuple[Array, Array],
    norms: Norms,
    nonnegative: bool,
    ridge: Array | None = None,
) -> Array:
    """Lower a quadratic plus `norms` plus ½fᵀ·ridge·f."""
    gram, target = normal
    if norms.nuclear is not None:
        ridge = norms.nuclear * inverse_root(factor)
    if ridge is not None:
        gram += ridge if gram.ndim == 2 else ridge[:, :, None]

    def shrink(pull: Array, _: Array) -> Array:
        pull = jnp.maximum(pull, 0) if nonnegative else pull
        return pull if norms.l1 is None else soft_threshold(pull, norms.l1)

    return sweep(factor, (gram, target), shrink, _SWEEPS)


def newton(factor: Array, gram: Array, pull: Array, nonnegative: bool) -> Array:
    """Newton's step for each vector, from a stack of Gram matrices and minus the slope.

    If `nonnegative`, it is taken on the support that a sweep leaves, and up to the boundary.
    """

    def step(moved: Array, free: Array) -> Array:
        fixed = stacks.on_diagonals(1 - free.astype(factor.dtype))
        system = jnp.where(free[:, None] & free[None], gram, fixed)
        slope = jnp.where(free, pull - stacks.times(gram, moved), 0)
        return stacks.times(stacks.inverse(system), slope)

    def bounded(new: Array) -> Array:
        change = step(new - factor, new > 0)
        room = jnp.where(change < 0, divide(new, -change), jnp.inf)
        length = jnp.minimum(room.min(0, keepdims=True), 1)
        return jnp.where(room <= length, 0, jnp.maximum(new + length * change, 0))

    if not nonnegative:
        return factor + step(0 * factor, stacks.diagonals(gram) > 0)
    normal = gram[:, :, 0] if gram.shape[2] == 1 else gram, pull + stacks.times(gram, factor)
    return bounded(minimise(factor, normal, Norms(), True))


def _shares(factor: Array, norms: Norms) -> Array:
    """The penalty's derivative with respect to the logarithm of each row's scale."""
    shares = jnp.zeros(len(factor), factor.dtype)
    if norms.l1 is not None:
        shares += norms.l1 * jnp.abs(factor).sum(1)
    if norms.nuclear is not None:
        shares += norms.nuclear * jnp.sum(inverse_root(factor) * inner(factor, factor), axis=1)
    return shares


def equalising(for_x: Array, for_y: Array) -> Array:
    """The column d with d·for_x = for_y/d; 1 for a component that has no such balance."""
    return jnp.sqrt(jnp.where((for_x > 0) & (for_y > 0), divide(for_y, for_x), 1))[:, None]


def balanced(x: Array, y: Array, ratio: Scalar = 1.0) -> tuple[Array, Array]:
    """Each component rescaled to ‖x_j‖ = ratio·‖y_j‖; wholly zero if either half is."""
    scale = balancing(x, y, ratio)
    return jnp.where(scale != 0, x * scale, 0), divide(y, scale)


def balancing(x: Array, y: Array, ratio: Scalar = 1.0) -> Array:
    """The column that `balanced` multiplies x by."""
    for_x, for_y = row_norms(x), ratio * row_norms(y)
    return jnp.where((for_x != 0)[:, None] & (for_y != 0)[:, None], equalising(for_x, for_y), 0)


def alternate(
    coupling: FactorCoupling, x: Array, y: Array, level: Level, nonnegative: bool
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Lower H plus `level` in x, in y, then in each component's scale; also the products with M."""
    normal_x = coupling.normal_x(x, y)
    x = minimise(x, normal_x, level[0], nonnegative)
    normal_y = coupling.normal_y(x, y)
    y = minimise(y, normal_y, level[1], nonnegative)
    scale = equalising(_shares(x, level[0]), _shares(y, level[1]))
    return x * scale, y / scale, (normal_x[1], normal_y[1] * scale)


class Coordinate(Solver):
    """`alternate` on the lower level. It has converged when ψ2 stops falling."""

    lower: Level
    nonnegative: bool = static()

    def levels(self) -> tuple[int, ...]:
        return (1,)

    def init(self, point: Point) -> Memory:
        return {}

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        old = point.x.value, point.y.value
        x, y, products = alternate(problem.coupling, *old, self.lower, self.nonnegative)
        new, change = arrive(problem, point, Block(x), Block(y), products)
        return Step(new, change, (0.0, 0.0, jnp.nan, jnp.nan), {})

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return divide(jnp.abs(step.change[1]), jnp.abs(before.objectives[1]))
