"""A pass within a stage: a Newton step, then the damping and the multipliers."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers.auto import newton
from binno_jax.solvers.auto.linear import Solution
from binno_jax.solvers.auto.model import Model
from binno_jax.solvers.auto.stage import Objective, Split, Stage
from binno_jax.solvers.auto.track import MEASURE, Facts, Track, acceptable, amended
from binno_jax.solvers.sums import totals

# A relative error that leaves the point in the right place.
_ROUGHLY = 1e-2
# The opening only gives the point its size and ψ2 a value to beat.
_OPENING_PASSES = 30
_LONG_STAGE = 3 * _OPENING_PASSES
# Of an envelope, over the couplings' curvature: an update then divides the gap by about this.
_MOST_STIFFNESS = 100.0
#: Steps that go nowhere, after which a stage is given up.
MOST_FAILURES = 10
#: A step of this share of Newton's shows that the model holds.
FULL_STEP = 0.7


def _gap_error(model: Model, gaps: Array) -> Array:
    """The relative error that may come of the distance between the point and its proxes.

    A strong coordinate's gap can be made up for by a far larger move of the weakest one. That
    matters only once the path has reached the weak coordinates.
    """
    units = model.units
    plain, weighted = units.lengths(jnp.abs(gaps).max(axis=0))
    weakest = jnp.sqrt(jnp.min(jnp.where(units.lower > 0, units.lower, jnp.inf)))
    clear = jnp.maximum(weighted - 4 * jnp.finfo(gaps.dtype).eps, 0)
    indirect = clear * units.weighted_size / (weakest * units.size)
    indirect = jnp.where(model.lower_residual < _ROUGHLY, indirect, 0)
    return jnp.maximum(jnp.maximum(plain, weighted), indirect)


def descend(
    objective: Objective,
    track: Track,
    model: Model,
    newtons: Solution,
    sample: Array,
    tol: Array,
) -> Track:
    """The track after a step along Newton's direction."""
    stage, units, direction = track.stage, model.units, newtons.x
    eps = float(jnp.finfo(tol.dtype).eps)
    decrement = -jnp.sum(model.slopes.total * direction)
    quiet = decrement <= newton.slope_noise(objective, stage, model, sample, direction)
    damped = divide(jnp.sum(model.damped(track.work.damping) * direction**2), decrement)
    # Rounding along a direction that only the damping resists: there the solution is not unique.
    flat = quiet & (damped > 0.5)
    length = newton.search(objective, stage, model, jnp.where(flat, 0, direction), quiet)
    stage = stage._replace(z=jnp.where(length > 0, stage.z + length * direction, stage.z))
    split = objective.split(stage)

    reach = units.relative(direction)
    doubt = reach + model.distance(newtons.residual / model.metric)
    doubt = jnp.where(flat, 0, jnp.where(quiet, model.distance(direction), doubt))
    gaps = stage.z[None] - split.points
    gap = _gap_error(model, gaps)
    aim = _aim(objective, track, model, tol)
    converged = (doubt <= jnp.maximum(aim, jnp.minimum(gap, 1) / 3)) & (damped < 0.3)
    converged |= quiet & (track.work.damping <= 1)
    failed = ~(
        converged | (length * reach > eps) | (track.work.damping < 1)
    )  # so also after overflow
    # A long stage is not worth finishing if an earlier one will do, or the pull is near rounding.
    needless = (track.best.error <= acceptable(tol)) | (track.last.pull <= 256 * eps)
    failed |= (track.work.passes > _LONG_STAGE) & needless
    failed |= track.facts.fading & (model.scales[1].max() < eps**2 * track.facts.peak.max())
    solved = (converged & (gap <= aim)) | (track.work.failures >= MOST_FAILURES)
    solved |= (
        (track.work.number == 0) & (track.work.passes >= _OPENING_PASSES) & objective.has_upper
    )

    most = jnp.max(model.damped(jnp.asarray(jnp.inf, tol.dtype)) / model.damping)
    # Where H is concave, an envelope that is too soft lets the point escape.
    escaping = newtons.indefinite & (jnp.abs(gaps).max() > jnp.abs(stage.z).max() / 4)
    unsettled = stage._replace(steps=jnp.where(escaping, 0.1, 1) * stage.steps)
    facts = watch_for_fading(
        track.facts, model.scales[1], units.size, trees.norm(stage.z), reach, quiet
    )
    work = amended(track.work, converged, gaps=gaps)._replace(
        damping=_damping(track.work.damping, length, damped, quiet, most),
        length=length,
        stride=reach,
        failures=track.work.failures + failed.astype(jnp.int32),
        doubt=jnp.where(converged, jnp.maximum(doubt, gap), jnp.inf),
        quiet=quiet,
        passes=track.work.passes + 1,
    )
    updated = _with_multipliers(objective, track, stage, split, model, gap > aim)
    point, stage = objective.settled(stage, split), trees.select(converged, updated, unsettled)
    track = track._replace(stage=stage, point=point, work=work, facts=facts)
    return amended(track, solved, task=MEASURE)


def _aim(objective: Objective, track: Track, model: Model, tol: Array) -> Array:
    """The accuracy to solve a stage to: about that which its ε leaves."""
    eps = float(jnp.finfo(tol.dtype).eps)
    aim = jnp.where(track.last.held, eps**0.5, jnp.minimum(5 * model.lower_residual, 5 * _ROUGHLY))
    if objective.has_kinks and objective.has_upper:
        aim = jnp.where(track.work.number == 0, _ROUGHLY, aim)
    return jnp.maximum(aim, jnp.maximum(tol, 8 * eps))


def _damping(old: Array, length: Array, damped: Array, quiet: Array, most: Array) -> Array:
    """Levenberg and Marquardt's rule. It goes below the standard only if it hinders a step."""
    lower = jnp.maximum(
        old / 10, jnp.where(damped > 0.01, jnp.finfo(old.dtype).eps ** 1.5, jnp.minimum(old, 1))
    )
    higher = jnp.fmin(old / jnp.clip(length, 0.1, 1), most)
    new = jnp.where(length > FULL_STEP, lower, jnp.where(length < 0.3, higher, old))
    return jnp.where(quiet, jnp.minimum(old, 1), new)


def _with_multipliers(
    objective: Objective, track: Track, stage: Stage, split: Split, model: Model, apart: Array
) -> Stage:
    """New multipliers, and stiffer envelopes where a gap that matters closes slowly."""
    units, gaps = model.units, jnp.abs(stage.z[None] - split.points)
    sizes = gaps * units.factors.max(axis=0)[None]
    now, before, sizes = (
        objective.blockwise(rows, jnp.max) for rows in (gaps, jnp.abs(track.work.gaps), sizes)
    )
    slow = (now > before / 4) & (sizes >= sizes.max() / 100) & apart
    # Far above the couplings' curvature, more stiffness only sharpens the kinks.
    room = stage.steps * (units.positive + model.metric)[None] > 1 / _MOST_STIFFNESS
    slow &= objective.blockwise(room, jnp.any)
    return stage._replace(multipliers=split.forces, steps=jnp.where(slow, 0.1, 1) * stage.steps)


def watch_for_fading(
    facts: Facts, scales: Array, old_size: Array, size: Array, stride: Array, quiet: Array
) -> Facts:
    """A loss with no minimum flattens as the point grows, until its gradient rounds to zero."""
    eps = jnp.finfo(scales.dtype).eps
    faint = (scales > 0) & (scales < eps**0.5 * facts.peak)
    flattened, most, peak = totals(faint, largest=(scales, facts.peak))
    vanished = most < eps**2 * peak
    fading = (flattened > 0) & (size > old_size) & (stride > _ROUGHLY)
    return facts._replace(
        fading=fading | (facts.fading & (quiet | vanished | (stride > _ROUGHLY / 10))),
        peak=jnp.maximum(facts.peak, scales),
        reach=jnp.maximum(facts.reach, size),
    )
