"""Whatever holds the table, its observed cells and its types come back; and so for the imputer."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.compose import ColumnTransformer
from sklearn.utils.estimator_checks import check_set_output_transform_pandas

import binno_jax as bj
from binno_jax.sklearn import LowRankImputer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

NOW = 1_700_000_000_123_456_789
# Cells from small whole numbers, and the types that hold them in pandas and in Polars.
SORTS = {
    "floats": (
        lambda k: k / 7,
        ["float64", "float32", "Float32", "double[pyarrow]", object],
        [pl.Float32, pl.Float64],
    ),
    "integers": (int, ["Int8", "UInt64", "int64[pyarrow]", object], [pl.Int16, pl.UInt64]),
    "times": (lambda k: NOW + k * 10**9, ["Int64", "uint64[pyarrow]", object], [pl.Int64]),
    "flags": (lambda k: k % 2, ["Int64", "float32", object], [pl.Int8, pl.Float64]),
    "truths": (lambda k: k > 3, ["boolean", "bool[pyarrow]", "category", object], [pl.Boolean]),
    "words": (
        lambda k: "abc"[k % 3],
        ["string", "string[pyarrow]", "category", object],
        [pl.String, pl.Categorical, pl.Enum([*"cba"])],
    ),
    "money": (
        lambda k: Decimal(k) / 4,
        [pd.ArrowDtype(pa.decimal128(9, 2)), object],
        [pl.Decimal(9, 2)],
    ),
}


def check_column(before, after, holes, sort):
    seen = [cell for cell, hole in zip(before.to_list(), holes, strict=True) if not hole]
    kept = [cell for cell, hole in zip(after.to_list(), holes, strict=True) if not hole]
    assert kept == seen and not pd.isna(np.array(after.to_list(), object)).any()
    if sort != "integers":
        assert after.dtype == before.dtype
        assert sort == "floats" or {*map(type, after.to_list())} == {*map(type, seen)}
    if sort in ("flags", "truths", "words"):
        assert {*after.to_list()} == {*seen}


@settings(max_examples=6)
@given(st.integers(0, 2**31), st.sampled_from([pd, pl]))
def test_no_observed_cell_of_a_frame_changes(seed, library):
    rng, columns, about = np.random.default_rng(seed), {}, {}
    for sort, (cell, *types) in SORTS.items():
        for dtype in types[library is pl]:
            holes = (rng.random(12) < 0.2) & (np.arange(12) > 5)
            cells = [cell(k) for k in [0, 1, 2, 3, 4, 5, *rng.integers(9, size=6).tolist()]]
            cells = [None if hole else each for each, hole in zip(cells, holes, strict=True)]
            name = ["*", "^GSPC in $", f"{sort} {dtype}"][min(len(columns), 2)]
            columns[name], about[name] = library.Series(cells, dtype=dtype), (holes, sort)
    frame = library.DataFrame(columns)
    for filled in (bj.fill(frame, 2), LowRankImputer(2).fit_transform(frame)):
        assert list(filled.columns) == list(frame.columns)
        for name in columns:
            check_column(frame[name], filled[name], *about[name])


@given(
    st.integers(0, 2**31),
    st.sampled_from(["f2", "f4", "f8", "i1", "i8", "u8", "?", object, list]),
    st.integers(1, 9),
    st.integers(1, 4),
)
def test_no_observed_cell_of_an_array_changes(seed, dtype, m, n):
    rng = np.random.default_rng(seed)
    cells = rng.integers(3, size=(m, n)) + NOW * (dtype in ("i8", "u8", object, list))
    holes = (rng.random((m, n)) < 0.3) & (np.arange(m) > 0)[:, None]
    if dtype in (object, list):
        cells = cells.astype(object)
        table = np.where(holes, None, cells)
        table = table.tolist() if dtype is list else table
    else:
        table = np.ma.array(cells := cells.astype(dtype), mask=holes)
    filled = bj.fill(table)
    assert type(filled) is type(table) and not np.ma.is_masked(filled)
    assert np.array(filled, object)[~holes].tolist() == cells[~holes].tolist()
    assert np.isfinite(np.array(filled, float)).all()


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    z = rng.normal(size=80)
    numbers = np.outer(z, [1, 2, 3]) + [10, 100, 0] + 0.05 * rng.normal(size=(80, 3))
    return pd.DataFrame(numbers, columns=[*"abc"]).assign(
        side=np.where(z > 0, "up", "down"), note=[f"n{k}" for k in range(80)]
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_the_imputer_keeps_the_kinds_that_fit_saw(frame, library):
    imputer = LowRankImputer().fit(library.DataFrame(frame.to_dict("list")))
    row = {"a": 11.0, "b": 102.0, "c": 3.0, "side": "up", "note": "new"}
    for holes in ({"b": None}, {"side": np.nan}, {"b": None, "side": None, "note": np.nan}):
        out = imputer.transform(library.DataFrame([row | holes]))
        assert out["b"][0] == pytest.approx(102, abs=0.2) and out["side"][0] == "up"
    out = imputer.transform(library.DataFrame([row | {"b": None, "side": "sideways"}]))
    assert out["b"][0] == pytest.approx(102, abs=0.2) and out["side"][0] == "sideways"
    with pytest.raises(TypeError, match="'b' held numbers, but now has 'ND'"):
        imputer.transform(library.DataFrame([row | {"b": "ND"}]))


def test_a_column_that_varies_by_rounding_alone_or_a_wild_cell_misleads_no_later_row(frame):
    table = frame[[*"abc"]].assign(d=[0.3, 0.1 + 0.2] * 40).to_numpy()
    rows = [[11, np.nan, 3, 0.31], [11, np.nan, -9999, 0.3]]
    with pytest.warns(UserWarning, match="-9999 at row 1, column 2"):
        assert LowRankImputer().fit(table).transform(rows)[:, 1] == pytest.approx(102, abs=0.3)


@pytest.mark.parametrize(("keep", "last"), [(True, [0]), (False, []), (None, [np.nan])])
def test_an_empty_column_is_zeros_or_dropped_or_left(frame, keep, last):
    table = frame[[*"abc"]].assign(d=np.nan)
    imputer = LowRankImputer(1, keep_empty_features=keep).set_output(transform="pandas")
    out = imputer.fit_transform(table)
    np.testing.assert_array_equal(out.iloc[0, 3:], last)
    assert list(out) == list(imputer.get_feature_names_out()) == [*"abcd"][: 3 + len(last)]


def test_nullable_columns_go_on_as_floats(frame):
    table = frame[[*"abc"]].assign(c=frame["c"].round()).mask(np.eye(80, 3) > 0).convert_dtypes()
    out = ColumnTransformer([("fill", LowRankImputer(1), [*"abc"])]).fit_transform(table)
    assert out.dtype == np.float64 and np.isfinite(out).all()
    check_set_output_transform_pandas("LowRankImputer", LowRankImputer(1))
