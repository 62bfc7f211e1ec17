"""Where the path begins: near a lower solution, with an ε that the problem itself gives.

Solving the lower level first gives the point its natural size. It also keeps a nonconvex problem
from being pulled into a stationary point of the upper level, such as the origin of a product.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.problem import Problem
from binno_jax.solvers import curvature, residual
from binno_jax.solvers.auto.model import Model, Units
from binno_jax.solvers.auto.stage import Objective, Stage
from binno_jax.solvers.auto.track import MEASURE, STEP, Anchor, Track, amended, chosen
from binno_jax.solvers.curvature import Blocks

# The upper level's first curvature, as a share of the lower level's.
_PULL = 0.03
# An envelope's first curvature, as a multiple of its penalty's: kinks a tenth as wide as the point.
_STIFFNESS = 10.0
#: The largest δ. Beyond it the lower penalties fade, which makes a stage harder to no purpose.
MOST_DELTA = 0.25


def first_steps(objective: Objective, units: Units, epsilon: Array) -> Array:
    """Envelopes as wide as the penalties suggest, and no stiffer than H."""
    lower, upper = units.positive, epsilon * units.upper
    own = _STIFFNESS * jnp.stack([upper, upper + units.penalties[1]])
    stiffness = jnp.where(own > 0, jnp.minimum(own, lower[None]), lower[None])
    return 1 / objective.blockwise(stiffness, jnp.min)


def prepare(objective: Objective, track: Track, model: Model) -> Track:
    """The track with what the start tells of the problem."""
    stage = track.stage._replace(steps=first_steps(objective, model.units, track.stage.weights[0]))
    at_origin = residual.origin_solves(objective.problem, objective.blocks(stage.z))
    changes = {"origin_solves": at_origin, "local": not objective.is_convex}
    return amended(track, True, task=STEP, stage=stage, facts=changes)


def reweighted(objective: Objective, track: Track, units: Units, weights: Array) -> Track:
    """The track at the head of a path with these weights."""
    old = track.stage
    steps = first_steps(objective, units, weights[0])
    stage = Stage(old.z, old.multipliers.at[0].set(0), steps, weights)
    work = {"number": 1, "passes": 0, "failures": 0, "gaps": jnp.inf, "damping": 100}
    unknown = {"last": {"pull": jnp.inf}, "best": {"error": jnp.inf}}
    return amended(track, True, stage=stage, task=STEP, work=work, **unknown)


def open_path(objective: Objective, track: Track, model: Model) -> Track:
    """The track after the opening: in the first stage, or below the saddle that it stopped on."""
    units = model.units
    epsilon = _PULL * divide(units.lower.sum(), units.upper.sum())
    epsilon = jnp.where(epsilon > 0, epsilon, MOST_DELTA)
    delta = jnp.minimum(epsilon, MOST_DELTA if objective.counts_coupling else 0)
    ceiling = 10 * units.lower.sum() * jnp.maximum(units.size, track.facts.reach) ** 2
    anchor = Anchor(track.point, track.parts, units.weighted_size, ceiling)
    opened = reweighted(objective, track, units, jnp.stack([epsilon, delta]))
    opened = amended(opened, True, anchor=anchor, last={"point": track.point})
    if not objective.has_upper:  # the opening was all there is to solve
        work = {"damping": track.work.damping}
        opened = amended(opened, True, task=MEASURE, stage=track.stage, work=work)
    saddle, below = _way_down(objective, track, model)
    again = amended(track, True, stage=track.stage._replace(z=below), task=STEP)
    return chosen(saddle & jnp.isfinite(track.work.doubt), again, opened)


def _way_down(objective: Objective, track: Track, model: Model) -> tuple[Array, Array]:
    z, level = track.point, track.parts[0] + track.parts[3]
    level -= 16 * jnp.finfo(z.dtype).eps * (jnp.abs(level) + model.units.weighted_size**2)
    slopes = jnp.abs(model.slopes.coupling + model.slopes.lower)
    level -= jnp.sum(slopes * jnp.abs(track.stage.z - z))
    level -= 2 * jnp.abs(track.parts[0] - objective.coupling(track.stage.z))
    return way_down(objective.problem, objective.blocks, z, track.facts.reach, level, slopes)


def way_down(
    problem: Problem,
    blocks: Callable[[Array], Blocks],
    z: Array,
    size: Array,
    level: Array,
    slopes: Array,
) -> tuple[Array, Array]:
    """Whether z is a saddle of the lower level, as zeros often are, and a point below `level`."""
    # Positive, to respect the commonest constraint. A product falls for one of the two signs.
    direction = jnp.abs(curvature.scattered(z)[0])
    direction *= _PULL * jnp.where(size > 0, size, 1) / jnp.sqrt(jnp.sum(direction**2))
    in_x = jnp.arange(len(z)) < trees.size(blocks(z)[0])

    def nearby(signs: Array) -> Array:
        return z + jnp.where(in_x, signs[0], signs[1]) * direction

    def lower_value(signs: Array) -> Array:
        x, y = blocks(nearby(signs))
        allowed = jnp.isfinite(problem.upper[0].value(x) + problem.upper[1].value(y))
        value = problem.psi2(x, y).astype(z.dtype)
        return jnp.where(allowed & jnp.isfinite(value), value, jnp.inf)

    signs = jnp.asarray([[1, 1], [1, -1], [1, 0], [0, 1]], z.dtype)
    values = lax.map(lower_value, signs)
    # What a convex function could fall by, given its slope, is no sign of a saddle.
    return values.min() < level - jnp.sum(slopes * direction), nearby(signs[values.argmin()])
