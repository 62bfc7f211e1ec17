"""The signed lower level: the best low-rank product, and how many components it has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, inner, mm, row_norms
from binno_jax.factorization.common.outliers import winsorised
from binno_jax.factorization.common.results import closed_form
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.request.plan import Inputs, Offsets, Plan, Units
from binno_jax.factorization.signed import basis, gaussians, variational
from binno_jax.factorization.signed.noise import Noise
from binno_jax.factorization.signed.observations import Observations
from binno_jax.factorization.signed.variational import Estimate
from binno_jax.factorization.spectrum import significance
from binno_jax.factorization.spectrum.svd import Spectrum, product_svd, truncated_svd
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
    seen = Observations.of(data, _anchors(units), _pools_offsets(data, plan), inputs.known)
    noise = Noise(plan.scale, coupling.robust, coupling.threshold, units.rounding)
    calm = winsorised(data, False) if coupling.robust else data
    filled, spread = _filled(calm, plan)
    spectrum = truncated_svd(filled, inputs.rank(plan), inputs.key, rough=True)
    if calm.precision is None:
        tail = calm.misfit(*spectrum.factors())
    else:
        tail = jnp.sum(calm.standardised(calm.residual(*spectrum.factors())) ** 2)
    if inputs.known is not None:
        spectrum = _beside_known(spectrum, filled, inputs.known, inputs.rank(plan))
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
    spread, cells = jnp.sum(rest.standardised(rest.values) ** 2), data.cells()
    if data.precision is not None:  # an uncertain cell is partly missing
        shares = jnp.minimum(data.weights(), 1)
        rest, cells = rest.holding(rest.values * shares), shares.sum()
    gain = jnp.full(data.stored_shape[1], m * n / cells, data.dtype)
    filled = adjusted.times_columns(adjusted.Adjusted.of(rest), gain)
    return filled if means is None else adjusted.minus(filled, rows[None], -means[None]), spread


def _beside_known(spectrum: Spectrum, filled: Data, known: Array, rank: Rank) -> Spectrum:
    """A start: the known rows with their least-squares x, then the strongest of what is left."""
    known = known / row_norms(known)[:, None]
    dual = mm(gaussians.inverse(inner(known, known)[:, :, None])[:, :, 0], known)
    x, y = spectrum.factors()
    rest, own = product_svd(x, y - mm(inner(y, dual), known)), filled.towards_x(dual)
    sizes = row_norms(own)
    first = divide(own, sizes[:, None]), jnp.maximum(sizes, 1e-6 * spectrum.values[0]), known
    x, values, y = (jnp.concatenate(pair)[: rank.stored] for pair in zip(first, rest, strict=True))
    return Spectrum(x, jnp.where(rank.live(), values, 0), y)


def _shrunk(
    inputs: Inputs, plan: Plan, spectrum: Spectrum, tail: Array, seen: Observations, noise: Noise
) -> tuple[Estimate, Result]:
    """The lower level's part: the best product, in orthogonal, balanced components."""
    if not (inputs.coupling.by_cell or plan.scale or inputs.known is not None):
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
    if seen.weights is None and not noise.measures_columns:  # the columns share one covariance
        shared = seen.columns.average(estimate.y.covariance)[:, :, None]
        estimate = estimate._replace(y=estimate.y._replace(covariance=shared))
    return _significant(estimate, seen, noise), result


def _significant(estimate: Estimate, seen: Observations, noise: Noise) -> Estimate:
    """Principal components, less those that noise explains."""
    estimate = basis.principal(estimate, seen, over_noise=noise.by_column)
    coordinates = estimate.x.mean, estimate.y.mean
    weights = noise.reweighted(seen, *coordinates, estimate.variance).weights
    misses = adjusted.minus(seen.data, *seen.factors(*coordinates))
    misses = misses if weights is None else misses.holding(misses.values * weights.values)
    x, y = basis.components(estimate, seen)
    known, factors = seen.known_count, (x[seen.known_count :], y[seen.known_count :])
    kept, variance = significance.of_fit(factors, misses, weights, estimate.variance, seen.sides())
    keep = jnp.diag(jnp.pad(kept, (known, 0), constant_values=True).astype(variance.dtype))
    estimate = basis.turned(estimate, seen, keep, keep)._replace(variance=variance)
    return basis.principal(estimate, seen) if noise.by_column else estimate


def _pools_offsets(data: Data, plan: Plan) -> Array | bool:
    """Whether columns borrow each other's means: in one unit, with most cells missing, as ratings.

    Otherwise the cells fix the means well enough, and shifting a column changes nothing else.
    """
    return (
        not plan.scale
        and data.precision is None
        and data.cells() < data.sides[0] * data.sides[1] / 2
    )


def _anchors(units: Units) -> Offsets:
    rows, columns = units.offsets
    return rows, None if columns is None else columns + units.levels
