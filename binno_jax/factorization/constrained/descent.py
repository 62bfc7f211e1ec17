"""The constrained loop: X's update and Y's in turn, with momentum, on H + weight·f."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, interrupts, stacks, trees
from binno_jax._core.types import Factors, Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.constrained.setting import Setting, Shrinkage
from binno_jax.factorization.priors import sets

Objective = Callable[[Array, Array], Array]

_STEPS = 3  # of ADMM in an update; the multipliers go on from the last
_WINDOW = 20  # iterations over which progress is judged, since momentum makes it uneven
_SETBACK = 0.1  # of the value. A lesser rise may be the sets taking hold, and only ends momentum


class Point(NamedTuple):
    """Where a descent stands."""

    factors: Factors
    before: Factors
    run: Array  # the steps since momentum was last dropped
    forces: Factors  # see `sets.update`
    loss: Array
    shrinkage: Array  # its change since the start

    @classmethod
    def at(cls, setting: Setting, factors: Factors) -> "Point":
        x, y = map(sets.no_forces, setting.regions, factors)
        loss = setting.loss.value(*factors)
        return cls(factors, factors, jnp.zeros_like(loss), (x, y), loss, jnp.zeros_like(loss))

    @property
    def cost(self) -> Array:
        return self.loss + self.shrinkage


class _Carry(NamedTuple):
    point: Point
    priors: tuple[Shrinkage, Shrinkage]
    value: Array  # of weight·f
    damping: Array
    iteration: Array
    mark: Array  # the total when the window began
    settled: Array


def _rounding(loss: FactorCoupling, value: Array, energy: Array) -> Array:
    """Of the loss's value. A miss is rounded as its cell is; without cells, squares cancel."""
    eps, data = jnp.finfo(value.dtype).eps, loss.data
    if not loss.quadratic:
        return eps * loss.magnitude(value)
    if not data.has_cells:
        return eps * energy
    return 4 * eps * (value + jnp.sqrt(2 * value * energy / data.cells()) + eps * energy)


def descended(
    setting: Setting,
    start: Point,
    most: int | Array,
    tol: Scalar,
    upper: Objective | None = None,
) -> tuple[Point, Array]:
    """The end, and whether progress had stopped. The start may lie outside the sets."""
    loss, lives, energy = setting.loss, setting.loss.data.live(), setting.loss.data.energy()

    outside = start.run == 0  # perhaps; the first step is then taken at any price

    def updated(side: int, factors: Factors, old: _Carry) -> Factors:
        near, prior = factors[side], old.priors[side]
        gram, target = (loss.normal_x, loss.normal_y)[side](*factors)
        gram = gram if gram.ndim == 3 else gram[:, :, None]
        pull = target - stacks.times(gram, near) - prior.slope(near, lives[side])
        if upper is not None:
            pull -= jax.grad(upper, side)(*factors) * lives[side][None]
        gram += prior.precision[:, :, None]
        gram += stacks.on_diagonals(old.damping * stacks.diagonals(gram))
        return sets.update(setting.regions[side], near, gram, pull, old.point.forces[side], _STEPS)

    def slopes(priors: tuple[Shrinkage, Shrinkage], factors: Factors) -> list[Array]:
        return list(map(Shrinkage.slope, priors, factors, lives))

    def advance(old: _Carry) -> _Carry:
        last = old.point
        x, y = (
            sets.ahead(now, then, last.run, setting.nonnegative)
            for now, then in zip(last.factors, last.before, strict=True)
        )
        x, on_x = updated(0, (x, y), old)
        y, on_y = updated(1, (x, y), old)
        priors = setting.shrinkages((x, y))
        # By the trapezoid rule: the logarithms themselves are too coarse in float32.
        slope = trees.mix(0.5, slopes(priors, (x, y)), slopes(old.priors, last.factors))
        change = trees.dot(slope, list(trees.subtract((x, y), last.factors)))
        values = loss.value(x, y), last.shrinkage + change
        point = Point((x, y), last.factors, last.run + 1, (on_x, on_y), *values)
        value = old.value if upper is None else upper(x, y)
        rise = point.loss - last.loss + change + value - old.value
        size, rounding = last.loss + jnp.abs(old.value), _rounding(loss, last.loss, energy)
        allowed = (_SETBACK + old.damping) * size + rounding
        taken = (rise <= allowed) | outside & (old.iteration == 0) & jnp.isfinite(rise)
        point = point._replace(run=jnp.where(rise <= rounding, point.run, 0))
        # A step that fails without momentum was too long for the loss's quadratic model.
        damping = jnp.where(last.run > 0, old.damping, jnp.minimum(4 * old.damping + 0.01, 1e6))
        new = trees.select(
            taken,
            old._replace(point=point, priors=priors, value=value, damping=0.8 * old.damping),
            old._replace(point=last._replace(run=0 * last.run), damping=damping),
        )
        total, due = new.point.cost + new.value, (old.iteration + 1) % _WINDOW == 0
        settled = due & (tol > 0) & (jnp.abs(old.mark - total) <= _WINDOW * tol * size + rounding)
        mark = jnp.where(due, total, old.mark)
        return new._replace(iteration=old.iteration + 1, mark=mark, settled=settled)

    def going(carry: _Carry) -> Array:
        return interrupts.unless_off(~carry.settled & (carry.iteration < most), setting.switch)

    zero = jnp.zeros_like(start.loss)
    value = zero if upper is None else upper(*start.factors)
    progress = jnp.int32(0), zero + jnp.inf, jnp.asarray(False)
    first = _Carry(start, setting.shrinkages(start.factors), value, zero, *progress)
    end = batching.while_loop(going, advance, first)
    return end.point, end.settled
