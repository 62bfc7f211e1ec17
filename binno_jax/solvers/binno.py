"""Binno: a proximal-gradient proposal from each level, and a weighted average of the two."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax import theory
from binno_jax._core import batching, trees
from binno_jax._core.batching import any_member
from binno_jax._core.block import Block
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax.problem import Problem
from binno_jax.prox import structure
from binno_jax.solvers import steps
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive, rounding
from binno_jax.solvers.domains import restricted

# The weights that the line search tries, nearest the middle first.
_GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
_GRID = _GRID[np.argsort(np.hypot(*(_GRID - 0.5).T), kind="stable")]
_SHRINK = 0.25
_SMALLEST_SCALE = _SHRINK**4


class Proposals(NamedTuple):
    """The upper and lower level's steps from one point; every pair is (upper, lower)."""

    x: tuple[PyTree, PyTree]
    y: tuple[PyTree, PyTree]
    product_x: PyTree
    products_y: tuple[PyTree, PyTree]
    steps: tuple[Array, Array]  # ν_x, ν_y
    midpoint: Array  # [α, β]
    lipschitz: Array


def _authors_rule(
    problem: Problem,
    index: int,
    size: Scalar,
    constants: tuple[Array, Array],
    scale: Scalar,
    fixed: Pair | None,
) -> tuple[Array, Array]:
    """ν = scale·min(ν_min, 1/L), and the midpoint of the paper's interval even if it is empty."""
    bounds = (
        structure.bounds(problem.upper[index], size)[0],
        structure.bounds(problem.lower[index], size)[1],
    )
    step = scale * steps.step_size(
        jnp.maximum(*constants), theory.minimum_step(*bounds, *constants)
    )
    step = step if fixed is None else jnp.asarray(fixed[index], step.dtype)
    low, high = theory.weight_interval(*bounds, *constants, step)
    return step, ((low + high) / 2).astype(step.dtype)


def propose(
    problem: Problem,
    x: Block,
    y: Block,
    guesses: Array,
    scale: Scalar = 1.0,
    fixed: Pair | None = None,
) -> Proposals:
    """Both levels' PALM steps from described blocks, each level's y step at its own new x."""
    coupling = problem.coupling
    pairs = zip(problem.upper, problem.lower, strict=True)
    for_x, for_y = ((restricted(upper, lower), restricted(lower, upper)) for upper, lower in pairs)
    size_x, size_y = coupling.sizes(x.value, y.value)

    slope = coupling.slope_x(x, y)
    constant = steps.lipschitz(steps.along(coupling, 0, y), for_x, x, slope, guesses[0])
    step_x, alpha = _authors_rule(problem, 0, size_x, (constant, constant), scale, fixed)
    xs = tuple(coupling.describe_x(steps.descend(f, x, slope, step_x)) for f in for_x)

    slopes = coupling.slopes_y(xs, y)
    upper, lower = (
        steps.lipschitz(steps.along(coupling, 1, at), [g], y, slope_y, guesses[1])
        for g, at, slope_y in zip(for_y, xs, slopes, strict=True)
    )
    step_y, beta = _authors_rule(problem, 1, size_y, (upper, lower), scale, fixed)
    ys = [steps.descend(g, y, slope_y, step_y) for g, slope_y in zip(for_y, slopes, strict=True)]
    return Proposals(
        x=(xs[0].value, xs[1].value),
        y=(ys[0].value, ys[1].value),
        product_x=slope.product,
        products_y=(slopes[0].product, slopes[1].product),
        steps=(step_x, step_y),
        midpoint=jnp.stack([alpha, beta]),
        lipschitz=jnp.stack([constant, jnp.maximum(upper, lower)]),
    )


def _average(
    problem: Problem, point: Point, proposals: Proposals, weights: Array
) -> tuple[Point, Array]:
    x, y = trees.mix(weights[0], *proposals.x), trees.mix(weights[1], *proposals.y)
    products = proposals.product_x, trees.mix(weights[0], *proposals.products_y)
    return arrive(problem, point, Block(x), Block(y), products)


class _Trial(NamedTuple):
    passed: Array
    weights: Array
    point: Point
    change: Array


def _search(
    attempt: Callable[[Array], _Trial], first: _Trial, remembered: Array, searched: list[bool]
) -> _Trial:
    """The first trial that passes, or the last one. No trial of a Gram coupling touches M."""
    grid = jnp.asarray(_GRID[np.all((_GRID == 0.5) | searched, axis=1)], remembered.dtype)

    def try_next(carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        count, last = carry
        trial = attempt(jnp.where(count < 0, remembered, grid[count]))
        return count + 1, trees.select(last.passed, last, trial)

    def searching(carry: tuple[Array, _Trial]) -> Array:
        return any_member(~carry[1].passed) & (carry[0] < len(grid))

    return batching.while_loop(searching, try_next, (jnp.int32(-1), first))[1]


class Midpoint(Solver):
    """The authors' program: always the midpoint, with no test for descent."""

    differentiable: ClassVar[bool] = True

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        proposals = propose(problem, point.x, point.y, memory["lipschitz"])
        weights = proposals.midpoint
        new, change = _average(problem, point, proposals, weights)
        info = weights[0], weights[1], *proposals.steps
        return Step(new, change, info, {"lipschitz": proposals.lipschitz})


class Binno(Solver):
    """The paper's line search: neither objective rises by more than rounding.

    It tries the midpoint, the weights that last worked, then a grid; if all fail, the next pass
    takes a shorter step. What is given is held, and if all is, every step is taken.
    """

    alpha: Any = None
    beta: Any = None
    fixed: Pair | None = None  # (ν_x, ν_y)

    @property
    def differentiable(self) -> bool:  # type: ignore[override]
        return all(setting is not None for setting in (self.alpha, self.beta, self.fixed))

    def is_valid(self) -> Array:
        given = jax.tree.leaves((self.alpha, self.beta))
        within = jnp.asarray([(weight >= 0) & (weight <= 1) for weight in given], bool)
        return within.all() & steps.are_positive(self.fixed)

    def _held(self, weights: Array) -> Array:
        pairs = zip((self.alpha, self.beta), weights, strict=True)
        return jnp.stack([w if own is None else jnp.asarray(own, w.dtype) for own, w in pairs])

    def init(self, point: Point) -> Memory:
        dtype = point.coupling.dtype
        return super().init(point) | {
            "scale": jnp.ones((), dtype),
            "weights": jnp.full(2, 0.5, dtype),
            "excess": jnp.zeros(2, dtype),  # of each objective over its lowest value so far
        }

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        scale = memory["scale"]
        proposals = propose(problem, point.x, point.y, memory["lipschitz"], scale, self.fixed)
        # Any step passes an allowance for rounding once it is short enough, so short ones get none.
        unspent = jnp.maximum(rounding(problem, point) - memory["excess"], 0)
        allowance = jnp.where(scale == 1, unspent, 0)

        def attempt(weights: Array) -> _Trial:
            weights = self._held(weights)
            new, change = _average(problem, point, proposals, weights)
            # NaN ends the search too, for the driver to report.
            return _Trial(~live | ~jnp.any(change > allowance), weights, new, change)

        first = attempt(proposals.midpoint)
        found, weights, new, change = first
        if self.differentiable:
            info = weights[0], weights[1], *proposals.steps
            return Step(new, change, info, memory | {"lipschitz": proposals.lipschitz})
        if any(free := [self.alpha is None, self.beta is None]):
            found, weights, new, change = batching.cond(
                any_member(~first.passed),
                lambda: _search(attempt, first, memory["weights"], free),
                lambda: first,
            )

        searched = found & jnp.any(weights != proposals.midpoint)
        memory = {
            "lipschitz": proposals.lipschitz,
            "scale": jnp.clip(scale * jnp.where(found, 2, _SHRINK), _SMALLEST_SCALE, 1),
            "weights": jnp.where(searched, weights, memory["weights"]),
            "excess": jnp.maximum(memory["excess"] + jnp.where(found, change, 0), 0),
        }
        info = weights[0], weights[1], *proposals.steps
        stalled = ~found & ((scale <= _SMALLEST_SCALE) | (self.fixed is not None))
        return Step(new, change, info, memory, found, stalled)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        # A step that is short because it was shrunk is no sign of convergence.
        return super().progress(before, step, memory) / memory["scale"]
