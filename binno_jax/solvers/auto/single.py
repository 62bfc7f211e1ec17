"""One level with entrywise penalties, by a projected Newton method.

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
from binno_jax.solvers.auto import linear, projected
from binno_jax.solvers.auto.descent import FULL_STEP, MOST_FAILURES, watch_for_fading
from binno_jax.solvers.auto.face import Level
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
# Under the most damping only a kink cuts a step. A smooth loss may act like one for a while, so
# such a step counts as this share of a failure.
_MOST_DAMPING, _KINK = 10.0, 0.1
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
    """The next point, the step's length, and the memory."""
    z, eps = level.like, float(jnp.finfo(tol.dtype).eps)
    gradient, product = curvature.linearised(level.gradient, z)
    scales = curvature.scales(product, facts.scales, live & (work.stride > _FAR))
    face = level.face(z, gradient, scales, facts.least_size)
    pressure = face.squares(jnp.where(face.free, face.slopes / face.curvatures, face.to_edge))
    now, most = map(jnp.sqrt, totals(pressure, largest=[pressure]))
    thorough, accuracy = _accuracy(work, now, tol, len(z))
    if level.has_edges:
        # Entries that all left their edges at once would mostly have to come back.
        waiting = ((z == face.low) | (z == face.high)) & ~thorough
        waiting &= pressure < (_RELEASED * most) ** 2
        face = face._replace(free=face.free & ~waiting, to_edge=jnp.where(waiting, 0, face.to_edge))
    damping = jnp.where(work.damping > 0, work.damping, jnp.clip(now / 10, eps**0.5, 0.1))
    # Under this one, rounding alone makes a step no longer than the point.
    residuals = divide(jnp.sqrt(2 * jnp.abs(point.coupling)), face.weighted_size)
    used = jnp.where(thorough, eps * jnp.clip(residuals, eps**0.5, 1), damping)
    system, b = face.system(product, used), jnp.where(face.free & live, -face.slopes, 0)
    found, dense = linear.solve_cheaply(system, b, accuracy, facts.dense, concave=True)
    move = projected.move(level, face, point, found, used, thorough, live)

    # A short step that the model fails on is rounding too.
    short = (move.reach <= acceptable(tol)) & (move.damped <= _DECIDES)
    move = move._replace(quiet=move.quiet | (short & move.failed))
    done = (move.reach <= tol) & (move.damped <= _HINDERS) | (move.quiet & short) | move.flat
    overflows = ~jnp.isfinite(face.weighted_size + face.size)
    done &= thorough & ~overflows & (found.accurate | found.indefinite)
    done &= face.is_scaled | (move.reach == 0)
    size = jnp.sqrt(mm(move.z, move.z))
    facts = watch_for_fading(facts, scales, face.size, size, move.reach, move.quiet)

    def off_saddle() -> tuple[Array, Array]:
        value, slopes = point.objectives[1], jnp.where(face.free, jnp.abs(face.slopes), 0)
        value -= projected.SUM_ULPS * eps * (jnp.abs(value) + face.weighted_size**2)
        return way_down(level.problem, level.blocks, z, facts.reach, value, slopes)

    saddle, below = batching.rarely(done & live, off_saddle, (jnp.asarray(False), z))
    stride, cut = move.length * move.reach, move.length < 1
    stuck = cut & (stride <= acceptable(tol) ** 2) | (thorough & move.quiet) | overflows
    stuck |= facts.fading & (scales.max() < eps**2 * facts.peak.max())
    failures = work.failures + jnp.where(
        stuck, 1, _KINK * (cut & (used >= _MOST_DAMPING)).astype(z.dtype)
    )
    stalled = (failures >= MOST_FAILURES) | (done & facts.fading)
    status = jnp.where(stalled, Status.STALLED, _RUNNING)
    status = jnp.where(done & ~saddle & ~facts.fading, Status.CONVERGED, status).astype(jnp.int32)
    near, stride = (move.quiet | (move.reach <= tol)) & ~saddle, jnp.where(saddle, 1, stride)
    work = Work(status, failures, _damping(damping, move), stride, now, move.expected, near)
    z = jnp.where(saddle, below, move.z)
    return z, move.length, work, facts._replace(scales=scales, dense=dense)


def _accuracy(work: Work, now: Array, tol: Array, size: int) -> tuple[Array, Array]:
    """Whether this pass may be the last, and the relative residual to solve its system to."""
    eps = float(jnp.finfo(tol.dtype).eps)
    # A weak direction shows only in a residual far below the tolerance.
    aim = jnp.maximum(tol**3, eps / _BELOW_ROUNDING)
    thorough = (now <= 4 * _BELOW_ROUNDING * aim) | work.quiet
    final = jnp.clip(divide(aim, now), eps**0.5, _VERDICT)
    final = jnp.full_like(final, eps ** (2 / 3)) if size <= linear.ALWAYS_DENSE else final
    # Until then a system is worth solving as far as the last model held (Eisenstat and Walker).
    held = jnp.where(work.before > 0, divide(jnp.abs(now - work.expected), work.before), now)
    rough = jnp.clip(jnp.maximum(held, divide(_BELOW_ROUNDING * aim / 4, now)), eps**0.5, _ROUGH)
    return thorough, jnp.where(thorough, final, rough)


def _damping(old: Array, move: projected.Move) -> Array:
    """Levenberg and Marquardt's rule. Under √eps, rounding would wander along flat directions."""
    eps = float(jnp.finfo(old.dtype).eps)
    floor = jnp.where((move.damped > _HINDERS) & ~move.quiet, eps**1.5, jnp.minimum(old, eps**0.5))
    lower = jnp.maximum(old / jnp.where(move.failed, 2, 10).astype(old.dtype), floor)
    higher = jnp.minimum(jnp.maximum(old, eps**0.5) / jnp.maximum(move.length, 0.1), _MOST_DAMPING)
    higher = jnp.where(move.blocked, old, higher)  # an edge cut the step, and not the model
    return jnp.where(move.quiet, floor, jnp.where(move.length > FULL_STEP, lower, higher))
