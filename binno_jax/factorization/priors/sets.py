"""A factor's update within any sets: ADMM on its Gram matrices (Huang, Sidiropoulos, Liavas 2016).

A factor has a row for each component, then perhaps some for offsets, which no set applies to.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import divide, mm
from binno_jax.factorization.priors.base import Prior, Rows
from binno_jax.matrices.padding import Padding
from binno_jax.prox.base import Penalty
from binno_jax.prox.intersection import Intersection, Projector

_MOST_ROUNDS, _STEPS_A_ROUND, _LAST_STEPS = 500, 10, 200


class Region(NamedTuple):
    """Sets on X or on Y, as seen from a factor in working units."""

    sets: Intersection
    sizes: Array  # a column of powers of two, which take the components to the user's units
    units: Array  # a row that does the same for the lines, or 1×1
    fixed: Array  # a column: True for a row that stays as it is
    padding: Padding | None = None  # of X, which the user holds transposed; None for Y

    def shown(self, factor: Array) -> Array:
        """As the sets see it."""
        factor = factor[: len(self.sizes)] * self.sizes * self.units
        return factor if self.padding is None else self.padding.true_rows(factor.T)

    def taken(self, shown: Array, factor: Array) -> Array:
        """Back from `shown`, with `factor`'s offsets."""
        rows = shown if self.padding is None else self.padding.store_rows(shown.T)
        return jnp.concatenate([rows / self.sizes / self.units, factor[len(rows) :]])

    def projectors(self, like: Array) -> list[Projector]:
        """In working units and axes."""

        def own(project: Callable[[Array], Array], axes: tuple[int, ...]) -> Projector:
            axes = axes if self.padding is None else tuple(1 - axis for axis in axes)
            return Projector(lambda v: self.taken(project(self.shown(v)), v), axes)

        return [own(*projector) for projector in self.sets.projectors(self.shown(like))]

    def metric(self, curvature: Array, axes: tuple[int, ...]) -> Array:
        """As near the curvature as one can be that is even along `axes` in the user's units."""
        shape = jnp.ones((1, 1), curvature.dtype)
        for axis in axes:
            units = (self.sizes, self.units)[axis]
            shape = shape * (units / units.max()) ** 2
        logs = jnp.log(curvature[: len(self.sizes)] / shape)
        metric = shape * jnp.exp(logs.mean(axes, keepdims=True))
        metric = jnp.broadcast_to(metric, (len(self.sizes), metric.shape[1]))
        return jnp.pad(metric, ((0, len(curvature) - len(metric)), (0, 0)))


def update(
    region: Region, near: Array, gram: Array, pull: Array, forces: Array, steps: int
) -> tuple[Array, Array]:
    """Towards the least of ½dᵀ·gram·d − pullᵀd with near + d in the sets.

    `forces` are the multipliers, one array for each projector, which the next update goes on from.
    """
    projectors, eps = region.projectors(near), jnp.finfo(near.dtype).eps
    curvature = stacks.diagonals(gram)
    floor = eps * curvature.max(0, keepdims=True) + jnp.finfo(near.dtype).tiny ** 0.5
    gram, curvature = gram + stacks.on_diagonals(floor + 0 * curvature), curvature + floor
    # The best weight is about the geometric mean of the extreme eigenvalues (Ghadimi et al. 2015).
    mean = gram.mean(2, keepdims=True)
    weight = lax.rsqrt(jnp.mean(stacks.diagonals(stacks.inverse(mean)) * stacks.diagonals(mean)))
    metrics = [weight * region.metric(curvature, axes) for _, axes in projectors]
    metrics, free = lax.stop_gradient(metrics), ~region.fixed
    system = jnp.where(free[:, None] & free[None], gram, 0)
    inverse = stacks.inverse(system + stacks.on_diagonals(sum(metrics) + region.fixed * curvature))

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, forces = carry
        drawn = sum(metric * (point - near) for metric, point in zip(metrics, points, strict=True))
        best = near + stacks.times(inverse, jnp.where(free, pull + drawn - forces.sum(0), 0))
        each = zip(projectors, metrics, forces, strict=True)
        new = [p.project(best + divide(force, metric)) for p, metric, force in each]
        gaps = [metric * (best - point) for metric, point in zip(metrics, new, strict=True)]
        return jnp.stack(new), forces + jnp.stack(gaps)

    points, forces = batching.fori_loop(0, steps, step, (near[None] + 0 * forces, forces))
    return jnp.where(free, points[-1], near), forces


def no_forces(region: Region, factor: Array) -> Array:
    """Where `update`'s multipliers begin."""
    return jnp.zeros((len(region.projectors(factor)), *factor.shape), factor.dtype)


def ahead(now: Array, before: Array, run: Array, nonnegative: bool) -> Array:
    """Extrapolated after a `run` of good steps. No rate reaches zero that way."""
    point = now + run / (run + 3) * (now - before)
    return jnp.maximum(point, jnp.minimum(now, now / 2)) if nonnegative else point


class Constrained(Prior):
    """A normal distribution within the sets that hold row by row.

    The table has a row for each component, with its `Region.sizes`. A row's offset comes first.
    """

    keeps_blank_rows: ClassVar[bool] = False

    sets: tuple[Penalty, ...] = ()

    def codes(self, rows: Rows, start: Array | None = None) -> Array:
        prior, held = lax.stop_gradient((self, rows))
        blank = jnp.zeros((len(self.centre), rows.loss.data.stored_shape[0]), self.centre.dtype)
        first, live = prior.centre + blank, rows.loss.data.live()[0] > 0

        def round_(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, old, before, forces, run, moving = carry
            near = ahead(old, before, run, self.nonnegative)
            new, pushed = prior._updated(held, near, forces, _STEPS_A_ROUND)
            run = jnp.where(jnp.sum((new - near) * (new - old), 0) < 0, 0, run + 1)
            least = 8 * jnp.finfo(new.dtype).eps * jnp.abs(new).max(0)
            shifted = jnp.abs(pushed - forces).max((0, 1)) > 1e-3 * jnp.abs(pushed).max((0, 1))
            new, forces = jnp.where(moving, new, old), jnp.where(moving, pushed, forces)
            moving &= (jnp.abs(new - near).max(0) > least) | shifted
            return count + 1, new, old, forces, run, moving

        forces = no_forces(self._region(), first)
        begun: tuple[Array, ...] = jnp.int32(0), first, first, forces, blank[0], live
        end = batching.while_loop(lambda c: c[5].any() & (c[0] < _MOST_ROUNDS), round_, begun)
        # A fixed number of steps from the mode carries the derivative.
        codes = self._updated(rows, end[1], end[3], _LAST_STEPS)[0]
        region, shift = self._region(), len(self.centre) - len(self.table)
        rolled = jnp.roll(lax.stop_gradient(codes), -shift, 0)
        inside = region.taken(prior._region().sets.entered(region.shown(rolled)), rolled)
        return lax.stop_gradient(jnp.roll(inside, shift, 0)) + (codes - lax.stop_gradient(codes))

    def _region(self) -> Region:
        sets = Intersection(self.sets)
        sizes, fixed = lax.stop_gradient(self.table), jnp.zeros(self.centre.shape, bool)
        return Region(sets, sizes, jnp.ones_like(sizes[:1]), fixed, Padding())

    def _updated(self, rows: Rows, near: Array, forces: Array, steps: int) -> tuple[Array, Array]:
        gram, target = rows.likelihood(near)
        pull = target - stacks.times(gram, near) + mm(self.precision, self.centre - near)
        shift = len(self.centre) - len(self.table)
        gram = jnp.roll(gram + self.precision[:, :, None], -shift, (0, 1))
        near, pull = jnp.roll(near, -shift, 0), jnp.roll(pull, -shift, 0)
        new, forces = update(self._region(), near, gram, pull, forces, steps)
        return jnp.roll(new, shift, 0), forces
