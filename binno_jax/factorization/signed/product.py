"""The signed lower level: the best low-rank product, and how many components it has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide
from binno_jax.factorization.common.outliers import winsorised
from binno_jax.factorization.common.results import closed_form
from binno_jax.factorization.request.plan import Inputs, Offsets, Plan, Units
from binno_jax.factorization.signed import basis, variational
from binno_jax.factorization.signed.noise import Noise
from binno_jax.factorization.signed.observations import Observations
from binno_jax.factorization.signed.variational import Estimate
from binno_jax.factorization.spectrum import significance
from binno_jax.factorization.spectrum.svd import Spectrum, truncated_svd
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.solvers.result import Result


class Product(NamedTuple):
    """The lower level's answer, in principal components, and what it was made from."""

    estimate: Estimate
    result: Result
    seen: Observations
    noise: Noise
    spectrum: Spectrum
    tail: Array  # the energy beyond the spectrum


def best_product(inputs: Inputs, plan: Plan, units: Units) -> Product:
    """The posterior of the components that stand above the noise."""
    coupling, data = inputs.coupling, inputs.coupling.data
    seen = Observations.of(data, _anchors(units), _pools_offsets(data, plan))
    noise = Noise(plan.scale, coupling.robust, coupling.threshold, units.rounding)
    calm = winsorised(data, False) if coupling.robust else data
    filled, spread = _filled(calm, plan)
    spectrum = truncated_svd(filled, inputs.rank(plan), inputs.key, rough=True)
    tail = calm.misfit(*spectrum.factors())
    # With few cells the start overshoots. Taken for noise, that would end weak components for good.
    tail = tail if data.complete else jnp.minimum(tail, spread / 2)
    return Product(*_shrunk(inputs, plan, spectrum, tail, seen, noise), seen, noise, spectrum, tail)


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
    return _significant(estimate, seen, noise), result


def _significant(estimate: Estimate, seen: Observations, noise: Noise) -> Estimate:
    """Principal components, less those that noise explains."""
    estimate = basis.principal(estimate, seen, over_noise=noise.by_column)
    coordinates = estimate.x.mean, estimate.y.mean
    weights = noise.reweighted(seen, *coordinates, estimate.variance).weights
    misses = adjusted.minus(seen.values, *seen.factors(*coordinates))
    misses = misses if weights is None else misses.holding(misses.values * weights.values)
    factors = basis.components(estimate, seen)
    kept, variance = significance.of_fit(factors, misses, weights, estimate.variance, seen.sides())
    keep = jnp.diag(kept.astype(variance.dtype))
    estimate = basis.turned(estimate, seen, keep, keep)._replace(variance=variance)
    return basis.principal(estimate, seen) if noise.by_column else estimate


def _pools_offsets(data: Data, plan: Plan) -> Array | bool:
    """Whether columns borrow each other's means: in one unit, with most cells missing, as ratings.

    Otherwise the cells fix the means well enough, and shifting a column changes nothing else.
    """
    return not plan.scale and data.cells() < data.sides[0] * data.sides[1] / 2


def _anchors(units: Units) -> Offsets:
    rows, columns = units.offsets
    return rows, None if columns is None else columns + units.levels
