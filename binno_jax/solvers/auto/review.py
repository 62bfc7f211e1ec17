"""Deciding, when a stage is solved, whether the path has ended and how."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers.auto.descent import MOST_FAILURES, lower_residual
from binno_jax.solvers.auto.linear import Solution
from binno_jax.solvers.auto.model import Model
from binno_jax.solvers.auto.newton import Rounding
from binno_jax.solvers.auto.opening import MOST_DELTA, reweighted
from binno_jax.solvers.auto.stage import Objective, Stage
from binno_jax.solvers.auto.track import CONFIRM, REPORT, STEP, Track, amended
from binno_jax.solvers.base import Point
from binno_jax.solvers.result import Status

# With ε falling at least tenfold in each, these span any scales that a float64 can tell apart.
_MOST_STAGES = 50


def acceptable(tol: Array) -> Array:
    """The largest error that counts as solved when rounding keeps `tol` out of reach."""
    return jnp.maximum(tol, min(float(jnp.finfo(tol.dtype).eps) ** 0.25, 3e-3))


def is_near(model: Model, tol: Array) -> Array:
    """Whether the end may be near, so that the rest of the path is worth measuring."""
    return lower_residual(model) <= acceptable(tol)


def review(
    objective: Objective,
    track: Track,
    model: Model,
    tail: Solution,
    sample: Rounding,
    point: Point,
    tol: Array,
) -> Track:
    """The track in the next stage, or at the end.

    `tail` is Newton's step for the upper level's pull: the rest of the path, to first order. It
    also holds whatever rounding has moved the point by along the lower solutions.
    """
    stage, units, eps = track.stage, model.units, float(jnp.finfo(tol.dtype).eps)
    pull, excess = lower_residual(model), point.objectives[1] - track.anchor_values[1]
    # Even an upper level that is content must end up faint, or the derivative would feel it.
    influence = stage.weights[0] * divide(units.upper, units.lower).mean()
    rest = units.relative(tail.x) + units.relative(tail.residual / model.metric)
    error = jnp.stack([rest, pull, influence, jnp.minimum(track.doubt, 1)]).max()

    # The path can rest for many stages before a weak direction begins to move. Then ψ2 is above
    # the opening's by more than the tail accounts for, and the pull does not fall with ε.
    blur = _blur(objective, track, model, sample, point)
    explained = excess <= 4 * jnp.abs(jnp.sum(model.vanishing * tail.x)) + blur
    falling = (pull <= track.last_pull / 2) & (track.number > 1)
    trusted = is_near(model, tol) & tail.accurate & explained & (falling | (pull <= 4 * eps))
    # Nor does the tail see past a kink, so where there are kinks the path must be nearly still.
    stride = units.relative(track.point - track.last)
    trusted &= (stride <= 3 * acceptable(tol)) | (not objective.has_kinks)
    error = jnp.nan_to_num(jnp.where(trusted & ~track.fading, error, 1 + error), nan=jnp.inf)

    import os,jax
    if os.environ.get("DBG"): jax.debug.print("   rest {r:.0e} pull {p:.0e} infl {i:.0e} acc {a} expl {e} fall {f} exc {x:.1e} blur {b:.1e} fail {n}",r=rest,p=pull,i=influence,a=tail.accurate,e=explained,f=falling,x=excess,b=blur,n=track.failures,ordered=True)
    # A stage that ends far from the best one refutes it.
    apart = units.relative(track.point - track.best_point) - 3 * error
    track = amended(track, apart > track.best_error, best_error=apart)
    levelled = (error > track.best_error / 2) & (track.best_error <= acceptable(tol))
    better = (error <= track.best_error) | (track.best_error >= 1) & (excess <= blur)
    # Derivatives want a stage near the end whose pull still stands well clear of rounding.
    clear = better & (track.best_error > eps**0.5)
    track = amended(track, clear, witness=stage, passive=model.passive)
    track = amended(track, better, best=stage, best_point=track.point, best_error=error)
    stuck = (track.failures >= MOST_FAILURES) | (track.number >= _MOST_STAGES)
    spent = jnp.maximum(pull, influence) <= eps**1.5
    ended = (error <= tol) | levelled | stuck | (spent & (track.number > 2))
    solved = track.best_error <= acceptable(tol)
    held = _is_pressed(objective, track, model) & ~falling & (pull > 4 * eps) & (track.number > 1)
    steady = (jnp.abs(pull - track.last_pull) <= pull / 10) & (stride <= acceptable(tol))
    excluded = held & track.held & steady & ~solved
    track = track._replace(held=held)

    # A stage that ends worse than the opening's point has fallen into a trap.
    gain = stage.weights[0] * (track.anchor_values[0] - point.objectives[0])
    trapped = ~explained & (excess > 2 * jnp.abs(gain) + blur) & (track.doubt < 1) & track.local
    onward = next_stage(track, model, _ratio(track, error, tol), trapped)._replace(last_pull=pull)

    status = jnp.where(solved, Status.CONVERGED, Status.STALLED)
    unconfirmed = solved & (stage.weights[0] > stage.weights[1]) & objective.counts_coupling
    track = amended(track, True, status=status, task=jnp.where(unconfirmed, CONFIRM, REPORT))
    track = amended(track, excluded, status=Status.INFEASIBLE, best_point=track.point)
    track = amended(track, unconfirmed, stage=track.best)
    return trees.select(ended | excluded, track, onward)


def _ratio(track: Track, error: Array, tol: Array) -> Array:
    """Of the next ε to this one. After an easy stage it is small, unless rounding may be near."""
    bold = (track.passes <= 3) & (error > 100 * jnp.finfo(tol.dtype).eps ** 0.5)
    bold &= (error > 5 * tol) & (tol.dtype == jnp.float64)
    return jnp.where(bold, 0.01, 0.1).astype(tol.dtype)


def next_stage(track: Track, model: Model, ratio: Array, back: Array) -> Track:
    """The track with a weaker upper level, from its point or `back` at the opening's."""
    # A lower envelope that only answers the pull must soften with it, or its kinks grow so sharp
    # that a step gets past only one. Constraints that hold the lower level back must not.
    softer = jnp.stack([jnp.ones_like(model.passive), model.passive]) & ~track.held
    factors, (z, multipliers, steps, weights) = jnp.where(softer, ratio, 1), track.stage
    stage = Stage(z, multipliers * factors, steps / factors, weights * ratio)
    again = stage._replace(z=track.anchor, multipliers=jnp.zeros_like(stage.multipliers))
    changes = {"task": STEP, "number": track.number + 1, "passes": 0, "failures": 0}
    stage = trees.select(back, again, stage)
    return amended(track, True, stage=stage, last=track.point, gaps=jnp.inf, **changes)


def _blur(
    objective: Objective, track: Track, model: Model, sample: Rounding, point: Point
) -> Array:
    """How far ψ2 at the reported point may be off, through rounding and the envelopes' gaps."""
    z, slopes, ulps = track.stage.z, model.slopes, 16 * jnp.finfo(point.coupling.dtype).eps
    forces = jnp.abs(slopes.coupling) + jnp.abs(slopes.lower)
    blur = ulps * (jnp.abs(point.coupling) + jnp.abs(point.penalties[1])) + 8 * sample.value
    blur += jnp.sum(forces * (ulps * jnp.abs(z) + 2 * jnp.abs(z - track.point)))
    blur += 2 * jnp.abs(point.coupling - objective.coupling(z))
    return blur + (ulps * model.units.weighted_size) ** 2


def _is_pressed(objective: Objective, track: Track, model: Model) -> Array:
    """Whether the upper level's constraints alone withstand the lower level."""
    upper, units = objective.problem.upper, model.units
    if not any(penalty.constrained for penalty in upper):
        return jnp.asarray(False)
    length = units.size / 100
    push = model.slopes.pull * divide(length, trees.norm(model.slopes.pull))
    x, y = objective.blocks(track.point + push)
    slip = trees.subtract((upper[0].project(x), upper[1].project(y)), objective.blocks(track.point))
    return trees.norm(slip) <= length / 10


def confirm(objective: Objective, track: Track, model: Model, response: Solution) -> Track:
    """Accept a solution found with δ < ε, or begin again with δ = ε.

    Weak upper penalties get more weight than the H beside them in ψ1. That changes nothing where
    H is the same at all lower solutions, as a least-squares H is. If it is not, Newton's step for
    ∇H, the `response`, runs along them, where only the upper level resists it.
    """
    work = jnp.sum(model.slopes.coupling * response.x)
    differs = jnp.sum(model.metric * response.x**2) > jnp.abs(work) / 10
    again = reweighted(objective, track, model.units, jnp.full_like(track.stage.weights, MOST_DELTA))
    return trees.select(differs, again, amended(track, True, task=REPORT))
