"""Deciding, when a stage is solved, how far it is from the solution and whether to go on."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers.auto.descent import MOST_FAILURES
from binno_jax.solvers.auto.linear import Solution
from binno_jax.solvers.auto.model import Model
from binno_jax.solvers.auto.stage import Objective, Stage
from binno_jax.solvers.auto.track import CHECK, REPORT, STEP, Track, acceptable, amended, chosen
from binno_jax.solvers.result import Status

#: With ε falling at least tenfold in each, these span any scales that a float64 can tell apart.
MOST_STAGES = 50
# The error that still counts as solved once every smaller ε has been tried.
_LAST_RESORT = 1e-3


def is_near(model: Model, tol: Array) -> Array:
    """Whether the end may be near, so that the rest of the path is worth measuring."""
    return model.lower_residual <= acceptable(tol)


def review(objective: Objective, track: Track, model: Model, tail: Solution, tol: Array) -> Track:
    """The track in the next stage, or at the end.

    `tail` is Newton's step for the forces that vanish with ε: the rest of the path, to first
    order. It also holds whatever rounding has moved the point by along the lower solutions.
    """
    stage, units, eps = track.stage, model.units, float(jnp.finfo(tol.dtype).eps)
    pull, stride = model.lower_residual, model.distance(track.point - track.last)
    # Even an upper level that is content must end up faint, or the derivative would feel it.
    influence = stage.weights[0] * divide(units.upper, units.lower).mean()
    rest = model.distance(tail.x) + model.distance(tail.residual / model.metric)
    rest = jnp.where(is_near(model, tol) & tail.accurate, rest, 1 + pull)
    error = jnp.stack([rest, pull, influence, jnp.minimum(track.doubt, 1)]).max()

    # The path can rest for many stages before a weak direction begins to move. Then ψ2 is above
    # the opening's by more than the tail accounts for, and the pull does not fall with ε.
    coupling, g, upper, lower = track.parts - track.anchor_parts
    blur = _blur(objective, track, model)
    explained = coupling + lower <= 4 * jnp.abs(jnp.sum(model.vanishing * tail.x)) + blur
    falling = ((pull <= track.last_pull / 2) & (track.number > 1)) | (pull <= 4 * eps)
    # Nor does the tail see past a kink, so where there are kinks the path must be nearly still.
    still = (stride <= 3 * acceptable(tol)) | (not objective.has_kinks)
    error += jnp.where(explained & falling & still & ~track.fading, 0, 1)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)

    # A stage that ends far from the best one refutes it.
    apart = model.distance(track.point - track.best_point) - 3 * error
    best = jnp.fmax(track.best_error, apart)
    levelled = (error > best / 2) & (best <= acceptable(tol))
    # Derivatives want a stage near the end whose pull still stands well clear of rounding.
    track = amended(
        track, (error <= best) & (best > 20 * eps**0.5), witness=stage, passive=model.passive
    )
    track = amended(track, error <= best, best=stage, best_point=track.point, best_tail=tail.x)
    track = track._replace(best_error=jnp.minimum(error, best))
    solved = track.best_error <= jnp.maximum(acceptable(tol), _LAST_RESORT)

    held = _is_pressed(objective, model) & ~falling & (track.number > 1)
    steady = (jnp.abs(pull - track.last_pull) <= pull / 10) & (stride <= acceptable(tol))
    excluded = held & track.held & steady & ~solved
    stuck = (track.failures >= MOST_FAILURES) | (track.number >= MOST_STAGES)
    spent = (jnp.maximum(pull, influence) <= eps**1.5) & (track.number > 5)
    levelled |= solved & track.quiet & (not objective.has_upper)
    ended = (error <= tol) | levelled | stuck | spent | excluded

    # A stage that ends worse than the opening's point has fallen into a trap.
    epsilon, delta = stage.weights
    trapped = (1 + delta) * coupling + lower + epsilon * (g + upper) > 2 * blur
    trapped &= ~explained & (coupling + lower > 0)
    # After an easy stage ε can fall further, unless rounding may be near.
    bold = (track.passes <= 3) & (error > jnp.maximum(5 * tol, 100 * eps**0.5)) & (eps < 1e-10)
    onward = track._replace(held=held, last_pull=pull)
    onward = next_stage(onward, model, jnp.where(bold, 0.01, 0.1).astype(tol.dtype), trapped)

    status = jnp.where(excluded, Status.INFEASIBLE, Status.STALLED)
    task = jnp.where(solved, CHECK, REPORT)
    track = amended(track, True, status=status, task=task, stage=track.best)
    return chosen(ended, amended(track, excluded, best_point=track.point), onward)


def next_stage(track: Track, model: Model, ratio: Array, back: Array | bool = False) -> Track:
    """The track with a weaker upper level, from its point or `back` at the opening's."""
    # A lower envelope that only answers the pull must soften with it, or its kinks grow so sharp
    # that a step gets past only one. Constraints that hold the lower level back must not.
    softer = jnp.stack([jnp.ones_like(model.passive), model.passive]) & ~track.held
    factors, (z, multipliers, steps, weights) = jnp.where(softer, ratio, 1), track.stage
    z, multipliers = jnp.where(back, track.anchor, z), jnp.where(back, 0, multipliers)
    stage = Stage(z, multipliers * factors, steps / factors, weights * ratio)
    changes = {"task": STEP, "number": track.number + 1, "passes": 0, "failures": 0}
    return amended(track, True, stage=stage, last=track.point, gaps=jnp.inf, **changes)


def _blur(objective: Objective, track: Track, model: Model) -> Array:
    """How far ψ2 at the reported point may be off, through rounding and the envelopes' gaps."""
    z, (coupling, _, _, penalties) = track.stage.z, track.parts
    # A quadratic may be summed from terms as large as its curvature times the point's square.
    squares = jnp.maximum(model.units.weighted_size, track.anchor_size) ** 2
    blur = 16 * jnp.finfo(z.dtype).eps * (jnp.abs(coupling) + jnp.abs(penalties) + squares)
    forces = jnp.abs(model.slopes.coupling) + jnp.abs(model.slopes.lower)
    gaps = jnp.sum(forces * jnp.abs(z - track.point)) + jnp.abs(coupling - objective.coupling(z))
    return blur + 2 * gaps


def _is_pressed(objective: Objective, model: Model) -> Array:
    """Whether the upper level's constraints alone withstand the lower level."""
    upper = objective.problem.upper
    if not any(penalty.constrained for penalty in upper):
        return jnp.asarray(False)
    length = model.units.size / 100
    push = model.slopes.pull * divide(length, trees.norm(model.slopes.pull))
    x, y = objective.blocks(model.split.points[0] + push)
    before = objective.blocks(model.split.points[0])
    slip = trees.subtract((upper[0].project(x), upper[1].project(y)), before)
    return trees.norm(slip) <= length / 10
