"""The stages of the default nonnegative fit."""

import jax.numpy as jnp

from binno_jax._core import trees
from binno_jax.factorization.common.results import canonical
from binno_jax.factorization.nonnegative import start
from binno_jax.factorization.nonnegative.descent import Descent
from binno_jax.factorization.nonnegative.priors import margins_of
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan
from binno_jax.factorization.request.units import Units
from binno_jax.factorization.spectrum.survey import survey
from binno_jax.matrices import adjusted
from binno_jax.solvers import driver

_PROBES = 2  # searches of the residual, each with both signs: often only one has a nonnegative part


def run(inputs: Inputs, plan: Plan, units: Units | None) -> Outcome:
    """The weights only price the result, as ψ1 and ψ2.

    They do not depend on `init`, so the members of a sweep can be compared.
    """
    if inputs.state is not None and not inputs.state.memory:  # a closed form's
        raise ValueError("state was left by a fit with another model, or without nonnegative=True")
    coupling, rank = inputs.coupling, inputs.rank(plan)
    draws = start.random_rows(coupling.data, rank, inputs.key)
    if coupling.by_cell:
        found = survey(coupling, rank, inputs.key)
        coupling = coupling.with_threshold(found.delta)
        rough = start.Sketch(found.spectrum, found.scales, jnp.ones_like(found.scales.noise))
    else:
        found, rough = None, start.sketch(coupling.for_iteration().data, rank, draws)
    form = trees.cast(inputs.form.filled(rough.scales), coupling.data.dtype)
    inputs = inputs._replace(coupling=coupling, form=form)

    solver = Descent(
        margins=margins_of(coupling.data),
        components=rank.live(),
        shown=rough.shown(coupling.data),
        probes=jnp.concatenate([draws[:_PROBES], -draws[:_PROBES]]),
        first_noise=rough.scales.noise**2,
        floor=start.least_noise(coupling.data, rough.spectrum.values),
        mass=adjusted.column_sums(coupling.data).sum(),
        trust=rough.trust,
        tol=inputs.tol,
    )
    first = inputs.state or start.factors(coupling.data, rough, inputs.start(), rank)
    problem = form.problem(coupling.for_iteration())
    result = driver.run(solver, problem, first, inputs.tol, plan.options)
    x, y = canonical((result.x, result.y))
    return Outcome(inputs, found, result.replace(x=x, y=y))
