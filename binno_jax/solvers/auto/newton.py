"""A damped Newton step on a stage: how far to go, and whether it is more than rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide
from binno_jax.solvers import curvature
from binno_jax.solvers.auto.model import Model
from binno_jax.solvers.auto.stage import Objective, Stage

_TRIALS = 30
# A search ends where the slope is this share of the first. A laxer one stops short of the kink
# that the next step needs to know of.
_FLAT = 0.1
_LONGEST = 64.0


def rounding(objective: Objective, stage: Stage, model: Model) -> Array:
    """A sample of the gradient's rounding: what a nudge of a few ulps changes, beyond the model.

    A sample has the structure that a bound lacks: in least squares, nearly all of the gradient's
    rounding lies along directions of high curvature, where it does no harm.
    """
    z, (epsilon, delta) = stage.z, stage.weights
    near = z * (1 + 16 * jnp.finfo(z.dtype).eps * curvature.scattered(z)[0])
    upper, lower = objective.gradients(near)
    change = (1 + delta) * (lower - model.slopes.coupling) - model.couplings(
        stage.weights, near - z
    )
    if objective.problem.upper_coupling is not None:
        change += epsilon * (upper - objective.gradients(z)[0])
    return change


def slope_noise(
    objective: Objective, stage: Stage, model: Model, sample: Array, direction: Array
) -> Array:
    """The largest slope along a direction that rounding would give."""
    terms = sum(map(jnp.abs, model.slopes), jnp.zeros_like(direction))
    for level, index in objective.opaque:  # its force is a difference of two points
        place = objective.places[index]
        sizes = jnp.where(model.split.forces[level] != 0, jnp.abs(stage.z) / stage.steps[level], 0)
        terms = terms.at[place].add(sizes[place])
    noise = jnp.finfo(direction.dtype).eps * trees.norm(terms * direction)
    return 3 * (noise + jnp.abs(jnp.sum(sample * direction)))


class _Bracket(NamedTuple):
    trial: Array
    low: Array  # a length that descends
    low_slope: Array
    high: Array  # one that is too long
    high_slope: Array
    tries: Array


def search(
    objective: Objective, stage: Stage, model: Model, direction: Array, quiet: Array
) -> Array:
    """The multiple of `direction` at which the stage stops falling; zero if none is found.

    Slopes guide it, since they see more finely than values. A `quiet` step is not searched.
    """
    before, terms = objective.value(stage, model.split)
    # A quadratic may be summed from terms as large as its curvature times the point's square.
    terms += jnp.sum((model.scales[1] + stage.weights[0] * model.scales[0]) * stage.z**2)
    ceiling = before + 16 * jnp.finfo(before.dtype).eps * terms
    first = jnp.sum(model.slopes.total * direction)

    def on_the_line(trial: Array) -> tuple[Array, Array]:
        moved = stage._replace(z=stage.z + trial * direction)
        split = objective.split(moved)
        total = objective.slopes(moved, split, objective.gradients(moved.z)).total
        return jnp.sum(total * direction), objective.value(moved, split)[0]

    return bracket(on_the_line, first, ceiling, quiet)


def bracket(
    on_the_line: Callable[[Array], tuple[Array, Array]], first: Array, ceiling: Array, quiet: Array
) -> Array:
    """`search`, given each length's slope and value, the first slope, and a ceiling on values."""

    def attempt(old: _Bracket) -> _Bracket:
        trial, (slope, value) = old.trial, on_the_line(old.trial)
        sound = (value <= ceiling) & jnp.isfinite(value) & jnp.isfinite(slope)
        short = sound & (slope < 0)
        done = sound & (quiet | (jnp.abs(slope) <= -_FLAT * first) | (short & (trial >= _LONGEST)))
        low, low_slope = trees.select(short | done, (trial, slope), (old.low, old.low_slope))
        high, high_slope = trees.select(short, (old.high, old.high_slope), (trial, slope))
        secant = jnp.where(high_slope > 0, divide(low_slope, low_slope - high_slope), 0)
        share = jnp.where(short & (old.tries % 2 == 0), jnp.maximum(secant, 0.5), secant)
        inside = low + jnp.clip(share, 0.1, 0.9) * (high - low)
        trial = jnp.where(jnp.isinf(high), 4 * trial, inside)
        count = jnp.where(done | quiet, _TRIALS, old.tries + 1)
        return _Bracket(trial, low, low_slope, high, high_slope, count)

    zero = jnp.zeros_like(first)
    count = jnp.where(first < 0, 0, _TRIALS).astype(jnp.int32)
    start = _Bracket(zero + 1, zero, first, zero + jnp.inf, zero, count)
    return batching.while_loop(lambda last: last.tries < _TRIALS, attempt, start).low
