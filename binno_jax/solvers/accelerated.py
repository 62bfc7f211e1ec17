"""Momentum with restart around any descent method."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax.problem import Problem
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive
from binno_jax.solvers.domains import feasible


class Accelerated(Solver):
    """Steps from a point extrapolated along the last move, by Nesterov's j/(j + 3).

    If that raises an objective the inner method works on, the pass is rejected and j restarts at
    zero, so the inner method's descent guarantee is kept.
    """

    inner: Solver

    def levels(self) -> tuple[int, ...]:
        return self.inner.levels()

    def is_valid(self) -> Array | bool:
        return self.inner.is_valid()

    def init(self, point: Point) -> Memory:
        streak = jnp.zeros_like(point.coupling)
        return self.inner.init(point) | {"x": point.x.value, "y": point.y.value, "streak": streak}

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        coupling, streak = problem.coupling, memory["streak"]

        def extrapolate(index: int, block: Block) -> Block:
            last_move = trees.subtract(block.value, memory["xy"[index]])
            ahead = Block(trees.add_scaled(block.value, streak / (streak + 3), last_move))
            return feasible(problem, self.levels(), index, ahead)

        x, y = coupling.describe_x(extrapolate(0, point.x)), extrapolate(1, point.y)
        products = coupling.slope_x(point.x, point.y).product, coupling.slope_y(x, point.y).product
        ahead, jump = arrive(problem, point, x, y, products)

        step = self.inner.step(problem, ahead, memory, k, live)
        change = jump + step.change
        descends = (change <= 0)[jnp.asarray(self.levels())].all()
        plain = streak == 0
        accepted = step.accepted & (descends | plain)
        # Trouble at an extrapolated point says nothing about the step length at the real one.
        kept = {name: memory[name] for name in step.memory}
        memory = trees.select(accepted | plain, step.memory, kept) | {
            "x": point.x.value,
            "y": point.y.value,
            "streak": jnp.where(accepted, streak + 1, 0),
        }
        stalled = step.stalled & plain
        return Step(step.point, change, step.info, memory, accepted, stalled)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return self.inner.progress(before, step, memory)
