"""Sparse data matrices, never densified."""

import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from binno_jax._core import batching
from binno_jax._core.linalg import inner
from binno_jax._core.types import MatrixLike
from binno_jax.matrices.base import Data
from binno_jax.matrices.csr import CHUNK, Csr, take
from binno_jax.matrices.padding import Padding, Shape, enlarged

_UNROLLED_RANK = 16  # up to here one fused loop over the entries is three times as fast


class Compressed(Data):
    """Entries indexed both by row and by column, so that each product reads and never scatters.

    `values` is in the order of the rows.
    """

    across: Csr  # the rows
    down: Csr  # the columns
    order: Array  # where each entry of `down` is in `values`
    transposed: Array | None = None  # values[order]

    @property
    def stored_shape(self) -> Shape:
        return self.across.count, self.down.count

    def _by_columns(self) -> Array:
        if self.transposed is not None:
            return self.transposed
        return jnp.asarray(self.values).at[self.order].get(mode="promise_in_bounds")

    def for_iteration(self) -> Self:
        return self.replace(transposed=self._by_columns())

    def holding(self, values: Array) -> Self:
        return self.replace(values=values, transposed=None)

    def mapped(self, function: Callable[..., Array], *columns: Array) -> Self:
        result = super().mapped(function, *columns)
        if self.transposed is None or self.values.ndim > 1:
            return result
        # Mapping both orders is cheaper than reordering the result, and XLA drops an unused one.
        numbers = (take(column, take(self.across.places, self.order)) for column in columns)
        return result.replace(transposed=function(self.transposed, *numbers))

    def padded_to(self, shape: Shape, padding: Padding, entries: int = 0) -> Self:
        entries = entries or len(self.values)
        order = enlarged(self.order, (entries,))
        order[len(self.order) :] = np.arange(len(self.order), entries)
        return self.replace(
            values=enlarged(self.values, (entries,)),
            across=self.across.padded(shape[0], entries),
            down=self.down.padded(shape[1], entries),
            order=order,
            transposed=None if self.transposed is None else enlarged(self.transposed, (entries,)),
            padding=padding,
        )

    def on_host(self) -> MatrixLike:
        starts = np.array(self.across.starts)
        values, places = (np.array(a)[: starts[-1]] for a in (self.values, self.across.places))
        return csr_array((values, places, starts), self.stored_shape)

    def fitted(self, x: Array, y: Array) -> Array:
        count, left, right = len(self.values), jnp.asarray(x).T, jnp.asarray(y).T
        chunk, places = min(CHUNK, count), (self.row_indices(), self.across.places)
        if not count:
            return self.values

        @jax.checkpoint
        def fill(i: Array, out: Array) -> Array:
            start = jnp.minimum(i * chunk, count - chunk)  # the last chunk is moved back to fit
            rows, columns = (lax.dynamic_slice_in_dim(a, start, chunk) for a in places)
            if 0 < len(x) <= _UNROLLED_RANK:
                terms = (take(a, rows) * take(b, columns) for a, b in zip(x, y, strict=True))
                part = functools.reduce(jnp.add, terms)
            else:
                part = jnp.sum(take(left, rows) * take(right, columns), axis=1)
            return lax.dynamic_update_slice_in_dim(out, part, start, 0)

        blank = jnp.zeros(count, jnp.result_type(left, right))
        return batching.fori_loop(0, -(-count // chunk), fill, blank)

    def row_indices(self) -> Array:
        """The row of each entry."""
        return jnp.minimum(self.across.owners(), self.across.count - 1)

    def by_row(self, values: Array) -> Array:
        return take(values, self.row_indices())

    def by_column(self, values: Array) -> Array:
        return take(values, self.across.places)

    def towards_x(self, y: Array) -> Array:
        return self.across.times(self.values, y)

    def towards_y(self, x: Array) -> Array:
        return self.down.times(self._by_columns(), x)


class Sparse(Compressed):
    """The cells without an entry are zeros, not missing values."""

    has_cells: ClassVar[bool] = False

    rows: Array | None = None  # `row_indices`, once they are needed

    def row_indices(self) -> Array:
        return super().row_indices() if self.rows is None else self.rows

    def for_fitted(self) -> Self:
        return self.replace(rows=self.row_indices())

    def footprint(self) -> tuple[int, int]:
        return 10 * self.values.size, 0  # five arrays, on the host and on the device

    def misfit(self, x: Array, y: Array) -> Array:
        fitted = jnp.sum(inner(x, x) * inner(y, y))
        return jnp.maximum(self.energy() - 2 * jnp.sum(self.towards_y(x) * y) + fitted, 0)
