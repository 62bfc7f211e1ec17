"""The units that a fit works in: offsets taken off, columns scaled, magnitudes near 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.request.plan import Inputs, Offsets, Outcome, Plan
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_FEWEST_FOR_SPREAD = 10  # fewer cells can agree by chance, and would give a column a tiny unit
_CLIP = 4  # in mean absolute deviations: 3.2 standard deviations of normal data
_MOST_CLIPPINGS = 50


class Units(NamedTuple):
    """M = unit·scale∘(what is fitted + offsets), where `scale` multiplies columns."""

    unit: Array  # a power of 4, so that neither it nor its root rounds anything
    offsets: Offsets
    scale: Array | None
    energy: Array  # ‖M/unit‖²
    level: Array  # the root mean square of the cells before centring, which sets their rounding


def unit_of(data: Data) -> Array:
    """The power of 4 nearest to the largest entry. Squares overflow or vanish long before M."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(data.values), initial=0))
    power = jnp.clip(jnp.frexp(largest)[1] // 2, -_reach(data), _reach(data))
    return jnp.ldexp(jnp.ones_like(largest), 2 * power)


def _reach(data: Data) -> int:
    return jnp.finfo(data.dtype).maxexp // 2 - 2


def tamed(data: Data, by_column: bool) -> Data:
    """M clipped around its columns' centres, so that outliers cannot steer a mean or an SVD."""
    observed, count = data.observed(), adjusted.counts(data)[1]
    nonzero = adjusted.column_sums(data, (data.values != 0).astype(data.dtype))

    def clipped(centre: Array, bound: Array) -> Array:
        limit = data.by_column(bound)
        return jnp.where(observed, jnp.clip(data.values - data.by_column(centre), -limit, limit), 0)

    def tighten(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rounds, _, centre, bound = carry
        deviations = clipped(centre, bound)
        size = adjusted.column_sums(data, jnp.abs(deviations))
        pooled = jnp.broadcast_to(divide(size.sum(), nonzero.sum()), size.shape)
        new = _CLIP * (divide(size, nonzero) if by_column else pooled)
        centre += divide(adjusted.column_sums(data, deviations), count)
        return rounds + 1, jnp.any(new < 0.9 * bound), centre, new

    start = jnp.int32(0), jnp.asarray(True), jnp.zeros_like(count), jnp.full_like(count, jnp.inf)
    *_, centre, bound = batching.while_loop(
        lambda c: c[1] & (c[0] < _MOST_CLIPPINGS), tighten, start
    )
    return data.holding(clipped(centre, bound) + jnp.where(observed, data.by_column(centre), 0))


def _spread(data: Data) -> Array:
    """Each column's standard deviation; its root mean square if it has none to speak of; else 1."""
    count = adjusted.counts(data)[1]
    means = divide(adjusted.column_sums(data), count)
    variance = divide(adjusted.column_squares(adjusted.less_offsets(data, None, means)), count)
    # A sparse column's squares are expanded, which rounds them far more.
    rounding = 8 * jnp.finfo(data.dtype).eps
    varies = variance > (rounding**2 if data.has_cells else rounding) * means**2
    enough = count >= jnp.minimum(_FEWEST_FOR_SPREAD, data.sides[0])
    square = jnp.where(varies & enough, variance, variance + means**2)
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def _means(data: Data, plan: Plan) -> Offsets:
    """Additive least squares. A line with no observed cell gets the mean of the others."""
    (by_row, by_column), (live_rows, live_columns) = adjusted.counts(data), data.live()
    overall = adjusted.column_sums(data).sum() / data.cells()
    rows, columns = None, None
    if plan.centres_columns:
        columns, rows = overall * live_columns, (0 * live_rows if plan.centres_rows else None)
    else:
        rows = overall * live_rows
    # The first pass is exact on a complete matrix, but for the rounding of large means.
    for _ in range(2 if data.has_cells else 1):
        if columns is not None:
            rest = adjusted.less_offsets(data, rows, columns)
            columns += divide(adjusted.column_sums(rest), by_column)
        if rows is not None:
            rows += divide(adjusted.row_sums(adjusted.less_offsets(data, rows, columns)), by_row)
    return rows, columns


def in_working_units(inputs: Inputs, plan: Plan) -> tuple[Inputs, Units]:
    """The inputs in working units. Weights that the user gave refer to M's own, or scaled, ones."""
    coupling, data = inputs.coupling, inputs.coupling.data
    # Given weights, and the paper's step sizes, are tied to M's magnitude.
    unit = unit_of(data) if plan.learns else jnp.ones((), data.dtype)
    data = data.holding(data.values / unit).for_iteration()
    energy = data.energy()
    typical = lax.stop_gradient(tamed(data, plan.scale) if coupling.robust else data)
    scale = _spread(typical) if plan.scale else None
    if scale is not None:
        data, typical = (adjusted.times_columns(d, 1 / scale) for d in (data, typical))
    offsets = _means(typical, plan) if plan.center else (None, None)
    units = Units(unit, offsets, scale, energy, jnp.sqrt(typical.energy() / data.cells()))
    coupling = coupling.replace(data=adjusted.less_offsets(data, *offsets))
    return _rescaled(inputs._replace(coupling=coupling), units), units


def _size(units: Units) -> Array:
    """One working unit in those of the weights and the objectives."""
    return units.unit if units.scale is None else jnp.ones_like(units.unit)


def _stretch(units: Units) -> tuple[Array, Array]:
    """What takes working factors to M's units: one number for x, and a row for y."""
    root = jnp.sqrt(_size(units))
    return root, root if units.scale is None else units.unit * units.scale[None]


def _rescaled(inputs: Inputs, units: Units) -> Inputs:
    size, (for_x, for_y), coupling = _size(units), _stretch(units), inputs.coupling
    if coupling.threshold is not None:
        coupling = coupling.with_threshold(coupling.threshold / size)
    init = inputs.init and (inputs.init[0] / for_x, inputs.init[1] / for_y)
    form = jax.tree.map(lambda weight: weight / size / for_x, inputs.form)
    return inputs._replace(coupling=coupling, form=form, init=init)


def restored(fit: Fit, units: Units, outcome: Outcome, start: Data) -> Fit:
    """The fit in M's units. `start` is the matrix that `in_working_units` gave."""
    data, shifts, total = outcome.inputs.coupling.data, outcome.offsets, start.energy()
    size, (for_x, for_y) = _size(units), _stretch(units)
    rows, columns = (
        base if base is None or shift is None else base + shift
        for base, shift in zip(units.offsets, shifts, strict=True)
    )
    misses = adjusted.column_squares(adjusted.minus(data, fit.x.T, fit.y))
    gain = jnp.ones_like(misses) if units.scale is None else units.scale
    count, history = adjusted.counts(data), fit.history
    if history is not None:
        history = history.replace(psi1=history.psi1 * size * size, psi2=history.psi2 * size * size)
    hidden = [jnp.sum(live * (1 - jnp.sign(c))) for live, c in zip(data.live(), count, strict=True)]
    return fit.replace(
        x=fit.x * for_x,
        y=fit.y * for_y,
        psi1=fit.psi1 * size * size,
        psi2=fit.psi2 * size * size,
        history=history,
        model=jax.tree.map(lambda weight: weight * size * for_x, fit.model),
        huber_delta=None if fit.huber_delta is None else fit.huber_delta * size,
        error=jnp.sqrt(divide(jnp.sum(misses * gain**2), units.energy)),
        row_offsets=None if rows is None else rows * size,
        column_offsets=None if columns is None else columns * gain * units.unit,
        column_scale=None if units.scale is None else units.scale * units.unit,
        column_error=jnp.sqrt(divide(misses, count[1])) * gain * units.unit,
        unexplained=divide(misses.sum(), total),
        unobserved=jnp.stack(hidden).astype(jnp.int32),
    )
