"""From what users pass to checked data."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from binno_jax._core import batching, room
from binno_jax._core.types import AnyArray, MatrixLike, operand
from binno_jax._core.validate import (
    as_matrix,
    as_real,
    check_choice,
    check_matrix_shape,
    float_type,
    is_traced,
)
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import NAME, Contents, aligned, aligned_mask, is_sparse, unwrap
from binno_jax.matrices.dense import Dense, Masked
from binno_jax.matrices.uncertainty import broadcast, spread_like, weighted

_LARGE_MEAN = 1000  # times the column's range: it takes three of float32's seven digits


def as_mask(mask: MatrixLike, shape: tuple[int, ...]) -> AnyArray:
    mask = as_real(mask, "mask")
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape}, but the matrix has shape {shape}")
    if mask.dtype != bool and not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold True (observed) and False (hidden), or 1 and 0")
    return mask if mask.dtype == bool else mask != 0


def dense_values(contents: Contents, mask: MatrixLike | None) -> tuple[AnyArray, AnyArray | None]:
    """Finite values that are zero in hidden cells, and the mask of observed cells if any."""
    values, marked = as_real(contents.values, NAME), contents.observed
    check_matrix_shape(values.shape, NAME)
    if isinstance(values, np.ndarray):
        needed = 2 * values.size * float_type(values.dtype).itemsize
        room.require_room(needed, f"a {values.shape[0]}×{values.shape[1]} matrix")
    if mask is None and marked is None:
        return as_matrix(values, advice=contents.advice), None
    with batching.folding_constants((values, mask)):
        masks = [m for m in (marked, mask) if m is not None]
        mask = functools.reduce(operator.and_, (as_mask(m, values.shape) for m in masks))
        on_host = isinstance(values, np.ndarray) and isinstance(mask, np.ndarray)
        values = (np if on_host else jnp).where(mask, values, values.dtype.type(0))
    return as_matrix(values, advice=", in a cell that the mask calls observed"), mask


def opened(
    matrix: MatrixLike, mask: MatrixLike | None, absent: str | None, *, dense: bool = False
) -> tuple[Contents, MatrixLike | None, bool]:
    """A container's contents, the mask in their order, and whether absent cells are missing."""
    _check_absent(absent)
    mask = None if mask is None else aligned_mask(matrix, mask)
    contents = unwrap(matrix, dense=mask is not None)
    if dense and is_sparse(contents.values) and (absent or contents.absent) != "missing":
        contents = unwrap(matrix, dense=True)
    if is_sparse(contents.values):
        if mask is not None:
            raise ValueError(
                "mask needs a dense matrix; to observe only the entries that a sparse one stores, "
                "pass absent='missing'"
            )
    elif absent == "missing" and mask is None and contents.observed is None:
        raise ValueError(
            "absent='missing' needs a sparse matrix, since a dense one stores every cell; "
            "say which are observed with mask=, such as mask=np.isfinite(M) or mask=M != 0"
        )
    return contents, mask, (absent or contents.absent) == "missing"


def _check_absent(absent: str | None) -> None:
    if absent is not None:
        check_choice("absent", absent, ("zero", "missing"))


def _as_sharded(data: Data, mask: MatrixLike | None, absent: str | None) -> Data:
    """Which cells are observed was settled, and checked, when the rows were placed."""
    _check_absent(absent)
    sparse = not isinstance(data, Dense)
    held = "zero" if data.complete else "missing"
    if sparse and data.padding.devices and absent not in (None, held):
        raise ValueError(
            f"these rows were sharded with absent={held!r}; "
            f"pass absent={absent!r} to shard_rows: shard_rows(rows, absent={absent!r})"
        )
    if mask is not None and sparse and data.padding.devices:
        raise ValueError("mask needs dense rows; for sparse ones, pass absent= to shard_rows")
    if mask is not None or (absent == "missing" and data.complete):
        raise ValueError("give the mask of a sharded matrix to shard_rows, with its rows")
    return data


def as_data(
    matrix: MatrixLike,
    mask: MatrixLike | None = None,
    absent: str | None = None,
    uncertainty: MatrixLike | None = None,
    *,
    dense: bool = False,
    cells_needed: bool = True,
) -> Data:
    """Any supported matrix as `Data`.

    `absent` is what a sparse matrix's cells without entries are; by default what its container
    says, or else zeros. With `dense`, a DataFrame's sparse columns of zeros are filled in.
    An infinite `uncertainty` hides its cell.
    """
    if uncertainty is None:
        data = _converted(matrix, mask, absent, dense)
    else:
        data = _with_uncertainty(matrix, mask, absent, uncertainty)
    if cells_needed and not (data.complete or isinstance(matrix, Data) or is_traced(data.mask)):  # type: ignore[attr-defined]
        _require_cells(data, is_sparse(unwrap(matrix).values))
    return data


def _require_cells(data: Any, sparse: bool) -> None:
    with jax.ensure_compile_time_eval():
        if data.mask.any():
            return
    if sparse:
        raise ValueError(f"{NAME} stores no entries, so with absent='missing' no cell is observed")
    raise ValueError("mask hides every cell; it must be True where a cell is observed")


def _with_uncertainty(
    matrix: MatrixLike, mask: MatrixLike | None, absent: str | None, uncertainty: MatrixLike
) -> Data:
    if isinstance(matrix, Data):
        raise ValueError("uncertainty needs the matrix itself, not the result of shard_rows")
    contents = unwrap(matrix, dense=True)
    stated = aligned(matrix, uncertainty, "uncertainty", (0, 1))
    if is_sparse(contents.values):
        data = _converted(matrix, mask, absent)
        if data.complete:
            raise ValueError("uncertainty needs a dense matrix, or absent='missing'")
        return weighted(data, spread_like(stated, data))
    shape = as_real(contents.values, NAME).shape
    check_matrix_shape(shape, NAME)
    with batching.folding_constants((stated, mask)):
        stated = broadcast(stated, shape)
        given = True if mask is None else as_mask(aligned_mask(matrix, mask), shape)
        data = _converted(matrix, (stated != np.inf) & given, absent)
    return weighted(data, stated)


def _converted(
    matrix: MatrixLike, mask: MatrixLike | None, absent: str | None, dense: bool = False
) -> Data:
    if isinstance(matrix, Data):
        data: Any = _as_sharded(matrix, mask, absent)
        return data.filled_in() if dense and getattr(data, "from_frame", False) else data
    contents, mask, missing = opened(matrix, mask, absent, dense=dense)
    if is_sparse(contents.values):
        from binno_jax.matrices.compress import sparse_data  # dense fits need not wait for SciPy

        return sparse_data(contents.values, missing)
    values, mask = dense_values(contents, mask)
    if mask is None:
        return Dense(operand(values))
    return Masked(operand(values), mask=operand(mask))


def less_large_means(data: Data, matrix: MatrixLike) -> tuple[Data, jax.Array | None]:
    """Dense data less those columns' means that took its digits in rounding; and those means."""
    if isinstance(matrix, Data) or data.dtype != np.float32 or data.values.ndim != 2:
        return data, None
    if is_traced(data) or getattr(matrix, "dtype", None) == np.float32:
        return data, None
    cells = unwrap(matrix, dense=True).values
    cells = as_real(cells.toarray() if is_sparse(cells) else cells, NAME)
    seen = np.broadcast_to(getattr(data, "mask", True), cells.shape)
    lowest, highest = (
        extreme(data.values, axis=0, where=seen, initial=bound)
        for extreme, bound in ((np.min, np.inf), (np.max, -np.inf))
    )
    large = np.abs(lowest) > _LARGE_MEAN * (highest - lowest.astype(float))
    means = np.where(large & seen.any(0), lowest, np.float32(0))
    rest = np.where(seen[:, large], cells[:, large] - means[large].astype(float), 0)
    if not rest.any():
        return data, None
    values = np.array(data.values)
    values[:, large] = rest
    return data.holding(operand(values)), operand(means)
