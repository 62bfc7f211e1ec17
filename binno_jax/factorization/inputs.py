"""From what users pass to checked data."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from binno_jax import _memory
from binno_jax._validate import (
    as_float,
    as_matrix,
    as_real,
    check_matrix_shape,
    check_scalar,
    float_type,
    is_traced,
)
from binno_jax.couplings.data import Data, Dense
from binno_jax.couplings.factors import CellLoss, FactorCoupling, SquaredLoss
from binno_jax.couplings.sparse import Sparse, cache_order

Labels = tuple[Any, ...] | None

_NAME = "the matrix"
_ADVICE = "; to fit around missing cells, pass mask=np.isfinite(M)"


def labels_of(matrix: Any) -> tuple[Labels, Labels]:
    """The row and column labels of a DataFrame or of what `read_matrix` returns."""
    for names in (("index", "columns"), ("row_labels", "column_labels")):
        if all(hasattr(matrix, name) for name in names):
            rows, columns = (getattr(matrix, name) for name in names)
            return (None if rows is None else tuple(rows)), (
                None if columns is None else tuple(columns)
            )
    return None, None


def _is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing: no value can come from a module that is not loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of SciPy's or JAX's sparse matrices."""
    return _is_instance(matrix, "scipy.sparse", "sparray", "spmatrix") or _is_instance(
        matrix, "jax.experimental.sparse", "BCOO", "BCSR"
    )


def unwrap(matrix: Any) -> tuple[Any, Any]:
    """The values, and the cells that their container marks as observed."""
    if isinstance(matrix, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(matrix)
        return matrix.data, ~hidden if hidden.any() else None
    if hasattr(matrix, "row_labels"):
        values = matrix.values
        return (
            (values, None)
            if is_sparse(values)
            else unwrap(np.ma.array(values, mask=values != values))
        )
    if _is_instance(matrix, "pandas", "DataFrame"):
        text = [name for name, dtype in matrix.dtypes.items() if dtype.kind not in "biufc"]
        values = matrix.to_numpy()
        if values.dtype == object:
            try:
                values = as_real(matrix.astype(object).where(matrix.notna(), np.nan), _NAME)
            except TypeError as error:
                raise TypeError(f"{error} (columns that are not numeric: {text})") from None
        return values, None
    return matrix, None


def _as_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_real(mask, "mask")
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape}, but the matrix has shape {shape}")
    if mask.dtype != bool and not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold True (observed) and False (hidden), or 1 and 0")
    return mask if mask.dtype == bool else mask != 0


def dense_values(matrix: Any, mask: Any) -> tuple[Any, Any]:
    """Finite values that are zero in hidden cells, and the mask of observed cells if any."""
    values, marked = unwrap(matrix)
    values = as_real(values, _NAME)
    check_matrix_shape(values.shape, _NAME)
    if isinstance(values, np.ndarray):
        needed = 2 * values.size * float_type(values.dtype).itemsize
        _memory.require_room(needed, f"a {values.shape[0]}×{values.shape[1]} matrix")
    if mask is None and marked is None:
        return as_matrix(values, advice=_ADVICE), None
    with jax.ensure_compile_time_eval():
        mask = marked if mask is None else _as_mask(mask, values.shape)
        mask = mask if marked is None else mask & marked
        on_host = isinstance(values, np.ndarray) and isinstance(mask, np.ndarray)
        values = (np if on_host else jnp).where(mask, values, values.dtype.type(0))
    return as_matrix(values, advice=", in a cell that the mask calls observed"), mask


def _sparse_data(matrix: Any) -> Sparse:
    check_matrix_shape(matrix.shape, _NAME)
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if max(shape) >= 2**31:
        raise ValueError(f"a sparse matrix must have sides below 2**31, got {shape}")
    if not hasattr(matrix, "tocoo"):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            raise ValueError("a BCOO matrix must have no batch or dense dimensions")
        if not matrix.unique_indices:
            matrix = matrix.sum_duplicates(nse=matrix.nse)
        values, rows, columns = matrix.data, matrix.indices[:, 0], matrix.indices[:, 1]
    else:
        entries = matrix.tocoo(copy=True).astype(np.result_type(matrix.dtype, np.float32))
        entries.sum_duplicates()
        values, rows, columns = entries.data, entries.row, entries.col
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"{_NAME} holds NaN or Inf at row {rows[bad[0]]}, column {columns[bad[0]]}"
            )
        order = cache_order(columns)
        values, rows, columns = values[order], rows[order], columns[order]
    values = as_float(values, "the sparse matrix's data", float_type(matrix.dtype))
    return Sparse(values, rows.astype(np.int32), columns.astype(np.int32), shape)


def as_data(matrix: Any, mask: Any = None) -> tuple[Data, Any]:
    """Any supported matrix as `Data`, with its mask of observed cells if it has one."""
    if isinstance(matrix, Data):
        if mask is not None:
            raise ValueError("give the mask of a sharded matrix to shard_rows, with its rows")
        return matrix, getattr(matrix, "mask", None)
    values = matrix.values if hasattr(matrix, "row_labels") else matrix
    if is_sparse(values):
        if mask is not None:
            raise ValueError("mask needs a dense matrix; a sparse one's empty cells are zeros")
        return _sparse_data(values), None
    values, mask = dense_values(matrix, mask)
    with jax.ensure_compile_time_eval():
        if mask is not None and not is_traced(mask) and not mask.any():
            raise ValueError("mask hides every cell; it must be True where a cell is observed")
    return Dense(values), mask


def coupling_for(data: Data, mask: Any, delta: Any, robust: bool) -> FactorCoupling:
    """The loss on checked data. A Huber threshold of None is left for the data to set."""
    if delta is not None:
        check_scalar("huber_delta", delta)
        if not robust:
            raise ValueError("huber_delta needs loss='huber'")
        if not is_traced(delta) and delta == 0:
            raise ValueError("huber_delta must be positive, got 0")
    if mask is None and not robust:
        return SquaredLoss(data)
    if not isinstance(data, Dense):
        raise ValueError("the Huber loss needs every cell's residual, so it needs a dense matrix")
    return CellLoss(data, mask=mask, delta=delta)


def make_coupling(matrix: Any, mask: Any, delta: Any) -> FactorCoupling:
    """The loss for a matrix as users give it."""
    return coupling_for(*as_data(matrix, mask), delta, robust=delta is not None)


def as_start(init: Any, data: Data, rank: int) -> tuple[Any, Any]:
    """A user's (X, Y), checked, in the data's type."""
    if not isinstance(init, (tuple, list)) or len(init) != 2:
        raise TypeError("init must be a pair (x0, y0); to continue a run, pass state=fit.state")
    (m, n), factors = data.shape, []
    for name, factor, shape in zip(("x0", "y0"), init, ((m, rank), (rank, n)), strict=True):
        factors.append(as_float(factor, f"init's {name}", data.dtype))
        if factors[-1].shape != shape:
            raise ValueError(
                f"init's {name} must have shape {shape} for a {m}×{n} matrix at rank {rank}, "
                f"got {factors[-1].shape}"
            )
    return factors[0], factors[1]


def as_key(key: Any) -> Any:
    """A seed or a JAX key of either style, in a form that `jit` takes."""
    if isinstance(key, (int, np.integer)) and not isinstance(key, bool):
        if not 0 <= key < 2**32:
            raise ValueError(f"key must be a seed from 0 to 2**32 - 1, got {key}")
        return np.uint32(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    kinds = jax.dtypes.prng_key, jnp.integer
    if dtype is not None and shape == () and any(jnp.issubdtype(dtype, kind) for kind in kinds):
        return key
    raise TypeError(f"key must be an integer seed or one jax.random key, got {key!r}")
