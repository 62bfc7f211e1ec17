import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

from binno_jax.io import Matrix
from binno_jax.matrices.containers import aligned_mask, labels_of, unwrap

M = np.array([[1.5, 0], [0, 4], [5, 6]])
HOLED = np.array([[1.5, 0], [np.nan, 4], [5, 6]])
ROWS, COLUMNS = ("x", "y", "z"), ("a", "b")
FRAME = pd.DataFrame(M, list(ROWS), list(COLUMNS))
LABELLED = {
    "pandas": lambda m: pd.DataFrame(m, list(ROWS), list(COLUMNS)),
    "nullable": lambda m: pd.DataFrame(m, list(ROWS), list(COLUMNS)).convert_dtypes(),
    "objects": lambda m: LABELLED["nullable"](m).astype(object),
    "polars": lambda m: pl.DataFrame({"name": ROWS, "a": m[:, 0], "b": m[:, 1]}).fill_nan(None),
    "xarray": lambda m: xr.DataArray(m, {"r": list(ROWS), "c": list(COLUMNS)}, ("r", "c")),
    "AnnData": lambda m: SimpleNamespace(X=m, obs_names=ROWS, var_names=COLUMNS),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_values_and_labels(kind):
    container = LABELLED[kind](M)
    assert np.asarray(unwrap(container).values).tolist() == M.tolist()
    assert labels_of(container) == (ROWS, COLUMNS)


@pytest.mark.parametrize("make", [*LABELLED.values(), lambda m: np.where(m == m, m, None).tolist()])
def test_the_advice_on_missing_cells_works(make):
    container = make(HOLED)
    advised = re.search("mask=(.*)", unwrap(container).advice)[1]
    mask = aligned_mask(container, eval(advised, {"np": np, "M": container}))
    assert np.asarray(mask).tolist() == [[True, True], [False, True], [True, True]]


def test_polars_numbers_in_the_first_column_are_no_labels():
    assert labels_of(pl.DataFrame({"a": [1], "b": [2]})) == (None, COLUMNS)


@pytest.mark.parametrize("library", [pd, pl])
def test_the_call_that_leaves_out_text_works(library):
    frame = library.DataFrame({"a": [1, 2], "city": ["x", None], "b": [True, None]})
    with pytest.raises(TypeError, match="city") as raised:
        unwrap(frame)
    contents = unwrap(eval(str(raised.value).partition("pass ")[2], {"M": frame}))
    assert contents.observed.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize("kind", ["pandas", "nullable", "objects", "polars"])
def test_nan_in_a_frame_is_missing(kind):
    assert unwrap(LABELLED[kind](HOLED)).observed.tolist() == np.isfinite(HOLED).tolist()
    assert unwrap(LABELLED[kind](M)).observed is None


def test_sparse_columns_stay_sparse():
    frame = FRAME.astype(pd.SparseDtype(float, 0))
    for each, expected in [(frame, M), (frame.assign(c=[7, 0, 8]), np.c_[M, [7, 0, 8]])]:
        contents = unwrap(each)
        assert (contents.values.toarray().tolist(), contents.absent) == (expected.tolist(), "zero")
    assert unwrap(frame, dense=True).values.tolist() == M.tolist()
    assert unwrap(FRAME.astype(pd.SparseDtype(float, 4))).values.tolist() == M.tolist()


def test_columns_that_leave_out_nan_keep_their_zeros():
    contents = unwrap(pd.DataFrame(HOLED).astype(pd.SparseDtype(float, np.nan)))
    assert (contents.values.data.tolist(), contents.absent) == ([1.5, 5, 0, 4, 6], "missing")


def test_a_file_says_what_its_absent_cells_are():
    values = scipy.sparse.csr_array(M)
    assert unwrap(Matrix(values)).absent is None
    assert unwrap(Matrix(values, absent="missing")).absent == "missing"
    assert "2 missing cells" in Matrix(values, absent="missing").describe()


def test_a_mask_is_aligned_by_label():
    mask, expected = FRAME > 4.5, (M > 4.5).tolist()
    assert aligned_mask(FRAME, mask.iloc[[2, 0, 1], ::-1]).tolist() == expected
    assert aligned_mask(FRAME, pd.DataFrame(M > 4.5)).tolist() == expected
    assert aligned_mask(M, mask).tolist() == expected
    array = LABELLED["xarray"](M)
    assert aligned_mask(array, (array > 4.5)[::-1].T).tolist() == expected
    from_file = Matrix(M, ROWS, ("2020", "2019"))
    years = mask.set_axis([2020, 2019], axis=1)[[2019, 2020]]
    assert aligned_mask(from_file, years).tolist() == expected


def test_a_mask_with_other_labels_is_refused():
    with pytest.raises(ValueError, match=r"column labels.*'b'"):
        aligned_mask(FRAME, (FRAME > 0).rename(columns={"b": "q"}))
    twice = FRAME.set_axis([*"xxz"])
    assert aligned_mask(twice, twice > 0).tolist() == (M > 0).tolist()
    with pytest.raises(ValueError, match="row labels repeat"):
        aligned_mask(twice, (twice > 0)[::-1])
