"""A sparse matrix in blocks of rows, one on each device.

XLA's partitioner cannot see that an entry's row is on its own device, and would gather X. So all
that follows an index runs under `shard_map`, and only x·M is summed over the devices.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from binno_jax._core import room
from binno_jax._core.struct import static
from binno_jax._core.types import MatrixLike, Scalar
from binno_jax.matrices.dense import Dense
from binno_jax.matrices.entries import Entries
from binno_jax.matrices.padding import Shape
from binno_jax.matrices.sparse import Compressed, Sparse

AXIS = "rows"
_SPLIT, _LIKE_X, _SHARED = PartitionSpec(AXIS), PartitionSpec(None, AXIS), PartitionSpec()


class Blocks(Compressed):
    """Every array has a first axis of devices. Each block is padded to as many rows and entries."""

    # Both are required, but follow a default.
    rows: Array = None  # type: ignore[assignment]  # of each entry, within its block
    mesh: Mesh | AbstractMesh = static(default=None)

    @property
    def stored_shape(self) -> Shape:
        (blocks, rows), columns = self.across.starts.shape, self.down.starts.shape[1]
        return blocks * (rows - 1), columns - 1

    def _on_each(
        self,
        function: Callable[..., Array],
        result: PartitionSpec,
        *operands: tuple[Array, PartitionSpec],
    ) -> Array:
        """`function` of each device's block, and of its part of the operands."""

        def local(stacked: Sparse, *parts: Array) -> Array:
            found = function(jax.tree.map(lambda a: a[0], stacked), *parts)
            return found[None] if result is _SPLIT else found

        stacked = Sparse(
            self.values, self.across, self.down, self.order, self.transposed, self.rows
        )
        layout = _SPLIT, *(spec for _, spec in operands)
        mapped = jax.shard_map(
            local, mesh=self.mesh, in_specs=layout, out_specs=result, check_vma=False
        )
        return mapped(stacked, *(array for array, _ in operands))

    def _by_columns(self) -> Array:
        return self._on_each(Sparse._by_columns, _SPLIT)

    def on_host(self) -> MatrixLike:
        raise ValueError("this needs the matrix itself, not the result of shard_rows")

    def footprint(self) -> tuple[int, int]:
        entries = self.values.shape[1]
        return 13 * entries, entries  # six arrays, and the copies that XLA makes in a loop

    def fitted(self, x: Array, y: Array) -> Array:
        return self._on_each(Sparse.fitted, _SPLIT, (x, _LIKE_X), (y, _SHARED))

    def by_row(self, values: Array) -> Array:
        return self._on_each(Sparse.by_row, _SPLIT, (values, _SPLIT))

    def by_column(self, values: Array) -> Array:
        return self._on_each(Sparse.by_column, _SPLIT, (values, _SHARED))

    def towards_x(self, y: Array) -> Array:
        return self._on_each(Sparse.towards_x, _LIKE_X, (y, _SHARED))

    def towards_y(self, x: Array) -> Array:
        def summed(block: Sparse, part: Array) -> Array:
            return lax.psum(block.towards_y(part), AXIS)

        return self._on_each(summed, _SHARED, (x, _LIKE_X))


class SparseBlocks(Blocks, Sparse):
    """The cells without an entry are zeros."""

    from_frame: bool = static(default=False)  # a DataFrame is filled in for a loss that needs it

    def filled_in(self) -> Dense:
        """The same rows on the same devices, with their zeros stored."""
        m, n = self.stored_shape
        needed = 2 * m // self.padding.devices * n * self.dtype.itemsize
        room.require_room(needed, f"a dense {self.shape[0]}×{n} matrix")

        def cells(block: Sparse) -> Array:
            blank = jnp.zeros(block.stored_shape, block.dtype)
            return blank.at[block.row_indices(), block.across.places].add(block.values)

        return Dense(self._on_each(cells, PartitionSpec(AXIS, None)), padding=self.padding)


class EntryBlocks(Blocks, Entries):
    """The cells without an entry are missing."""

    def cells(self) -> Scalar:
        # A block's count fits in 32 bits, but their sum need not.
        return jnp.maximum(self.mask.sum(1, dtype=jnp.int32).astype(self.dtype).sum(), 1)
