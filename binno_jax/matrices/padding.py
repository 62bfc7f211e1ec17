"""Which of a stored matrix's rows and columns are real. The others are zeros.

A zero row of M keeps its row of X at zero, and changes no objective.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core.struct import Struct, static
from binno_jax._core.types import AnyArray, Pair, operand

Shape = tuple[int, int]

_ALIGNMENT = 64  # bytes; on a CPU, JAX uses an array that is so aligned without copying it


def enlarged(array: AnyArray, shape: tuple[int, ...]) -> np.ndarray:
    """A copy on the host, with zeros after the end of each axis."""
    size = math.prod(shape) * array.dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    larger = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(shape)
    larger[tuple(map(slice, array.shape))] = array
    return larger


class Padding(Struct):
    """None at all. `stored` is the shape of the stored matrix."""

    @property
    def devices(self) -> int:
        """How many devices `shard_rows` spread the rows over; 0 if it did not."""
        return 0

    def shape(self, stored: Shape) -> Shape:
        """The real shape, as far as it is known before tracing."""
        return stored

    def sides(self, stored: Shape) -> Pair:
        """The real shape, as numbers for formulas."""
        m, n = self.shape(stored)
        return float(m), float(n)

    def live(self, stored: Shape) -> tuple[Array, Array]:
        """Which rows, and which columns, are real."""
        return jnp.ones(stored[0], bool), jnp.ones(stored[1], bool)

    def store_rows(self, x: Array) -> Array:
        """x (k×m) with a column for each stored row, zero for padding."""
        return x

    def true_rows(self, factor: Array) -> Array:
        """X (a row for each stored row) without its padding."""
        return factor


class Margin(Padding):
    """Zeros after the last row and column. How many is traced, so `shape` is the stored shape."""

    rows: Array
    columns: Array
    dtype: np.dtype = static()  # of `sides`

    @classmethod
    def of(cls, data: Any) -> Self:
        """For this matrix, once it is enlarged."""
        rows, columns = (operand(np.int32(side)) for side in data.shape)
        return cls(rows, columns, data.dtype)

    def sides(self, stored: Shape) -> Pair:
        return self.rows.astype(self.dtype), self.columns.astype(self.dtype)

    def live(self, stored: Shape) -> tuple[Array, Array]:
        rows, columns = (jnp.arange(side, dtype=jnp.int32) for side in stored)
        return rows < self.rows, columns < self.columns


class Shards(Padding):
    """JAX shards evenly, so each process pads its rows to a common `block`."""

    counts: tuple[int, ...] = static()  # the real rows of each process
    block: int = static()
    spread: int = static()

    @property
    def devices(self) -> int:
        return self.spread

    def shape(self, stored: Shape) -> Shape:
        return sum(self.counts), stored[1]

    def live(self, stored: Shape) -> tuple[Array, Array]:
        row = jnp.arange(stored[0])
        rows = row % self.block < jnp.asarray(self.counts)[row // self.block]
        return rows, jnp.ones(stored[1], bool)

    def store_rows(self, x: Array) -> Array:
        parts = jnp.split(x, np.cumsum(self.counts)[:-1], axis=1)
        padded = [jnp.pad(p, ((0, 0), (0, self.block - p.shape[1]))) for p in parts]
        return jnp.concatenate(padded, 1)

    def true_rows(self, factor: Array) -> Array:
        return factor if len(factor) == sum(self.counts) else _real_rows(factor, self)


@jax.jit
def _real_rows(factor: Array, shards: Shards) -> Array:
    """In one gather: a slice for each process would move all of X each time."""
    ends, row = np.cumsum(shards.counts), jnp.arange(sum(shards.counts), dtype=jnp.int32)
    skipped = np.arange(len(ends)) * shards.block - (ends - shards.counts)
    process = jnp.searchsorted(jnp.asarray(ends, jnp.int32), row, side="right")
    return factor[row + jnp.asarray(skipped, jnp.int32)[process]]


class Excluding(Padding):
    """Other padding, and beside it real rows and columns that a fit leaves out."""

    inner: Padding
    kept: tuple[Array, Array]
    informative: Pair  # how many of the kept have an observed cell

    @property
    def devices(self) -> int:
        return self.inner.devices

    def shape(self, stored: Shape) -> Shape:
        return self.inner.shape(stored)

    def sides(self, stored: Shape) -> Pair:
        return self.informative

    def live(self, stored: Shape) -> tuple[Array, Array]:
        return self.kept

    def store_rows(self, x: Array) -> Array:
        return self.inner.store_rows(x)

    def true_rows(self, factor: Array) -> Array:
        return self.inner.true_rows(factor)
