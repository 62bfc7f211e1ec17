"""The data matrix M, behind the few products that fitting needs.

Factors are handled as rows: x is Xᵀ (r×m) and y is Y (r×n). XLA's CPU products are two to three
times faster with the long side last.
"""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._linalg import inner, mm
from binno_jax._struct import Struct

_CACHED_CELLS = 1 << 20


class Data(Struct):
    """An m×n matrix."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), not counting padding."""
        raise NotImplementedError

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def stored_rows(self) -> int:
        """m, plus any rows of zeros that pad it."""
        return self.shape[0]

    @property
    def local_rows(self) -> int:
        """The rows that one device holds."""
        return self.stored_rows

    def for_iteration(self) -> "Data":
        """The same matrix, laid out for many products."""
        return self

    def store_rows(self, x: Array) -> Array:
        """x (k×m) with a column for each stored row, zero for padding."""
        return x

    def true_rows(self, factor: Array) -> Array:
        """X (a row for each stored row) without its padding."""
        return factor

    def towards_x(self, y: Array) -> Array:
        """y·Mᵀ, k×m."""
        raise NotImplementedError

    def towards_y(self, x: Array) -> Array:
        """x·M, k×n."""
        raise NotImplementedError

    def each_towards_y(self, xs: list[Array]) -> list[Array]:
        """x·M for several x of one shape, in one pass over M."""
        return jnp.split(self.towards_y(jnp.concatenate(xs)), len(xs))

    def energy(self) -> Array:
        """‖M‖²."""
        raise NotImplementedError

    def misfit(self, x: Array, y: Array) -> Array:
        """‖xᵀy − M‖²."""
        raise NotImplementedError


class Dense(Data):
    """A matrix stored whole."""

    transposed: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def for_iteration(self) -> "Dense":
        # A product with a transposed operand repacks it every time, which shows while M fits in
        # cache. The barrier stops XLA from folding the copy back into the product.
        small = self.values.size <= _CACHED_CELLS
        return self.replace(transposed=lax.optimization_barrier(self.values.T)) if small else self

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

    def energy(self) -> Array:
        return jnp.sum(self.values**2)

    def residual(self, x: Array, y: Array) -> Array:
        """xᵀy − M."""
        return lax.dot_general(x, y, (((0,), (0,)), ((), ())), precision="highest") - self.values

    def misfit(self, x: Array, y: Array) -> Array:
        return jnp.sum(self.residual(x, y) ** 2)
