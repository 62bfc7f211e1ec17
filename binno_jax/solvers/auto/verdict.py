"""The last tests of a path that has ended, before its point is called the solution."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide
from binno_jax.solvers.auto import newton
from binno_jax.solvers.auto.model import Model
from binno_jax.solvers.auto.opening import MOST_DELTA, reweighted
from binno_jax.solvers.auto.review import FALL, MOST_STAGES, next_stage
from binno_jax.solvers.auto.stage import Objective
from binno_jax.solvers.auto.track import CONFIRM, REPORT, Track, acceptable, amended, chosen
from binno_jax.solvers.result import Status


def _residuals(track: Track) -> Array:
    """The length of the residuals, if H is half their sum of squares. Its gradient's rounding is
    relative to this along every direction, however flat."""
    return jnp.sqrt(2 * jnp.abs(track.parts[0]))


def least_damping(track: Track, model: Model) -> Array:
    """A damping under which rounding alone makes a step no longer than the point."""
    eps = float(jnp.finfo(track.point.dtype).eps)
    share = jnp.clip(divide(_residuals(track), model.units.weighted_size), eps**0.5, 1)
    return eps * share * model.units.positive


def check(
    objective: Objective,
    track: Track,
    model: Model,
    step: Array,
    sample: Array,
    tol: Array,
) -> Track:
    """Go on along the path if Newton's `step` on the lower level alone finds more than the tail.

    The tail is blind to directions in which H has less curvature than the upper level still has.
    """
    beyond, units = step - track.best.tail, model.units
    noise = newton.slope_noise(objective, track.stage, model, sample, beyond)
    noise += (
        jnp.finfo(tol.dtype).eps
        * _residuals(track)
        * units.weighted_size
        * units.lengths(beyond)[1]
        / 2
    )
    hidden = -jnp.sum(model.lasting * beyond) > noise
    hidden &= units.relative(beyond) > acceptable(tol)

    onward = next_stage(track, model, jnp.full_like(tol, FALL))
    refuted, bolder = {"error": 1 + units.relative(beyond)}, {"damping": track.work.damping / 100}
    onward = amended(onward, True, best=refuted, work=bolder)
    onward = amended(onward, track.work.number >= MOST_STAGES, task=REPORT)
    unconfirmed = (track.stage.weights[0] > track.stage.weights[1]) & objective.counts_coupling
    task = jnp.where(unconfirmed, CONFIRM, REPORT)
    return chosen(hidden, onward, amended(track, True, task=task, status=Status.CONVERGED))


def confirm(objective: Objective, track: Track, model: Model, response: Array) -> Track:
    """Accept a solution found with δ < ε, or begin again with δ = ε.

    Weak upper penalties get more weight than the H beside them in ψ1. That changes nothing where
    H is the same at all lower solutions, as a least-squares H is. If it is not, Newton's step for
    ∇H, the `response`, runs along them, where only the upper level resists it.
    """
    work = jnp.sum(model.slopes.coupling * response)
    differs = jnp.sum(model.metric * response**2) > jnp.abs(work) / 10
    weights = jnp.full_like(track.stage.weights, MOST_DELTA)
    again = reweighted(objective, track, model.units, weights)
    return chosen(differs, again, amended(track, True, task=REPORT))
