"""A leader chooses θ, and a follower solves the problem that θ sets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from binno_jax._core import batching, compilation, trees
from binno_jax._core.struct import Struct, brief
from binno_jax._core.types import PyTree
from binno_jax._core.validate import as_float, check_count, check_scalar, is_traced
from binno_jax.problem import Problem
from binno_jax.prox import Penalty, Zero, structure
from binno_jax.prox.leaves import as_penalty
from binno_jax.solvers import proxes
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.leader import RUNNING, Optax, Search, Trial
from binno_jax.solvers.result import Status
from binno_jax.solvers.solve import checked_point, solve

_MESSAGES = {
    Status.CONVERGED: "no step lowers the objective: theta is a local solution",
    Status.MAX_ITER: "the limit on trials was reached; theta is the best of them",
    Status.STALLED: "the inner problem was not solved near theta, or the objective has no "
    "derivative there; call solve on problem_at(theta) to see why",
    Status.NONFINITE: "the objective is NaN or Inf at theta0, or an input was invalid",
}


class Nested(Struct):
    """What `solve_nested` found.

    Attributes:
        theta, x, y: the best θ that was tried, and the follower's solution there.
        value: the objective plus θ's penalty.
        n_iter: the trials, each of which is one inner solve.
        values: each trial's value; NaN past the last, and where one failed.
    """

    theta: PyTree
    x: PyTree
    y: PyTree
    value: Array
    status: Array
    n_iter: Array
    values: Array

    @property
    def message(self) -> str:
        """The status in words, for one run."""
        return _MESSAGES[Status(int(self.status))]

    def __repr__(self) -> str:
        status = brief(self.status)
        status = Status(int(status)).name if status.isdigit() else status
        theta = jax.tree.map(brief, self.theta)
        ending = f"value={brief(self.value)}, n_iter={brief(self.n_iter)}"
        return f"Nested({status}, theta={theta}, {ending})"


def solve_nested(
    objective: Callable[[PyTree, PyTree, PyTree], Array],
    problem_at: Callable[[PyTree], Problem],
    theta0: PyTree,
    x0: PyTree,
    y0: PyTree,
    penalty: PyTree = None,
    optimizer: Any = None,
    *,
    max_iter: int = 200,
    tol: ArrayLike = 1e-4,
) -> Nested:
    """Minimise objective(θ, x, y) + penalty(θ), where (x, y) solves `problem_at(θ)`.

    Each trial of θ starts its inner solve from the last solution, and takes its gradient by the
    implicit function theorem. The search is local. Works under `jit` and `vmap`.

    Args:
        objective: a real scalar, such as a validation loss.
        problem_at: gives the follower's `Problem`.
        theta0: the start, any pytree. Tune a positive weight by its logarithm.
        x0, y0: the start of the first inner solve.
        penalty: on θ, such as `prox.Box(0, 1)`.
        optimizer: any of optax's. By default L-BFGS or, with a penalty, proximal-gradient steps.
        max_iter: the most trials.
        tol: it ends when no entry of θ moves by more than this, times θ's size if that is over 1.

    >>> free = Zero(), Zero()
    >>> found = solve_nested(
    ...     lambda theta, x, y: (x - 6) ** 2,
    ...     lambda theta: Problem(lambda x, y: (x - 2 * theta) ** 2, free, free),
    ...     *(0.0, 0.0, None),
    ... )
    >>> round(float(found.theta), 2)
    3.0
    """
    for name, function in (("objective", objective), ("problem_at", problem_at)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of theta, got {type(function).__name__}")
    on_theta = Zero() if penalty is None else as_penalty(penalty)
    if on_theta is None:
        raise TypeError(f"penalty must be one from prox, or a pytree of them; got {penalty!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one of optax's, such as adam(0.1); got {optimizer!r}")
    check_scalar("tol", tol)
    theta0 = jax.tree.map(lambda leaf: jnp.asarray(as_float(leaf, "theta0")), theta0)
    if not trees.size(theta0):
        raise ValueError("theta0 is empty")
    theta0 = on_theta.project(theta0)
    start = checked_point(problem_at(theta0), x0, y0, ("x0", "y0"))
    settings = objective, problem_at, optimizer, check_count("max_iter", max_iter)

    # A new function each time, since these functions may close over data that has changed.
    def run(theta0: PyTree, start: Blocks, penalty: Penalty, tol: Array) -> Nested:
        return _run(*settings, theta0, start, penalty, tol)

    found = compilation.jit(run)(theta0, start, on_theta, tol)
    if not is_traced(found):
        proxes.refuse_wrong(problem_at(found.theta), (found.x, found.y))
    if not is_traced(found) and found.status == Status.NONFINITE:
        solve(problem_at(theta0), *start)  # raises if the fault is the inner problem's
        raise ValueError("the objective is NaN or Inf at theta0; check it and its data")
    return found


class _Carry(NamedTuple):
    best: Trial
    ahead: Array  # the next θ to try
    memory: PyTree
    status: Array
    trials: Array
    values: Array


def _run(
    objective: Callable[..., Array],
    problem_at: Callable[[PyTree], Problem],
    optimizer: Any,
    max_iter: int,
    theta0: PyTree,
    start: Blocks,
    penalty: Penalty,
    tol: Array,
) -> Nested:
    first, unravel = ravel_pytree(theta0)

    def smooth(theta: Array, near: Blocks) -> tuple[Array, tuple[Blocks, Array]]:
        inner = solve(problem_at(unravel(theta)), *near, history=False)
        value = jnp.asarray(objective(unravel(theta), inner.x, inner.y))
        if value.shape:
            raise TypeError(f"objective must return a scalar, got shape {value.shape}")
        return value.astype(first.dtype), (trees.cast((inner.x, inner.y), dtype), inner.status)

    dtype, tol = jax.tree.leaves(start)[0].dtype, jnp.asarray(tol, first.dtype)
    leader = (
        Search(penalty, unravel, tol)
        if optimizer is None
        else Optax(penalty, unravel, tol, optimizer)
    )

    def advance(carry: _Carry) -> _Carry:
        theta, near = carry.ahead, carry.best.point
        (value, (point, inner)), gradient = jax.value_and_grad(smooth, has_aux=True)(theta, near)
        value += jnp.asarray(penalty.value(unravel(theta)), value.dtype)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        trial = Trial(theta, jnp.where(sound, value, jnp.inf), gradient, point)
        value_at = functools.partial(_value, smooth, penalty, unravel, point)
        ahead, memory, status = leader.after(carry.memory, carry.best, trial, value_at)
        invalid = (inner == Status.NONFINITE) | ~jnp.isfinite(value) | ~structure.is_valid(penalty)
        begun = carry.trials > 0
        status = jnp.where(
            begun | sound, status, jnp.where(invalid, Status.NONFINITE, Status.STALLED)
        )
        status = jnp.where(
            (status == RUNNING) & (carry.trials + 1 >= max_iter), Status.MAX_ITER, status
        )
        best = trees.select(trial.value < carry.best.value, trial, carry.best)
        best = trees.select(begun, best, trial._replace(value=value))
        values = carry.values.at[carry.trials].set(jnp.where(sound, value, jnp.nan))
        return _Carry(best, ahead, memory, status.astype(jnp.int32), carry.trials + 1, values)

    none = Trial(first, jnp.asarray(jnp.inf, first.dtype), jnp.zeros_like(first), start)
    values = jnp.full(max_iter, jnp.nan, first.dtype)
    carry = _Carry(none, first, leader.begin(first), jnp.int32(RUNNING), jnp.int32(0), values)
    best, _, _, status, count, values = batching.while_loop(
        lambda c: c.status == RUNNING, advance, carry
    )
    return Nested(unravel(best.theta), *best.point, best.value, status, count, values)


def _value(
    smooth: Callable[..., Any], penalty: Penalty, unravel: Any, near: Blocks, theta: PyTree
) -> Array:
    """For an optimiser with a line search of its own."""
    flat = ravel_pytree(penalty.project(theta))[0]
    return smooth(flat, near)[0] + jnp.asarray(penalty.value(unravel(flat)), flat.dtype)
