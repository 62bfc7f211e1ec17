"""Multiplicative updates (Lee and Seung 2001), with momentum in the logarithms and restarts."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.factorization.priors.counts import Counts, ahead, pruned, smoothed
from binno_jax.matrices import adjusted
from binno_jax.problem import Problem
from binno_jax.solvers.base import Memory, Point, Solver, Step

MEMORY_AXES = {"x": "rm", "y": "rn", "pull": "rm"}
_MOST_MOMENTUM = 0.95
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
        x = ahead(plain_x, memory["x"], momentum)
        plain_y = _updated(y, loss.ratios(x, y).towards_y(x), loss.exposure_y(x))
        plain_y = jnp.where(self.fixed, y, plain_y)
        y = jnp.where(self.fixed, y, ahead(plain_y, memory["y"], momentum))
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


def finished(loss: PoissonLoss, factors: Factors, fixed: Array) -> tuple[Array, Counts]:
    """Y with its zeros and its allowance for holes, and the prior that gives X the same."""
    (x, y), data = factors, loss.data
    least = jnp.min(jnp.where(data.values > 0, data.values, jnp.inf), initial=jnp.inf)
    least, exposure = jnp.where(least < jnp.inf, least, 0), loss.exposure_y(x)
    new = pruned(y, loss.ratios(x, y).towards_y(x), exposure, least, y.any(1).sum(dtype=y.dtype))
    if not data.complete:
        average, cells = new.sum(1, keepdims=True), adjusted.counts(data)[1]
        new = smoothed(new, average, exposure, least, cells, data.sides[0])
    average = x.sum(1, keepdims=True) / data.sides[0]
    return jnp.where(fixed, y, new), Counts.flat(
        x, True, jnp.hstack([average, least + 0 * average])
    )
