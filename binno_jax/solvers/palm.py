"""PALM on the lower level alone."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.block import Block
from binno_jax._core.types import Pair
from binno_jax.couplings.base import Slope
from binno_jax.problem import Problem
from binno_jax.solvers import steps
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive


class _Update(NamedTuple):
    block: Block
    step: Array
    lipschitz: Array


def lower_step(
    problem: Problem,
    index: int,
    blocks: tuple[Block, Block],
    slope: Slope,
    memory: Memory,
    fixed: Pair | None,
) -> _Update:
    """A proximal-gradient step on ψ2 in block `index` (0 is x), which is the first of `blocks`."""
    (block, other), penalty, constant = blocks, problem.lower[index], memory["lipschitz"][index]
    if fixed is None:
        along = steps.along(problem.coupling, index, other)
        constant = steps.lipschitz(along, [penalty], block, slope, constant)
    step = steps.step_size(constant) if fixed is None else jnp.asarray(fixed[index], constant.dtype)
    return _Update(steps.descend(penalty, block, slope, step), step, constant)


def conclude(arrival: tuple[Point, Array], weight: Array, x: _Update, y: _Update) -> Step:
    """The pass that these two updates make."""
    memory = {"lipschitz": jnp.stack([x.lipschitz, y.lipschitz])}
    return Step(*arrival, (weight, weight, x.step, y.step), memory)


class Palm(Solver):
    """A proximal-gradient step on ψ2 in x, then in y (Bolte, Sabach and Teboulle 2014)."""

    differentiable: ClassVar[bool] = True
    takes_upper_coupling: ClassVar[bool] = True  # it only reports ψ1

    fixed: Pair | None = None  # (ν_x, ν_y)

    def is_valid(self) -> Array:
        return steps.are_positive(self.fixed)

    def levels(self) -> tuple[int, ...]:
        return (1,)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        coupling = problem.coupling
        slope_x = coupling.slope_x(point.x, point.y)
        x = lower_step(problem, 0, (point.x, point.y), slope_x, memory, self.fixed)
        new_x = coupling.describe_x(x.block)
        slope_y = coupling.slope_y(new_x, point.y)
        y = lower_step(problem, 1, (point.y, new_x), slope_y, memory, self.fixed)
        arrival = arrive(problem, point, new_x, y.block, (slope_x.product, slope_y.product))
        return conclude(arrival, jnp.zeros_like(x.step), x, y)
