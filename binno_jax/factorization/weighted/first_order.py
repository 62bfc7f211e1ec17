"""The paper's iteration and its rivals, on a factorization."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core.types import PyTree
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.starts import random_start
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.starts.counts import lifted
from binno_jax.factorization.weighted.defaults import surveyed
from binno_jax.problem import Problem
from binno_jax.solvers import driver
from binno_jax.solvers.driver import Options
from binno_jax.solvers.methods import solver_of
from binno_jax.solvers.own import Own


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """From `init`, a state, or else a random start."""
    inputs, found = surveyed(inputs, plan)
    coupling, start = inputs.coupling.for_iteration(), inputs.state or inputs.start()
    if start is None:
        start = random_start(coupling.data, inputs.rank(plan), inputs.key)
        start = jax.tree.map(jnp.abs, start) if inputs.form.nonnegative else start
    if coupling.rates and inputs.state is None and isinstance(start, tuple):
        # A rate near zero under a count is a cliff, on which backtracking would stop the run.
        start = start if inputs.init else balanced(*lifted(coupling.data, start, inputs.rank(plan)))
    solver = solver_of(inputs.method or plan.options.method)
    solver = solver.replace(transposed=True) if isinstance(solver, Own) else solver
    options = _in_users_layout(plan.options)
    result = driver.run(
        solver, inputs.form.problem(coupling), start, inputs.tol, options, inputs.switch
    )
    return Outcome(inputs, found, result)


def _in_users_layout(options: Options) -> Options:
    if options.record is None:
        return options
    return options._replace(record=functools.partial(_record_transposed, options.record))


def _record_transposed(
    record: Callable[..., PyTree], problem: Problem, x: Array, y: Array
) -> PyTree:
    return record(problem.replace(coupling=problem.coupling.replace(as_rows=False)), x.T, y)
