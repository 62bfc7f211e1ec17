"""What fitting asks of a matrix.

Factors are handled as rows: x is Xᵀ (r×m) and y is Y (r×n). XLA's CPU products are two to three
times faster with the long side last.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core.struct import Struct
from binno_jax._core.types import MatrixLike, Pair, Scalar
from binno_jax.matrices.padding import Padding, enlarged


class Data(Struct):
    """An m×n matrix. `values` is zero wherever a cell is hidden or is padding."""

    #: Whether every cell is observed.
    complete: ClassVar[bool] = True
    #: Whether `values` has a place for every observed cell.
    has_cells: ClassVar[bool] = True

    values: Array
    padding: Padding = dataclasses.field(default=Padding(), kw_only=True)
    #: Like `values`: 1/σ² of each cell, where σ was stated. Only beside a mask.
    precision: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def stored_shape(self) -> tuple[int, int]:
        """The lengths of the rows of x and of y."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), for what must be known before tracing."""
        return self.padding.shape(self.stored_shape)

    @property
    def sides(self) -> Pair:
        """(m, n) as numbers for formulas."""
        return self.padding.sides(self.stored_shape)

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def live(self) -> tuple[Array, Array]:
        """1 for each stored row, and column, that is real; 0 for padding."""
        rows, columns = self.padding.live(self.stored_shape)
        return jnp.asarray(rows, self.dtype), jnp.asarray(columns, self.dtype)

    def cells(self) -> Scalar:
        """How many cells are observed; at least 1."""
        m, n = self.sides
        return m * n

    def for_iteration(self) -> Self:
        """The same matrix, laid out for many products."""
        return self

    def for_fitted(self) -> Self:
        """The same matrix, laid out for many calls of `fitted`."""
        return self

    def whole(self) -> tuple[Array, bool] | None:
        """M with its short side first, and whether that is Mᵀ; None if it is not at hand."""
        return None

    def padded_to(self, shape: tuple[int, int], padding: Padding, entries: int = 0) -> Self:
        """On the host, the matrix in that larger shape; if sparse, with room for `entries`."""
        raise NotImplementedError

    def _enlarged_precision(self, shape: tuple[int, ...]) -> Self:
        if self.precision is None:
            return self
        return self.replace(precision=enlarged(self.precision, shape))

    def on_host(self) -> MatrixLike:
        """M as a NumPy array or a SciPy CSR array."""
        raise NotImplementedError

    def footprint(self) -> tuple[int, int]:
        """The numbers on one device: to hold M, and in one more array like `values`."""
        raise NotImplementedError

    def towards_x(self, y: Array) -> Array:
        """y·Mᵀ, k×m."""
        raise NotImplementedError

    def towards_y(self, x: Array) -> Array:
        """x·M, k×n."""
        raise NotImplementedError

    def each_towards_y(self, xs: list[Array]) -> list[Array]:
        """x·M for several x of one shape, in one pass over M."""
        return jnp.split(self.towards_y(jnp.concatenate(xs)), len(xs))

    def largest(self) -> Array:
        """The greatest size of a cell."""
        return jnp.max(jnp.abs(self.values), initial=0)

    def energy(self) -> Array:
        """‖M‖²."""
        return jnp.sum(self.values**2)

    def misfit(self, x: Array, y: Array) -> Array:
        """‖xᵀy − M‖² over the observed cells."""
        return self.minus(x, y).energy()

    def holding(self, values: Array) -> Self:
        """The matrix with other values in the same places."""
        return self.replace(values=values)

    def mapped(self, function: Callable[..., Array], *columns: Array) -> Self:
        """The matrix of function(value, *numbers), with its column's number from each array."""
        return self.holding(function(self.values, *map(self.by_column, columns)))

    def by_column(self, values: Array) -> Array:
        """One number a column, broadcastable to that column's places in `values`."""
        raise NotImplementedError

    def by_row(self, values: Array) -> Array:
        """Like `by_column`."""
        raise NotImplementedError

    def fitted(self, x: Array, y: Array) -> Array:
        """xᵀy in the places of `values`."""
        raise NotImplementedError

    def excluding(self, padding: Padding) -> Self:
        """The matrix under a padding that leaves out further columns, and rows of zeros."""
        columns = jnp.asarray(padding.live(self.stored_shape)[1])
        return self.mapped(lambda v, kept: jnp.where(kept, v, 0), columns).replace(padding=padding)

    # Only where `has_cells`. These take and give arrays shaped like `values`.

    def observed(self) -> Array:
        """True in the observed cells."""
        raise NotImplementedError

    def standardised(self, cells: Array) -> Array:
        """Each cell over its stated σ, if any were stated."""
        return cells if self.precision is None else cells * jnp.sqrt(self.precision)

    def residual(self, x: Array, y: Array) -> Array:
        """xᵀy − M in the observed cells, zero in the others."""
        difference = self.fitted(x, y) - self.values
        return difference if self.complete else jnp.where(self.observed(), difference, 0)

    def minus(self, x: Array, y: Array) -> Self:
        """M − xᵀy in the observed cells."""
        return self.holding(-self.residual(x, y))

    def weights(self) -> Array:
        """How much each cell counts; zero if it is hidden."""
        if self.precision is None:
            return self.observed().astype(self.dtype)
        return jnp.where(self.observed(), self.precision, 0)

    def log_weights(self) -> Array:
        """The logarithm of each observed cell's weight; zero in the others."""
        return jnp.log(jnp.where(self.weights() > 0, self.weights(), 1))

    def places(self, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        """On the host, the rows and the columns of the cells that are `chosen`."""
        return np.nonzero(chosen)

    def only(self, kept: Array) -> "Data":
        """The matrix with every cell hidden that is not `kept`."""
        raise NotImplementedError
