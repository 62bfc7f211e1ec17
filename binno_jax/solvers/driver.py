"""The loop that every method runs in."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, interrupts, trees
from binno_jax._core.batching import any_member
from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax.problem import Problem, is_valid
from binno_jax.solvers import progress
from binno_jax.solvers.base import Memory, Point, Solver, described
from binno_jax.solvers.derivatives import with_derivative_of
from binno_jax.solvers.domains import feasible
from binno_jax.solvers.result import History, Result, State, Status

_RUNNING = -1


class Options(NamedTuple):
    """The settings that shape the compiled loop."""

    method: str
    max_iter: int
    history: bool = True
    progress: bool = False
    record: Callable[[Problem, PyTree, PyTree], PyTree] | None = None


class _Carry(NamedTuple):
    point: Point
    memory: Memory
    iteration: Array
    movement: Array
    status: Array


def run(
    solver: Solver,
    problem: Problem,
    start: tuple[PyTree, PyTree] | State,
    tol: Array,
    options: Options,
    switch: Array | None = None,
    settle: bool = False,
) -> Result:
    """Iterate from a point, or from the state of an earlier run.

    A derivative converges at the iteration's rate however near the start is, so it may lag far
    behind the point. To `settle` it, it takes all `max_iter` iterations. `switch` is
    an eager call's, from `interrupts`.
    """
    solver = solver.aiming_at(tol)
    fast = functools.partial(_run, functools.partial(_while, switch), options)
    if not solver.differentiable:
        return fast(solver, problem, start, tol)
    unrolled = functools.partial(_run, _scan, options)
    if not settle:
        return with_derivative_of(fast, unrolled, solver, problem, start, tol)

    def unstopped(_: None, solver: Solver, problem: Problem, start: Any, tol: Array) -> Result:
        return unrolled(solver, problem, start, jnp.zeros_like(tol))

    return with_derivative_of(fast, unstopped, solver, problem, start, tol, prepare=lambda *_: None)


def _is_finite(solver: Solver, point: Point) -> Array:
    return jnp.isfinite(point.objectives[jnp.asarray(solver.levels())]).all()


def _begin(solver: Solver, problem: Problem, start: State | tuple[PyTree, PyTree]) -> _Carry:
    if isinstance(start, State):
        point = described(problem, start.x, start.y)
        memory, movement = solver.continued(problem, point, start)
        return _Carry(point, memory, start.iteration, movement, jnp.int32(_RUNNING))
    x, y = (feasible(problem, solver.levels(), i, Block(start[i])).value for i in (0, 1))
    point = described(problem, x, y)
    movement = jnp.full_like(point.coupling, jnp.inf)
    return _Carry(point, solver.begin(problem, point), jnp.int32(0), movement, jnp.int32(_RUNNING))


def _run(
    loop: Callable[..., tuple[_Carry, Any]],
    options: Options,
    solver: Solver,
    problem: Problem,
    start: tuple[PyTree, PyTree] | State,
    tol: Array,
) -> Result:
    first = _begin(solver, problem, start)
    limit = first.iteration + options.max_iter

    def judge(carry: _Carry, finite: Array, stalled: Array | bool) -> Array:
        status = jnp.where(carry.iteration >= limit, Status.MAX_ITER, _RUNNING)
        met = (tol > 0) & (carry.movement <= tol)
        status = jnp.where(met, solver.outcome(carry.memory), status)
        status = jnp.where(stalled, Status.NO_JOINT_DESCENT, status)
        return jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)

    def advance(carry: _Carry) -> tuple[_Carry, Any]:
        live = carry.status == _RUNNING
        step = solver.step(problem, carry.point, carry.memory, carry.iteration, live)
        finite = _is_finite(solver, step.point) | jnp.logical_not(step.accepted)
        taken = live & step.accepted & finite
        moved = batching.cond(
            any_member(tol > 0),
            lambda: solver.progress(carry.point, step, carry.memory).astype(carry.movement.dtype),
            lambda: jnp.full_like(carry.movement, jnp.inf),
        )
        new = _Carry(
            trees.select(taken, step.point, carry.point),
            trees.select(live, step.memory, carry.memory),
            carry.iteration + taken.astype(jnp.int32),
            jnp.where(taken, moved, carry.movement),
            carry.status,
        )
        new = new._replace(status=jnp.where(live, judge(new, finite, step.stalled), carry.status))
        row = _row(problem, new.point, step.info, options)
        return new, jax.tree.map(lambda entry: jnp.where(taken, entry, jnp.nan), row)

    valid = _is_finite(solver, first.point) & is_valid(problem) & solver.is_valid() & (tol >= 0)
    last, rows = loop(advance, first._replace(status=judge(first, valid, False)), options)
    return _result(problem, first, last, rows, options)


def _row(problem: Problem, point: Point, info: tuple, options: Options) -> Any:
    if not options.history:
        return None
    values = jnp.concatenate(
        [point.objectives, jnp.stack([jnp.asarray(v, point.coupling.dtype) for v in info])]
    )
    return values, options.record and options.record(problem, point.x.value, point.y.value)


def _while(
    switch: Array | None, advance: Callable[..., Any], first: _Carry, options: Options
) -> tuple[_Carry, Any]:
    # Tracing a step twice is slow, so its shapes come from the trace that the loop then reuses.
    advance = jax.jit(advance)
    size = options.max_iter
    row = jax.eval_shape(advance, first)[1]
    # The spare last row takes the writes of members that have finished.
    empty = jax.tree.map(lambda r: jnp.full((size + 1, *r.shape), jnp.nan, r.dtype), row)

    def body(state: tuple[Array, _Carry, Any]) -> tuple[Array, _Carry, Any]:
        passes, carry, rows = state
        if options.progress:
            progress.report(passes, size)
        index = carry.iteration - first.iteration
        carry, row = advance(carry)
        rows = jax.tree.map(lambda a, r: lax.dynamic_update_index_in_dim(a, r, index, 0), rows, row)
        return passes + 1, carry, rows

    def going(state: tuple[Array, _Carry, Any]) -> Array:
        return interrupts.unless_off(any_member(state[1].status == _RUNNING), switch)

    passes, last, rows = batching.while_loop(going, body, (jnp.int32(0), first, empty))
    if options.progress:
        progress.report(passes, size, finished=True)
    return last, jax.tree.map(lambda a: a[:size], rows)


def _scan(advance: Callable[..., Any], first: _Carry, options: Options) -> tuple[_Carry, Any]:
    body, first = batching.carrying(advance, first)
    step = jax.checkpoint(lambda carry, _: body(carry), prevent_cse=False)
    return lax.scan(step, first, length=options.max_iter)


def _result(problem: Problem, first: _Carry, last: _Carry, rows: Any, options: Options) -> Result:
    point = last.point
    x, y = point.x.value, point.y.value
    # A sum of changes carries the rounding of the early, large ones; the exact end anchors it.
    exact = problem.coupling.value(x, y) if problem.coupling.incremental else point.coupling
    drift = exact - point.coupling
    drifts = jnp.stack([drift if point.upper is None else jnp.zeros_like(drift), drift])
    history = None
    if options.history:
        values, records = rows
        objectives = values[:, :2].T + drifts[:, None]
        alpha, beta, step_x, step_y = values[:, 2:].T
        history = History(objectives[0], objectives[1], alpha, beta, step_x, step_y, records)
    state = State(x, y, last.iteration, last.movement, last.memory, options.method)
    psi = point._replace(coupling=exact).objectives
    n_iter = last.iteration - first.iteration
    return Result(x, y, psi[0], psi[1], n_iter, last.status, history, state)
