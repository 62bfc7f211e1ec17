"""A sparse data matrix, never densified."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._linalg import inner
from binno_jax._struct import static
from binno_jax.couplings.data import Data

# Entries a step: all at once, the gathered factor rows would take nnz×k memory.
_CHUNK = 1 << 13
_STRIP = 1 << 12


def cache_order(columns: np.ndarray) -> np.ndarray:
    """Reorders entries, sorted by row, into strips of columns whose part of Y stays in cache."""
    return np.argsort(columns // _STRIP, kind="stable")


class Sparse(Data):
    """Distinct entries in coordinate form; the other cells are zeros, not missing values."""

    rows: Array
    columns: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def _product(self, factor: Array, source: Array, target: Array, length: int) -> Array:
        table, count = jnp.asarray(factor).T, len(self.values)
        out = jnp.zeros((length, len(factor)), factor.dtype)
        chunk = min(_CHUNK, count)

        def add(i: Array, out: Array) -> Array:
            # The last chunk is moved back to fit, so it skips what the one before has added.
            start = jnp.minimum(i * chunk, count - chunk)
            values, read, write = (
                lax.dynamic_slice_in_dim(a, start, chunk) for a in (self.values, source, target)
            )
            values = jnp.where(start + jnp.arange(chunk) >= i * chunk, values, 0)
            return out.at[write].add(values[:, None] * table[read], mode="drop")

        return (lax.fori_loop(0, -(-count // chunk), add, out) if count else out).T

    def towards_x(self, y: Array) -> Array:
        return self._product(y, self.columns, self.rows, self.size[0])

    def towards_y(self, x: Array) -> Array:
        return self._product(x, self.rows, self.columns, self.size[1])

    def energy(self) -> Array:
        return jnp.sum(self.values**2)

    def misfit(self, x: Array, y: Array) -> Array:
        fitted = jnp.sum(inner(x, x) * inner(y, y))
        return jnp.maximum(self.energy() - 2 * jnp.sum(self.towards_y(x) * y) + fitted, 0)
