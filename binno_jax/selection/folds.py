"""Which cells to hide from a fit, to judge it by."""

import math

import jax
import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import check_count, check_scalar
from binno_jax.factorization.common.starts import to_key
from binno_jax.matrices.base import Data

# With far fewer, a handful of large cells decides the error.
_ENOUGH_CELLS = 2000


def as_sparse(data: Data, chosen: np.ndarray) -> MatrixLike:
    """The same cells as a boolean CSR array."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(chosen.sum(), bool), data.places(chosen)), data.shape)


def held_out_cells(
    data: Data, holdout: MatrixLike, folds: int | None, key: jax.Array
) -> np.ndarray:
    """A mask like `data.values` for each fold. `holdout` is a fold's share, or its m×n mask."""
    values, observed = np.asarray(data.values), np.asarray(data.observed())
    if np.ndim(holdout):
        given = holdout.tocsr() if hasattr(holdout, "tocsr") else np.asarray(holdout)
        if given.dtype != bool or given.shape != data.shape:
            raise ValueError(
                f"holdout must be a fraction or a boolean array of shape {data.shape}, "
                f"got {given.dtype} of shape {given.shape}"
            )
        if folds not in (None, 1):
            raise ValueError(f"an array as holdout is one fold, but folds is {folds}")
        held = np.zeros((1, *observed.shape), bool)
        held[0, observed] = np.asarray(given[data.places(observed)]).ravel()
    else:
        held = _draw(observed, holdout, folds, key)
    for name, cells in [("held-out", held.any(0)), *(("training", observed & ~h) for h in held)]:
        if not values[cells].any():
            raise ValueError(f"none of the {cells.sum()} {name} cells is nonzero; change holdout")
    return held


def _draw(observed: np.ndarray, fraction: float, folds: int | None, key: jax.Array) -> np.ndarray:
    check_scalar("holdout", fraction)
    if not 0 < fraction < 1:
        raise ValueError(f"holdout must be a fraction between 0 and 1, got {fraction}")
    size, most = float(fraction) * observed.sum(), int(1 / float(fraction) + 1e-6)
    if folds is None:
        folds = min(math.ceil(_ENOUGH_CELLS / size), most, 10)
    elif check_count("folds", folds) > most:
        raise ValueError(f"folds must be at most {most} for holdout={fraction}, got {folds}")
    # The extra word keeps these draws apart from a mask that a user made from the same seed.
    rng = np.random.default_rng([*np.asarray(jax.random.key_data(to_key(key))), 1])
    fold = np.full(observed.shape, folds)
    fold[observed] = rng.permutation(observed.sum()) // size
    return np.equal.outer(np.arange(folds), fold)
