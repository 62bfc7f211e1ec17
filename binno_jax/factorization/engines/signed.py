"""The stages in order: a shrunk fit, its sparsest orientation, and then its zeros."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.formulations import Scales
from binno_jax.factorization.common.results import conclude
from binno_jax.factorization.engines import basis
from binno_jax.factorization.engines.product import best_product
from binno_jax.factorization.loops import variational
from binno_jax.factorization.loops.noise import typical
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.priors import spike_slab
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, Units
from binno_jax.factorization.spectrum import variances
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.matrices import adjusted
from binno_jax.solvers.base import evaluate

# Relative to the entries of the weakest component: how far off the search for the sparsest
# orientation may end, and the size below which entries count as zero even without noise.
_BLUR, _RESOLUTION = 1e-2, 3e-5


def run(inputs: Inputs, plan: Plan, units: Units | None) -> Outcome:
    """The weights are set last, and only to measure ψ1 and ψ2 by."""
    assert units is not None
    coupling, data = inputs.coupling, inputs.coupling.data
    product = best_product(inputs, plan, units)
    estimate, result, seen, noise, gains = product[:5]
    scales, alive, weakest = _scales(estimate, seen)
    faintest = weakest**2 / scales.long_side
    estimate = estimate._replace(variance=jnp.maximum(estimate.variance, _RESOLUTION**2 * faintest))
    deviations = jnp.sqrt(estimate.variance) / gains
    if not callable(plan.prefer):
        estimate = basis.sparsest(estimate, seen, scales.noise_edge(), _aim(inputs, gains))
        weighted = noise.reweighted(seen, estimate.x.mean, estimate.y.mean, estimate.variance)
        # What a few columns leave may not be noise, and then says little about what is zero.
        share = variances.shrinkage(data, inputs.rank(plan).real) ** 2
        share = jnp.where(data.precision is None and product.verdict.conclusive, 1, share)
        estimate = estimate._replace(variance=estimate.variance * share)
        estimate = spike_slab.sparsified(estimate, weighted, alive, _BLUR**2 * faintest * share)
    estimate = basis.centred(estimate, seen, only_dense=not callable(plan.prefer))
    x, y = contracts.factors_of(data, plan.rank, basis.components(estimate, seen))

    rows, columns = basis.offsets(estimate, seen)
    y, offsets = y / gains[None], (rows, None if columns is None else columns / gains)
    coupling = coupling.replace(data=adjusted.less_offsets(data, *offsets))
    coupling = coupling.with_threshold(noise.threshold(scales.noise**2))
    form = trees.cast(inputs.form.filled(scales), data.dtype)
    point = evaluate(form.problem(coupling), *balanced(x, y))
    result = conclude(
        variational.priced(result, form.model.lambda1, form.model.gamma1), point, inputs.known_count
    )
    certified = not (coupling.by_cell or inputs.known_count)
    found = Survey(product.spectrum, scales, product.tail, None) if certified else None
    return Outcome(
        inputs._replace(coupling=coupling, form=form), found, result, offsets, deviations
    )


def _scales(estimate: Estimate, seen: Observations) -> tuple[Scales, Array, Array]:
    """What the weights are made from, which components live, and the least singular value."""
    data, (m, n) = seen.values, seen.values.sides
    strengths = row_norms(basis.components(estimate, seen)[0]) ** 2
    alive = jnp.sign(strengths)
    weakest = jnp.min(jnp.where(strengths > 0, strengths, strengths.max()))
    faintest = weakest**2 / jnp.maximum(m, n)
    sigma = jnp.sqrt(jnp.maximum(typical(estimate.variance, seen), _RESOLUTION**2 * faintest))
    strength = jnp.where(alive.any(), divide(strengths.sum(), alive.sum()), sigma)
    return Scales(sigma, strength, data.cells() / (m * n), jnp.maximum(m, n)), alive, weakest


def _aim(inputs: Inputs, gains: Array) -> Factors | None:
    given = None if inputs.state else inputs.start()
    return given and (given[0], given[1] * gains[None])
