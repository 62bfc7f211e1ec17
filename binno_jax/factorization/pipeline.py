"""A whole factorization of checked input, as one traceable function."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from binno_jax._core import compilation, promotion, trees
from binno_jax._core.linalg import divide
from binno_jax._core.stacks import regression_of
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.known import as_given
from binno_jax.factorization.engines import counts as poisson
from binno_jax.factorization.engines import nonnegative as nmf
from binno_jax.factorization.engines import regression
from binno_jax.factorization.engines import signed as stages
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.loops import descent, variational
from binno_jax.factorization.loops import multiplicative as updates
from binno_jax.factorization.request import axes, buckets
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.request.units import in_working_units, stretch, unit_of
from binno_jax.factorization.restore import restored
from binno_jax.factorization.spectrum import certificate
from binno_jax.factorization.upper.nonzeros import capped
from binno_jax.factorization.upper.preference import chosen
from binno_jax.factorization.weighted import bilevel, first_order, lower
from binno_jax.matrices.adjusted import Adjusted
from binno_jax.matrices.padding import Margin
from binno_jax.solvers.derivatives import refuse_derivative
from binno_jax.solvers.methods import solver_of
from binno_jax.solvers.residual import lower_residual
from binno_jax.solvers.result import Status

T = TypeVar("T", Fit, Inputs)


class Algorithm(NamedTuple):
    """One way to fit. `Plan.algorithm` and `State.algorithm` name it."""

    run: Callable[[Inputs, Plan, WorkingUnits | None], Outcome]
    memory_axes: dict[str, str]  # of its state's memory, as `axes` writes them


ALGORITHMS = {
    "signed": Algorithm(stages.run, variational.MEMORY_AXES),
    "nonnegative": Algorithm(nmf.run, descent.MEMORY_AXES),
    "counts": Algorithm(poisson.run, updates.MEMORY_AXES),
    "regression": Algorithm(regression.run, regression.MEMORY_AXES),
    "weighted": Algorithm(bilevel.run, lower.MEMORY_AXES),
    "first-order": Algorithm(first_order.run, lower.MEMORY_AXES),
}


def resized(tree: T, plan: Plan, r: int, **lengths: int) -> T:
    """`axes.resized`, for what this plan takes or gives."""
    lengths |= {"r": r, "k": r + plan.centres_rows, "t": r + plan.centres_rows + 1}
    return axes.resized(tree, ALGORITHMS[plan.algorithm].memory_axes, **lengths)


def padded(inputs: Inputs, plan: Plan) -> tuple[Inputs, Plan, bool]:
    """In the size that nearby problems share; and whether its program is left unoptimised."""
    loss, size = inputs.coupling, buckets.stored_size(inputs.coupling, plan)
    margin = Margin.of(loss.data)
    loss = loss.replace(
        data=loss.data.padded_to(size[:2], margin, size.entries), rank=np.int32(plan.rank)
    )
    inputs = resized(inputs._replace(coupling=loss), plan, m=size.rows, n=size.columns, r=size.rank)
    return inputs, plan._replace(rank=size.rank), buckets.is_brief(size, loss, plan)


@promotion.standard
def trace_fit(inputs: Inputs, plan: Plan) -> Fit:
    """The fit, with X still padded like the data's rows. `fit` is its compiled form."""
    inputs = _admitted(inputs, plan)
    if not (plan.learns or plan.center or plan.scale):
        return _reported(_finished(inputs, plan, None), plan)
    working, units = in_working_units(inputs, plan)
    outcome = _finished(working, plan, units)
    preferred = chosen(outcome, plan, units, inputs.known)
    coded = outcome.result.x * stretch(units)[0]
    outcome = outcome if preferred is None else preferred.outcome
    fit = restored(_reported(outcome, plan), outcome, units)
    x, y = as_given((fit.x.T, fit.y), inputs.known) if preferred is None else preferred.factors
    coder = fit.coder
    if coder is not None and preferred is not None:
        coder = coder.turned(regression_of(x, coded))
    elif coder is not None and inputs.known is not None:
        coder = coder.turned(as_given((jnp.eye(len(y), dtype=y.dtype), fit.y), inputs.known)[0])
    fit = fit.replace(x=x.T, y=y, preference=preferred and preferred.value, coder=coder)
    return _checked(fit, inputs)


def _finished(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """The outcome within the limits on nonzeros, and how well it solves the lower level."""
    outcome = capped(ALGORITHMS[plan.algorithm].run(inputs, plan, units), plan.learns)
    assert outcome.result.state is not None
    state = outcome.result.state.replace(algorithm=plan.algorithm)
    outcome = outcome._replace(result=outcome.result.replace(state=state))
    if plan.learns or not plan.certify:
        return outcome
    result, problem = outcome.result, outcome.inputs.form.problem(outcome.inputs.coupling)
    residual = lower_residual(problem, result.x, result.y)
    return outcome._replace(result=result.replace(lower_residual=residual))


def _admitted(inputs: Inputs, plan: Plan) -> Inputs:
    """The inputs in the data's type, closed to autodiff if the method cannot serve it."""
    if plan.is_auto or not solver_of(inputs.method or plan.options.method).differentiable:
        inputs = refuse_derivative(inputs, plan.options.method)
    return trees.cast(inputs, inputs.coupling.data.dtype)


def _reported(outcome: Outcome, plan: Plan) -> Fit:
    """The result in users' layout, with its error, its certificate and its final status."""
    inputs, found, result = outcome[:3]
    data, model, delta = inputs.coupling.data, inputs.form.model, inputs.coupling.threshold
    x, y = contracts.factors_of(data, plan.rank, (result.x, result.y))
    gap = jnp.full_like(result.psi2, jnp.nan)
    if found is not None and inputs.has_certificate(plan):
        gap = certificate.gap(*lax.stop_gradient((result.psi2, inputs.form)), found)
    settings = jnp.stack(jax.tree.leaves((model, inputs.tol, inputs.slack, delta)))
    valid = jnp.all(settings >= 0) & jnp.isfinite(trees.total(inputs.init))
    valid &= jnp.all(inputs.coupling.admits(data.values))
    for limit in jax.tree.leaves(inputs.nonzeros):
        valid &= limit > 0
    status = jnp.where(valid, result.status, Status.NONFINITE).astype(jnp.int32)
    return Fit(
        **vars(result.replace(x=x.T, status=status)),
        model=model,
        lower_gap=jnp.where(status == Status.NONFINITE, jnp.nan, gap),
        error=_error(inputs.coupling, x, y),
        huber_delta=delta,
        loss=plan.loss,
        nonnegative=inputs.form.nonnegative,
        absent=plan.absent,
    )


def _error(loss: FactorCoupling, x: Array, y: Array) -> Array:
    data = loss.data
    if loss.linked:
        return jnp.sqrt(divide(loss.misses(x, y).energy(), data.energy()))
    if not isinstance(data, Adjusted):
        unit = unit_of(data)
        data, x = data.mapped(lambda values: values / unit), x / unit
    return jnp.sqrt(divide(data.misfit(x, y), data.energy()))


def _checked(fit: Fit, inputs: Inputs) -> Fit:
    """In M's own units the objectives may overflow, which harms nothing; the factors may not."""
    finite = jnp.isfinite(jnp.abs(fit.x).max() * jnp.abs(fit.y).max())
    finite &= fit.preference is None or jnp.isfinite(fit.preference)
    if inputs.known is not None:
        finite &= jnp.all(
            inputs.known >= 0 if inputs.form.nonnegative else jnp.isfinite(inputs.known)
        )
    return fit.replace(status=jnp.where(finite, fit.status, jnp.int32(Status.NONFINITE)))


def _partitioned(inputs: Inputs, plan: Plan) -> Fit:
    """`trace_fit`, left to XLA's partitioner even if the matrix's mesh has explicit axes."""
    sharding = jax.typeof(inputs.coupling.data.values).sharding
    function = functools.partial(trace_fit, plan=plan)
    if not sharding.mesh.explicit_axes:
        return function(inputs)

    def place(path: jax.tree_util.KeyPath, _: object) -> PartitionSpec:
        name, rows = jax.tree_util.keystr(path), sharding.spec[0]
        if name in (".state.x", ".state.memory['x']"):
            return PartitionSpec(None, rows)
        return PartitionSpec(rows) if name == ".x" else PartitionSpec()

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        whole = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        layout = jax.tree.map_with_path(place, jax.eval_shape(whole, inputs))
        return jax.sharding.auto_axes(function, out_sharding=layout)(inputs)


fit = compilation.jit(_partitioned, static="plan")
brief_fit = compilation.jit(trace_fit, static="plan", brief=True)
