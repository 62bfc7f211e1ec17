"""The data matrix M, behind the few products that fitting needs.

Factors are handled as rows: x is Xᵀ (r×m) and y is Y (r×n). XLA's CPU products are two to three
times faster with the long side last.
"""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._linalg import inner, mm
from binno_jax._struct import Struct


class Data(Struct):
    """An m×n matrix."""

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), not counting padding."""
        raise NotImplementedError

    @property
    def dtype(self) -> jnp.dtype:
        raise NotImplementedError

    @property
    def stored_rows(self) -> int:
        """m, plus any rows of zeros that pad it."""
        return self.shape[0]

    @property
    def local_rows(self) -> int:
        """The rows that one device holds."""
        return self.stored_rows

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

    def energy(self) -> Array:
        """‖M‖²."""
        raise NotImplementedError

    def misfit(self, x: Array, y: Array) -> Array:
        """‖xᵀy − M‖²."""
        raise NotImplementedError


class Dense(Data):
    """A matrix stored whole."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def towards_x(self, y: Array) -> Array:
        return inner(y, self.values)

    def towards_y(self, x: Array) -> Array:
        return mm(x, self.values)

    def energy(self) -> Array:
        return jnp.sum(self.values**2)

    def residual(self, x: Array, y: Array) -> Array:
        """xᵀy − M."""
        return lax.dot_general(x, y, (((0,), (0,)), ((), ())), precision="highest") - self.values

    def misfit(self, x: Array, y: Array) -> Array:
        return jnp.sum(self.residual(x, y) ** 2)
