"""The lower level: its closed form where there is one, else coordinate descent."""

import jax.numpy as jnp

from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import Coordinate
from binno_jax.factorization.common.formulations import Norms
from binno_jax.factorization.common.results import closed_form
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.spectrum import certificate
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.factorization.spectrum.svd import product_svd
from binno_jax.factorization.upper import gauge
from binno_jax.solvers import driver
from binno_jax.solvers.accelerated import Accelerated
from binno_jax.solvers.result import Result

MEMORY_AXES = {"x": "rm", "y": "rn"}
_PLAIN_L1 = (Norms(l1=1.0), Norms(l1=1.0))


def solve(inputs: Inputs, plan: Plan, found: Survey) -> Result:
    """A lower-level solution; where rotations are free, the one along its singular vectors."""
    form, state = inputs.form, inputs.state
    if form.rotates and not inputs.coupling.by_cell:
        return closed_form(certificate.lower_solution(found.spectrum, form), plan.options)
    if state is not None and not state.memory:  # a closed form's
        raise ValueError("state was left by a fit with another model, mask or loss")
    solver = Accelerated(Coordinate(form.levels()[1], form.nonnegative))
    start = state or _start(inputs, plan, found)
    lower = driver.run(
        solver, form.problem(inputs.coupling), start, inputs.tol, plan.options, inputs.switch
    )
    if not form.rotates:
        return lower
    x, y = product_svd(lower.x, lower.y).factors(ratio=form.ratio())
    return lower.replace(x=x, y=y)


def _start(inputs: Inputs, plan: Plan, found: Survey) -> Factors:
    """The spectral start, in the gauge that the lower level will want."""
    form, init = inputs.form, inputs.start()
    if form.rotates:
        return found.spectrum.factors(ratio=form.ratio())
    factors = found.spectrum.factors()
    sizes, rank = inputs.coupling.sizes(*factors), inputs.rank(plan).real
    factors = factors if init is None else gauge.align(factors, init)
    # The L1 minimiser does not depend on the weights, but for each component's scale.
    factors = gauge.shear(gauge.rotate(factors, _PLAIN_L1, sizes, rank), _PLAIN_L1, sizes, 0.003)
    factors = gauge.nonnegative_part(factors) if form.nonnegative else factors
    if form.sparse_below:
        stretch = jnp.sqrt(form.ratio())
        return factors[0] * stretch, factors[1] / stretch
    return factors
