"""X as scikit-learn's checks must see it."""

import numpy as np
from scipy.sparse import csr_array

from binno_jax._core.types import MatrixLike
from binno_jax.matrices.containers import unwrap


def opened(X: MatrixLike) -> tuple[MatrixLike, str | None]:
    """What scikit-learn would strip of its missing cells, and what its absent entries are."""
    if isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X)):
        X = np.ma.array(X)
    kinds = getattr(X, "dtypes", ()) if hasattr(X, "columns") else ()
    sparse_columns = any(hasattr(kind, "fill_value") for kind in kinds)
    if not (np.ma.isMaskedArray(X) or sparse_columns or hasattr(X, "row_labels")):
        return X, None
    contents = unwrap(X)
    if contents.observed is None:
        return contents.values, contents.absent
    return np.where(contents.observed, contents.values, np.nan), None


def distinct(rows: MatrixLike, missing: bool, entries: int) -> csr_array:
    """One entry to a cell, and none that is NaN. The user's arrays are left as they are."""
    rows = csr_array(rows)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if rows.nnz < entries:
        raise ValueError(
            "X has more than one entry for a cell; with absent='missing' each is an observation, "
            "so keep one for each cell, or their mean"
        )
    if (known := ~np.isnan(rows.data)).all():
        return rows
    if not missing:
        raise ValueError("a sparse X cannot hold NaN; that needs absent='missing' or a dense X")
    starts = np.append(0, np.cumsum(known))[rows.indptr]
    return csr_array((rows.data[known], rows.indices[known], starts), rows.shape)
