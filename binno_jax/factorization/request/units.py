"""The units that a fit works in: offsets taken off, columns scaled, magnitudes near 1."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors, Offsets
from binno_jax.couplings.linked import LinkedLoss
from binno_jax.factorization.coding.record import blank_rows
from binno_jax.factorization.common.outliers import winsorised
from binno_jax.factorization.request.plan import Inputs, Plan, WorkingUnits
from binno_jax.factorization.spectrum.variances import FEWEST_CELLS, geometric_mean
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.matrices.padding import Excluding


def unit_of(data: Data) -> Array:
    """The power of 4 nearest to the largest entry. Squares overflow or vanish long before M."""
    largest = lax.stop_gradient(data.largest())
    most = jnp.finfo(data.dtype).maxexp // 2 - 2
    power = jnp.clip(jnp.frexp(largest)[1] // 2, -most, most)
    return jnp.ldexp(jnp.ones_like(largest), 2 * power)


def _without_constants(
    data: Data, moments: Factors, plan: Plan, known: Array | None
) -> tuple[Data, Array]:
    """M less the rows and columns that the offsets alone fit exactly; and those columns' values.

    They need no model, and would pass for data without noise. Those with no observed cell stay,
    to be filled like an average one, but do not count towards M's size.
    """
    m, (by_row, by_column), (rows, columns) = data.sides[0], adjusted.counts(data), data.live()
    means, spreads = moments
    constant = spreads <= jnp.finfo(data.dtype).eps * jnp.abs(means)
    constant &= plan.centres_columns or (means == 0) & (not plan.centres_rows)
    constant &= by_column >= jnp.minimum(FEWEST_CELLS, m)
    constant &= known is None or ~jnp.any(known != 0, axis=0)
    blank = blank_rows(data) & (not plan.centres_columns)
    kept = (rows > 0) & ~blank, (columns > 0) & ~constant
    m, n = (
        jnp.maximum(jnp.sum(side & (cells > 0), dtype=data.dtype), 1)
        for side, cells in zip(kept, (by_row, by_column), strict=True)
    )
    return data.excluding(Excluding(data.padding, kept, (m, n))), jnp.where(constant, means, 0)


def _scales(means: Array, spreads: Array, count: Array, plan: Plan) -> Array:
    """Each column's standard deviation, where it has one."""
    varies = spreads > jnp.finfo(means.dtype).eps * jnp.abs(means)
    if plan.centres_columns:  # the unit must not depend on the mean
        return jnp.where(varies, spreads, geometric_mean(jnp.where(varies, spreads, 0)))
    # Uncentred, a spread that is small by chance would blow the column's mean up.
    enough = count >= jnp.minimum(FEWEST_CELLS, count.max())
    sizes = jnp.where(varies & enough, spreads, jnp.hypot(means, spreads))
    return jnp.where(sizes > 0, sizes, geometric_mean(sizes))


def _shifted(data: Data, means: Array) -> tuple[Data, Array]:
    """M with its columns' means taken off the stored values, where that can be; and those means.

    Taken off behind a sparse matrix's products instead, a large mean would cancel badly.
    """
    if data.has_cells:
        return adjusted.less_offsets(data, None, means), means
    means = jnp.where(adjusted.column_nonzeros(data) == adjusted.counts(data)[1], means, 0)
    return adjusted.nonzeros_less(data, means), means


def _in_stated_units(data: Data, plan: Plan, unit: Array) -> tuple[Data, Array, Array]:
    """M with typical weights of 1 in each column, and cells near 1; their units; the size.

    The loss is the same, but an unweighted start then serves all columns alike.
    """
    sums, count = adjusted.column_sums(data, data.log_weights()), adjusted.counts(data)[1]
    typical = divide(sums.sum(), count.sum())
    # A row's offset is the same in every column.
    own = jnp.where((count > 0) & (not plan.centres_rows), divide(sums, count), typical)
    gains = jnp.exp((own - typical) / 2)
    precision = data.weights() * data.by_column(jnp.exp(-own))
    data = adjusted.times_columns(data, gains).replace(precision=precision)
    again = unit_of(data)
    return data.holding(data.values / again), again / gains, unit * again * jnp.exp(typical / 2)


def _rounding(data: Data, stored: Array) -> Array:
    """The variance of rounding: in the arithmetic, or of cells that were `stored` at this size."""
    eps, level = float(jnp.finfo(data.dtype).eps), jnp.sqrt(data.energy() / data.cells())
    # Without its cells, a matrix's misses are known only from expanded squares.
    relative = max(4 * eps, 1e-10) if data.has_cells else 2 * eps**0.5
    return jnp.maximum(relative * jnp.where(level > 0, level, 1), 4 * eps * stored) ** 2


def _means(data: Data, plan: Plan) -> Offsets:
    """Additive least squares. A row with no observed cell gets the mean of the others."""
    (by_row, by_column), live_rows = adjusted.counts(data), data.live()[0]
    columns = divide(adjusted.column_sums(data), by_column) if plan.centres_columns else None
    if not plan.centres_rows:
        return None, columns
    sums = adjusted.row_sums(adjusted.less_offsets(data, None, columns))
    return jnp.where(
        by_row > 0, divide(sums, by_row), sums.sum() / data.cells() * live_rows
    ), columns


def in_working_units(inputs: Inputs, plan: Plan) -> tuple[Inputs, WorkingUnits]:
    """Weights that the user gave refer to M's own units, or to the scaled ones."""
    coupling, data = inputs.coupling, inputs.coupling.data
    unit, constant, levels = jnp.ones((), data.dtype), None, jnp.zeros_like(data.live()[1])
    if isinstance(coupling, LinkedLoss):  # the link sets the units
        margins = coupling.margins(plan.centres_rows, plan.centres_columns)
        coupling, eps = coupling.less_offsets(*margins), jnp.finfo(data.dtype).eps * unit
        total = coupling.misses(
            *(jnp.zeros((0, side), data.dtype) for side in data.stored_shape)
        ).energy()
        units = WorkingUnits(
            unit, unit, margins, None, data.energy(), eps**2, None, levels, levels, total
        )
        return _rescaled(inputs._replace(coupling=coupling), units), units
    moments = None  # of the columns, if those measured for constants still hold
    if plan.learns:  # given weights, and the paper's step sizes, are tied to M's magnitude
        unit_for = unit_of if coupling.quadratic else lambda _: unit
        first = unit_for(data)
        # XLA repeats a product wherever it is needed, but would store a quotient.
        data = data.mapped(lambda values: values * (1 / first))
        found = adjusted.column_moments(data)
        data, levels = _without_constants(data, found, plan, inputs.known)
        constant, second = coupling.data.live()[1] > data.live()[1], unit_for(data)
        data, levels, unit = (
            data.mapped(lambda v: v / second),
            levels / second,
            first * second,
        )
        if plan.centres_columns and not coupling.robust and data.precision is None:
            moments = tuple(jnp.where(constant, 0, moment / second) for moment in found)
    earlier = 0 * levels if inputs.levels is None else inputs.levels / unit
    energy = data.energy() + jnp.sum((levels + earlier) ** 2 * adjusted.counts(coupling.data)[1])
    offsets: Offsets = None, None
    scale, stored = None, jnp.zeros_like(unit)
    size, stated = jnp.ones_like(unit) if plan.scale else unit, None
    if plan.learns and data.precision is not None:
        data, stated, size = _in_stated_units(data, plan, unit)
    if plan.scale or plan.center:
        typical = lax.stop_gradient(winsorised(data, True) if coupling.robust else data)
        means, spreads = moments or adjusted.column_moments(typical)
        count = adjusted.counts(data)[1]
        scale = _scales(means, spreads, count, plan) if plan.scale else None
        gain = jnp.ones_like(means) if scale is None else 1 / scale
        stored = geometric_mean(jnp.hypot(means, spreads) * gain) * jnp.sign(spreads.max())
        if plan.centres_columns:
            (data, shift), (typical, _) = _shifted(data, means), _shifted(typical, means)
            average = divide(jnp.sum(means * count), count.sum()) * data.live()[1]
            levels += jnp.where(count > 0, shift, average)
        if plan.scale:
            data, typical = (adjusted.times_columns(d, gain) for d in (data, typical))
        offsets = _means(typical, plan)
    rounding = _rounding(typical if plan.scale or plan.center else data, stored)
    data = adjusted.less_offsets(data, *offsets).for_iteration()
    if stated is not None:
        scale, size = (stated, size) if scale is None else (stated * scale, jnp.ones_like(size))
        levels = levels * jnp.where(data.live()[1] > 0, stated, 1)
    whole = levels + earlier
    units = WorkingUnits(
        size,
        unit,
        offsets,
        scale,
        energy,
        rounding,
        constant,
        whole,
        earlier - whole + levels,
        data.energy(),
    )
    return _rescaled(inputs._replace(coupling=coupling.replace(data=data)), units), units


def stretch(units: WorkingUnits) -> tuple[Array, Array]:
    """What takes working factors to M's units: one number for x, and a row for y."""
    root = jnp.sqrt(units.size)
    return root, root if units.scale is None else units.unit * units.scale[None] / root


def _rescaled(inputs: Inputs, units: WorkingUnits) -> Inputs:
    size, (for_x, for_y), coupling = units.size, stretch(units), inputs.coupling
    if coupling.threshold is not None:
        coupling = coupling.with_threshold(coupling.threshold / size)
    init = inputs.init and (inputs.init[0] / for_x, inputs.init[1] / for_y)
    if inputs.known is not None:  # only the direction counts
        known = divide(inputs.known, jnp.abs(inputs.known).max(1, keepdims=True)) * (for_x / for_y)
        inputs = inputs._replace(known=divide(known, jnp.abs(known).max(1, keepdims=True)))
    form = jax.tree.map(lambda weight: weight / size / for_x, inputs.form)
    return inputs._replace(coupling=coupling, form=form, init=init)
