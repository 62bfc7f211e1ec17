"""From SciPy's and JAX's sparse matrices to checked data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO
from scipy.sparse import coo_array, csr_array, issparse

from binno_jax._core import batching, room
from binno_jax._core.types import MatrixLike, operand
from binno_jax._core.validate import as_float, as_real, check_matrix_shape, float_type, is_traced
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import NAME
from binno_jax.matrices.csr import Csr
from binno_jax.matrices.dense import Masked
from binno_jax.matrices.entries import Entries
from binno_jax.matrices.padding import Shape
from binno_jax.matrices.sparse import Sparse

# From this share of observed cells on, dense products are the faster, and a dense array takes no
# more memory than the entries with their indices.
_DENSE_SHARE = 0.2
_BYTES_A_LINE = 32


def sparse_data(matrix: MatrixLike, missing: bool) -> Data:
    """A sparse matrix whose cells without an entry are `missing`, or else zeros."""
    check_matrix_shape(matrix.shape, NAME)
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if max(*shape, matrix.nnz if issparse(matrix) else matrix.nse) >= 2**31:
        raise ValueError(f"a sparse matrix must have sides and entries below 2**31, got {shape}")
    # The indices, and the least that factors of rank 1 take, follow the sides and not the entries.
    room.require_room(_BYTES_A_LINE * sum(shape), f"a sparse {shape[0]}×{shape[1]} matrix")
    if issparse(matrix):
        return _from_host(matrix, missing)
    if matrix.n_batch or matrix.n_dense:
        raise ValueError("a BCOO or BCSR matrix must have no batch or dense dimensions")
    # What an outer jit closes over is sorted once, here, and not in every call.
    with batching.folding_constants(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        values = as_real(matrix.data, NAME).astype(float_type(matrix.dtype))
        if is_traced(matrix) and matrix.nse:
            return _from_traced(values, matrix.indices, shape, missing)
    if not matrix.nse:
        return _from_host(csr_array(shape, dtype=values.dtype), missing)
    places = np.asarray(matrix.indices)
    real = (places < np.array(shape)).all(1)  # BCOO pads with indices outside
    return _from_host(coo_array((np.asarray(values)[real], places[real].T), shape), missing)


def _from_host(matrix: MatrixLike, missing: bool) -> Data:
    rows = _distinct_rows(matrix, missing)
    if missing and np.isnan(rows.data).any():
        entries, known = rows.tocoo(), ~np.isnan(rows.data)
        places = entries.row[known], entries.col[known]
        rows = csr_array((entries.data[known], places), rows.shape)
    values = _finite_values(rows, float_type(matrix.dtype))
    if missing and rows.nnz >= _DENSE_SHARE * rows.shape[0] * rows.shape[1]:
        cells, mask = (_holding(rows, a).toarray() for a in (values, np.ones(rows.nnz, bool)))
        return Masked(cells, mask=mask)
    return indexed(values, rows.indices, rows.indptr, rows.shape[1], missing)


def indexed(
    values: np.ndarray, places: np.ndarray, starts: np.ndarray, width: int, missing: bool
) -> Data:
    """Checked rows in CSR form, indexed by column as well."""
    rows = csr_array((values, places, starts), (len(starts) - 1, width))
    columns = _holding(rows, np.arange(rows.nnz, dtype=np.int32)).tocsc()
    by_rows, by_columns = operand(values), operand(values.take(columns.data))
    parts = by_rows, _indexed(rows), _indexed(columns), columns.data, by_columns
    if not missing:
        return Sparse(*parts)
    owners = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
    return Entries(*parts, rows=operand(owners), mask=operand(np.ones(rows.nnz, bool)))


def _holding(rows: csr_array, values: np.ndarray) -> csr_array:
    return csr_array((values, rows.indices, rows.indptr), rows.shape)


def _indexed(matrix: MatrixLike) -> Csr:
    return Csr(*(a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices)))


def _distinct_rows(matrix: MatrixLike, missing: bool) -> csr_array:
    """Floats in CSR form, one entry to a cell. It may share the user's arrays, and leaves them."""
    dtype = np.result_type(as_real(np.zeros(0, matrix.dtype), NAME), np.float32)
    if matrix.format in ("csr", "csc"):
        given = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape, dtype)
        given.check_format()  # the product's kernel trusts the indices
    else:
        entries = matrix.tocoo()
        given = coo_array((entries.data.astype(dtype), (entries.row, entries.col)), matrix.shape)
    rows = csr_array(given)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if missing and rows.nnz < given.nnz:
        entries = given.tocoo()
        cells = np.sort(entries.row.astype(np.int64) * given.shape[1] + entries.col)
        row, column = divmod(cells[np.argmax(cells[1:] == cells[:-1])], given.shape[1])
        raise ValueError(
            f"{NAME} has more than one entry at row {row}, column {column} (duplicates: "
            f"{given.nnz - rows.nnz}); with absent='missing' each is an observation, so keep one "
            "for each cell, or their mean"
        )
    return rows


def _finite_values(rows: csr_array, dtype: np.dtype) -> np.ndarray:
    finite = np.isfinite(rows.data)
    if not finite.all():
        first = finite.argmin()
        row = np.searchsorted(rows.indptr, first, "right") - 1
        kind = "Inf" if np.isinf(rows.data[first]) else "NaN"
        advice = "; a missing cell needs absent='missing' or a dense matrix" * (kind == "NaN")
        raise ValueError(f"{NAME} holds {kind} at row {row}, column {rows.indices[first]}{advice}")
    return as_float(rows.data, "the sparse matrix's data", dtype)


def _from_traced(values: Array, indices: Array, shape: Shape, missing: bool) -> Data:
    """Padding is sorted to the end. Bad entries become NaN, which shows in a fit's status."""
    rows, columns = indices.astype(jnp.int32).T
    real = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    real &= ~jnp.isnan(values) if missing else True
    rows, columns = jnp.where(real, rows, shape[0]), jnp.where(real, columns, shape[1])
    position = jnp.arange(len(values), dtype=jnp.int32)
    rows, columns, source = lax.sort((rows, columns, position), num_keys=2)
    real = rows < shape[0]
    values = jnp.where(real, values[source], 0)
    repeated = real & (position > 0) & (rows == jnp.roll(rows, 1))
    repeated &= columns == jnp.roll(columns, 1)
    if missing:
        values = jnp.where(repeated | ~real.any(), jnp.nan, values)
    else:  # the first entry of a cell takes their sum
        values = jnp.zeros_like(values).at[lax.cummax(jnp.where(repeated, 0, position))].add(values)
    order = lax.sort((columns, position), num_keys=1)[1]
    starts = _starts(rows, shape[0]), _starts(columns, shape[1])
    rows, columns = jnp.where(real, rows, 0), jnp.where(real, columns, 0)
    parts = values, Csr(starts[0], columns), Csr(starts[1], rows[order]), order, values[order]
    return Entries(*parts, rows=rows, mask=real) if missing else Sparse(*parts)


def _starts(owners: Array, count: int) -> Array:
    sizes = jnp.zeros(count + 1, jnp.int32).at[owners + 1].add(1, mode="drop")
    return jnp.cumsum(sizes, dtype=jnp.int32)


class Coordinates:
    """What release 0.1 pickled for a sparse matrix. It opens as a `Sparse`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        places: Any = np.stack([state["rows"], state["columns"]], 1)
        data = sparse_data(BCOO((state["values"], places), shape=state["size"]), False)
        self.__dict__.update(vars(data))
        self.__class__ = Sparse  # type: ignore[assignment]
