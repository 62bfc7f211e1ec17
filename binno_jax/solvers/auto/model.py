"""A stage to second order at its point, and the units in which to judge lengths there."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers import curvature
from binno_jax.solvers.auto.linear import System
from binno_jax.solvers.auto.stage import Objective, Slopes, Split, Stage
from binno_jax.solvers.curvature import Map

# The standard damping, as a share of the upper level's curvature. It keeps the system regular
# where solutions are not unique, and hides nothing that the upper level can tell apart.
_DAMPING = 1e-3
# Estimates of curvature within this factor of each other are taken as equal. Their scatter would
# break up the clusters of eigenvalues on which conjugate gradients thrive.
_SCATTER = 8.0
# A constraint's force of up to this many times the pull is taken for an answer to the pull.
_PASSIVE = 10.0


class Units(NamedTuple):
    """Each coordinate's curvature, and the point's size."""

    lower: Array  # zero where the lower level ignores the coordinate
    upper: Array  # unweighted, and zero likewise
    penalties: Array  # the share of each that kinks and constraints stand for, in rows
    size: Array
    weighted_size: Array  # in the metric of `lower`

    def weighted(self, v: Array) -> Array:
        """The length in the metric of the lower level, which no change of units alters."""
        return trees.norm(jnp.sqrt(self.lower) * v)

    def relative(self, v: Array) -> Array:
        """The length over the point's, as given or weighted: whichever is larger."""
        plain = trees.norm(v) / self.size
        return jnp.maximum(plain, divide(self.weighted(v), self.weighted_size))


class Model(NamedTuple):
    split: Split
    slopes: Slopes
    scales: Array  # the curvatures of g and of H, as measured
    units: Units
    smooth: Map  # the product with the Hessian of the couplings
    hessian: Map  # and with that of the whole stage
    diagonal: Array  # what stands for its diagonal
    metric: Array  # the curvature that is left along the lower solutions
    damping: Array  # the standard one
    stiffness: Array  # the penalties' share of `diagonal`
    passive: Array  # where a lower constraint does no more than resist the upper level

    @property
    def vanishing(self) -> Array:
        """The forces that fall with ε."""
        return self.slopes.pull + jnp.where(self.passive, self.split.forces[1], 0)

    def system(self, factor: Array) -> System:
        """Newton's matrix, with the standard damping times `factor`."""
        damping = factor * self.damping
        return System(lambda v: self.hessian(v) + damping * v, self.diagonal + damping, self.metric)


def model_at(objective: Objective, stage: Stage, scales: Array, least_size: Array) -> Model:
    """The model at the stage's point. `scales` are those of the last one, or zeros."""
    z, (epsilon, delta), problem = stage.z, stage.weights, objective.problem
    slope, own = curvature.linearised(functools.partial(objective.gradient, problem.coupling), z)
    upper_slope, other = jnp.zeros_like(z), jnp.zeros_like
    scales = scales.at[1].set(curvature.scales(own, scales[1]))
    if problem.upper_coupling is not None:
        upper_slope, other = curvature.linearised(  # type: ignore[assignment]
            functools.partial(objective.gradient, problem.upper_coupling), z
        )
        scales = scales.at[0].set(curvature.scales(other, scales[0]))
    split = objective.split(stage)
    slopes = objective.slopes(stage, split, (upper_slope, slope))
    # While the upper level holds the point at zero, its size is the step that it holds back.
    held_back = divide(slopes.pull, scales[1].max() + objective.l2[1].max())
    least_size = jnp.maximum(least_size, trees.norm(held_back))
    units = _units(objective, split, z, scales, jnp.stack([upper_slope, slope]), least_size)
    stiffness, products = objective.stiffness(stage)

    def smooth(v: Array) -> Array:
        return (1 + delta) * own(v) + epsilon * other(v)

    def hessian(v: Array) -> Array:
        return sum((product(v) for product in products), smooth(v) + stiffness * v)

    lower = jnp.where(units.lower > 0, units.lower, curvature.typical(units.lower))
    upper = epsilon * units.upper
    # A coordinate that the upper level ignores must not brake the ones that it moves with.
    share = jnp.min(jnp.where(upper > 0, upper / lower, 1))
    metric = _levelled(jnp.where(upper > 0, upper, share * lower))
    eps = float(jnp.finfo(z.dtype).eps)
    damping = jnp.where(upper.any(), _DAMPING, eps**0.5) * metric
    bends, probe = stiffness, curvature.scattered(z)[0]
    for (_, index), product in zip(objective.opaque, products, strict=True):
        place = objective.places[index]
        bend = jnp.abs(jnp.sum(probe * product(probe))) / jnp.sum(probe[place] ** 2)
        bends = bends.at[place].add(bend)
    diagonal = _levelled((1 + delta) * scales[1] + epsilon * scales[0]) + bends
    diagonal = jnp.where(diagonal > 0, diagonal, metric)

    roots = jnp.sqrt(units.lower)
    forces = objective.blockwise(divide(jnp.abs(split.forces), roots[None]), jnp.max)[1]
    passive = (forces <= _PASSIVE * divide(jnp.abs(slopes.pull), roots).max()) & (roots > 0)
    passive = objective.blockwise(jnp.stack([passive & (units.penalties[1] == 0)] * 2), jnp.all)[1]
    return Model(
        split, slopes, scales, units, smooth, hessian, diagonal, metric, damping, bends, passive
    )


def _levelled(values: Array) -> Array:
    middle = curvature.typical(values)
    return jnp.where((values < middle * _SCATTER) & (values > middle / _SCATTER), middle, values)


def _units(
    objective: Objective, split: Split, z: Array, scales: Array, slopes: Array, least_size: Array
) -> Units:
    size = jnp.maximum(trees.norm(z), least_size)
    size = jnp.where(size > 0, size, 1)
    # A norm has no curvature of its own, so it gets that of a parabola through its value.
    penalties = objective.l1 * len(z) ** 0.5 / size
    for level, index in objective.opaque:
        point = split.points[level]
        rise = objective.penalty(level, index, point) - objective.penalty(level, index, point / 2)
        penalties = penalties.at[level, objective.places[index]].set(2 * jnp.abs(rise) / size / size)
    upper, lower = jnp.maximum(scales + objective.l2, curvature.least(slopes, size))
    lower = jnp.where(lower > 0, lower, penalties[1])
    weighted = trees.norm(jnp.sqrt(lower) * jnp.maximum(jnp.abs(z), least_size / len(z) ** 0.5))
    return Units(lower, upper + penalties[0], penalties, size, weighted)
