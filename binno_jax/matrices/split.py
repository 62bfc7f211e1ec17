"""Cutting one process's sparse rows into a block for each of its devices, on the host."""

import numpy as np
from scipy.sparse import csr_array

from binno_jax._core.types import MatrixLike
from binno_jax.matrices.compress import sparse_data
from binno_jax.matrices.dense import Masked
from binno_jax.matrices.padding import Padding, enlarged
from binno_jax.matrices.sparse import Sparse


def checked_rows(matrix: MatrixLike, missing: bool) -> csr_array:
    """The entries that `factorize` would take from this matrix, after the same checks."""
    data = sparse_data(matrix, missing)
    if not isinstance(data, Masked):
        return data.on_host()
    places = np.nonzero(np.asarray(data.mask))
    return csr_array((np.asarray(data.values)[places], places), data.shape)


def row_starts(rows: csr_array, height: int, count: int) -> list[np.ndarray]:
    """Where the rows' entries start, in `count` blocks of this height. Further rows are empty."""
    starts = np.pad(rows.indptr, (0, height * count - rows.shape[0]), "edge")
    return [starts[i * height : (i + 1) * height + 1] for i in range(count)]


def block_of(rows: csr_array, starts: np.ndarray, entries: int) -> Sparse:
    """One of those blocks, with room for so many entries."""
    own, shape = slice(starts[0], starts[-1]), (len(starts) - 1, rows.shape[1])
    part = csr_array((rows.data[own], rows.indices[own], starts - starts[0]), shape)
    block = sparse_data(part, False).padded_to(shape, Padding(), entries)
    assert isinstance(block, Sparse)
    owners = np.repeat(np.arange(shape[0], dtype=np.int32), np.diff(starts))
    return block.replace(rows=enlarged(owners, (entries,)))
