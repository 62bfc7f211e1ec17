"""A sparse matrix of which only the stored entries are observed."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from binno_jax._core.types import MatrixLike, Scalar
from binno_jax.matrices.padding import Padding, Shape, enlarged
from binno_jax.matrices.sparse import Compressed


class Entries(Compressed):
    """A stored zero is observed; a cell without an entry is missing. `values` is a vector."""

    complete: ClassVar[bool] = False

    # Both are required, but follow a default.
    rows: Array = None  # type: ignore[assignment]
    mask: Array = None  # type: ignore[assignment]  # False for hidden entries and for padding

    @property
    def columns(self) -> Array:
        return self.across.places

    def cells(self) -> Scalar:
        return jnp.maximum(self.mask.sum(dtype=jnp.int32), 1).astype(self.dtype)

    def padded_to(self, shape: Shape, padding: Padding, entries: int = 0) -> Self:
        larger = super().padded_to(shape, padding, entries)
        entries = len(larger.values)
        return larger._enlarged_precision((entries,)).replace(
            rows=enlarged(self.rows, (entries,)), mask=enlarged(self.mask, (entries,))
        )

    def on_host(self) -> MatrixLike:
        """The observed entries, zeros included."""
        values, rows, columns = (
            np.asarray(a)[np.asarray(self.mask)] for a in (self.values, self.rows, self.columns)
        )
        return csr_array((values, (rows, columns)), self.stored_shape)

    def footprint(self) -> tuple[int, int]:
        return 13 * self.values.size, self.values.size

    def excluding(self, padding: Padding) -> Self:
        rows, columns = padding.live(self.stored_shape)
        mask = self.mask & self.by_row(rows) & self.by_column(columns)
        return super().excluding(padding).replace(mask=mask)

    def observed(self) -> Array:
        return self.mask

    def row_indices(self) -> Array:
        return self.rows

    def places(self, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.asarray(self.rows)[chosen], np.asarray(self.columns)[chosen]

    def only(self, kept: Array) -> Self:
        mask = self.mask & kept
        return self.holding(jnp.where(mask, self.values, 0)).replace(mask=mask)
