"""The inner products that decide whether an averaged step descends on both levels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax import theory
from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, finite
from binno_jax._core.spectral import significant
from binno_jax._core.struct import Struct, brief
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import is_traced
from binno_jax.couplings.base import BaseCoupling
from binno_jax.problem import Problem, couplings
from binno_jax.prox import Nuclear, Penalty
from binno_jax.solvers.binno import propose
from binno_jax.solvers.closures import up_to_date
from binno_jax.solvers.domains import restricted
from binno_jax.solvers.solve import checked_point

Point = tuple[PyTree, PyTree]
# One objective near a point, in one block: ∇H, and the slope of the objective along a direction.
Local = tuple[PyTree, Callable[[PyTree], Array]]


class Products(Struct):
    """What `descent_products` returns. Recorded or vmapped, every array gains leading axes.

    Index i = 1…4 is (upper, x), (lower, x), (upper, y), (lower, y). With s_i the subgradient of
    that level's objective and G_i its prox-gradient map:

    Attributes:
        q: ⟨s_i, G_i⟩ along the last axis; also by name, as `q1` … `q4`.
        cross: ⟨s_i, G_j⟩, where j is the other level in the same block.
        squared_norms: ‖G_i‖², which q_i is never below.
        step_x, step_y: the steps ν in the maps.
        autodiff: all of these again, by autodiff.
    """

    q: Array
    cross: Array
    squared_norms: Array
    step_x: Array
    step_y: Array
    autodiff: Any = None

    q1 = property(lambda self: self.q[..., 0])
    q2 = property(lambda self: self.q[..., 1])
    q3 = property(lambda self: self.q[..., 2])
    q4 = property(lambda self: self.q[..., 3])

    @property
    def alpha(self) -> tuple[Array, Array]:
        """The least and greatest α at which neither slope in x is uphill; empty if reversed."""
        return self._interval(0)

    @property
    def beta(self) -> tuple[Array, Array]:
        """Like `alpha`, for y."""
        return self._interval(2)

    @property
    def disagreement(self) -> Array:
        """The largest difference from `autodiff`, relative to that block's largest product."""
        ours, twin = (
            jnp.stack([p.q, p.cross], -1).reshape(*p.q.shape[:-1], 2, 4)
            for p in (self, self.autodiff or self)
        )
        size = jnp.maximum(jnp.abs(ours), jnp.abs(twin)).max(-1)
        return divide(jnp.abs(ours - twin).max(-1), size).max(-1)

    def _interval(self, upper: int) -> tuple[Array, Array]:
        # A level needs the share −cross/(q − cross) of its own direction.
        harm = jnp.maximum(-self.cross, 0)
        needed = divide(harm, jnp.maximum(self.q, 0) + harm)
        return needed[..., upper], 1 - needed[..., upper + 1]

    def __repr__(self) -> str:
        if is_traced(self) or self.q.ndim > 1:
            return f"Products(q={brief(self.q)})"
        parts = [f"q{i + 1}={brief(q)}" for i, q in enumerate(self.q)]
        for name, (low, high) in (("alpha", self.alpha), ("beta", self.beta)):
            parts.append(f"{name}=[{low:.4g}, {high:.4g}]" if not low > high else f"{name}=empty")
        return f"Products({', '.join(parts)}, disagreement={self.disagreement:.1e})"


def descent_products(
    problem: Problem, x: PyTree, y: PyTree, step: Scalar | Pair | None = None
) -> Products:
    """q1…q4, the cross products and the weights they allow, analytically and by autodiff.

    G = (x − prox(x − ν∇H))/ν for each level and block, each level's y map being taken at its own
    new x. The analytic side uses the coupling's gradients and the penalties' `subgradient`. The
    other uses `jax.grad` of H for the maps, and `jax.jvp` of the penalties along them. With an
    `upper_coupling`, the upper level's maps and slopes use it in place of H.

    At a kink both take the subgradient of least norm: 0 at a zero of L1, and UVᵀ over the singular
    values above 32·eps·σ_max for the nuclear norm. Works under `jit` and `vmap`, and as `record=`.

    Args:
        problem, x, y: the problem, and a point within both levels' constraints.
        step: ν, or a pair (ν_x, ν_y). The default is Binno's first step from this point,
            or the shorter of its steps on two couplings.

    >>> from binno_jax import prox
    >>> levels = (prox.L1(3.0), prox.Zero()), (prox.Zero(), prox.Zero())
    >>> problem = Problem(lambda x, y: (x - 2) ** 2 / 2 + y**2, *levels)
    >>> products = descent_products(problem, 1.0, 1.0, step=0.25)
    >>> float(products.q1), float(products.q2), products.cross[:2].tolist()
    (4.0, 1.0, [-2.0, -2.0])
    """
    point = checked_point(problem, x, y)
    steps = None if step is None else theory._step_pair(step)
    products, outside = _both_ways(up_to_date(problem, *point), point, steps)
    if not is_traced(outside) and outside:
        raise ValueError("(x, y) is outside a level's constraints, where that level has no slope")
    return products


@jax.jit
def _both_ways(problem: Problem, point: Point, steps: Any) -> tuple[Products, Array]:
    """The products, and whether the point is outside a penalty's domain."""
    pairs = zip(problem.upper + problem.lower, point * 2, strict=True)
    outside = jnp.array([jnp.isinf(p.value(block)) for p, block in pairs if p.constrained]).any()
    dtype = jnp.result_type(*jax.tree.leaves(point))
    with jax.default_matmul_precision("highest"):
        if steps is None:
            steps = _first_steps(problem, problem.coupling, point)
            if problem.upper_coupling is not None:
                steps = map(
                    jnp.minimum, steps, _first_steps(problem, problem.upper_coupling, point)
                )
        steps = tuple(jnp.asarray(step, dtype) for step in steps)
        twin = _products(_by_autodiff, problem, point, steps)
        return _products(_analytic, problem, point, steps).replace(autodiff=twin), outside


def _first_steps(problem: Problem, coupling: BaseCoupling, point: Point) -> tuple[Array, Array]:
    blocks = coupling.describe_x(Block(point[0])), coupling.describe_y(Block(point[1]))
    guesses = jnp.ones(2, jax.tree.leaves(point)[0].dtype)
    return propose(problem.replace(coupling=coupling), *blocks, guesses).steps


def _analytic(smooth: BaseCoupling, penalty: Penalty, point: Point, index: int) -> Local:
    gradient = smooth.slopes(*point)[index].gradient
    subgradient = trees.add_scaled(gradient, 1, penalty.subgradient(point[index]))
    return gradient, lambda direction: trees.dot(subgradient, direction)


def _by_autodiff(smooth: BaseCoupling, penalty: Penalty, point: Point, index: int) -> Local:
    def coupling(block: PyTree) -> Array:
        return smooth.value(*((block, point[1]) if index == 0 else (point[0], block)))

    # Reverse mode, which also passes through a user's `custom_vjp`.
    gradient = jax.grad(coupling)(point[index])

    def slope(direction: PyTree) -> Array:
        along = [point[index]], [direction]
        if type(penalty) is not Nuclear:
            return trees.dot(gradient, direction) + jax.jvp(penalty.value, *along)[1]
        # `Nuclear`'s own derivative rule is its `subgradient` over again, so it proves nothing.
        plain = jax.tree.map(_nuclear_slope, *lax.stop_gradient(along))
        return trees.dot(gradient, direction) + penalty.weight * trees.total(plain)

    return gradient, slope


@jax.custom_batching.sequential_vmap  # batched LAPACK calls can deadlock XLA's CPU threads
def _nuclear_slope(a: Array, direction: Array) -> Array:
    return jax.jvp(lambda b: significant(jnp.linalg.svdvals(b)).sum(), [finite(a)], [direction])[1]


def _products(local: Callable[..., Local], problem: Problem, point: Point, steps: Any) -> Products:
    q, cross, norms = [], [], []
    places = [point, point]
    for index, step in enumerate(steps):
        slopes, maps = [], []
        penalties = problem.upper[index], problem.lower[index]
        for level, (own, other) in enumerate((penalties, penalties[::-1])):
            gradient, slope = local(couplings(problem)[level], own, places[level], index)
            new = restricted(own, other).prox(trees.add_scaled(point[index], -step, gradient), step)
            maps.append(jax.tree.map(lambda a, b, nu=step: (a - b) / nu, point[index], new))
            slopes.append(slope)
            places[level] = new, point[1]
        q += [slopes[0](maps[0]), slopes[1](maps[1])]
        cross += [slopes[0](maps[1]), slopes[1](maps[0])]
        norms += [trees.dot(g, g) for g in maps]
    return Products(jnp.stack(q), jnp.stack(cross), jnp.stack(norms), steps[0], steps[1])
