"""The stages of a fit to counts: two starts, a short race between them, the rest, the zeros."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.known import fixed_rows, in_place_of_the_nearest
from binno_jax.factorization.engines.ending import ended
from binno_jax.factorization.loops.multiplicative import Multiplicative, finished
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.starts import counts as start
from binno_jax.problem import Problem
from binno_jax.prox import Zero
from binno_jax.solvers import driver

# Counts that vary little start better from their roots, and those with a few huge cells from
# themselves. Only the loss tells which.
_POWERS = 1.0, 0.5
_RACE = 8, 100  # iterations: a large matrix shows the better start soon, and a small one is cheap
_RACE_ENTRIES = 2e6


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """Maximum likelihood has no weights, so ψ1 and ψ2 are both H."""
    loss, rank = inputs.coupling.for_iteration(), inputs.rank(plan)
    assert isinstance(loss, PoissonLoss)
    data, fixed = loss.data, fixed_rows(inputs.known, plan.rank)
    (m, n), free = data.sides, rank.real - inputs.known_count
    freedom = jnp.minimum((rank.real * m + free * n) / data.cells(), 1).astype(data.dtype)
    solver, problem = Multiplicative(loss, fixed, freedom), Problem(loss, *[(Zero(), Zero())] * 2)
    first = inputs.state or _start(inputs, plan, solver, problem)
    result = driver.run(solver, problem, first, inputs.tol, plan.options, inputs.switch)
    y, prior = finished(loss, (result.x, result.y), fixed)
    coder = Coder.of(plan.loss, prior, y, data.live()[1])
    inputs = inputs._replace(form=inputs.form.unweighted(data.dtype))
    x = coder.solved(data, result.x)
    return ended(inputs, problem, result, (x, y), coder)


def _start(inputs: Inputs, plan: Plan, solver: Multiplicative, problem: Problem) -> Factors:
    data, rank, known = solver.loss.data, inputs.rank(plan), inputs.known

    def prepared(factors: Factors) -> Factors:
        x, y = start.lifted(data, in_place_of_the_nearest(factors, known), rank)
        if known is None:
            return x, y
        return x, y.at[: len(known)].set(divide(known, known.sum(1, keepdims=True)))

    if inputs.known_count == plan.rank:
        x, y = (jnp.ones((plan.rank, side), data.dtype) for side in data.stored_shape)
        return prepared((x, y))
    entries = jnp.maximum(jnp.sum(data.values > 0, dtype=data.dtype), 1)
    rounds = jnp.clip(_RACE_ENTRIES / entries, *_RACE).astype(jnp.int32)

    def race(power: Array) -> tuple[Array, Factors]:
        point = solver.briefly(
            problem, prepared(start.from_squares(data, rank, inputs.key, power)), rounds
        )
        return point.coupling, (point.x.value, point.y.value)

    losses, ends = lax.map(race, jnp.array(_POWERS, data.dtype))
    own = jax.tree.map(lambda pair: jnp.where(losses[1] < losses[0], pair[1], pair[0]), ends)
    if (init := inputs.start()) is None:
        return own
    init = jnp.maximum(init[0], 0), jnp.maximum(init[1], 0)
    return trees.select(jnp.any(init[1] > 0), prepared(init), own)
