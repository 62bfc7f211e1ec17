"""Matrices that are stored whole."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._core.linalg import inner, mm
from binno_jax._core.types import Scalar, operand
from binno_jax.matrices.base import Data
from binno_jax.matrices.padding import Padding, Shape, enlarged

_CACHED_CELLS = 1 << 20


class Dense(Data):
    """Every cell is observed."""

    transposed: Array | None = None

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def for_iteration(self) -> Self:
        # A product with a transposed operand repacks it every time, which shows while M fits in
        # cache. The barrier stops XLA from folding the copy back into the product.
        small = self.values.size <= _CACHED_CELLS
        return self.replace(transposed=lax.optimization_barrier(self.values.T)) if small else self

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
        # M·yᵀ repacks the small operand; left alone, XLA would turn it back into y·Mᵀ.
        return lax.optimization_barrier(inner(self.values, y)).T

    def towards_y(self, x: Array) -> Array:
        return mm(x, self.values)

    def each_towards_y(self, xs: list[Array]) -> list[Array]:
        # A second pass over a cached M costs less than stacking the factors.
        cached = self.transposed is not None
        return [self.towards_y(x) for x in xs] if cached else super().each_towards_y(xs)

    def holding(self, values: Array) -> Self:
        return self.replace(values=values, transposed=None)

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
