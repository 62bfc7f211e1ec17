"""Where the signed rounds begin: the SVD of a stand-in for M."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import stacks
from binno_jax._core.linalg import divide, inner, mm, row_norms, summed_rows
from binno_jax.couplings.factors import CellLoss
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.loops import variational
from binno_jax.factorization.loops.noise import Noise
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.spectrum import variances
from binno_jax.factorization.spectrum.svd import Spectrum, product_svd, truncated_svd
from binno_jax.factorization.starts.stated import best_of_several
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data


def estimate(
    inputs: Inputs, plan: Plan, calm: Data, seen: Observations, noise: Noise, race: bool
) -> tuple[Estimate, Array, Spectrum, Array]:
    """The start, 1 for each component that it has, its spectrum, and the energy beyond that.

    `calm` is M without its outliers. With `race`, several starts compete.
    """
    if calm.precision is not None and noise.loss.robust:
        # An outlier in a cell that is stated to be exact would take a component.
        plain, own = calm.replace(precision=None), noise._replace(by_column=True)
        first, alive, spectrum, tail = estimate(inputs, plan, plain, seen, own, False)
        misses = calm.standardised(calm.residual(*seen.factors(first.x.mean, first.y.mean)))
        variance = variances.geometric_mean(misses**2) + 0 * first.variance
        return first._replace(variance=jnp.maximum(variance, noise.floor)), alive, spectrum, tail
    rank, gains = inputs.rank(plan), _gains(calm, seen, noise)
    calm = adjusted.times_columns(calm, gains)
    filled, spread = _filled(calm, plan)
    spectrum = truncated_svd(filled, rank, inputs.key, rough=True)
    if calm.precision is None:
        tail = calm.misfit(*spectrum.factors())
    else:
        spectrum = spectrum._replace(x=spectrum.x / _row_gains(calm)[None])
        if race:
            loss = CellLoss(calm)
            spectrum = product_svd(
                *best_of_several(loss, spectrum.factors(), rank, inputs.key, False)
            )
        tail = jnp.sum(calm.standardised(calm.residual(*spectrum.factors())) ** 2)
    if inputs.known is not None:
        spectrum = _beside_known(spectrum, filled, inputs.known * gains[None], rank)
    # With few cells the start overshoots. Taken for noise, that would end weak components for good.
    tail = tail if calm.complete else jnp.minimum(tail, spread / 2)
    counts, values = seen.counts(), spectrum.values
    variance = divide(tail, counts.sum())[None]
    if noise.by_column:
        # A noisy column draws a component to itself. Its leverage shows that, as in regression.
        leverage = summed_rows(jnp.sign(values)[:, None] * spectrum.y**2)
        most = jnp.maximum(variance, noise.spreads * gains**2)
        variance = jnp.minimum(divide(variance, jnp.maximum(1 - leverage, 1e-3)), most)
    if noise.measures_columns:
        variance = variance / gains**2
    unscaled = spectrum._replace(y=spectrum.y / gains[None])
    variance = jnp.maximum(variance, noise.floor)
    first = variational.from_spectrum(unscaled, values, 0 * values, variance, seen)
    return first, jnp.sign(values), spectrum, tail


def _gains(data: Data, seen: Observations, noise: Noise) -> Array:
    """Standardises the columns, so that a large or noisy one does not take a component."""
    if noise.scaled or not noise.by_column:
        return jnp.ones_like(noise.spreads)
    counts = seen.counts()
    spreads = variances.moderated(noise.spreads, counts, seen.columns.used).values
    level = divide(mm(spreads, counts), counts.sum())
    spreads = variances.in_units_of_m(spreads, jnp.ones_like(spreads), level, data)
    return jnp.sqrt(variances.geometric_mean(spreads * seen.columns.used) / spreads)


def _row_gains(data: Data) -> Array:
    """The root of each row's typical weight."""
    return jnp.exp(
        divide(adjusted.row_sums(data, data.log_weights()), adjusted.counts(data)[0]) / 2
    )


def _filled(data: Data, plan: Plan) -> tuple[Data, Array]:
    """A stand-in for M, and M's sum of squares about the means that fill its missing cells.

    Zeros there would pass for components. With stated weights, its rows are times `_row_gains`.
    """
    if data.complete:
        return data, data.energy()
    (m, n), rows, cells = data.sides, data.live()[0], data.cells()
    means = None if plan.center else divide(adjusted.column_sums(data), adjusted.counts(data)[1])
    rest = adjusted.less_offsets(data, None, means)
    spread = jnp.sum(rest.standardised(rest.values) ** 2)
    if data.precision is not None:  # a cell that is uncertain for its row is partly missing
        rows = rows * (gains := _row_gains(data))
        shares = jnp.minimum(data.weights() / data.by_row(gains**2), 1)
        rest, cells = rest.holding(rest.values * shares * data.by_row(gains)), shares.sum()
    gain = jnp.full(data.stored_shape[1], m * n / cells, data.dtype)
    filled = adjusted.times_columns(adjusted.Adjusted.of(rest), gain)
    return filled if means is None else adjusted.minus(filled, rows[None], -means[None]), spread


def _beside_known(spectrum: Spectrum, filled: Data, known: Array, rank: Rank) -> Spectrum:
    """A start: the known rows with their least-squares x, then the strongest of what is left."""
    known = known / row_norms(known)[:, None]
    dual = mm(stacks.inverse(inner(known, known)[:, :, None])[:, :, 0], known)
    x, y = spectrum.factors()
    rest, own = product_svd(x, y - mm(inner(y, dual), known)), filled.towards_x(dual)
    sizes = row_norms(own)
    first = divide(own, sizes[:, None]), jnp.maximum(sizes, 1e-6 * spectrum.values[0]), known
    x, values, y = (jnp.concatenate(pair)[: rank.stored] for pair in zip(first, rest, strict=True))
    return Spectrum(x, jnp.where(rank.live(), values, 0), y)
