"""The variances by row and by column that even out what some components leave."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, mm
from binno_jax.factorization.spectrum.variances import (
    Variances,
    bounded,
    effective_cells,
    moderated,
)
from binno_jax.factorization.spectrum.weighting import Given, Weighted
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_LEAST_UNFITTED = 1e-3  # a smaller 1 − leverage is mostly rounding
_LEEWAY = 10  # of a column's variance: its rows may count unequally


class Columns(NamedTuple):
    """What bounds each column's noise."""

    squares: Array  # the mean square
    cells: Array  # that measure it: few, for a word that occurs once
    floors: Array  # the variance that rounding leaves
    ceilings: Array  # a mean is no noise, even if no other column has one

    @classmethod
    def of(cls, data: Data, floor: Array) -> "Columns":
        """`floor` is the rounding of a typical cell."""
        squares = adjusted.column_squares(data) / data.sides[0]
        # Misses that come from expanded squares are as exact as their own column is small.
        expanded = (squares > 0) & (not data.has_cells)
        rounding = 8 * jnp.finfo(data.dtype).eps * squares
        floors = jnp.where(expanded, rounding, floor)
        spreads = squares - (adjusted.column_sums(data) / data.sides[0]) ** 2
        return cls(squares, effective_cells(data), floors, _LEEWAY * jnp.maximum(spreads, rounding))


class Misses(NamedTuple):
    """A cell's variance is its row's times its column's."""

    rows: Variances
    columns: Variances
    tail: Array  # the sum of squares over those variances


def measured(data: Data, given: Given, weighted: Weighted, count: Array, bounds: Columns) -> Misses:
    """The noise that `count` components leave: a round of Sinkhorn's iteration."""
    misses, (rows, columns) = weighted.misses(data, count), data.live()
    m, n = (jnp.maximum(side - count.astype(data.dtype), 1) for side in given.sides(data))
    left = [jnp.maximum(share, _LEAST_UNFITTED) for share in weighted.unfitted(count)]
    freedom = n * left[0], m * left[1]

    squares = adjusted.column_squares(misses, rows * weighted.gains[0] ** 2)
    squares = jnp.maximum(jnp.minimum(squares / freedom[1], bounds.ceilings), bounds.floors)
    by_column = moderated(squares, freedom[1], columns)
    by_column = by_column._replace(
        values=bounded(by_column.values, bounds.squares, bounds.cells, 3)
    )
    weights = columns / by_column.values
    squares, floor = adjusted.row_squares(misses, weights), jnp.sum(weights * bounds.floors) / n
    by_row = moderated(jnp.maximum(squares / freedom[0], floor), freedom[0], rows)
    by_row = by_row._replace(values=bounded(by_row.values, rows, n, 1))
    # Lines at their bounds hold less than their share, but the others' noise is still 1.
    tail = jnp.maximum(jnp.sum(rows * squares / by_row.values), m * n)
    return Misses(by_row, by_column, tail)


def shared_sizes(weighted: Weighted, count: Array, found: Misses) -> Array:
    """The first `count` singular values, each over the noise that is left in its own lines.

    A line counts by 1 − leverage, so a component that copies one has next to no size.
    """
    (x, values, y), variances = weighted.spectrum, (found.rows.values, found.columns.values)
    parts = zip((x, y), weighted.unfitted(count), weighted.gains, variances, strict=True)
    rows, columns = (
        divide(mm(unit**2, share), mm(unit**2, gain**2 * noise))
        for unit, share, gain, noise in parts
    )
    return jnp.where(jnp.arange(len(values)) < count, values * jnp.sqrt(rows * columns), 0)
