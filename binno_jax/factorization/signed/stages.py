"""The stages in order: a shrunk fit, its sparsest orientation, and then its zeros."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, row_norms
from binno_jax.factorization.common import contracts
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.formulations import Scales
from binno_jax.factorization.common.results import closed_form, conclude
from binno_jax.factorization.request.plan import Inputs, Offsets, Outcome, Plan
from binno_jax.factorization.request.units import Units, tamed
from binno_jax.factorization.signed import basis, spike_slab, variational
from binno_jax.factorization.signed.noise import Noise, rounding, typical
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
    seen = Observations.of(data, units.offsets)
    noise = Noise(plan.scale, coupling.robust, coupling.threshold, rounding(data, units.level))
    calm = tamed(data, False) if coupling.robust else data
    filled, spread = _filled(calm, plan)
    spectrum = truncated_svd(filled, inputs.rank(plan), inputs.key, rough=True)
    tail = calm.misfit(*spectrum.factors())
    # With few cells the start overshoots. Taken for noise, that would end weak components for good.
    tail = tail if data.complete else jnp.minimum(tail, spread / 2)

    estimate, result = _shrunk(inputs, plan, spectrum, tail, seen, noise)
    scales, alive, faintest = _scales(estimate, seen)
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
    faded = row_norms(x) * row_norms(y) < _least(estimate, seen)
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
    variances = jnp.full(len(seen.columns.live) if plan.scale else 1, variance)
    start = variational.from_spectrum(spectrum, values, 0 * values, variances, seen)
    estimate, result = variational.iterate(
        start, inputs.state, seen, noise, jnp.sign(values), inputs.tol, plan.options
    )
    return basis.principal(estimate, seen, _least(estimate, seen)), result


def _least(estimate: Estimate, seen: Observations) -> Array:
    """Half the least singular value that shrinkage leaves to a component above the noise."""
    m, n, cells = seen.rows.total, seen.columns.total, seen.counts().sum()
    return jnp.sqrt(divide(typical(estimate.variance, seen), cells)) * m * n / (m**0.5 + n**0.5) / 2


def _scales(estimate: Estimate, seen: Observations) -> tuple[Scales, Array, Array]:
    """What the weights are made from, which components live, and the noise that hides one."""
    data, (m, n) = seen.values, seen.values.sides
    strengths = row_norms(basis.components(estimate, seen)[0]) ** 2
    alive = jnp.sign(strengths)
    weakest = jnp.min(jnp.where(strengths > 0, strengths, strengths.max()))
    faintest = weakest**2 / jnp.maximum(m, n)
    sigma = jnp.sqrt(jnp.maximum(typical(estimate.variance, seen), _RESOLUTION**2 * faintest))
    strength = jnp.where(alive.any(), divide(strengths.sum(), alive.sum()), sigma)
    return Scales(sigma, strength, data.cells() / (m * n), jnp.maximum(m, n)), alive, faintest


def _aim(inputs: Inputs) -> tuple[Array, Array] | None:
    return None if inputs.state else inputs.start()


def _offsets(estimate: Estimate, seen: Observations) -> Offsets:
    rows = estimate.x.mean[0] if seen.rows.first else None
    return rows, estimate.y.mean[0] if seen.columns.first else None
