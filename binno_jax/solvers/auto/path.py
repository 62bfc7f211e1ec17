"""The iteration. Each pass solves one of Newton's systems, for a step or for a verdict."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.batching import rarely
from binno_jax._core.linalg import divide
from binno_jax._core.types import Scalar
from binno_jax.problem import Problem
from binno_jax.solvers.auto import linear, newton, opening, review, verdict
from binno_jax.solvers.auto.descent import FULL_STEP, descend
from binno_jax.solvers.auto.model import Model, is_even, model_at
from binno_jax.solvers.auto.stage import Objective
from binno_jax.solvers.auto.track import (
    CHECK,
    CONFIRM,
    DONE,
    MEASURE,
    PREPARE,
    REPORT,
    STEP,
    Track,
    amended,
    begin,
    chosen,
    from_memory,
    parts,
    to_memory,
)
from binno_jax.solvers.base import Memory, Point, Solver, Step, described
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.result import State

# Objectives within this many ulps of a state's are taken to be of the same problem.
_SAME_ULPS = 64
# Relative residuals of conjugate gradients. An accurate direction is wasted while steps are long or
# are cut short by kinks, and the opening needs only the point's size.
_AFTER_FULL_STEP, _AFTER_CUT_STEP, _ROUGHEST, _ROUGHEST_OPENING = 0.01, 0.1, 0.2, 0.5
# With uneven curvatures, a rough direction can miss the weak coordinates time after time. After so
# many passes in a stage, that is assumed.
_ROUGH_PASSES = 10
# A system is solved this many times more finely than what its solution is compared with. The last
# check looks for directions weaker than any seen so far, so it has the margin twice.
_MARGIN = 10


def _layout(memory: Memory) -> list[jax.tree_util.KeyPath]:
    return [path for path, _ in jax.tree.leaves_with_path(memory)]


def signature_of(problem: Problem) -> Array:
    """A hash of the penalties' parameters."""
    signature = jnp.uint32(0)
    for leaf in jax.tree.leaves((problem.upper, problem.lower)):
        bits = jnp.asarray(leaf, jnp.float32).ravel().view(jnp.uint32)
        odd = 2 * jnp.arange(bits.size, dtype=jnp.uint32) + 1
        signature = 31 * signature + jnp.sum((bits ^ (bits >> 16)) * odd, dtype=jnp.uint32)
    return signature


class Path(Solver):
    """Minimises ψ2 + ε·ψ1 for a falling ε. For a convex problem that ends at the solution."""

    takes_upper_coupling: ClassVar[bool] = True

    tol: Scalar = 0.0
    signature: Array | int = 0

    def serving(self, problem: Problem, start: Blocks) -> Self:
        """The method, able to tell this problem's states from those with other bounds or radii."""
        return self.replace(signature=signature_of(problem))

    def aiming_at(self, tol: Array) -> Self:
        return self.replace(tol=tol)

    def init(self, point: Point) -> Memory:
        return to_memory(begin(point, jnp.uint32(self.signature)))

    def resume(self, point: Point, state: State) -> tuple[Memory, Array]:
        fresh = self.init(point), jnp.full_like(point.coupling, jnp.inf)
        # A state of an earlier release, or of the other precision, has only its point to give.
        if _layout(state.memory) != _layout(fresh[0]):
            return fresh
        track, terms = from_memory(state.memory), parts(point)
        if track.point.dtype != terms.dtype:
            return fresh
        # So has one of other data or weights, whose path leads elsewhere.
        noise = _SAME_ULPS * jnp.finfo(terms.dtype).eps
        blur = jnp.sqrt(jnp.abs(terms) * jnp.sum(track.facts.scales * track.point[None] ** 2))
        blur = jnp.abs(terms) + jnp.where(jnp.arange(4) < 2, blur, 0)
        same = jnp.all(jnp.abs(terms - track.parts) <= noise * blur)
        same &= track.facts.signature == self.signature
        return trees.select(same, (state.memory, state.movement), fresh)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        objective, track = Objective(problem, (point.x.value, point.y.value)), from_memory(memory)
        tol = jnp.asarray(self.tol, point.coupling.dtype)
        weight, working = track.stage.weights[0], live & (track.task < REPORT)
        track = rarely(working, lambda: _advance(objective, track, tol), track)
        track = amended(track, track.task == REPORT, task=DONE, point=track.best.point)
        new = described(problem, *objective.blocks(track.point))
        # H may be infinite on the edge of a constraint, where only the reported point lies.
        new = trees.select(jnp.isfinite(new.objectives).all() | (track.task == DONE), new, point)
        memory = to_memory(track._replace(parts=parts(new)))
        info = weight, weight, track.work.length, track.work.length
        return Step(new, new.objectives - point.objectives, info, memory)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return jnp.where(step.memory["task"] == DONE, self.tol, jnp.inf)

    def outcome(self, memory: Memory) -> Array:
        return memory["status"]


def _advance(objective: Objective, track: Track, tol: Array) -> Track:
    task, stage, opened = track.task, track.stage, track.work.number > 0
    model = model_at(objective, stage, track.facts.scales, track.facts.least_size)
    solution, dense = _solve(objective, track, model, tol)
    track = track._replace(facts=track.facts._replace(scales=model.scales, dense=dense))
    sample = newton.rounding(objective, stage, model)

    def step() -> Track:
        after = descend(objective, track, model, solution, sample, tol)
        # A stage need have no minimum while ε is large.
        excess = track.parts - track.anchor.parts
        lost = opened & (track.work.passes > 0) & (excess[0] + excess[3] > track.anchor.ceiling)
        fall = jnp.full_like(tol, review.FALL)
        return chosen(lost, review.next_stage(after, model, fall, True), after)

    def decide() -> Track:
        reviewed = review.review(objective, track, model, solution, tol)
        checked = verdict.check(objective, track, model, solution.x, sample, tol)
        after = chosen(opened, reviewed, opening.open_path(objective, track, model))
        after = chosen(task == CHECK, checked, after)
        if objective.counts_coupling:
            confirmed = verdict.confirm(objective, track, model, solution.x)
            after = chosen(task == CONFIRM, confirmed, after)
        return chosen(task == PREPARE, opening.prepare(objective, track, model), after)

    return rarely(task != STEP, decide, rarely(task == STEP, step, track))


def _solve(
    objective: Objective, track: Track, model: Model, tol: Array
) -> tuple[linear.Solution, Array]:
    """The linear system of the track's task, which is one piece of code for them all."""
    task, slopes = track.task, model.slopes
    # What the stage has left undone counts towards the rest of the path, unless it is rounding.
    rest = model.vanishing + jnp.where(track.work.quiet, 0, slopes.total)
    worth = (track.work.number > 0) & review.is_near(model, tol) & objective.has_upper
    b = jnp.where((task == MEASURE) & worth, rest, 0)
    for case, side in ((STEP, -slopes.total), (CHECK, -model.lasting), (CONFIRM, slopes.coupling)):
        b = jnp.where(task == case, side, b)
    damping = model.damped(
        jnp.where(task == STEP, track.work.damping, jnp.minimum(track.work.damping, 1))
    )
    damping = jnp.where(task == CHECK, verdict.least_damping(track, model), damping)
    system = model.system(track.stage.weights, damping, alone=task == CHECK)
    return linear.solve(system, b, _accuracy(track, model, b, tol), track.facts.dense)


def _accuracy(track: Track, model: Model, b: Array, tol: Array) -> Array:
    """The relative residual at which conjugate gradients may stop."""
    units, eps = model.units, float(jnp.finfo(b.dtype).eps)
    rounding = divide(eps, units.lengths(b / units.positive)[1])
    work = track.work
    finest = jnp.where(work.length > FULL_STEP, _AFTER_FULL_STEP, _AFTER_CUT_STEP)
    step = jnp.clip(work.stride, finest, _ROUGHEST)
    step = jnp.where(work.number == 0, jnp.clip(rounding / _MARGIN, step, _ROUGHEST_OPENING), step)
    step = jnp.where((work.passes > _ROUGH_PASSES) & ~is_even(units.lower), eps**0.5, step)
    # Along the lower solutions, a residual is amplified as if only the upper level resisted.
    other = jnp.clip(divide(tol / _MARGIN, model.distance(b / model.metric)), eps, eps**0.5)
    check = jnp.clip(rounding / _MARGIN**2, eps**0.5, 1 / _MARGIN)
    other = jnp.where(track.task == CHECK, check, other)
    return jnp.where(track.task == STEP, step, other).astype(b.dtype)
