"""The default method: solve the lower level, then let the upper level choose."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from binno_jax import _tree
from binno_jax.factorization import certificate, gauge, relax
from binno_jax.factorization.coordinate import Coordinate
from binno_jax.factorization.gauge import Factors
from binno_jax.factorization.models import RMC, SLRF, Model, Norms
from binno_jax.factorization.starts import product_svd
from binno_jax.factorization.survey import Survey
from binno_jax.problem import Problem
from binno_jax.solvers import driver
from binno_jax.solvers.accelerated import Accelerated
from binno_jax.solvers.base import Point, evaluate
from binno_jax.solvers.driver import Options
from binno_jax.solvers.result import History, Result, State, Status

_PLAIN_L1 = (Norms(l1=1.0), Norms(l1=1.0))


def run(
    problem: Problem,
    model: Model,
    found: Survey,
    start: Factors | State | None,
    *,
    tol: Array,
    slack: Array | None,
    nonnegative: bool,
    options: Options,
) -> Result:
    """Iterations are those of the lower level; the last one includes the upper level's choice."""
    coupling, init = problem.coupling, None if isinstance(start, State) else start
    sizes = coupling.sizes(found.spectrum.x, found.spectrum.y)
    rank = len(found.spectrum.values) if coupling.rank is None else coupling.rank
    rotates = isinstance(model, SLRF) and not nonnegative

    if isinstance(model, SLRF) and rotates and found.tail is not None:
        factors = certificate.lower_solution(found.spectrum, model)
        lower = _closed_form(factors, options)
    else:
        if not isinstance(start, State):
            start = _lower_start(model, found, init, sizes, rank, nonnegative)
        elif not start.memory:
            raise ValueError("state was left by a fit with another model, mask or loss")
        solver = Accelerated(Coordinate(model._levels()[1], nonnegative))
        lower = driver.run(solver, problem, start, tol, options)
        factors = lower.x, lower.y
        if rotates:
            factors = product_svd(*factors).factors(ratio=model._ratio())
    if rotates:
        factors = factors if init is None else gauge.align(factors, init)
        factors = gauge.rotate(factors, model._levels()[0], sizes, rank)
    point = _relaxed(problem, model, found, evaluate(problem, *factors), slack, nonnegative)
    return _conclude(lower, point)


def _closed_form(factors: Factors, options: Options) -> Result:
    """A run of one iteration that has yet to be given its values."""
    blank = jnp.full(options.max_iter, jnp.nan, factors[0].dtype)
    history = History(blank, blank, blank, blank, blank, blank) if options.history else None
    unknown = jnp.full((), jnp.nan, blank.dtype)
    state = State(*factors, jnp.int32(1), jnp.zeros_like(unknown), {}, options.method)
    return Result(
        *factors, unknown, unknown, jnp.int32(1), jnp.int32(Status.CONVERGED), history, state
    )


def _lower_start(
    model: Model, found: Survey, init: Factors | None, sizes: Any, rank: Any, nonnegative: bool
) -> Factors:
    """The spectral start, in the gauge that the lower level will want."""
    if isinstance(model, SLRF) and not nonnegative:
        return found.spectrum.factors(ratio=model._ratio())
    factors = found.spectrum.factors()
    factors = factors if init is None else gauge.align(factors, init)
    # The L1 minimiser does not depend on the weights, but for each component's scale.
    factors = gauge.shear(gauge.rotate(factors, _PLAIN_L1, sizes, rank), _PLAIN_L1, sizes, 0.003)
    factors = gauge.nonnegative_part(factors) if nonnegative else factors
    if isinstance(model, RMC):
        stretch = jnp.sqrt(model._ratio())
        return factors[0] * stretch, factors[1] / stretch
    return factors


def _relaxed(
    problem: Problem,
    model: Model,
    found: Survey,
    strict: Point,
    slack: Array | None,
    nonnegative: bool,
) -> Point:
    factors = strict.x.value, strict.y.value
    sizes = problem.coupling.sizes(*factors)
    if isinstance(model, RMC):
        if slack is None:  # its lower level has exact zeros already
            return strict
        attempt = relax.blender(problem.coupling, factors, model, nonnegative)
        return relax.strongest(
            problem, strict, attempt, relax.within_slack(strict, slack), slack > 0
        )
    assert isinstance(model, SLRF)
    sparsify = relax.sparsifier(factors, model, found.scales, sizes, nonnegative)
    if slack is None:
        budget = relax.within_noise(strict, found.spectrum.values, found.scales, sizes)
        # Shearing costs the error nothing, so only a budget on ψ2 has to ration it.
        return relax.strongest(
            problem, strict, lambda s: sparsify(s, jnp.ones_like(s)), budget, True
        )
    budget = relax.within_slack(strict, slack)
    return relax.strongest(problem, strict, lambda s: sparsify(s, s), budget, slack > 0)


def _conclude(lower: Result, point: Point) -> Result:
    x, y = gauge.canonical((point.x.value, point.y.value))
    psi1, psi2 = point.objectives
    history = lower.history
    if history is not None:
        last = jnp.arange(len(history.psi1)) == lower.n_iter - 1
        ends = _tree.select(last, (psi1, psi2), (history.psi1, history.psi2))
        history = history.replace(psi1=ends[0], psi2=ends[1])
    status = jnp.where(jnp.isfinite(psi1 + psi2), lower.status, Status.NONFINITE).astype(jnp.int32)
    return lower.replace(x=x, y=y, psi1=psi1, psi2=psi2, status=status, history=history)
