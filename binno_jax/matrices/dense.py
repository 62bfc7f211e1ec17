"""Matrices that are stored whole."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import inner, mm
from binno_jax._core.struct import static
from binno_jax._core.types import Scalar, operand
from binno_jax.matrices.base import Data
from binno_jax.matrices.padding import Padding, Shape, enlarged

_CACHED_CELLS = 1 << 20
_BLOCK_CELLS, _FEWEST_BLOCKS = 1 << 17, 32

#: So many rows of a matrix, from the given one on.
_Rows = Callable[[Array | int, int], Array]


class Dense(Data):
    """Every cell is observed."""

    transposed: Array | None = None
    # For a large matrix that was made from another, cell by cell. Its sums are taken over blocks
    # made afresh, so that XLA drops `values`, which would be one more copy of M.
    recipe: _Rows | None = static(default=None, kw_only=True)

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def for_iteration(self) -> Self:
        # A product with a transposed operand repacks it every time, which shows while M fits in
        # cache. The barrier stops XLA from folding the copy back into the product.
        if self.values.size > _CACHED_CELLS:
            return self.replace(recipe=None)
        return self.replace(transposed=lax.optimization_barrier(self.values.T))

    def _made_by(self, rows: _Rows) -> Self:
        # With several devices the rows may be sharded, and slicing would gather them.
        large = self.complete and self.values.size >= _FEWEST_BLOCKS * _BLOCK_CELLS
        return self.replace(recipe=rows) if large and jax.device_count() == 1 else self

    def _rows(self, first: Array | int, count: int) -> Array:
        if self.recipe is not None:
            return self.recipe(first, count)
        return lax.dynamic_slice_in_dim(self.values, first, count)

    def _folded(self, add: Callable[[Array, Array | int, Array], Array], start: Array) -> Array:
        """`add(total, first row, block)` over all blocks of rows."""
        size = max(_BLOCK_CELLS // self.values.shape[1], 1)
        blocks, rest = divmod(len(self.values), size)

        def next_block(i: Array, total: Array) -> Array:
            return add(total, i * size, self._rows(i * size, size))

        total = batching.fori_loop(0, blocks, next_block, start)
        return add(total, blocks * size, self._rows(blocks * size, rest)) if rest else total

    def mapped(self, function: Callable[..., Array], *columns: Array) -> Self:
        def rows(first: Array | int, count: int) -> Array:
            return function(self._rows(first, count), *map(self.by_column, columns))

        return super().mapped(function, *columns)._made_by(rows)

    def minus(self, x: Array, y: Array) -> Self:
        def rows(first: Array | int, count: int) -> Array:
            return self._rows(first, count) - self.fitted(
                lax.dynamic_slice_in_dim(x, first, count, 1), y
            )

        return super().minus(x, y)._made_by(rows)

    def largest(self) -> Array:
        if self.recipe is None:
            return super().largest()
        zero = jnp.zeros((), self.dtype)
        return self._folded(lambda most, _, block: jnp.maximum(most, jnp.abs(block).max()), zero)

    def energy(self) -> Array:
        if self.recipe is None:
            return super().energy()
        return self.mapped(jnp.square).towards_y(jnp.ones((1, len(self.values)), self.dtype)).sum()

    def whole(self) -> tuple[Array, bool] | None:
        if self.shape[1] <= self.shape[0]:
            return self.values.T, True
        # The Gram matrix of a wide matrix's rows would gather them if they are sharded.
        spread = self.padding.devices or jax.typeof(self.values).sharding.mesh.size > 1
        return None if spread else (self.values, False)

    def padded_to(self, shape: Shape, padding: Padding, entries: int = 0) -> Self:
        return self.holding(operand(enlarged(self.values, shape))).replace(padding=padding)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.values)

    def footprint(self) -> tuple[int, int]:
        cells = self.values.size // max(self.padding.devices, 1)
        return 2 * cells, cells

    def towards_x(self, y: Array) -> Array:
        if self.transposed is not None:
            return mm(y, self.transposed)
        if self.recipe is not None and len(y) == 1:

            def put(total: Array, first: Array | int, block: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(total, mm(block, y[0]), first, 0)

            return self._folded(put, jnp.zeros(len(self.values), self.dtype))[None]
        # M·yᵀ repacks the small operand; left alone, XLA would turn it back into y·Mᵀ.
        return lax.optimization_barrier(inner(self.values, y)).T

    def towards_y(self, x: Array) -> Array:
        if self.recipe is None or len(x) != 1:
            return mm(x, self.values)

        def add(total: Array, first: Array | int, block: Array) -> Array:
            return total + mm(lax.dynamic_slice_in_dim(x, first, len(block), 1), block)

        return self._folded(add, jnp.zeros((1, self.values.shape[1]), self.dtype))

    def each_towards_y(self, xs: list[Array]) -> list[Array]:
        # A second pass over a cached M costs less than stacking the factors.
        cached = self.transposed is not None
        return [self.towards_y(x) for x in xs] if cached else super().each_towards_y(xs)

    def holding(self, values: Array) -> Self:
        return self.replace(values=values, transposed=None, recipe=None)

    def observed(self) -> Array:
        rows, columns = self.padding.live(self.stored_shape)
        return rows[:, None] & columns[None, :]

    def fitted(self, x: Array, y: Array) -> Array:
        return lax.dot_general(x, y, (((0,), (0,)), ((), ())), precision="highest")

    def by_row(self, values: Array) -> Array:
        return values[:, None]

    def by_column(self, values: Array) -> Array:
        return values[None, :]

    def only(self, kept: Array) -> "Masked":
        mask = self.observed() & kept
        return Masked(
            jnp.where(mask, self.values, 0),
            mask=mask,
            padding=self.padding,
            precision=self.precision,
        )


class Masked(Dense):
    """Only the cells where `mask` is True are observed."""

    complete: ClassVar[bool] = False

    mask: Array = None  # type: ignore[assignment]  # required, but follows a default

    def cells(self) -> Scalar:
        return jnp.maximum(self.mask.sum(dtype=self.dtype), 1)

    def padded_to(self, shape: Shape, padding: Padding, entries: int = 0) -> Self:
        larger = super().padded_to(shape, padding)._enlarged_precision(shape)
        return larger.replace(mask=enlarged(self.mask, shape))

    def excluding(self, padding: Padding) -> Self:
        rows, columns = padding.live(self.stored_shape)
        mask = self.mask & self.by_row(rows) & self.by_column(columns)
        return super().excluding(padding).replace(mask=mask)

    def observed(self) -> Array:
        return self.mask
