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
#: What ε is multiplied by. A stage then starts within a few Newton steps of its solution.
FALL = 0.1
# A stage of so few passes was easy, and the next takes two falls at once; but not within the last
# falls before `tol` or, in units of √eps, before rounding, where it could skip the best stage.
_EASY_PASSES, _NEAR_TOL, _NEAR_ROUNDING = 3, 5, 100
# A derivative divides by the pull, so its stage must stay this many √eps from the end.
_CLEAR_OF_ROUNDING = 20
# Estimates of an error are of first order, and are trusted to within this factor.
_TRUST = 3
# The same for the rise of ψ2 that the tail accounts for, which is a square.
_TRUST_IN_RISE = 4
# What shrinks with ε falls tenfold in a stage, so what does not even halve has levelled off.
_PROGRESS = 2
# A pull that changes by less than this share in a stage does not depend on ε.
_STEADY = 0.1
# Rounding, in ulps: of a residual, and of a sum of many terms.
_RESIDUAL_ULPS, _SUM_ULPS = 4, 16
# A start in other units than the solution's can make the first stages look like the last.
_LEAST_STAGES = 5
# A push of this share of the point stands clear of rounding, yet sees only the nearest constraints.
# They withstand it if no more than `_SLIP` of it gets past them.
_PUSH, _SLIP = 0.01, 0.1


def is_near(model: Model, tol: Array) -> Array:
    """Whether the end may be near, so that the rest of the path is worth measuring."""
    return model.lower_residual <= acceptable(tol)


def review(objective: Objective, track: Track, model: Model, tail: Solution, tol: Array) -> Track:
    """The track in the next stage, or at the end.

    `tail` is Newton's step for the forces that vanish with ε: the rest of the path, to first
    order. It also holds whatever rounding has moved the point by along the lower solutions.
    """
    stage, units, eps = track.stage, model.units, float(jnp.finfo(tol.dtype).eps)
    pull, stride = model.lower_residual, model.distance(track.point - track.last.point)
    # Even an upper level that is content must end up faint, or the derivative would feel it.
    influence = stage.weights[0] * divide(units.upper, units.lower).mean()
    rest = model.distance(tail.x) + model.distance(tail.residual / model.metric)
    rest = jnp.where(is_near(model, tol) & tail.accurate, rest, 1 + pull)
    error = jnp.stack([rest, pull, influence, jnp.minimum(track.work.doubt, 1)]).max()

    # The path can rest for many stages before a weak direction begins to move. Then ψ2 is above
    # the opening's by more than the tail accounts for, and the pull does not fall with ε.
    coupling, g, upper, lower = track.parts - track.anchor.parts
    blur = _blur(objective, track, model)
    explained = (
        coupling + lower <= _TRUST_IN_RISE * jnp.abs(jnp.sum(model.vanishing * tail.x)) + blur
    )
    falling = (pull <= track.last.pull / _PROGRESS) & (track.work.number > 1)
    falling |= pull <= _RESIDUAL_ULPS * eps
    # Nor does the tail see past a kink, so where there are kinks the path must be nearly still.
    still = (stride <= _TRUST * acceptable(tol)) | (not objective.has_kinks)
    error += jnp.where(explained & falling & still & ~track.facts.fading, 0, 1)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)

    # A stage that ends far from the best one refutes it.
    apart = model.distance(track.point - track.best.point) - _TRUST * error
    best = jnp.fmax(track.best.error, apart)
    levelled = (error > best / _PROGRESS) & (best <= acceptable(tol))
    clear = (error <= best) & (best > _CLEAR_OF_ROUNDING * eps**0.5)
    record = amended(track.best, clear, witness=stage, passive=model.passive)
    record = amended(record, error <= best, stage=stage, point=track.point, tail=tail.x)
    track = track._replace(best=record._replace(error=jnp.minimum(error, best)))
    solved = track.best.error <= jnp.maximum(acceptable(tol), _LAST_RESORT)

    held = _is_pressed(objective, model) & ~falling & (track.work.number > 1)
    steady = (jnp.abs(pull - track.last.pull) <= _STEADY * pull) & (stride <= acceptable(tol))
    excluded = held & track.last.held & steady & ~solved
    stuck = (track.work.failures >= MOST_FAILURES) | (track.work.number >= MOST_STAGES)
    spent = (jnp.maximum(pull, influence) <= eps**1.5) & (track.work.number > _LEAST_STAGES)
    levelled |= solved & track.work.quiet & (not objective.has_upper)
    ended = (error <= tol) | levelled | stuck | spent | excluded

    # A stage that ends worse than the opening's point has fallen into a trap.
    epsilon, delta = stage.weights
    trapped = (1 + delta) * coupling + lower + epsilon * (g + upper) > 2 * blur
    trapped &= ~explained & (coupling + lower > 0)
    bold = error > jnp.maximum(_NEAR_TOL * tol, _NEAR_ROUNDING * eps**0.5)
    bold &= (track.work.passes <= _EASY_PASSES) & (tol.dtype == jnp.float64)
    onward = amended(track, True, last={"held": held, "pull": pull})
    onward = next_stage(onward, model, jnp.where(bold, FALL**2, FALL).astype(tol.dtype), trapped)

    status = jnp.where(excluded, Status.INFEASIBLE, Status.STALLED)
    task = jnp.where(solved, CHECK, REPORT)
    track = amended(track, True, status=status, task=task, stage=track.best.stage)
    return chosen(ended, amended(track, excluded, best={"point": track.point}), onward)


def next_stage(track: Track, model: Model, ratio: Array, back: Array | bool = False) -> Track:
    """The track with a weaker upper level, from its point or `back` at the opening's."""
    # A lower envelope that only answers the pull must soften with it, or its kinks grow so sharp
    # that a step gets past only one. Constraints that hold the lower level back must not.
    softer = jnp.stack([jnp.ones_like(model.passive), model.passive]) & ~track.last.held
    factors, (z, multipliers, steps, weights) = jnp.where(softer, ratio, 1), track.stage
    z, multipliers = jnp.where(back, track.anchor.point, z), jnp.where(back, 0, multipliers)
    stage = Stage(z, multipliers * factors, steps / factors, weights * ratio)
    changes = {"gaps": jnp.inf, "number": track.work.number + 1, "passes": 0, "failures": 0}
    return amended(track, True, stage=stage, task=STEP, last={"point": track.point}, work=changes)


def _blur(objective: Objective, track: Track, model: Model) -> Array:
    """How far ψ2 at the reported point may be off, through rounding and the envelopes' gaps."""
    z, (coupling, _, _, penalties) = track.stage.z, track.parts
    # A quadratic may be summed from terms as large as its curvature times the point's square.
    squares = jnp.maximum(model.units.weighted_size, track.anchor.size) ** 2
    blur = _SUM_ULPS * jnp.finfo(z.dtype).eps * (jnp.abs(coupling) + jnp.abs(penalties) + squares)
    forces = jnp.abs(model.slopes.coupling) + jnp.abs(model.slopes.lower)
    gaps = jnp.sum(forces * jnp.abs(z - track.point)) + jnp.abs(coupling - objective.coupling(z))
    return blur + 2 * gaps


def _is_pressed(objective: Objective, model: Model) -> Array:
    """Whether the upper level's constraints alone withstand the lower level."""
    upper = objective.problem.upper
    if not any(penalty.constrained for penalty in upper):
        return jnp.asarray(False)
    length = _PUSH * model.units.size
    push = model.slopes.pull * divide(length, trees.norm(model.slopes.pull))
    x, y = objective.blocks(model.split.points[0] + push)
    before = objective.blocks(model.split.points[0])
    slip = trees.subtract((upper[0].project(x), upper[1].project(y)), before)
    return trees.norm(slip) <= _SLIP * length
