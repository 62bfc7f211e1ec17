"""The iteration. Each pass solves one of Newton's systems, for a step or for a verdict."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.batching import rarely
from binno_jax._core.types import Scalar
from binno_jax.problem import Problem
from binno_jax.solvers import residual
from binno_jax.solvers.auto import linear, newton, opening, review
from binno_jax.solvers.auto.descent import descend
from binno_jax.solvers.auto.model import model_at
from binno_jax.solvers.auto.stage import Objective
from binno_jax.solvers.auto.track import (
    CONFIRM,
    DONE,
    MEASURE,
    REPORT,
    STEP,
    Track,
    amended,
    begin,
    from_memory,
    parts,
    to_memory,
)
from binno_jax.solvers.base import Memory, Point, Solver, Step, described
from binno_jax.solvers.result import State


def _layout(memory: Memory) -> list[jax.tree_util.KeyPath]:
    return [path for path, _ in jax.tree.leaves_with_path(memory)]


class Path(Solver):
    """Minimises ψ2 + ε·ψ1 for a falling ε. For a convex problem that ends at the solution."""

    takes_upper_coupling: ClassVar[bool] = True

    tol: Scalar = 0.0

    def aiming_at(self, tol: Array) -> Self:
        return self.replace(tol=tol)

    def init(self, point: Point) -> Memory:
        return to_memory(begin(point))

    def resume(self, point: Point, state: State) -> tuple[Memory, Array]:
        fresh = self.init(point), jnp.full_like(point.coupling, jnp.inf)
        # A state of an earlier release, or of the other precision, has only its point to give.
        if _layout(state.memory) != _layout(fresh[0]):
            return fresh
        track, terms = from_memory(state.memory), parts(point)
        if track.point.dtype != terms.dtype:
            return fresh
        # So has one of other data or weights, whose path leads elsewhere.
        noise = 64 * jnp.finfo(terms.dtype).eps
        blur = jnp.sqrt(jnp.abs(terms) * jnp.sum(track.scales * track.point[None] ** 2))
        blur = jnp.abs(terms) + jnp.where(jnp.arange(4) < 2, blur, 0)
        same = jnp.all(jnp.abs(terms - track.parts) <= noise * blur)
        return trees.select(same, (state.memory, state.movement), fresh)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        objective, track = Objective(problem, (point.x.value, point.y.value)), from_memory(memory)
        tol = jnp.asarray(self.tol, point.coupling.dtype)
        weight, working = track.stage.weights[0], live & (track.task < REPORT)
        track = rarely(working, lambda: _advance(objective, track, point, tol), track)
        track = amended(track, track.task == REPORT, task=DONE, point=track.best_point)
        new = described(problem, *objective.blocks(track.point))
        # H may be infinite on the edge of a constraint, where only the reported point lies.
        new = trees.select(jnp.isfinite(new.objectives).all() | (track.task == DONE), new, point)
        memory = to_memory(track._replace(parts=parts(new)))
        info = weight, weight, track.length, track.length
        return Step(new, new.objectives - point.objectives, info, memory)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return jnp.where(step.memory["task"] == DONE, self.tol, jnp.inf)

    def outcome(self, memory: Memory) -> Array:
        return memory["status"]


def _advance(objective: Objective, track: Track, point: Point, tol: Array) -> Track:
    task, stage, eps = track.task, track.stage, float(jnp.finfo(tol.dtype).eps)
    model = model_at(objective, stage, track.scales, track.least_size)
    sample, slopes = newton.rounding(objective, stage, model), model.slopes
    track = track._replace(scales=model.scales, local=track.local | (not objective.is_convex))
    fresh, opened = (track.number == 0) & (track.passes == 0), track.number > 0

    # What the stage has left undone counts towards the rest of the path, unless it is rounding.
    rest = model.vanishing + jnp.where(track.quiet, 0, slopes.total)
    rest = jnp.where(opened & review.is_near(model, tol), rest, 0)
    b = jnp.where(task == STEP, -slopes.total, jnp.where(task == MEASURE, rest, slopes.coupling))
    # While steps are cut short by kinks, an accurate direction is wasted.
    accuracy = jnp.where(task == STEP, jnp.where(track.length > 0.7, 0.01, 0.1), eps**0.5)
    system = model.system(jnp.where(task == STEP, track.damping, jnp.minimum(track.damping, 1)))
    b = jnp.where(fresh, 0, b)
    solution, dense = linear.solve(system, b, accuracy.astype(b.dtype), track.dense)
    track = track._replace(dense=dense, local=track.local | solution.indefinite)

    def prepare() -> Track:
        steps = opening.first_steps(objective, model.units, stage.weights[0])
        at_origin = residual.origin_solves(objective.problem, objective.blocks(stage.z))
        changes = {"stage": stage._replace(steps=steps), "origin_solves": at_origin}
        return amended(track, True, passes=1, **changes)

    def step() -> Track:
        after = descend(objective, track, model, solution, sample, tol)
        # A stage need have no minimum while ε is large.
        lost = opened & (point.objectives[1] - track.anchor_values[1] > 10 * track.anchor_energy)
        ratio = jnp.full_like(tol, 0.1)
        return trees.select(lost & (track.passes > 0), review.next_stage(after, model, ratio, lost), after)

    def conclude() -> Track:
        after = review.review(objective, track, model, solution, sample, point, tol)
        if objective.counts_coupling:
            confirmed = review.confirm(objective, track, model, solution)
            after = trees.select(task == CONFIRM, confirmed, after)
        return trees.select(opened, after, opening.open_path(objective, track, model, point))

    after = rarely(fresh, prepare, track)
    after = rarely(~fresh & (task == STEP), step, after)
    return rarely(task != STEP, conclude, after)
