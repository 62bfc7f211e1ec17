"""Multiplicative updates (Lee and Seung 2001), with momentum in the logarithms and restarts."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors, Scalar
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.matrices import adjusted
from binno_jax.problem import Problem
from binno_jax.solvers.base import Memory, Point, Solver, Step

MEMORY_AXES = {"x": "rm", "y": "rn", "pull": "rm"}
_MOST_MOMENTUM, _LONGEST_LEAP = 0.95, 1.0  # a leap is in the logarithm
_LEAST = 1e-9  # of a component's largest entry: from there an entry can grow back
# At the default tolerance the run has settled when an iteration changes the deviance by this
# share of what its parameters would fit of pure noise.
_DEFAULT_TOL, _SETTLED = 1e-6, 1e-3


class Multiplicative(Solver):
    """The point is the extrapolated one; the memory's x and y are those before extrapolation.

    Its problem has no penalties. The memory's `pull` is y·(M/μ)ᵀ at the point, which the pass that
    found the loss there also gave.
    """

    loss: PoissonLoss
    fixed: Array  # r×1: the known rows of y
    freedom: Array  # the number of parameters over that of the cells

    def init(self, point: Point) -> Memory:
        x, y = point.x.value, point.y.value
        changes = jnp.full(2, jnp.inf, x.dtype)
        pull = self.loss.ratios(x, y).towards_x(y)
        return {"x": x, "y": y, "pull": pull, "run": jnp.zeros((), x.dtype), "changes": changes}

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return step.memory["changes"].max()

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        loss, x, y, run = self.loss, point.x.value, point.y.value, memory["run"]
        momentum = jnp.minimum(run / (run + 3), _MOST_MOMENTUM)
        plain_x = _updated(x, memory["pull"], loss.exposure_x(y))
        x = _ahead(plain_x, memory["x"], momentum)
        plain_y = _updated(y, loss.ratios(x, y).towards_y(x), loss.exposure_y(x))
        plain_y = jnp.where(self.fixed, y, plain_y)
        y = jnp.where(self.fixed, y, _ahead(plain_y, memory["y"], momentum))
        value, ratios = loss.value_and_ratios(x, y)

        change = value - point.coupling
        rounding = jnp.finfo(x.dtype).eps * loss.data.values.sum()
        size = divide(jnp.abs(change) - rounding, jnp.abs(value) * self.freedom)
        size = jnp.maximum(size, 0) * (_DEFAULT_TOL / _SETTLED)
        # Momentum could trade a component's scale between x and y without end.
        scale = jnp.where(self.fixed, 1, divide(1, y.sum(1, keepdims=True)))
        memory = {
            "x": divide(plain_x, scale),
            "y": plain_y * scale,
            "pull": ratios.towards_x(y * scale),
            "run": jnp.where(change > rounding, 0, run + 1),
            "changes": jnp.stack([size, memory["changes"][0]]),
        }
        point = Point(Block(divide(x, scale)), Block(y * scale), value, point.penalties)
        return Step(point, change[None], (0.0, 0.0, jnp.nan, jnp.nan), memory)

    def briefly(self, problem: Problem, start: Factors, rounds: Array) -> Point:
        """The point after so many iterations."""
        dtype = start[0].dtype
        point = Point(
            Block(start[0]), Block(start[1]), jnp.full((), jnp.inf, dtype), jnp.zeros(2, dtype)
        )

        def advance(k: Array, carry: tuple[Point, Memory]) -> tuple[Point, Memory]:
            step = self.step(problem, *carry, k, jnp.asarray(True))
            return step.point, step.memory

        return batching.fori_loop(jnp.int32(0), rounds, advance, (point, self.init(point)))[0]


def _updated(factor: Array, pull: Array, exposure: Array) -> Array:
    """A row or column with no observed cell has no exposure, and stays as it is."""
    new = factor * divide(pull, exposure)
    least = _LEAST * new.max(1, keepdims=True)
    return jnp.where(exposure > 0, jnp.where(pull > 0, jnp.maximum(new, least), 0), factor)


def _ahead(new: Array, old: Array, momentum: Array) -> Array:
    leap = jnp.log(jnp.where((new > 0) & (old > 0), divide(new, old), 1))
    return new * jnp.exp(momentum * jnp.clip(leap, -_LONGEST_LEAP, _LONGEST_LEAP))


def with_zeros(loss: PoissonLoss, factors: Factors, fixed: Array) -> Factors:
    """Without the entries that account for next to none of the counts.

    An entry accounts for itself times its pull. Some component takes 1/r of each count, so no
    positive cell is left with a rate of zero.
    """
    (x, y), values = factors, loss.data.values
    ratios = loss.ratios(x, y)
    least = jnp.min(jnp.where(values > 0, values, jnp.inf), initial=jnp.inf)
    least /= 10 * jnp.maximum(jnp.any(y > 0, axis=1).sum(dtype=x.dtype), 1)
    x_unused = (x * ratios.towards_x(y) < least) & (loss.exposure_x(y) > 0)
    y_unused = (y * ratios.towards_y(x) < least) & (loss.exposure_y(x) > 0)
    return jnp.where(x_unused, 0, x), jnp.where(y_unused & ~fixed, 0, y)


def smoothed(loss: PoissonLoss, factors: Factors, fixed: Array) -> Factors:
    """With half a count more in each row and column that has a hole, spread as in an average one.

    Maximum likelihood gives a rate of zero to what it has not seen, though the hole may hold it.
    Half a count is Jeffreys's prior.
    """
    (x, y), data = factors, loss.data
    if data.complete:
        return factors
    half = jnp.min(jnp.where(data.values > 0, data.values, data.values.max())) / 2
    cells = adjusted.counts(data)

    def lifted(factor: Array, exposure: Array, cells: Array, length: Scalar) -> Array:
        average = factor.sum(1, keepdims=True)
        size = divide(half, jnp.sum(average * exposure, axis=0))
        return factor + average * jnp.where((cells < length) & (cells > 0), size, 0)[None]

    x = lifted(x, loss.exposure_x(y), cells[0], data.sides[1])
    return x, jnp.where(fixed, y, lifted(y, loss.exposure_y(x), cells[1], data.sides[0]))
