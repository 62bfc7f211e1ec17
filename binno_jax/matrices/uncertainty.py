"""A matrix whose cells have stated standard deviations: a mask with weights for its ones."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from binno_jax._core.types import AnyArray, MatrixLike
from binno_jax._core.validate import as_real, is_traced
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import is_sparse


def broadcast(stated: MatrixLike, shape: tuple[int, ...]) -> AnyArray:
    cells = as_real(stated.toarray() if is_sparse(stated) else stated, "uncertainty")
    try:
        return (jnp if is_traced(cells) else np).broadcast_to(cells, shape)
    except ValueError:
        raise ValueError(
            f"uncertainty has shape {cells.shape}, which does not broadcast to the matrix's {shape}"
        ) from None


def spread_like(stated: MatrixLike, data: Data) -> AnyArray:
    """The uncertainty in the places of `data.values`."""
    if data.values.ndim == 2:
        return broadcast(stated, data.shape)
    rows, columns = cast(Any, data).rows, cast(Any, data).columns
    if is_sparse(stated) and stated.shape == data.shape:
        return np.asarray(stated.tocsr()[rows, columns]).ravel()
    cells = broadcast(stated, data.shape)
    return (jnp.asarray(cells) if is_traced(rows) else cells)[rows, columns]


def weighted(data: Data, stated: AnyArray) -> Data:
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
