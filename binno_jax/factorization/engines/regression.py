"""X alone, when every component is known: the coder without a prior, and Huber's threshold."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core.block import Block
from binno_jax._core.linalg import divide
from binno_jax._core.struct import static
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.results import Unvalued
from binno_jax.factorization.engines.ending import ended
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.spectrum.survey import HUBER_EFFICIENCY, ROBUST_CLIP
from binno_jax.problem import Problem
from binno_jax.prox import Zero
from binno_jax.solvers import driver
from binno_jax.solvers.base import Memory, Point, Solver, Step
from binno_jax.solvers.result import State

MEMORY_AXES: dict[str, str] = {}


class _Recoding(Solver):
    """Measure the threshold by the last codes' misses, if it is not given; then code the rows."""

    loss: FactorCoupling
    floor: Array  # a variance
    name: str = static()
    nonnegative: bool = static()

    def coder(self, y: Array, delta: Array) -> Coder:
        live, prior = self.loss.data.live()[1], Prior.flat(y, self.nonnegative)
        if not self.loss.robust:
            return Coder.of(self.name, prior, y, live)
        coder = Coder.of(self.name, prior, y, live * delta / HUBER_EFFICIENCY)
        return coder.replace(threshold=live * HUBER_EFFICIENCY)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        x, y, delta, start = point.x.value, point.y.value, memory["delta"], None
        if self.loss.robust and self.loss.threshold is None:
            delta, start = self._threshold(x, y, delta), x
        x = self.coder(y, delta).solved(self.loss.data, start)
        point = Point(
            Block(x), point.y, self.loss.with_threshold(delta).value(x, y), point.penalties
        )
        # The default tolerance stops when the threshold moves by a thousandth.
        moved = jnp.abs(divide(delta, memory["delta"]) - 1) / 1000
        return Step(point, moved[None], (0.0, 0.0, jnp.nan, jnp.nan), memory | {"delta": delta})

    def _threshold(self, x: Array, y: Array, delta: Array) -> Array:
        data = self.loss.data
        left = jnp.maximum(data.cells() - len(y) * data.sides[0], data.cells() / 20)
        cap = (ROBUST_CLIP * delta / HUBER_EFFICIENCY) ** 2 * left / data.cells()
        squares = jnp.minimum(data.standardised(data.residual(x, y)) ** 2, cap)
        return HUBER_EFFICIENCY * jnp.sqrt(
            jnp.maximum(squares.sum() * (2 / ROBUST_CLIP**2) / left, self.floor)
        )

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return step.change[0]


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """There is no shrinkage and there are no weights, so ψ1 and ψ2 are both H."""
    assert units is not None and inputs.known is not None
    loss, dtype, plain = inputs.coupling, inputs.known.dtype, [(Zero(), Zero())] * 2
    solver = _Recoding(loss, 100 * units.rounding, plan.loss, inputs.form.nonnegative)
    y = jnp.pad(inputs.known, ((0, plan.rank - inputs.known_count), (0, 0)))
    size = jnp.sqrt(units.total / loss.data.cells() + solver.floor)
    memory = {"delta": size if loss.threshold is None else loss.threshold}
    x, unknown = (
        jnp.zeros((plan.rank, loss.data.stored_shape[0]), dtype),
        jnp.full((), jnp.inf, dtype),
    )
    start = inputs.state or State(x, y, jnp.int32(0), unknown, memory, plan.options.method)
    result = driver.run(
        solver, Problem(Unvalued(), *plain), start, inputs.tol, plan.options, inputs.switch
    )
    assert result.state is not None
    delta = result.state.memory["delta"]
    inputs = inputs._replace(
        coupling=loss.with_threshold(delta), form=inputs.form.unweighted(dtype)
    )
    problem, coder = Problem(inputs.coupling, *plain), solver.coder(result.y, delta)
    return ended(inputs, problem, result, (result.x, result.y), coder)
