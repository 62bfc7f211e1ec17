"""The stages in order: a shrunk fit, its sparsest orientation, and then its zeros."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, row_norms
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.formulations import Scales
from binno_jax.factorization.common.outliers import winsorised
from binno_jax.factorization.common.results import closed_form, conclude
from binno_jax.factorization.request.plan import Inputs, Offsets, Outcome, Plan
from binno_jax.factorization.request.units import Units
from binno_jax.factorization.signed import basis, significance, spike_slab, variational
from binno_jax.factorization.signed.noise import Noise, typical
from binno_jax.factorization.signed.observations import Observations
from binno_jax.factorization.signed.variational import Estimate
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.factorization.spectrum.svd import Spectrum, truncated_svd
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.solvers.base import evaluate
from binno_jax.solvers.result import Result

# Relative to the entries of the weakest component: how far off the search for the sparsest
# orientation may end, and the size below which entries count as zero even without noise.
_BLUR, _RESOLUTION = 1e-2, 3e-5


def run(inputs: Inputs, plan: Plan, units: Units | None) -> Outcome:
    """The weights are set last, and only to measure ψ1 and ψ2 by."""
    assert units is not None
    coupling, data = inputs.coupling, inputs.coupling.data
    seen = Observations.of(data, _anchors(units), _pools_offsets(data, plan))
    noise = Noise(plan.scale, coupling.robust, coupling.threshold, units.rounding)
    calm = winsorised(data, False) if coupling.robust else data
    filled, spread = _filled(calm, plan)
    spectrum = truncated_svd(filled, inputs.rank(plan), inputs.key, rough=True)
    tail = calm.misfit(*spectrum.factors())
    # With few cells the start overshoots. Taken for noise, that would end weak components for good.
    tail = tail if data.complete else jnp.minimum(tail, spread / 2)

    estimate, result = _shrunk(inputs, plan, spectrum, tail, seen, noise)
    scales, alive, weakest = _scales(estimate, seen)
    faintest = weakest**2 / scales.long_side
    estimate = estimate._replace(variance=jnp.maximum(estimate.variance, _RESOLUTION**2 * faintest))
    estimate = basis.sparsest(estimate, seen, scales.noise_edge(), _aim(inputs))
    weighted = noise.reweighted(seen, estimate.x.mean, estimate.y.mean, estimate.variance)
    estimate = spike_slab.sparsified(estimate, weighted, alive, _BLUR**2 * faintest)
    estimate = basis.centred(estimate, seen, only_dense=True)

    offsets = _offsets(estimate, seen)
    coupling = coupling.replace(data=adjusted.less_offsets(data, *offsets))
    coupling = coupling.with_threshold(noise.threshold(scales.noise**2))
    form = trees.cast(inputs.form.filled(scales), data.dtype)
    x, y = contracts.factors_of(data, plan.rank, basis.components(estimate, seen))
    # In any basis, a component is at least as large as the least singular value that was kept.
    faded = row_norms(x) * row_norms(y) < weakest / 4
    point = evaluate(form.problem(coupling), *balanced(jnp.where(faded[:, None], 0, x), y))
    result = conclude(variational.priced(result, form.model.lambda1, form.model.gamma1), point)
    found = None if coupling.by_cell else Survey(spectrum, scales, tail, None)
    return Outcome(inputs._replace(coupling=coupling, form=form), found, result, offsets)


def _filled(data: Data, plan: Plan) -> tuple[Data, Array]:
    """A stand-in for M, and M's sum of squares about the means that fill its missing cells.

    Zeros there would pass for components.
    """
    if data.complete:
        return data, data.energy()
    (m, n), rows = data.sides, data.live()[0]
    means = None if plan.center else divide(adjusted.column_sums(data), adjusted.counts(data)[1])
    rest = adjusted.less_offsets(data, None, means)
    gain = jnp.full(data.stored_shape[1], m * n / data.cells(), data.dtype)
    filled = adjusted.times_columns(adjusted.Adjusted.of(rest), gain)
    return filled if means is None else adjusted.minus(
        filled, rows[None], -means[None]
    ), rest.energy()


def _shrunk(
    inputs: Inputs, plan: Plan, spectrum: Spectrum, tail: Array, seen: Observations, noise: Noise
) -> tuple[Estimate, Result]:
    """The lower level's part: the best product, in orthogonal, balanced components."""
    if not (inputs.coupling.by_cell or plan.scale):
        estimate = variational.closed_form(spectrum, tail, seen, noise.floor)
        return estimate, closed_form(basis.components(estimate, seen), plan.options)
    cells, values = seen.counts().sum(), spectrum.values
    variance = jnp.maximum(divide(tail, cells), noise.floor)
    variances = jnp.full(len(seen.columns.live) if noise.measures_columns else 1, variance)
    if plan.scale:
        # A noisy column draws a component to itself. Its leverage shows that, as in regression.
        leverage = jnp.sum(jnp.sign(values)[:, None] * spectrum.y**2, axis=0)
        variances = jnp.clip(
            divide(variance, jnp.maximum(1 - leverage, 1e-3)), None, jnp.maximum(variance, 1)
        )
    start = variational.from_spectrum(spectrum, values, 0 * values, variances, seen)
    estimate, result = variational.iterate(
        start, inputs.state, seen, noise, jnp.sign(values), inputs.tol, plan.options
    )
    return _significant(basis.principal(estimate, seen), seen, noise), result


def _significant(estimate: Estimate, seen: Observations, noise: Noise) -> Estimate:
    """Principal components, less those that noise explains."""
    coordinates = estimate.x.mean, estimate.y.mean
    weights = noise.reweighted(seen, *coordinates, estimate.variance).weights
    misses = adjusted.minus(seen.values, *seen.factors(*coordinates))
    misses = misses if weights is None else misses.holding(misses.values * weights.values)
    factors = basis.components(estimate, seen)
    a, b, variance = significance.of_fit(factors, misses, weights, estimate.variance, seen.sides())
    estimate = basis.turned(estimate, seen, a, b)._replace(variance=variance)
    return basis.principal(estimate, seen) if noise.by_column else estimate


def _pools_offsets(data: Data, plan: Plan) -> Array | bool:
    """Whether columns borrow each other's means: in one unit, with most cells missing, as ratings.

    Otherwise the cells fix the means well enough, and shifting a column changes nothing else.
    """
    return not plan.scale and data.cells() < data.sides[0] * data.sides[1] / 2


def _anchors(units: Units) -> Offsets:
    rows, columns = units.offsets
    return rows, None if columns is None else columns + units.levels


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


def _aim(inputs: Inputs) -> tuple[Array, Array] | None:
    return None if inputs.state else inputs.start()


def _offsets(estimate: Estimate, seen: Observations) -> Offsets:
    rows = estimate.x.mean[0] if seen.rows.first else None
    return rows, estimate.y.mean[0] if seen.columns.first else None
