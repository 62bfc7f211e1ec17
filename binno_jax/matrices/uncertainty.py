"""A matrix whose cells have stated standard deviations: a mask with weights for its ones."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from binno_jax._core import batching
from binno_jax._core.types import AnyArray, MatrixLike
from binno_jax._core.validate import as_real, check_matrix_shape, is_traced
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import NAME, aligned, aligned_mask, is_sparse, unwrap
from binno_jax.matrices.convert import as_data, as_mask


def with_uncertainty(
    matrix: MatrixLike, mask: MatrixLike | None, absent: str | None, uncertainty: MatrixLike
) -> Data:
    """The data with a precision for each observed cell. An infinite uncertainty hides its cell."""
    if isinstance(matrix, Data):
        raise ValueError("uncertainty needs the matrix itself, not the result of shard_rows")
    contents = unwrap(matrix, dense=True)
    stated = aligned(matrix, uncertainty, "uncertainty", (0, 1))
    if is_sparse(contents.values):
        data = as_data(matrix, mask, absent)
        if data.complete:
            raise ValueError("uncertainty needs a dense matrix, or absent='missing'")
        stated = _spread_like(stated, data)
    else:
        shape = as_real(contents.values, NAME).shape
        check_matrix_shape(shape, NAME)
        with batching.folding_constants((stated, mask)):
            stated = _broadcast(stated, shape)
            given = True if mask is None else as_mask(aligned_mask(matrix, mask), shape)
            data = as_data(matrix, (stated != np.inf) & given, absent)
    return _weighted(data, stated)


def _broadcast(stated: MatrixLike, shape: tuple[int, ...]) -> AnyArray:
    cells = as_real(stated.toarray() if is_sparse(stated) else stated, "uncertainty")
    try:
        return (jnp if is_traced(cells) else np).broadcast_to(cells, shape)
    except ValueError:
        raise ValueError(
            f"uncertainty has shape {cells.shape}, which does not broadcast to the matrix's {shape}"
        ) from None


def _spread_like(stated: MatrixLike, data: Data) -> AnyArray:
    """The uncertainty in the places of `data.values`."""
    if data.values.ndim == 2:
        return _broadcast(stated, data.shape)
    rows, columns = cast(Any, data).rows, cast(Any, data).columns
    if is_sparse(stated) and stated.shape == data.shape:
        return np.asarray(stated.tocsr()[rows, columns]).ravel()
    cells = _broadcast(stated, data.shape)
    return (jnp.asarray(cells) if is_traced(rows) else cells)[rows, columns]


def _weighted(data: Data, stated: AnyArray) -> Data:
    xp: Any = jnp if is_traced((data, stated)) else np
    mask = xp.asarray(data.observed()) & (stated != np.inf)
    with np.errstate(all="ignore"):
        precision = xp.where(mask, 1 / xp.asarray(stated, data.dtype) ** 2, 0)
    bad = mask & ~((stated > 0) & xp.isfinite(precision) & (precision > 0))
    if xp is np and bad.any():
        place = np.argwhere(bad)[0]
        where = f"row {place[0]}, column {place[1]}" if len(place) == 2 else f"entry {place[0]}"
        raise ValueError(
            f"uncertainty must be positive, with a square that {data.dtype} can hold, or inf to "
            f"hide a cell; it is {stated[tuple(place)]:g} at {where} (such cells: {bad.sum()})"
        )
    values = xp.where(bad, np.nan, xp.where(mask, data.values, 0)).astype(data.dtype)
    return data.holding(values).replace(mask=mask, precision=precision)
