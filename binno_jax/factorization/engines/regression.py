"""X alone, when every component is known: least squares for each row, under any quadratic loss."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, inner
from binno_jax._core.stacks import times
from binno_jax._core.struct import static
from binno_jax.couplings.factors import CellLoss, FactorCoupling
from binno_jax.factorization.common.coordinate import newton
from binno_jax.factorization.common.results import Unvalued, conclude
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, Units
from binno_jax.factorization.spectrum.survey import HUBER_EFFICIENCY, ROBUST_CLIP
from binno_jax.matrices import adjusted
from binno_jax.problem import Problem
from binno_jax.prox import Zero
from binno_jax.solvers import driver
from binno_jax.solvers.base import Memory, Point, Solver, Step, evaluate
from binno_jax.solvers.result import State

MEMORY_AXES = {"x_offsets": "m", "y_offsets": "n"}
_BOUNDARY_STEPS = 3


class _Reweighted(Solver):
    """Update x with the rows' offsets, then the columns' offsets, then the Huber threshold."""

    loss: FactorCoupling
    floor: Array  # a variance
    nonnegative: bool = static()
    centres: tuple[bool, bool] = static()

    def current(self, memory: Memory) -> FactorCoupling:
        """The loss under the memory's threshold, with its column offsets taken off."""
        loss = self.loss.with_threshold(memory["delta"])
        offsets = memory["y_offsets"] if self.centres[1] else None
        return loss.replace(data=adjusted.less_offsets(loss.data, None, offsets))

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        loss, rank, old, y = self.current(memory), len(point.x.value), point.x.value, point.y.value
        if self.centres[0]:
            old = jnp.concatenate([old, memory["x_offsets"][None]])
            y = jnp.concatenate([y, loss.data.live()[1][None]])
        (gram, target), memory = loss.normal_x(old, y), dict(memory)
        gram = gram if gram.ndim == 3 else gram[:, :, None]
        x = newton(old, gram, target - times(gram, old), self.nonnegative, _BOUNDARY_STEPS)
        if self.centres[0]:
            memory["x_offsets"] = x[rank]
        delta = memory["delta"]
        if isinstance(loss, CellLoss):
            data, misses, weights = loss.data, loss.data.residual(x, y), loss.weights(x, y)
            sums = adjusted.column_sums(data, weights * misses), adjusted.column_sums(data, weights)
            memory["y_offsets"] -= divide(*sums) * self.centres[1]
            if loss.robust and self.loss.threshold is None:
                memory["delta"] = self._threshold(data.standardised(misses), delta, len(y))
        value = self.current(memory).value(x, y)
        # The default tolerance stops when the fitted cells move by 1e-5 of their size.
        step, size = (jnp.sum(inner(f, f) * inner(y, y)) for f in (x - old, x))
        settling = jnp.abs(memory["delta"] / delta - 1) / 100
        moved = jnp.maximum(jnp.sqrt(divide(jnp.abs(step), size)), settling) / 10
        point = Point(Block(x[:rank]), point.y, value, point.penalties)
        return Step(point, moved[None], (0.0, 0.0, jnp.nan, jnp.nan), memory)

    def _threshold(self, misses: Array, delta: Array, spent: int) -> Array:
        data = self.loss.data
        left = jnp.maximum(data.cells() - spent * data.sides[0], data.cells() / 20)
        cap = (ROBUST_CLIP * delta / HUBER_EFFICIENCY) ** 2 * left / data.cells()
        variance = jnp.minimum(misses**2, cap).sum() * (2 / ROBUST_CLIP**2) / left
        return HUBER_EFFICIENCY * jnp.sqrt(jnp.maximum(variance, self.floor))

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return step.change[0]


def run(inputs: Inputs, plan: Plan, units: Units | None) -> Outcome:
    """There is no shrinkage and there are no weights, so ψ1 and ψ2 are both H."""
    assert units is not None and inputs.known is not None
    loss, (m, n), dtype = inputs.coupling, inputs.coupling.data.stored_shape, inputs.known.dtype
    centres, plain = (plan.centres_rows, plan.centres_columns), [(Zero(), Zero())] * 2
    solver = _Reweighted(loss, 100 * units.rounding, inputs.form.nonnegative, centres)
    y = jnp.pad(inputs.known, ((0, plan.rank - inputs.known_count), (0, 0)))
    size = jnp.sqrt(units.total / loss.data.cells() + solver.floor)
    memory = {"x_offsets": jnp.zeros(m, dtype), "y_offsets": jnp.zeros(n, dtype)}
    memory["delta"] = size if loss.threshold is None else loss.threshold
    x, unknown = jnp.zeros((plan.rank, m), dtype), jnp.full((), jnp.inf, dtype)
    start = inputs.state or State(x, y, jnp.int32(0), unknown, memory, plan.options.method)
    result = driver.run(solver, Problem(Unvalued(), *plain), start, inputs.tol, plan.options)
    assert result.state is not None
    memory = result.state.memory
    loss = solver.current(memory)
    rows, columns = (
        memory[f"{n}_offsets"] if on else None for n, on in zip("xy", centres, strict=True)
    )
    loss = loss.replace(data=adjusted.less_offsets(loss.data, rows, None))
    result = conclude(result, evaluate(Problem(loss, *plain), result.x, result.y), plan.rank)
    inputs = inputs._replace(coupling=loss, form=inputs.form.unweighted(dtype))
    return Outcome(inputs, None, result, (rows, columns))
