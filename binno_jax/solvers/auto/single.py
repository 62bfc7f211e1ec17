"""One level with entrywise penalties, by a projected Newton method (Bertsekas 1982).

Within an orthant an elastic net on a box is smooth. Entries that a gradient step would carry to
the orthant's edge go there, and Newton's system moves the rest.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide, mm
from binno_jax._core.types import Scalar
from binno_jax.problem import Problem
from binno_jax.solvers import curvature
from binno_jax.solvers.auto import linear
from binno_jax.solvers.auto.descent import FULL_STEP, MOST_FAILURES, watch_for_fading
from binno_jax.solvers.auto.face import Face, Level
from binno_jax.solvers.auto.opening import way_down
from binno_jax.solvers.auto.track import Facts, acceptable
from binno_jax.solvers.base import Memory, Point, Solver, Step, described
from binno_jax.solvers.result import State, Status
from binno_jax.solvers.sums import totals

_RUNNING = -1
# Curvatures are measured again after a step of this share of the point.
_FAR = 0.01
# A damping that accounts for more of a step's decrease than these hinders it, or decides it.
_HINDERS, _DECIDES = 0.01, 0.3
# The relative residual of conjugate gradients while the model is poor, and at most for a verdict.
_ROUGH, _VERDICT = 0.3, 0.1
# Armijo's share of the decrease that the slope promises.
_SUFFICIENT = 1e-4
_TRIALS = 30
_MOST_DAMPING = 10.0
# Rounding is mostly along strong directions, so weak ones show this far below its level.
_BELOW_ROUNDING = 100
# An entry leaves its edge once its gradient is this share of the largest.
_RELEASED = 0.5


class Work(NamedTuple):
    """What the last pass left."""

    status: Array
    failures: Array  # steps that went nowhere
    damping: Array  # as a share of each coordinate's curvature; zero at the start
    stride: Array  # the step, relative to the point
    before: Array  # the relative gradient
    expected: Array  # what the model said that the step would leave of it
    quiet: Array  # whether the step was rounding


class Single(Solver):
    """Ends when a system solved down to rounding gives a step below the tolerance."""

    origin_solves: Array
    tol: Scalar = 0.0

    def aiming_at(self, tol: Array) -> Self:
        return self.replace(tol=tol)

    def init(self, point: Point) -> Memory:
        z = ravel_pytree((point.x.value, point.y.value))[0]
        zero, no = jnp.zeros_like(point.coupling), jnp.asarray(False)
        work = Work(jnp.int32(_RUNNING), zero, zero, zero + 1, zero, zero, no)
        unknown = jnp.zeros_like(z)
        facts = Facts(
            jnp.uint32(0), unknown, unknown, no, no, no, trees.norm(z), self.origin_solves
        )
        return work._asdict() | facts._asdict()

    def resume(self, point: Point, state: State) -> tuple[Memory, Array]:
        fresh, endless = self.init(point), jnp.full_like(point.coupling, jnp.inf)
        if state.memory.keys() != fresh.keys() or state.memory["reach"].dtype != endless.dtype:
            return fresh, endless
        # A run that has ended may have been on other data, and is quick to check again.
        return trees.select(state.memory["status"] == _RUNNING, state.memory, fresh), endless

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        level = Level(problem, (point.x.value, point.y.value))
        work, facts = (kind(*map(memory.__getitem__, kind._fields)) for kind in (Work, Facts))
        tol = jnp.asarray(self.tol, point.coupling.dtype)
        z, length, work, facts = _advance(level, point, work, facts, tol, live)  # type: ignore[arg-type]
        new = described(problem, *level.blocks(z))
        info = 0 * length, 0 * length, length, length
        return Step(new, new.objectives - point.objectives, info, work._asdict() | facts._asdict())

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return jnp.where(step.memory["status"] == _RUNNING, jnp.inf, self.tol)

    def outcome(self, memory: Memory) -> Array:
        return memory["status"]


def _advance(
    level: Level, point: Point, work: Work, facts: Facts, tol: Array, live: Array
) -> tuple[Array, Array, Work, Facts]:
    z, eps = level.like, float(jnp.finfo(tol.dtype).eps)
    gradient, product = curvature.linearised(level.gradient, z)
    scales = curvature.scales(product, facts.scales, live & (work.stride > _FAR))
    face = level.face(z, gradient, scales, facts.least_size)
    pressure = face.squares(jnp.where(face.free, face.slopes / face.curvatures, face.to_edge))
    now, most = map(jnp.sqrt, totals(pressure, largest=[pressure]))
    # A weak direction shows only in a residual far below the tolerance, with next to no damping.
    aim = jnp.maximum(tol**3, eps / _BELOW_ROUNDING)
    thorough = (now <= 4 * _BELOW_ROUNDING * aim) | work.quiet
    if level.has_edges:
        # Entries that all left their edges at once would mostly have to come back.
        waiting = ((z == face.low) | (z == face.high)) & (pressure < (_RELEASED * most) ** 2)
        face = face._replace(free=face.free & ~(waiting & ~thorough))
        face = face._replace(to_edge=jnp.where(waiting & ~thorough, 0, face.to_edge))
    residuals = divide(jnp.sqrt(2 * jnp.abs(point.coupling)), face.weighted_size)
    damping = jnp.where(work.damping > 0, work.damping, jnp.clip(now / 10, eps**0.5, 0.1))
    # Under this one, rounding alone makes a step no longer than the point.
    least = eps * jnp.clip(residuals, eps**0.5, 1)
    used = jnp.where(thorough, least, damping)
    # Until then a system is worth solving as far as the last model held (Eisenstat and Walker).
    held = jnp.where(work.before > 0, divide(jnp.abs(now - work.expected), work.before), now)
    accuracy = jnp.minimum(jnp.maximum(held, divide(_BELOW_ROUNDING * aim / 4, now)), _ROUGH)
    final = (
        eps ** (2 / 3)
        if len(z) <= linear.ALWAYS_DENSE
        else jnp.clip(divide(aim, now), eps**0.5, _VERDICT)
    )
    accuracy = jnp.where(thorough, final, jnp.maximum(accuracy, eps**0.5))
    system, b = face.system(product, used), jnp.where(face.free & live, -face.slopes, 0)
    found, dense = linear.solve_cheaply(system, b, accuracy, facts.dense, True)
    direction = jnp.where(face.free, found.x, face.to_edge)

    resisted = used * face.even * found.x
    left = face.squares((found.residual + resisted) / face.curvatures)
    decrease, held_back, weighted, plain, expected, terms = totals(
        *(-face.slopes * direction, resisted * direction, face.squares(direction)),
        *((direction / face.size) ** 2, left, face.terms * jnp.abs(direction)),
    )
    damped, reach = divide(held_back, decrease), jnp.sqrt(jnp.maximum(weighted, plain))
    # If H is half a sum of squares, the residuals' rounding acts through the curvature along the
    # step, and the rounding of their sum along any direction, however flat.
    noise = face.weighted_size * (
        jnp.sqrt(jnp.abs(decrease - held_back))
        + face.weighted_size * residuals * jnp.sqrt(weighted) / 2
    )
    quiet = decrease <= eps * (noise + terms / len(z) ** 0.5)
    # Rounding along a direction that only the damping resists: there the solution is not unique.
    flat = quiet & thorough & (decrease <= 16 * eps * weighted * face.weighted_size**2)
    length, end_slope = _search(level, face, z, direction, point.objectives[1], live & ~flat)
    length = jnp.where(flat, 0, length)
    new = face.clipped(z + length * direction) if level.has_edges else z + length * direction

    # A short step that the model fails on is rounding too.
    failed = (length < 1) | (jnp.abs(end_slope + damped * decrease) > decrease / 2)
    short = (reach <= acceptable(tol)) & (damped <= _DECIDES)
    quiet |= short & failed
    done = (reach <= tol) & (damped <= _HINDERS) | (quiet & short) | flat
    overflows = ~jnp.isfinite(face.weighted_size + face.size)
    done &= (
        (face.is_scaled | (reach == 0))
        & thorough
        & ~overflows
        & (found.accurate | found.indefinite)
    )
    facts = watch_for_fading(facts, scales, face.size, jnp.sqrt(mm(new, new)), reach, quiet)
    facts = facts._replace(scales=scales, dense=dense)

    def off_saddle() -> tuple[Array, Array]:
        rounding = 16 * eps * (jnp.abs(point.objectives[1]) + face.weighted_size**2)
        slopes = jnp.where(face.free, jnp.abs(face.slopes), 0)
        return way_down(
            level.problem, level.blocks, z, facts.reach, point.objectives[1] - rounding, slopes
        )

    saddle, below = batching.rarely(done & live, off_saddle, (jnp.asarray(False), z))
    stuck = (length < 1) & (length * reach <= acceptable(tol) ** 2) | (thorough & quiet)
    stuck |= overflows | (facts.fading & (scales.max() < eps**2 * facts.peak.max()))
    # Under the most damping only a kink cuts a step, though a smooth loss may do so for a while.
    failures = work.failures + jnp.where(
        stuck, 1, jnp.where((length < 1) & (used >= _MOST_DAMPING), 0.1, 0)
    ).astype(z.dtype)
    status = jnp.where(
        (failures >= MOST_FAILURES) | (done & facts.fading), Status.STALLED, _RUNNING
    )
    status = jnp.where(done & ~saddle & ~facts.fading, Status.CONVERGED, status)

    # Levenberg and Marquardt's rule. Under √eps, rounding would wander along flat directions.
    floor = jnp.where((damped > _HINDERS) & ~quiet, eps**1.5, jnp.minimum(damping, eps**0.5))
    lower = jnp.maximum(damping / jnp.where(failed, 2, 10), floor)
    higher = jnp.minimum(jnp.maximum(damping, eps**0.5) / jnp.maximum(length, 0.1), _MOST_DAMPING)
    blocked = jnp.any((new != z) & ((new == face.low) | (new == face.high))) & level.has_edges
    higher = jnp.where(blocked, damping, higher)  # an edge cut the step, and not the model
    damping = jnp.where(quiet, floor, jnp.where(length > FULL_STEP, lower, higher))
    expected = jnp.sqrt(expected)
    stride = jnp.where(saddle, 1, length * reach)
    near = (quiet | (reach <= tol)) & ~saddle
    work = Work(status.astype(jnp.int32), failures, damping, stride, now, expected, near)
    return jnp.where(saddle, below, jnp.where(length > 0, new, z)), length, work, facts


def _search(
    level: Level, face: Face, z: Array, direction: Array, before: Array, live: Array
) -> tuple[Array, Array]:
    """A multiple of the direction that descends, or zero; and the slope at the end of the move.

    Where values are level to within their rounding, the slopes at both ends decide.
    """
    rounding = 16 * jnp.finfo(z.dtype).eps * (jnp.abs(before) + face.weighted_size**2)

    # The first edge is tried before anything shorter, or its entry would never quite get there.
    room = jnp.where(direction > 0, face.high - z, face.low - z) / direction
    edge = (
        jnp.min(jnp.where(room > 0, room, 1)) * (1 + 4 * jnp.finfo(z.dtype).eps)
        if level.has_edges
        else 1
    )

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, tries = carry
        new = face.clipped(z + length * direction) if level.has_edges else z + length * direction
        move, penalties = new - z, level.l1 * jnp.abs(new) + level.l2 * new * new / 2
        slopes = level.gradient(new) + level.l2 * new + face.pull
        start, end, penalties = totals(face.slopes * move, slopes * move, penalties)
        rise = level.problem.coupling.value(*level.blocks(new)).astype(z.dtype) + penalties - before
        change = jnp.where(jnp.abs(rise) <= rounding, (start + end) / 2, rise)
        passed = (change <= _SUFFICIENT * jnp.minimum(start, 0)) & jnp.isfinite(rise + end)
        parabola = jnp.clip(jnp.nan_to_num(start / (2 * (start - change))), 0.1, 0.5)
        shorter = jnp.maximum(parabola * length, jnp.where(length > edge, edge, 0))
        shorter = jnp.where(tries + 1 < _TRIALS, shorter, 0)
        return jnp.where(passed, length, shorter), end, jnp.where(passed, _TRIALS, tries + 1)

    first = jnp.ones_like(before), before, jnp.where(live, 0, _TRIALS).astype(jnp.int32)
    return batching.while_loop(lambda carry: carry[2] < _TRIALS, attempt, first)[:2]
