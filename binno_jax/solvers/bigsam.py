"""BiG-SAM (Sabach and Shtern 2017): z ← α_k·S(z) + (1 − α_k)·T(z)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, eigh
from binno_jax._core.types import PyTree, Scalar
from binno_jax.couplings.base import BaseCoupling, Slope
from binno_jax.problem import Problem
from binno_jax.prox import ElasticNet, Penalty, SquaredL2, Zero, structure
from binno_jax.prox.entrywise import elastic_box
from binno_jax.prox.leaves import ByLeaf
from binno_jax.solvers import curvature, steps
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive, described
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.domains import restricted
from binno_jax.solvers.palm import conclude, lower_step

# Directions in which the upper level has less than this share of its largest curvature count as
# flat. To serve them, α_k would have to stay near 1 for thousands of iterations.
_FLAT = 0.01


class BigSam(Solver):
    """The adaptation to an upper level with no curvature, and to factorizations.

    T is one PALM step on ψ2. S is a gradient step of length ν on the upper penalties' Moreau
    envelope of parameter ν, which equals their prox; ν is the block's PALM step. α_k = 1/(k + 1).
    """

    differentiable: ClassVar[bool] = True
    takes_upper_coupling: ClassVar[bool] = True

    fixed: Any = None  # (ν_x, ν_y)
    upper_step: Any = None
    schedule: Any = None

    def is_valid(self) -> Array | bool:
        return steps.are_positive((self.fixed, self.upper_step))

    def serving(self, problem: Problem, start: Blocks) -> Solver:
        pieces = (piece for penalty in problem.upper for piece in structure.pieces(penalty))
        curved = any(type(piece) in (SquaredL2, ElasticNet) for piece in pieces)
        if not curved and problem.upper_coupling is None:
            return self
        ends = _upper_curvatures(*lax.stop_gradient((problem, start)))
        return Published(self.fixed, self.upper_step, self.schedule, ends)

    def _weight(self, k: Array, lag: Array) -> Array:
        """α for the iteration after k: lag/(k + 1 + lag), unless there is a schedule."""
        count = k.astype(lag.dtype) + 1
        weight = lag / (count + lag) if self.schedule is None else self.schedule(count)
        return jnp.clip(jnp.asarray(weight, lag.dtype), 0, 1)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        coupling = problem.coupling
        for_x, for_y = map(restricted, problem.lower, problem.upper)
        within = problem.replace(lower=(for_x, for_y))
        weight = self._weight(k, jnp.ones_like(point.coupling))

        def average(index: int, old: Block, lower: Block, step: Array) -> Block:
            upper = restricted(problem.upper[index], problem.lower[index])
            step = step if self.upper_step is None else jnp.asarray(self.upper_step, step.dtype)
            return Block(trees.mix(weight, upper.prox(old.value, step), lower.value))

        slope_x = coupling.slope_x(point.x, point.y)
        x = lower_step(within, 0, (point.x, point.y), slope_x, memory, self.fixed)
        lower_x, new_x = map(coupling.describe_x, (x.block, average(0, point.x, *x[:2])))
        slope_y, at_new_x = coupling.slopes_y((lower_x, new_x), point.y)
        y = lower_step(within, 1, (point.y, lower_x), slope_y, memory, self.fixed)
        products = slope_x.product, at_new_x.product
        arrival = arrive(problem, point, new_x, average(1, point.y, *y[:2]), products)
        return conclude(arrival, weight, x, y)


class Published(BigSam):
    """The method as published, for an upper level ω of curvature from σ to L.

    T is one proximal-gradient step in both blocks at once: steps that differ between the blocks
    would tilt the limit. If ω is smooth, S is a gradient step of length s = 1/L. Otherwise it is a
    proximal one no longer than T's, which is the paper's smoothing. S contracts by 1 − sσ, so
    α_k tends to 2/(sσk).
    """

    curvatures: Any = None  # σ and L

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        z, (least, most) = Block((point.x.value, point.y.value)), self.curvatures
        dtype, constants = point.coupling.dtype, memory["lipschitz"]
        lower = ByLeaf(tuple(map(restricted, problem.lower, problem.upper)))
        slope, constant = _joint(problem.coupling, lower, z, constants[0])
        step = (
            steps.step_size(constant) if self.fixed is None else jnp.asarray(self.fixed[0], dtype)
        )

        upper, pull = problem.upper, jax.tree.map(jnp.zeros_like, z.value)
        smooth = all(
            structure.is_made_of(p, Zero, SquaredL2) and structure.has_prox(p) for p in upper
        )
        if smooth:
            upper, pull = (Zero(), Zero()), ByLeaf(upper).subgradient(z.value)
        within = ByLeaf(tuple(map(restricted, upper, problem.lower)))
        if problem.upper_coupling is not None:
            own, found = _joint(problem.upper_coupling, within, z, constants[1])
            pull, most = trees.add_scaled(pull, 1, own.gradient), jnp.maximum(most, found)
        length = steps.step_size(most, jnp.where(_has_kinks(upper, z.value), step, jnp.inf))
        length = length if self.upper_step is None else jnp.asarray(self.upper_step, dtype)

        # A prox contracts by 1/(1 + sσ), where a gradient step does by 1 − sσ.
        lag = divide(2, length * least) + (0 if smooth else 2)
        weight = self._weight(k, jnp.where(least > 0, lag, 1))
        ends = (
            steps.descend(within, z, Slope(pull, None), length),
            steps.descend(lower, z, slope, step),
        )
        new = described(problem, *trees.mix(weight, ends[0].value, ends[1].value))
        memory = {"lipschitz": jnp.stack([constant, most])}
        return Step(new, new.objectives - point.objectives, (weight, weight, step, step), memory)


def _has_kinks(penalties: tuple[Penalty, Penalty], z: Blocks) -> Array | bool:
    form = elastic_box(ByLeaf(penalties), z)
    if form is None:
        return True
    l1, _, low, high = (ravel_pytree(part)[0] for part in form)
    return jnp.any((l1 > 0) | jnp.isfinite(low) | jnp.isfinite(high))


def _joint(coupling: BaseCoupling, penalty: Penalty, z: Block, guess: Array) -> tuple[Slope, Array]:
    """The slope in both blocks, and a constant for it. A block's own holds only if it is alone."""
    slopes = coupling.slopes(*z.value)
    alone = [i for i in (0, 1) if not trees.size(z.value[1 - i])]
    slope = Slope(
        curvature.gradient(coupling, z.value), slopes[alone[0]].lipschitz if alone else None
    )
    fixed = lax.stop_gradient(coupling)
    return slope, steps.lipschitz(lambda at: fixed.value(*at), [penalty], z, slope, guess)


def _upper_curvatures(problem: Problem, z: Blocks) -> tuple[Scalar, Array]:
    """The least that is not flat, and the largest, by Lanczos's method at the start."""
    flat, blocks = ravel_pytree(z)

    def ridges(penalty: Penalty, block: PyTree) -> PyTree:
        if isinstance(penalty, ByLeaf):
            return penalty.map(ridges, block)
        form = elastic_box(penalty, block)
        return jax.tree.map(jnp.zeros_like, block) if form is None else form.l2

    weights = ravel_pytree(tuple(map(ridges, problem.upper, z)))[0]

    def gradient(at: Array) -> Array:
        if problem.upper_coupling is None:
            return weights * at
        return (
            weights * at + ravel_pytree(curvature.gradient(problem.upper_coupling, blocks(at)))[0]
        )

    product = curvature.linearised(gradient, flat)[1]
    diagonal, beside = curvature.lanczos(product, product(curvature.scattered(flat)[0]))
    values = eigh(jnp.diag(diagonal) + jnp.diag(beside[:-1], -1) + jnp.diag(beside[:-1], 1))[0]
    most = jnp.abs(values).max()
    return jnp.min(jnp.where(values >= _FLAT * most, values, most)), most
