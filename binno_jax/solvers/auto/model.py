"""A stage to second order at its point, and the units in which to judge lengths there."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers import curvature
from binno_jax.solvers.auto.linear import System
from binno_jax.solvers.auto.stage import Objective, Slopes, Split, Stage
from binno_jax.solvers.curvature import Map
from binno_jax.solvers.sums import totals

# The standard damping, as a share of the upper level's curvature. It keeps the system regular
# where solutions are not unique, and hides nothing that the upper level can tell apart.
_DAMPING = 1e-3
# Estimates of curvature within this factor of each other are taken as equal. Their scatter would
# break up the clusters of eigenvalues on which conjugate gradients thrive.
_SCATTER = 8.0
# For the same reason, scaling the coordinates pays only where curvatures span more than this.
_EVEN = 1e4
# A constraint's force of up to this many times the pull is taken for an answer to the pull.
_PASSIVE = 10.0


class Units(NamedTuple):
    """Each coordinate's curvature, and the point's size."""

    lower: Array  # zero where the lower level ignores the coordinate
    positive: Array  # the same, with a typical value there
    upper: Array  # unweighted, and zero likewise
    penalties: Array  # the share of each that kinks and constraints stand for, in rows
    size: Array
    weighted_size: Array  # in the metric of `lower`, which no change of units alters
    factors: Array  # two rows that make a vector relative to these two sizes

    def lengths(self, v: Array) -> Array:
        """The length over the point's: as given, and weighted."""
        return jnp.sqrt(jnp.sum((self.factors * v[None]) ** 2, axis=1))

    def relative(self, v: Array) -> Array:
        """The larger of the `lengths`."""
        return self.lengths(v).max()


class Model(NamedTuple):
    split: Split
    slopes: Slopes
    scales: Array  # the curvatures of g and of H, as measured
    units: Units
    couplings: Callable[[Array, Array], Array]  # (weights, v) to their Hessian's product with v
    ridges: Array  # each level's weight on the squares
    stiffness: Array  # each level's envelopes' Hessian, as far as it is diagonal
    opaque: list[tuple[int, slice, Map]]  # the rest of it, by level and block
    metric: Array  # the curvature that is left along the lower solutions
    factors: Array  # for `distance`
    damping: Array  # the standard one
    passive: Array  # where a lower constraint does no more than resist the upper level
    lower_residual: Array  # where the stage is solved, the pull is the lower level's gradient

    @property
    def vanishing(self) -> Array:
        """The forces that fall with ε."""
        return self.slopes.pull + jnp.where(self.passive, self.split.forces[1], 0)

    @property
    def lasting(self) -> Array:
        """The others."""
        lower = self.slopes.lower - jnp.where(self.passive, self.split.forces[1], 0)
        return self.slopes.coupling + lower

    def distance(self, v: Array) -> Array:
        """Like `units.relative`, but weighted by `metric`: for moves along the lower solutions."""
        return jnp.sqrt(jnp.sum((self.factors * v[None]) ** 2, axis=1)).max()

    def damped(self, factor: Array) -> Array:
        """The standard damping times `factor`, short of freezing the weak coordinates."""
        return jnp.minimum(factor * self.damping, 10 * (self.units.lower + self.metric))

    def system(self, weights: Array, damping: Array, alone: Array | bool = False) -> System:
        """Newton's matrix, or that of the lasting forces `alone`."""
        kept = ~(jnp.stack([jnp.ones_like(self.passive), self.passive]) & alone)
        weights = jnp.where(alone, 0, weights)
        kinks = jnp.where(kept, self.stiffness, 0).sum(axis=0)
        ridge = weights[0] * self.ridges[0] + self.ridges[1]
        diagonal = kinks + ridge + damping

        def product(v: Array) -> Array:
            rest = (jnp.where(kept[level], times(v), 0) for level, _, times in self.opaque)
            return sum(rest, self.couplings(weights, v) + diagonal * v)

        sizes = (1 + weights[1]) * self.scales[1] + weights[0] * self.scales[0] + ridge
        sizes = evened(sizes)
        probe = curvature.scattered(diagonal)[0]
        for level, place, times in self.opaque:
            bend = jnp.abs(jnp.sum(probe * times(probe))) / jnp.sum(probe[place] ** 2)
            sizes = sizes.at[place].add(jnp.where(kept[level, place], bend, 0))
        sizes += kinks + damping
        return System(
            product, jnp.where(sizes > damping, sizes, self.metric + damping), self.metric
        )


def model_at(objective: Objective, stage: Stage, scales: Array, least_size: Array) -> Model:
    """The model at the stage's point. `scales` are those of the last one, or zeros."""
    z, problem = stage.z, objective.problem
    gradients = [jnp.zeros_like(z)] * 2
    products: list[Map] = [jnp.zeros_like] * 2
    for level, coupling in enumerate((problem.upper_coupling, problem.coupling)):
        if coupling is not None:
            gradient = functools.partial(objective.gradient, coupling)
            gradients[level], products[level] = curvature.linearised(gradient, z)
            scales = scales.at[level].set(curvature.scales(products[level], scales[level]))

    def couplings(weights: Array, v: Array) -> Array:
        return weights[0] * products[0](v) + (1 + weights[1]) * products[1](v)

    split = objective.split(stage)
    slopes = objective.slopes(stage, split, (gradients[0], gradients[1]))
    # While the upper level holds the point at zero, its size is the step that it holds back.
    held_back = divide(jnp.abs(slopes.pull).max(), (scales[1] + objective.l2[1]).max())
    least_size = jnp.maximum(least_size, held_back)
    units = _units(objective, split, z, scales, jnp.stack(gradients), least_size)
    stiffness, rest = objective.stiffness(stage)
    opaque = [
        (level, objective.places[index], times)
        for (level, index), times in zip(objective.opaque, rest, strict=True)
    ]

    # A coordinate that the upper level ignores must not brake the ones that it moves with.
    upper, lower = stage.weights[0] * units.upper, units.positive
    share = jnp.min(jnp.where(upper > 0, upper / lower, 1))
    metric = levelled(jnp.where(upper > 0, upper, share * lower))
    damping = jnp.where(upper.any(), _DAMPING, float(jnp.finfo(z.dtype).eps) ** 0.5) * metric

    weights = jnp.sqrt(metric / metric.max())
    whole = trees.norm(weights * jnp.maximum(jnp.abs(z), least_size / len(z) ** 0.5))
    factors = units.factors.at[1].set(divide(weights, whole))

    roots = jnp.sqrt(units.lower)
    strongest = _PASSIVE * divide(jnp.abs(slopes.pull), roots).max()
    passive = (jnp.abs(split.forces) <= strongest * roots[None]) & (units.penalties == 0)
    passive = objective.blockwise(passive, jnp.all)[1]
    residual = units.relative(divide(slopes.pull, units.lower))
    hessian = couplings, objective.l2, stiffness, opaque
    return Model(
        split, slopes, scales, units, *hessian, metric, factors, damping, passive, residual
    )


def is_even(curvatures: Array) -> Array:
    """Whether those that are not zero are too alike to be worth scaling."""
    most, least = totals(largest=(curvatures, jnp.where(curvatures > 0, -curvatures, -jnp.inf)))
    return most <= _EVEN * -least


def evened(curvatures: Array) -> Array:
    """The curvatures to scale conjugate gradients by."""
    alike = is_even(curvatures) & (curvatures > 0)
    return jnp.where(alike, curvature.typical(curvatures), levelled(curvatures))


def levelled(values: Array) -> Array:
    """Random estimates, with those that may be equal made so."""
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
        penalties = penalties.at[level, objective.places[index]].set(
            2 * jnp.abs(rise) / size / size
        )
    upper, lower = jnp.maximum(scales + objective.l2, curvature.least(slopes, size))
    lower = jnp.where(lower > 0, lower, penalties[1])
    weighted = trees.norm(jnp.sqrt(lower) * jnp.maximum(jnp.abs(z), least_size / len(z) ** 0.5))
    positive = jnp.where(lower > 0, lower, curvature.typical(lower))
    factors = jnp.stack([jnp.ones_like(z) / size, divide(jnp.sqrt(lower), weighted)])
    return Units(lower, positive, upper + penalties[0], penalties, size, weighted, factors)
