"""The method of multipliers along the path of ψ2 + ε·ψ1. Each pass is one Newton step.

After each stage the lower level is solved alone, from the stage's point. A point that minimises
the stage and that the lower level leaves where it is solves the bi-level problem. For piecewise
linear levels that happens at a finite ε (Mangasarian and Meyer 1979).
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.types import Scalar
from binno_jax.problem import Problem, has_upper
from binno_jax.prox import structure
from binno_jax.solvers.auto.path import signature_of
from binno_jax.solvers.base import Memory, Point, Solver, Step, described
from binno_jax.solvers.result import State
from binno_jax.solvers.splitting import course, inner
from binno_jax.solvers.splitting.course import RUNNING, STAGE, Course, Solved
from binno_jax.solvers.splitting.gauge import Gauge, Shape, gauge_at, shape_of, size_of
from binno_jax.solvers.splitting.inner import Found, Work
from binno_jax.solvers.splitting.lagrangian import Smooth, lagrangian, newton_step, relative
from binno_jax.solvers.splitting.rows import Rows

# A point counts as at least this share of the size that the data suggest.
_LEAST_SIZE = 1e-3
# Once a solve has given up, constraints that no point within so many sizes meets count as empty.
_FAR_AT_THE_END = 100.0


class Multipliers(Solver):
    """Takes a problem whose penalties are `relaxed`, since it nears a constraint from outside."""

    signature: Array
    tol: Scalar = 0.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The method, able to tell this problem's states from those of other data."""
        return cls(signature_of(problem))

    def aiming_at(self, tol: Array) -> Self:
        return self.replace(tol=tol)

    def begin(self, problem: Problem, point: Point) -> Memory:
        like = point.x.value, point.y.value
        rows, z = Rows(problem, like), ravel_pytree(like)[0]
        gradients, _, scales = Smooth(rows).to_second_order(
            z, jnp.zeros((2, len(z)), z.dtype), True
        )
        shape = shape_of(rows, z, scales, gradients)
        size = jnp.maximum(size_of(z, shape.columns), shape.least)
        none, one = jnp.zeros_like(rows.offset), jnp.ones_like(size)
        pieces = problem.upper + problem.lower
        return _plain(
            work=inner.fresh(z, none, one),
            course=course.begin(z, none, has_upper(problem), jnp.asarray(self.tol, z.dtype)),
            shape=shape,
            gauge=gauge_at(rows, shape, size, scales, gradients),
            scales=scales,
            dense=jnp.asarray(False),
            fading=jnp.asarray(False),
            local=jnp.asarray(not all(map(structure.is_convex, pieces))),
            signature=self.signature,
        )

    def continued(self, problem: Problem, point: Point, state: State) -> tuple[Memory, Array]:
        fresh, endless = self.begin(problem, point), jnp.full_like(point.coupling, jnp.inf)
        if trees.layout(state.memory) != trees.layout(fresh):
            return fresh, endless
        # Other data lead elsewhere. A coupling's may be hidden in it, so an ended run begins again.
        same = state.memory["signature"] == self.signature
        same &= Course(*state.memory["course"]).status == RUNNING
        return trees.select(same, state.memory, fresh), endless

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        rows = Rows(problem, (point.x.value, point.y.value))
        tol, smooth = jnp.asarray(self.tol, point.coupling.dtype), Smooth(rows)
        work, way, shape, gauge = unpacked(memory)
        local = smooth.to_second_order(work.z, memory["scales"], work.steps == 0)
        settings = way.epsilon, work.sharpness, way.phase != STAGE
        function = lagrangian(rows, shape, gauge, work.multipliers, settings)
        floor = _LEAST_SIZE * shape.least
        units = gauge.size * shape.columns, floor * shape.columns.min()
        at, dampings = (work.z, *local), (work.damping, work.braked)
        move = newton_step(rows, smooth, function, at, units, dampings, memory["dense"], live)

        v, lengths = rows.image(move.z), gauge.size * shape.rows
        split, size = function.split(rows, v), jnp.maximum(size_of(move.z, shape.columns), floor)
        gaps = (
            jnp.where(function.shares > 0, split.forces - work.multipliers, 0) / function.stiffness
        )
        found = Found(
            forces=split.forces,
            gap=jnp.abs(gaps / lengths).max(),
            gain=jnp.sum(function.stiffness * gaps**2),
            moved=relative(move.z - work.last, move.z, units),
            growth=size / gauge.size,
        )
        goal = course.goal(way, function.soft[0] / function.strong[0], tol)
        after, error, ended = inner.after(work, move, found, goal)

        # Farkas: no point nearer than this meets the constraints that exert these forces.
        normal = jnp.where(rows.hard, split.forces, 0)
        unmet = trees.norm(rows.back(normal) * shape.columns) * len(move.z) ** 0.5
        unmet *= jnp.maximum(size, shape.least)
        far = jnp.where(ended, _FAR_AT_THE_END, 1 / course.acceptable(tol))
        clear = jnp.sum(normal * (v - split.points)) > far * unmet
        solved = Solved(
            *(move.z, split.forces, after.sharpness, rows.settled(move.z, split), error),
            *(after.updates, ended, clear & (found.gap > course.acceptable(tol))),
            escaped=~(size < shape.most),
            pressure=jnp.abs(jnp.where(rows.upper, normal, 0) * lengths).max(),
            energies=gauge_at(rows, shape, size, local[2], local[0]).energies,
        )
        moved = relative(move.z - way.z, way.z, units)
        onward, restart = course.advance(way, solved, moved, has_upper(problem), tol)
        after = trees.select(restart.now, inner.fresh(*restart[1:]), after)
        size = jnp.maximum(size_of(after.z, shape.columns), floor)
        gauge = trees.select(
            after.steps == 0, gauge_at(rows, shape, size, local[2], local[0]), gauge
        )

        shown = jnp.where(onward.status == RUNNING, solved.reported, onward.best)
        new = described(problem, *rows.blocks(shown))
        new = trees.select(jnp.isfinite(new.objectives).all(), new, point)
        learnt = _plain(gauge=gauge, scales=local[2], dense=move.dense, fading=onward.escapes > 0)
        memory = memory | learnt | _plain(work=after, course=onward)
        info = function.weights[0], function.weights[0], move.length, move.length
        return Step(new, new.objectives - point.objectives, info, memory)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return jnp.where(self.outcome(step.memory) == RUNNING, jnp.inf, self.tol)

    def outcome(self, memory: Memory) -> Array:
        return Course(*memory["course"]).status


def _plain(**parts: Any) -> Memory:
    """In plain containers, so that a pickle names no class."""
    return {name: tuple(part) if isinstance(part, tuple) else part for name, part in parts.items()}


def unpacked(memory: Memory) -> tuple[Work, Course, Shape, Gauge]:
    """The records in a memory."""
    return (
        Work(*memory["work"]),
        Course(*memory["course"]),
        Shape(*memory["shape"]),
        Gauge(*memory["gauge"]),
    )
