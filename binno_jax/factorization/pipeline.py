"""A whole factorization of checked input, as one traceable function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from binno_jax import _compile, _tree
from binno_jax._linalg import divide
from binno_jax.couplings.factors import CellLoss, FactorCoupling
from binno_jax.factorization import auto, certificate
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import SLRF, Model
from binno_jax.factorization.starts import Rank, random_start
from binno_jax.factorization.survey import observed_cells, survey
from binno_jax.problem import Problem
from binno_jax.solvers import driver
from binno_jax.solvers.derivatives import refuse_derivative
from binno_jax.solvers.driver import Options
from binno_jax.solvers.methods import SOLVERS
from binno_jax.solvers.result import State, Status


class Plan(NamedTuple):
    """What shapes the compiled program."""

    rank: int  # stored; `coupling.rank` may say that fewer components are real
    options: Options
    robust: bool = False
    nonnegative: bool = False
    certify: bool = True


class Inputs(NamedTuple):
    """What is traced."""

    coupling: FactorCoupling
    model: Model
    key: Any
    tol: Any
    slack: Any = None
    init: tuple[Array, Array] | None = None  # X and Y
    state: State | None = None


def trace_fit(inputs: Inputs, plan: Plan) -> Fit:
    """The fit, with X still padded like the data's rows. `fit` is its compiled form."""
    method = plan.options.method
    if method == "auto" or not SOLVERS[method].differentiable:
        inputs = refuse_derivative(inputs, method)
    coupling, model, key, tol, slack, init, state = _tree.cast(inputs, inputs.coupling.data.dtype)
    data = coupling.data
    rank = Rank(plan.rank, plan.rank if coupling.rank is None else coupling.rank)
    certify = plan.certify and isinstance(model, SLRF) and not isinstance(coupling, CellLoss)

    found = None
    needs_delta = plan.robust and getattr(coupling, "delta", None) is None
    if method == "auto" or certify or model._omitted() or needs_delta:
        found = survey(lax.stop_gradient(coupling), rank, plan.robust, key)
        model = _tree.cast(model._filled(found.scales), data.dtype)
        coupling = coupling.replace(delta=found.delta) if needs_delta else coupling
    if method != "auto" and not isinstance(coupling, CellLoss):
        coupling = coupling.replace(data=data.for_iteration())
    problem = model._problem(coupling, plan.nonnegative)

    start = state or (init and (data.store_rows(init[0].T), init[1]))
    if method == "auto":
        assert found is not None
        settings = {"tol": tol, "slack": slack, "nonnegative": plan.nonnegative}
        result = auto.run(problem, model, found, start, options=plan.options, **settings)
    else:
        if start is None:
            start = random_start(data, rank, key, observed_cells(coupling))
            start = jax.tree.map(jnp.abs, start) if plan.nonnegative else start
        result = driver.run(SOLVERS[method], problem, start, tol, _in_users_layout(plan.options))

    gap = jnp.full_like(result.psi2, jnp.nan)
    if certify and not plan.nonnegative:
        assert found is not None and found.tail is not None and isinstance(model, SLRF)
        values = found.spectrum.values
        optimum = certificate.lower_optimum(values, found.tail, lax.stop_gradient(model))
        gap = certificate.relative_gap(lax.stop_gradient(result.psi2), optimum, values)
    delta = getattr(coupling, "delta", None)
    settings_valid = jnp.all(jnp.stack(jax.tree.leaves((model, tol, slack, delta))) >= 0)
    valid = settings_valid & jnp.isfinite(_tree.total(init))
    status = jnp.where(valid, result.status, Status.NONFINITE).astype(jnp.int32)
    return Fit(
        **vars(result.replace(x=result.x.T, status=status)),
        model=model,
        lower_gap=jnp.where(status == Status.NONFINITE, jnp.nan, gap),
        error=jnp.sqrt(divide(coupling.misfit(result.x, result.y), data.energy())),
        huber_delta=delta,
    )


def _partitioned(inputs: Inputs, plan: Plan) -> Fit:
    """`trace_fit`, left to XLA's partitioner even if the matrix's mesh has explicit axes."""
    sharding = jax.typeof(inputs.coupling.data.values).sharding
    function = functools.partial(trace_fit, plan=plan)
    if not sharding.mesh.explicit_axes:
        return function(inputs)

    def place(path: Any, _: Any) -> PartitionSpec:
        name, rows = jax.tree_util.keystr(path), sharding.spec[0]
        if name in (".state.x", ".state.memory['x']"):
            return PartitionSpec(None, rows)
        return PartitionSpec(rows) if name == ".x" else PartitionSpec()

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        whole = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        layout = jax.tree.map_with_path(place, jax.eval_shape(whole, inputs))
        return jax.sharding.auto_axes(function, out_sharding=layout)(inputs)


fit = _compile.jit(_partitioned, static="plan")


def _in_users_layout(options: Options) -> Options:
    if options.record is None:
        return options
    return options._replace(record=functools.partial(_record_transposed, options.record))


def _record_transposed(record: Any, problem: Problem, x: Array, y: Array) -> Any:
    return record(problem.replace(coupling=problem.coupling.replace(as_rows=False)), x.T, y)
