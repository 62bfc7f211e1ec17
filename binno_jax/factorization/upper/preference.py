"""`prefer=`: the user's upper level, applied to a finished fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.known import as_given, fixed_rows, in_place_of_the_nearest
from binno_jax.factorization.common.results import canonical, ending_at
from binno_jax.factorization.request.plan import Outcome, Plan, WorkingUnits
from binno_jax.factorization.request.units import stretch
from binno_jax.factorization.spectrum.svd import product_svd
from binno_jax.factorization.upper import penalised, rotation, volume
from binno_jax.solvers.base import evaluate
from binno_jax.solvers.result import Status


class Preferred(NamedTuple):
    """What the upper level chose."""

    outcome: Outcome  # with balanced components in working units, which ψ1 and ψ2 are measured on
    factors: Factors  # as the function saw them
    value: Array


def chosen(
    outcome: Outcome, plan: Plan, units: WorkingUnits, known: Array | None
) -> Preferred | None:
    """None for sparsity, which each lower level sees to itself. `known` is in M's units."""
    if plan.prefer == "sparse":
        return None
    inputs, prefer = outcome.inputs, plan.prefer
    data, (for_x, for_y) = inputs.coupling.data, stretch(units)
    plain, fixed = (outcome.result.x, outcome.result.y), fixed_rows(known, plan.rank)

    def in_users_units(x: Array, y: Array) -> Factors:
        """In M's units, and at the fixed scale that a function needs."""
        x, y = x * for_x, y * for_y
        if inputs.form.nonnegative:
            scale = y.sum(1, keepdims=True)
        else:
            scale = divide(data.padding.shape(data.stored_shape)[0] ** 0.5, row_norms(x))[:, None]
        return as_given((x * scale, divide(y, scale)), known)

    def objective(x: Array, y: Array) -> Array:
        if not callable(prefer):
            return volume.log_volume(y, data.sides[1])
        x, y = in_users_units(x, y)
        return prefer(data.padding.true_rows(x.T), y).astype(y.dtype)

    if not inputs.form.nonnegative:
        white = _whitened(plain, inputs.known_count)
        free = jnp.any(white[1] != 0, axis=1) & ~fixed[:, 0]
        factors = rotation.best_rotation(objective, white, free, inputs.key)
    elif callable(prefer):
        factors = penalised.within_budget(inputs.coupling, objective, plain, plain, fixed)
    else:
        start = in_place_of_the_nearest(volume.from_extreme_rows(plain), inputs.known)
        factors = penalised.within_budget(inputs.coupling, objective, plain, start, fixed)
        factors = canonical(factors, inputs.known_count)
    even = trees.select(fixed, factors, balanced(*factors))
    result = ending_at(outcome.result, evaluate(inputs.form.problem(inputs.coupling), *even))
    if inputs.form.nonnegative:
        stuck = (objective(*factors) >= objective(*plain)) & (result.status == Status.CONVERGED)
        result = result.replace(
            status=jnp.where(stuck, jnp.int32(Status.NO_JOINT_DESCENT), result.status)
        )
        outcome = outcome._replace(coder=None)  # the rows were chosen together
    return Preferred(outcome._replace(result=result), in_users_units(*factors), objective(*factors))


def _whitened(factors: Factors, known: int) -> Factors:
    """The same product, with the free rows of x orthonormal or zero."""
    x, y = factors
    left, values, right = product_svd(x[known:], y[known:])
    left = jnp.where(values[:, None] > 0, left, 0)
    return x.at[known:].set(left), y.at[known:].set(values[:, None] * right)
