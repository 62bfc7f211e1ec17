"""The real matrices in the `matrices` folder of BINNO_DATA. Rows are samples."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment


def path(name):
    """A file in BINNO_DATA. Without it, the test that asks is skipped."""
    found = Path(os.environ.get("BINNO_DATA", "")) / name
    if not os.environ.get("BINNO_DATA") or not found.exists():
        import pytest

        pytest.skip(f"set BINNO_DATA to a folder that holds {name}")
    return found


def load(name, raw=False):
    """A data set's matrix as `.M`, in floats, beside the file's other arrays, such as `.labels`.

    classic3 and pbmc are CSR arrays; pbmc's counts are scaled to 10,000 a cell and logged, unless
    `raw`. jester's
    `.M` is a CSR array of the training ratings, zeros included, and its `.train` and `.test` are
    (rows, columns, ratings).
    """
    with np.load(path(f"matrices/{name}.npz")) as file:
        arrays = dict(file)
    if "indptr" in arrays:
        values, starts = arrays.pop("data").astype(np.float32), arrays.pop("indptr")
        if "total" in arrays and not raw:
            totals = np.repeat(arrays["total"], np.diff(starts))
            values = np.log1p(1e4 * values / totals).astype(np.float32)
        parts = values, arrays.pop("indices").astype(np.int32), starts
        arrays["M"] = scipy.sparse.csr_array(parts, tuple(arrays.pop("shape")))
    elif "train" in arrays:
        for part in ("train", "test"):
            rows, columns, ratings = arrays[part].T
            arrays[part] = rows.astype(np.int32), columns.astype(np.int32), ratings.copy()
        *places, ratings = arrays["train"]
        arrays["M"] = scipy.sparse.csr_array((ratings, places), tuple(arrays.pop("shape")))
    elif arrays["M"].dtype.kind != "f":
        arrays["M"] = arrays["M"].astype(np.float32)
    return SimpleNamespace(**arrays)


def angles(y, parts):
    """In degrees, between each of the parts and its partner among the rows of y."""
    y = np.asarray(y, float)
    cosines = parts @ y.T / (np.outer(*(np.linalg.norm(f, axis=1) for f in (parts, y))) + 1e-300)
    return np.degrees(np.arccos(cosines[linear_sum_assignment(-cosines)].clip(-1, 1)))
