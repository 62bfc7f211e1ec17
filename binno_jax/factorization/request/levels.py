"""Checks on `known` and `prefer`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import as_float, as_real, check_count, is_traced
from binno_jax.factorization.request.options import Preference, Request
from binno_jax.factorization.request.plan import Plan
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import aligned, is_sparse, labels_of, unwrap


def as_known(request: Request, matrix: MatrixLike, data: Data) -> Array | None:
    """The known rows, with their columns in the matrix's order."""
    if request.known is None:
        return None
    given = request.known.toarray() if is_sparse(request.known) else request.known
    cells = as_real(unwrap(aligned(matrix, given, "known", (1,)), dense=True).values, "known")
    known = as_float(cells[None] if cells.ndim == 1 else cells, "known", data.dtype)
    if known.ndim != 2 or known.shape[1] != data.shape[1] or not len(known):
        raise ValueError(
            f"known must have a row for each component and the matrix's {data.shape[1]} columns, "
            f"got shape {known.shape}"
        )
    if not is_traced(known):
        rows = np.asarray(known)
        if not rows.any(1).all():
            raise ValueError(f"row {rows.any(1).argmin()} of known is all zero")
        if request.is_nonnegative and rows.min() < 0:
            row, column = np.argwhere(rows < 0)[0]
            raise ValueError(
                f"known is negative at row {row}, column {column}, but the factors are nonnegative"
            )
        limit = request.nonzeros and request.nonzeros[1]
        if limit and not is_traced(limit) and np.count_nonzero(rows) > limit:
            raise ValueError(f"known has {np.count_nonzero(rows)} nonzeros, but Y may have {limit}")
    return known


def check_known_rank(rank: int, known: Array, plan: Plan) -> bool:
    """Whether the known components are all that there are."""
    if check_count("rank", rank) < len(known):
        raise ValueError(f"rank counts the {len(known)} known components too, but it is {rank}")
    if rank == len(known) and (plan.center or plan.scale):
        raise ValueError(
            "every component is known, but center and scale would be measured afresh on these "
            "rows, so that their codes depend on each other. To code new rows, call the fit's "
            "transform(rows); for a free offset in each row, add a row of ones to known"
        )
    return rank == len(known)


def check_coverage(known: Array, data: Data, matrix: MatrixLike) -> None:
    """Raise if a column has counts, to which the known components can give no rate."""
    if is_traced((known, data)) or data.padding.devices:
        return
    unreached = (np.asarray(data.on_host().sum(0)) > 0) & ~np.asarray(known).any(0)
    if unreached.any():
        place, labels = int(unreached.argmax()), labels_of(matrix)[1]
        raise ValueError(
            f"column {place if labels is None else repr(labels[place])} has counts, but is zero in "
            f"every known row (such columns: {unreached.sum()}); leave it out, or raise the rank"
        )


def captured_by(prefer: Preference, data: Data, rank: int, all_known: bool) -> tuple[Array, ...]:
    """The tracers that a function closes over, once it is seen to give one number."""
    if all_known and prefer != "sparse":
        raise ValueError("prefer has nothing to choose when every component is known")
    if not callable(prefer):
        return ()
    m, n = data.shape
    shapes = (jax.ShapeDtypeStruct(shape, data.dtype) for shape in ((m, rank), (rank, n)))
    traced = jax.make_jaxpr(prefer)(*shapes)
    out = traced.out_avals
    if len(out) != 1 or out[0].shape or not jnp.issubdtype(out[0].dtype, jnp.floating):
        raise TypeError(f"prefer(x, y) must return one real number, got {', '.join(map(str, out))}")
    return tuple(filter(is_traced, traced.consts))
