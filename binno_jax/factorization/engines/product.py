"""The signed lower level: the best low-rank product, and how many components it has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, row_norms
from binno_jax._core.types import Offsets
from binno_jax.couplings.linked import LinkedLoss
from binno_jax.factorization.common.outliers import winsorised
from binno_jax.factorization.common.results import closed_form
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.engines import basis
from binno_jax.factorization.loops import variational
from binno_jax.factorization.loops.noise import Noise, typical
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.request.plan import Inputs, Plan, WorkingUnits
from binno_jax.factorization.spectrum import columns, rule, variances
from binno_jax.factorization.spectrum.svd import Spectrum, truncated_svd
from binno_jax.factorization.spectrum.weighting import Given
from binno_jax.factorization.starts import signed as start
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.solvers.result import Result

#: In Huber thresholds: four standard deviations.
OUTLYING = 3
#: The rounds and the tolerance of a fit that only fills holes, or makes a start.
ROUGH_ROUNDS, ROUGH_TOL = 50, 1e-5
_ONE_UNIT = 1.5  # noise within this factor of the typical is no sign of another unit
_ENOUGH_CELLS = 2 * variances.FEWEST_CELLS


class Product(NamedTuple):
    """The lower level's answer for M·diag(gains), in principal components."""

    estimate: Estimate
    result: Result
    seen: Observations
    noise: Noise
    gains: Array
    verdict: rule.Verdict
    kept: Array  # known components count too
    spectrum: Spectrum  # M's own, if it is complete
    tail: Array  # the energy beyond that


def best_product(inputs: Inputs, plan: Plan, units: WorkingUnits, shrunk: bool = False) -> Product:
    """The posterior of the components that the rule keeps.

    If `shrunk`, stated uncertainties take nothing from its shrinkage.
    """
    coupling, data = inputs.coupling, inputs.coupling.data
    pooled = coupling.linked or _pools_offsets(data, plan)
    seen = Observations.of(data, _anchors(units), pooled, inputs.known)
    if not (coupling.by_cell or plan.scale or inputs.known is not None):
        return _in_closed_form(inputs, plan, seen, units.rounding)
    calm = winsorised(data, True) if coupling.robust else coupling.as_quadratic().data
    noise = _noise(inputs, plan, calm, units.rounding)
    if closely := data.precision is not None and not shrunk:
        noise = noise._replace(share=variances.shrinkage(data, inputs.rank(plan).real) ** 2)
    first, alive, spectrum, tail = start.estimate(inputs, plan, calm, seen, noise, closely)
    if coupling.linked:
        first = first._replace(variance=jnp.ones_like(first.variance))
    estimate, result = variational.iterate(
        first, inputs.state, seen, noise, alive, inputs.tol, plan.options, inputs.switch
    )
    if not (coupling.by_cell or noise.measures_columns):  # the columns share one covariance
        shared = seen.columns.average(estimate.y.covariance)[:, :, None]
        estimate = estimate._replace(y=estimate.y._replace(covariance=shared))
    estimate = basis.principal(estimate, seen, over_noise=noise.by_column)
    rank = inputs.rank(plan)
    free = Rank(rank.stored - inputs.known_count, rank.real - inputs.known_count)
    verdict = _verdict(inputs, plan, estimate, seen, noise, free, units.rounding)
    kept = inputs.known_count + verdict.kept(free, inputs.counted)
    if data.precision is not None and inputs.counted is None:
        kept = jnp.asarray(rank.real, kept.dtype)
    if coupling.linked:  # what the rounds have shrunk to less than one unit of the link is gone
        x, y = (
            row_norms(factor[inputs.known_count :]) for factor in basis.components(estimate, seen)
        )
        kept = jnp.minimum(kept, inputs.known_count + jnp.sum(x * y > 1, dtype=kept.dtype))
    estimate, gains = _first(kept, estimate, seen, noise), jnp.ones_like(data.live()[1])
    if noise.by_column and not (plan.scale or plan.centres_rows):
        # The later stages compare the columns, whose units may be far apart.
        gains = jnp.sqrt(typical(estimate.variance, seen) / estimate.variance)
        gains = jnp.where(pooled, 1, gains / jnp.clip(gains, 1 / _ONE_UNIT, _ONE_UNIT))
        estimate, seen = _scaled(estimate, gains), seen.scaled(gains)
    estimate = basis.principal(estimate, seen) if noise.by_column else estimate
    return Product(estimate, result, seen, noise, gains, verdict, kept, spectrum, tail)


def _in_closed_form(inputs: Inputs, plan: Plan, seen: Observations, floor: Array) -> Product:
    data, rank = seen.values, inputs.rank(plan)
    given = Given.of(data, (plan.centres_rows, plan.centres_columns))
    spectrum = truncated_svd(data, rank, inputs.key, rough=True)
    wider, tail = spectrum.first(rule.one_more(rank)), data.misfit(*spectrum.factors())
    verdict = rule.of_complete(data, given, wider, tail, rank, floor, inputs.key)
    kept = verdict.kept(rank, inputs.counted)
    even = columns.evened(data, given, wider, tail, verdict, rank, kept, floor)
    seen = seen.scaled(even.gains)
    estimate = variational.closed_form(even.spectrum, kept, even.variance, seen)
    x, y = basis.components(estimate, seen)
    result = closed_form((x, y / even.gains[None]), plan.options)
    noise = Noise(False, inputs.coupling, floor, even.gains, False, jnp.ones_like(floor))
    return Product(estimate, result, seen, noise, even.gains, verdict, kept, spectrum, tail)


def _noise(inputs: Inputs, plan: Plan, calm: Data, floor: Array) -> Noise:
    """Each column has its own, unless the user's uncertainties or threshold state it."""
    coupling, spreads = inputs.coupling, variances.spreads_of(calm)
    by_column = plan.scale or (calm.precision is None and coupling.threshold is None)
    by_column &= not coupling.linked
    if by_column:
        squares = divide(adjusted.column_squares(calm), adjusted.counts(calm)[1])
        size = divide(jnp.maximum(squares, spreads) * calm.sides[1], squares.sum())
        floor = floor * jnp.where(size > 0, size, 1)
    share = jnp.ones((), calm.dtype)
    return Noise(by_column, coupling, floor, spreads, plan.scale, share)


def _verdict(
    inputs: Inputs,
    plan: Plan,
    estimate: Estimate,
    seen: Observations,
    noise: Noise,
    free: Rank,
    floor: Array,
) -> rule.Verdict:
    """On the components that are not known."""
    (x, y), known = basis.components(estimate, seen), inputs.known_count
    places = jnp.arange(len(x))[:, None] - known
    data, variance, loss = seen.data, estimate.variance, inputs.coupling
    if isinstance(loss, LinkedLoss):  # judged by its working values, with a typical weight of 1
        factors = seen.factors(estimate.x.mean, estimate.y.mean)
        weights, data = loss.weights(*factors), data.only(data.observed())
        variance = divide(data.cells(), weights.sum())[None]
        data = data.holding(loss.working(*factors)).replace(precision=weights * variance[0])
    data = adjusted.less_offsets(data, *basis.offsets(estimate, seen))

    def completed(count: Array) -> Data:
        if not inputs.coupling.by_cell:
            return seen.data
        first = jnp.where(places < count, x, 0)
        misses = data.standardised(-data.residual(first, y))
        if loss.robust:
            bound = data.by_column(OUTLYING * noise.threshold(estimate.variance) + 0 * y[0])
            misses = jnp.clip(misses, -bound, bound)
        return adjusted.plus(data.holding(misses), first, y)

    given = Given.of(data, (plan.centres_rows, plan.centres_columns), inputs.known)
    m, n = data.sides
    variance = variance * m * n / data.cells()  # as if the cells were spread evenly
    verdict = rule.of_fit(
        completed, given, (x[known:], y[known:]), variance, free, floor, inputs.key
    )
    # With a few cells in each row, the fit finds components that no spectrum can show.
    thin = data.cells() < jnp.minimum(m * n / 2, _ENOUGH_CELLS * jnp.maximum(m, n))
    return verdict._replace(conclusive=verdict.conclusive & ~thin)


def _first(count: Array, estimate: Estimate, seen: Observations, noise: Noise) -> Estimate:
    """With the other components given back to the noise."""
    keep = jnp.arange(len(basis.components(estimate, seen)[0])) < count

    def squares(fit: Estimate) -> Array:
        zero = jnp.zeros_like(seen.counts())
        variance = fit.variance + (zero if noise.measures_columns else 0)
        return noise.assumed(noise.measure(seen, fit.x.mean, fit.y.mean, variance, zero)[0], seen)

    cut = basis.turned(estimate, seen, *[jnp.diag(keep.astype(estimate.variance.dtype))] * 2)
    return cut._replace(variance=jnp.maximum(estimate.variance, squares(cut)))


def _scaled(estimate: Estimate, gains: Array) -> Estimate:
    mean, covariance = estimate.y
    y = estimate.y._replace(mean=mean * gains[None], covariance=covariance * gains[None, None] ** 2)
    return Estimate(estimate.x, y, estimate.variance * gains**2)


def _pools_offsets(data: Data, plan: Plan) -> Array | bool:
    """Whether columns borrow each other's means: in one unit, with most cells missing, as ratings.

    Otherwise the cells fix the means well enough, and shifting a column changes nothing else.
    """
    return (
        not plan.scale
        and data.precision is None
        and data.cells() < data.sides[0] * data.sides[1] / 2
    )


def _anchors(units: WorkingUnits) -> Offsets:
    rows, columns = units.offsets
    return rows, None if columns is None else columns + units.levels
