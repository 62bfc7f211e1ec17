"""The stages in order: a shrunk fit, its sparsest orientation, and then its zeros."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, mm, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.formulations import Scales
from binno_jax.factorization.engines import basis
from binno_jax.factorization.engines.ending import ended
from binno_jax.factorization.engines.product import best_product
from binno_jax.factorization.loops import variational
from binno_jax.factorization.loops.noise import typical
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.loops.zeros import sparsified
from binno_jax.factorization.priors import gaussians
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.priors.gaussians import Posterior
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.spectrum import variances
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.matrices import adjusted

# Relative to the entries of the weakest component: how far off the search for the sparsest
# orientation may end, and the size below which entries count as zero even without noise.
_MISORIENTED, _RESOLUTION = 1e-2, 3e-5


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """The weights are set last, and only to measure ψ1 and ψ2 by."""
    assert units is not None
    coupling, data = inputs.coupling, inputs.coupling.data
    product = best_product(inputs, plan, units)
    estimate, result, seen, noise, gains = product[:5]
    scales, alive, weakest = _scales(estimate, seen)
    faintest = weakest**2 / scales.long_side
    estimate = estimate._replace(variance=jnp.maximum(estimate.variance, _RESOLUTION**2 * faintest))
    deviations = jnp.sqrt(estimate.variance) / gains
    delta = noise.threshold(estimate.variance)
    if not callable(plan.prefer):
        estimate = basis.sparsest(estimate, seen, scales.noise_edge(), _aim(inputs, gains))
    weighted, gain = noise.reweighted(seen, estimate.x.mean, estimate.y.mean, estimate.variance)
    if callable(plan.prefer):
        learnt = gaussians.learn_prior(estimate.x, seen.rows, alive)
        prior = Prior(learnt.mean, learnt.precision[:, :, 0], learnt.mean[:, :0])
    else:
        # What a few columns leave may not be noise, and then says little about what is zero.
        share = variances.shrinkage(data, inputs.rank(plan).real) ** 2
        only_noise = coupling.linked or (data.precision is None and product.verdict.conclusive)
        share = jnp.where(only_noise, 1, share)
        estimate = estimate._replace(variance=estimate.variance * share)
        estimate, prior = sparsified(estimate, weighted, alive, _MISORIENTED**2 * faintest * share)
    errors = jnp.sqrt(estimate.variance / gain)
    coder = _coder(plan, prior, estimate.y, seen, errors, gains)
    if coupling.robust:
        coder = coder.replace(threshold=delta / errors + 0 * gains, cutoff=noise.cutoff())
    anchor = units.offsets[0]
    if not coupling.linked:
        codes = coder.solved(data if anchor is None else adjusted.less_offsets(data, -anchor, None))
    else:  # no offset is off its data
        coder = coder.beside(units.offsets[1])
        codes = coder.solved(data)
    estimate = estimate._replace(
        x=estimate.x._replace(mean=codes if anchor is None else codes.at[0].add(-anchor))
    )
    if plan.center:
        means = basis.means(estimate, seen, only_dense=not callable(plan.prefer))
        estimate, coder = basis.shifted(estimate, seen, *means), _shifted(coder, plan, *means)
    x, y = contracts.factors_of(data, plan.rank, basis.components(estimate, seen))

    rows, columns = basis.offsets(estimate, seen)
    offsets = rows, None if columns is None else columns / gains
    coupling = coupling.less_offsets(*offsets).with_threshold(noise.threshold(scales.noise**2))
    form = trees.cast(inputs.form.filled(scales), data.dtype)
    result = variational.priced(result, form.model.lambda1, form.model.gamma1)
    inputs = inputs._replace(coupling=coupling, form=form)
    certified = not (coupling.by_cell or inputs.known_count)
    return ended(inputs, form.problem(coupling), result, (x, y / gains[None]), coder)._replace(
        found=Survey(product.spectrum, scales, product.tail, None) if certified else None,
        offsets=offsets,
        noise=None if coupling.linked else deviations,
    )


def _coder(
    plan: Plan, prior: Prior, y: Posterior, seen: Observations, errors: Array, gains: Array
) -> Coder:
    """`y` and the cells' standard `errors` are those of M·diag(gains)."""
    (rows, columns), live = (seen.rows, seen.columns), seen.columns.live
    offsets = y.mean[0] / gains if columns.first else None
    terms = rows.with_offset(live, y.mean[columns.first :]) / gains
    # The terms are the columns' offsets, the ones that a row's offset multiplies, and then Y.
    size = len(y.mean)
    places = np.r_[0 if columns.first else size, [size] * rows.first, columns.first : size].astype(
        int
    )
    covariance = jnp.pad(y.covariance, ((0, 1), (0, 1), (0, 0)))[places][:, places] / errors**2
    coder = Coder.of(plan.loss, prior, terms, errors / gains * live, offsets)
    return coder.replace(covariance=covariance)


def _shifted(coder: Coder, plan: Plan, for_x: Array, for_y: Array) -> Coder:
    """Following `basis.shifted`."""
    rows, first = coder.basis, int(plan.centres_rows)
    rows = rows.at[first:, 0].add(-for_x) if plan.centres_columns else rows
    return coder.replace(basis=rows.at[0].add(mm(for_y, rows[1:])) if first else rows)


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
