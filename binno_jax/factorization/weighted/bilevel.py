"""With weights or `slack`: solve the lower level, then let the upper level choose."""

from binno_jax._core.types import Factors
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.results import conclude
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.upper import gauge
from binno_jax.factorization.weighted import lower, relax
from binno_jax.factorization.weighted.defaults import surveyed


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """Iterations are those of the lower level; the last one includes the upper level's choice."""
    inputs, found = surveyed(inputs, plan)
    assert found is not None
    solved = lower.solve(inputs, plan, found)
    factors = contracts.factors_of(inputs.coupling.data, plan.rank, (solved.x, solved.y))
    factors = _rotated(inputs, plan, factors) if inputs.form.rotates else factors
    problem = inputs.form.problem(inputs.coupling)
    point = relax.relaxed(problem, inputs.form, found, factors, inputs.slack)
    return Outcome(inputs, found, conclude(solved, point))


def _rotated(inputs: Inputs, plan: Plan, factors: Factors) -> Factors:
    init = None if inputs.state else inputs.start()
    factors = factors if init is None else gauge.align(factors, init)
    sizes = inputs.coupling.sizes(*factors)
    return gauge.rotate(factors, inputs.form.levels()[0], sizes, inputs.rank(plan).real)
