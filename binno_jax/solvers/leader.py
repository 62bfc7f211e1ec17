"""How `solve_nested` chooses the next θ to try."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import PyTree
from binno_jax.prox import Penalty, Zero, structure
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.result import Status

RUNNING = -1
# A validation loss has plateaus, where a weight is too large or too small to matter, and several
# dips. These moves look past them before the search ends. In a logarithm they span 1e±5.
_PROBES = [sign * move for move in (0.25, 0.5, *range(1, 9), 10, 12) for sign in (1, -1)]
_SHRINK, _GROW = 0.25, 2.0
_ROUNDING_ULPS, _PAIRS = 8, 8


class Trial(NamedTuple):
    """One θ, with the follower's answer."""

    theta: Array
    value: Array  # infinite if the trial failed
    gradient: Array  # without the penalty's
    point: Blocks


class _Memory(NamedTuple):
    radius: Array  # the most that an entry may move
    length: Array  # Barzilai and Borwein's, as a multiple of the gradient
    probes: Array  # how many have been tried; −1 while it descends
    failed: Array  # whether the last step did
    origin: Array
    pairs: Array  # the latest moves, and the turns of the gradient that they gave


def _is_short(move: Array, theta: Array, tol: Array) -> Array:
    return jnp.abs(move).max() <= tol * jnp.maximum(jnp.abs(theta).max(), 1)


def _quasi_newton(pairs: Array, gradient: Array) -> Array:
    """The two loops of L-BFGS, newest pair first. Pairs of zeros do nothing."""

    def remove(v: Array, pair: Array) -> tuple[Array, Array]:
        share = divide(jnp.sum(pair[0] * v), jnp.sum(pair[0] * pair[1]))
        return v - share * pair[1], share

    def restore(v: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        (move, turn), share = given
        return v + (share - divide(jnp.sum(turn * v), jnp.sum(move * turn))) * move, None

    rest, shares = jax.lax.scan(remove, gradient, pairs)
    rest *= divide(jnp.sum(pairs[0, 0] * pairs[0, 1]), jnp.sum(pairs[0, 1] ** 2))
    return jax.lax.scan(restore, rest, (pairs, shares), reverse=True)[0]


class Search(NamedTuple):
    """Steps from the best trial within a radius: L-BFGS's, or with a penalty proximal ones."""

    penalty: Penalty
    unravel: Callable[[Array], PyTree]
    tol: Array

    def begin(self, theta: Array) -> _Memory:
        """A first step of 1 changes a weight that is tuned by its logarithm e-fold."""
        one, pairs = jnp.ones((), theta.dtype), jnp.zeros((_PAIRS, 2, len(theta)), theta.dtype)
        return _Memory(one, jnp.inf * one, jnp.int32(-1), jnp.asarray(False), theta, pairs)

    def after(self, memory: _Memory, best: Trial, trial: Trial, _: Any) -> tuple[Array, Any, Array]:
        """The next θ, the memory and the status."""
        noise = _ROUNDING_ULPS * jnp.finfo(best.value.dtype).eps * jnp.abs(trial.value)
        better, probing = trial.value < best.value, memory.probes >= 0
        move, turn = trial.theta - best.theta, trial.gradient - best.gradient
        moved, bend = jnp.abs(move).max(), jnp.sum(move * turn)
        length = jnp.where(bend > 0, divide(jnp.sum(move**2), bend), jnp.inf)
        radius = jnp.where(better, jnp.maximum(memory.radius, _GROW * moved), _SHRINK * moved)
        resumed = probing & (trial.value < best.value - noise - self.tol * jnp.abs(trial.value))
        length, radius = jnp.where(resumed, jnp.inf, length), jnp.where(resumed, moved, radius)
        best = trees.select(better, trial, best)

        pull = best.gradient + ravel_pytree(self.penalty.subgradient(self.unravel(best.theta)))[0]
        # An entry that a constraint holds must not shorten the step of the others.
        steepest = jnp.maximum(jnp.abs(best.gradient), jnp.abs(pull)).max()
        nudge = divide(radius, steepest)
        speed = divide(jnp.abs(self._descend(best, nudge) - best.theta).max(), nudge)
        ahead = self._descend(best, jnp.minimum(length, divide(radius, speed)))
        pairs = jnp.concatenate([jnp.stack([move, turn])[None], memory.pairs[:-1]])
        pairs = jnp.where((bend > 0) & jnp.isfinite(trial.value) & ~probing, pairs, memory.pairs)
        pairs = jnp.where(resumed | ~(bend > 0) & ~probing, 0, pairs)
        if structure.is_made_of(self.penalty, Zero):
            step = _quasi_newton(pairs, best.gradient)
            step *= jnp.minimum(divide(radius, jnp.abs(step).max()), 1)
            ahead = jnp.where(pairs[0].any(), best.theta - step, ahead)
        ended = _is_short(ahead - best.theta, best.theta, self.tol)

        probes = jnp.where(probing & ~resumed, memory.probes + 1, jnp.where(ended, 0, -1))
        way = jnp.where((best.theta != memory.origin).any(), best.theta - memory.origin, 1)
        way *= jnp.asarray(_PROBES, way.dtype).at[probes].get(mode="clip") / jnp.abs(way).max()
        probe = ravel_pytree(self.penalty.project(self.unravel(best.theta + way)))[0]
        failed = jnp.where(probing, memory.failed & ~resumed, jnp.isinf(trial.value))
        status = jnp.where(failed, Status.STALLED, Status.CONVERGED)
        memory = _Memory(radius, length, probes, failed, memory.origin, pairs)
        return (
            jnp.where(probes >= 0, probe, ahead),
            memory,
            jnp.where(probes < len(_PROBES), RUNNING, status),
        )

    def _descend(self, best: Trial, length: Array) -> Array:
        ahead = self.unravel(best.theta - length * best.gradient)
        return ravel_pytree(self.penalty.prox(ahead, length))[0]


class Optax(NamedTuple):
    """An optax optimiser's steps along a subgradient, projected onto the penalty's domain."""

    penalty: Penalty
    unravel: Callable[[Array], PyTree]
    tol: Array
    optimizer: Any

    def begin(self, theta: Array) -> PyTree:
        """The optimiser's state, and whether its last step was short."""
        return self.optimizer.init(self.unravel(theta)), jnp.asarray(False)

    def after(
        self, memory: PyTree, best: Trial, trial: Trial, value_at: Callable[[PyTree], Array]
    ) -> tuple[Array, PyTree, Array]:
        """The next θ, the memory and the status."""
        import optax  # on use, since it takes long to load

        theta = self.unravel(trial.theta)
        slope = trees.add_scaled(self.unravel(trial.gradient), 1, self.penalty.subgradient(theta))
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            slope, memory[0], theta, value=trial.value, grad=slope, value_fn=value_at
        )
        state = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), state, memory[0]
        )
        ahead = ravel_pytree(self.penalty.project(optax.apply_updates(theta, updates)))[0]
        # A step is also short where momentum turns, or while a rate warms up.
        short = _is_short(ahead - trial.theta, trial.theta, self.tol)
        short &= (trial.theta != best.theta).any() | memory[1] | ~trial.gradient.any()
        status = jnp.where(short & memory[1], Status.CONVERGED, RUNNING)
        return ahead, (state, short), jnp.where(jnp.isinf(trial.value), Status.STALLED, status)
