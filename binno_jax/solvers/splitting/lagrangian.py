"""The augmented Lagrangian of ψ2 + ε·ψ1, and a damped Newton step on it (Li, Sun and Toh 2018)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.couplings.base import NoCoupling
from binno_jax.prox import structure
from binno_jax.solvers import curvature
from binno_jax.solvers.auto import linear, newton
from binno_jax.solvers.curvature import Map
from binno_jax.solvers.splitting.gauge import Gauge, Shape, alike, size_of
from binno_jax.solvers.splitting.rows import Rows, Split

# The relative residual of conjugate gradients. Kinks cut most steps short, so more would be wasted.
_ACCURACY = 0.03
# The rounding of a slope is a sum of many random terms, and this is three of its deviations.
_ROUNDING_ULPS = 3


class Smooth:
    """The smooth parts of [ψ1, ψ2]."""

    def __init__(self, rows: Rows) -> None:
        problem, self.blocks = rows.problem, rows.blocks
        lower = None if isinstance(problem.coupling, NoCoupling) else problem.coupling
        # Without a lower penalty, the H in ψ1 cannot tell lower solutions apart.
        alike = all(map(structure.is_constraint, problem.lower)) or not rows.upper.any()
        self.couplings = problem.upper_coupling or (None if alike else lower), lower

    def gradients(self, z: Array) -> Array:
        """In rows."""
        return jnp.stack([self._gradient(level, z) for level in (0, 1)])

    def _gradient(self, level: int, z: Array) -> Array:
        if (coupling := self.couplings[level]) is None:
            return jnp.zeros_like(z)
        return ravel_pytree(curvature.gradient(coupling, self.blocks(z)))[0]

    def values(self, z: Array) -> Array:
        """Of both."""
        return jnp.stack(
            [c.value(*self.blocks(z)).astype(z.dtype) if c else 0 * z[0] for c in self.couplings]
        )

    def to_second_order(
        self, z: Array, scales: Array, measure: Array | bool
    ) -> tuple[Array, list[Map], Array]:
        """The gradients, the products with the Hessians, and `scales` measured again if asked."""
        products: list[Map] = [jnp.zeros_like] * 2
        for level in (level for level in (0, 1) if self.couplings[level]):
            products[level] = curvature.linearised(lambda at, k=level: self._gradient(k, at), z)[1]  # type: ignore[misc]
            scales = scales.at[level].set(curvature.scales(products[level], scales[level], measure))
        return self.gradients(z), products, scales


class Lagrangian(NamedTuple):
    """The function that Newton's steps minimise until the multipliers change."""

    multipliers: Array
    stiffness: Array
    shares: Array  # what each row's function is multiplied by
    weights: Array  # and [g, H]
    soft: Array  # each coordinate's curvature, if the weaker level's energy were a square
    energy: Array  # that energy, for one coordinate
    strong: Array  # like `soft`, for the levels that are being solved

    def split(self, rows: Rows, v: Array) -> Split:
        """The envelopes at this image."""
        return rows.split(v, *self[:3])

    def slopes(self, rows: Rows, v: Array, split: Split, gradients: Array) -> Array:
        """The gradient."""
        forces = split.forces + self.shares * rows.form.l2 * v
        # Each level's own forces nearly cancel, and must do so before the faint upper ones join.
        upper, lower = (
            rows.back(jnp.where(rows.upper == flag, forces, 0)) for flag in (True, False)
        )
        return (lower + gradients[1]) + (upper + self.weights[0] * gradients[0])

    def brakes(self, rows: Rows, v: Array, damping: Array) -> Array:
        """A curvature for the rows that are near a kink or a bound, as a barrier would give them.

        Newton's model does not see those kinks, and its steps would end at the first.
        """
        room = rows.room(v, *self[:3])
        brakes = jnp.minimum(damping * self.energy / room**2, self.stiffness)
        return jnp.where((room > 0) & (self.shares > 0), brakes, 0)

    def system(
        self, rows: Rows, v: Array, products: list[Map], scales: Array, damping: tuple[Array, Array]
    ) -> linear.System:
        """Newton's matrix, with a `damping` of the coordinates and one of the rows."""
        hessian, bends = rows.hessian(v, *self[:3])

        def product(u: Array) -> Array:
            couplings, image = self.weights[0] * products[0](u) + products[1](u), rows.times(u)
            return rows.back(hessian(image) + damping[1] * image) + couplings + damping[0] * u

        roots, mixing = jnp.sqrt(bends + damping[1]), ~rows.upper & ~rows.selects
        diagonal = alike(rows.column_squares(jnp.where(mixing, roots, 0)) + scales[1]) + damping[0]
        diagonal += rows.column_squares(jnp.where(mixing, 0, roots)) + self.weights[0] * scales[0]
        return linear.System(product, diagonal, diagonal)


def lagrangian(
    rows: Rows, shape: Shape, gauge: Gauge, multipliers: Array, settings: tuple[Array, Array, Array]
) -> Lagrangian:
    """For ε, a sharpness of the kinks, and whether the lower level is alone."""
    epsilon, sharpness, alone = settings
    upper, lower = epsilon * gauge.energies[0], gauge.energies[1]
    whole = jnp.where(upper + lower > 0, upper + lower, 1) / len(shape.columns)
    weaker = jnp.where(upper > 0, jnp.minimum(upper / len(shape.columns), whole), whole)
    own = gauge.stiffness * jnp.where(rows.upper & (epsilon > 0), epsilon, 1)
    # A constraint must be able to withstand all else.
    # The upper level's seldom have to, and would drown its faint pull in their rounding.
    lengths = gauge.size * shape.rows
    borne = rows.termwise(jnp.clip(jnp.abs(multipliers) * lengths, weaker, whole), jnp.max)
    stiffness = sharpness * jnp.where(
        own > 0, own, jnp.where(rows.upper, borne, whole) / lengths**2
    )
    weights = jnp.stack([jnp.where(alone, 0, epsilon), jnp.ones_like(epsilon)])
    shares = jnp.where(rows.upper, weights[0], 1)
    squares = (gauge.size * shape.columns) ** 2
    units = weaker / squares, weaker, jnp.where(alone, whole, weaker) / squares
    return Lagrangian(multipliers, stiffness, shares, weights, *units)


class Move(NamedTuple):
    """A Newton step. Lengths are relative to the point's."""

    z: Array
    length: Array  # as a multiple of Newton's
    stride: Array  # Newton's
    reach: Array  # with what the damping and conjugate gradients left of it
    decrease: Array  # that an undamped step would promise
    damped: Array  # the damping's share of that
    quiet: Array  # whether the slope was rounding
    dense: Array


def newton_step(
    rows: Rows,
    smooth: Smooth,
    function: Lagrangian,
    at: tuple[Array, Array, list[Map], Array],
    units: tuple[Array, Array],
    settings: tuple[Array, Array],
    dense: Array,
    live: Array,
) -> Move:
    """From z, with its couplings to second order. `units` are the lengths and the least norm."""
    (z, gradients, products, scales), (damping, braked) = at, settings
    eps = jnp.finfo(z.dtype).eps
    v = rows.image(z)
    split = function.split(rows, v)
    slopes = function.slopes(rows, v, split, gradients)
    dampings = damping * function.soft, function.brakes(rows, v, jnp.where(braked, damping, 0))
    system, accuracy = (
        function.system(rows, v, products, scales, dampings),
        jnp.asarray(_ACCURACY, z.dtype),
    )
    found, dense = linear.solve(system, jnp.where(live, -slopes, 0), accuracy, dense)
    direction, along = found.x, rows.times(found.x)

    resistance = dampings[0] * direction + rows.back(dampings[1] * along)
    decrease, resisted = -jnp.sum(slopes * direction), jnp.sum(resistance * direction)
    sums = jnp.sqrt(rows.column_squares(split.forces)) + jnp.abs(gradients[1])
    through = trees.norm(jnp.sqrt(system.diagonal) * z) / len(z) ** 0.5
    noise = trees.norm(sums * direction) + through * jnp.sqrt(jnp.abs(decrease - resisted))
    quiet, damped = decrease <= _ROUNDING_ULPS * eps * noise, divide(resisted, decrease)
    # Rounding along a direction that only the damping resists: there the solution is not unique.
    flat = quiet & (damped > 0.5)

    def on_the_line(t: Array) -> tuple[Array, Array, Array]:
        moved, image = z + t * direction, v + t * along
        there = function.split(rows, image)
        forces = there.forces + function.shares * rows.form.l2 * image
        slope = jnp.sum(forces * along) + jnp.sum(
            function.weights[:, None] * smooth.gradients(moved) * direction[None]
        )
        values = (
            function.shares * rows.values(image, there.points)
            + there.forces**2 / function.stiffness / 2
        )
        values = jnp.append(values, function.weights * smooth.values(moved))
        return slope, values.sum(), jnp.abs(values).sum() + jnp.abs(forces * image).sum()

    _, before, terms = on_the_line(jnp.zeros_like(decrease))
    ceiling = before + 16 * eps * (terms + jnp.sum(system.diagonal * z * z))
    length = newton.bracket(
        lambda t: on_the_line(t)[:2], jnp.where(flat | ~live, 0, -decrease), ceiling, quiet
    )
    # What damping and conjugate gradients left of the gradient may move the point much further.
    # So may a row that the step has freed from its kink, however short that step was.
    after = function.split(rows, v + length * along)
    freed = after.forces - split.forces - function.stiffness * length * along
    freed = rows.back(jnp.where(split.held & ~after.held & ~quiet, freed, 0))
    left = (found.residual + resistance) / function.strong
    reach = relative(
        jnp.where(flat, 0, jnp.abs(direction)) + jnp.abs(left) + jnp.abs(freed) / function.strong,
        z,
        units,
    )
    promise = decrease * jnp.maximum(length, 1) + jnp.sum(function.strong * left**2)
    z = jnp.where(length > 0, z + length * direction, z)
    return Move(z, length, relative(direction, z, units), reach, promise, damped, quiet, dense)


def relative(move: Array, z: Array, units: tuple[Array, Array]) -> Array:
    """A length over the point's: the larger of the plain one and that in the coordinates' units."""
    plain = trees.norm(move) / jnp.maximum(trees.norm(z), units[1])
    return jnp.maximum(plain, size_of(move, units[0]))
