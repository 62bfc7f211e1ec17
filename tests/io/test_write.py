import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from binno_jax.io import read_matrix, write_table

AWKWARD = ["a", "b c", "2019", "2020", "0", "1", "007", "1.5", "1,5", "NA", "id", "year", "Total"]
AWKWARD += ["=1+1", "-3", "'=x", "#1", "é;ü", 'say "x"', "two\nlines", "true", "inf", "sep=;", "|"]
AWKWARD += ["a;=1", "a;'=1", "=;''+1", "store"]


@settings(max_examples=100)
@given(data=st.data())
def test_values_and_labels_come_back_exactly(tmp_path, data):
    cells = st.floats() | st.sampled_from([0.0, 1.0, 2.0, 2019.0, 2020.0, 2021.0, 1.234, np.nan])
    values = data.draw(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=cells))
    rows, columns = (
        data.draw(st.none() | st.tuples(*[st.sampled_from(AWKWARD)] * size))
        for size in values.shape
    )
    path = tmp_path / data.draw(st.sampled_from(["t.csv", "t.tsv", "t.csv.gz"]))
    write_table(path, values, rows, columns, overwrite=True)
    matrix = read_matrix(path)
    np.testing.assert_array_equal(matrix.values, values, strict=True)
    assert rows in (None, matrix.row_labels)
    assert columns in (None, matrix.column_labels)


@pytest.mark.parametrize("label", ["=1+1", "+1", "-1", "@a", "\t=1", "\r=1", " =1"])
def test_no_label_becomes_a_formula(tmp_path, label):
    write_table(tmp_path / "t.csv", [[-1.5]], [label], [label])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["label", f"'{label}"], [f"'{label}", "-1.5"]]


def test_plain_names_alone_are_written_as_they_are(tmp_path):
    write_table(tmp_path / "t.csv", np.eye(2, dtype=int), column_labels=["x1", "x2"])
    assert (tmp_path / "t.csv").read_text() == "x1,x2\n1.0,0.0\n0.0,1.0\n"
    with pytest.raises(FileExistsError):
        write_table(tmp_path / "t.csv", [[1]])


def test_float32_has_its_own_digits_and_comes_back_exactly(tmp_path):
    write_table(tmp_path / "t.csv", np.float32([[0.1, 3, np.nan, -1e-20]]))
    assert (tmp_path / "t.csv").read_text() == "0.1,3.0,nan,-1e-20\n"
    values = np.random.default_rng(0).integers(2**32, size=(200, 50), dtype=np.uint32).view("f4")
    values = np.where(np.isfinite(values), values, 1)
    write_table(tmp_path / "u.csv", values)
    np.testing.assert_array_equal(read_matrix(tmp_path / "u.csv").values.astype("f4"), values)


def test_labels_must_fit(tmp_path):
    with pytest.raises(ValueError, match="1 row labels for 2 rows"):
        write_table(tmp_path / "t.csv", np.eye(2), ["a"])
