import argparse

import numpy as np
import pandas as pd
import pytest

from binno_jax.cli.reading import add_reader_arguments, read_input
from binno_jax.io import read_matrix

ORDERS = """Orders

Good;Note;Customer;Quantity
b10;x;17850.0;1,5
b2;"y;z";900;4
b10;;17850;2
b7;no customer;;9
b2;;17850;NA
"""
FIELDS = {"rows": "Good", "columns": "customer", "values": "Quantity", "absent": "zero"}


@pytest.fixture
def orders(tmp_path):
    (tmp_path / "orders.csv").write_text(ORDERS)
    return tmp_path / "orders.csv"


def test_repeats_are_summed_and_keys_put_in_natural_order(orders):
    matrix = read_matrix(orders, **FIELDS)
    np.testing.assert_array_equal(matrix.values, [[4, np.nan], [0, 3.5]])
    assert (matrix.row_labels, matrix.column_labels) == (("b2", "b10"), ("900", "17850"))
    assert "left out 1 line with a missing key" in matrix.describe()


def test_a_last_line_of_totals_is_no_entry(orders):
    orders.write_text("Good,Customer,Quantity\nfig,7,2\nyam,7,3\nTotal,14,5\n")
    assert read_matrix(orders, **FIELDS).values.tolist() == [[2], [3]]
    assert read_matrix(orders, **FIELDS, keep_totals=True).values.shape == (3, 2)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_lacking_and_repeated_pairs_are_a_question(tmp_path, suffix):
    def read(lines, **options):
        frame, path = pd.DataFrame(lines, columns=[*"uvw"]), tmp_path / f"lab{suffix}"
        save = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
        save[suffix](path, index=False)
        return read_matrix(path, rows="u", columns="v", values="w", **options).values

    whole = [("a", "x", 1), ("a", "y", 2), ("b", "x", 3), ("b", "y", 4)]
    lacking, twice = whole[:3], [*whole, ("a", "x", 6)]
    assert read(whole).tolist() == [[1, 2], [3, 4]]
    for lines, options in (lacking, {}), (lacking, {"repeats": "sum"}):
        with pytest.raises(ValueError, match=r"no line for 1 pair.*absent='zero'.*'missing'"):
            read(lines, **options)
    with pytest.raises(ValueError, match=r"1 line with the keys.*--absent.*--repeats"):
        read(twice)
    for options, first in [
        ({"absent": "zero"}, 7),
        ({"absent": "missing"}, 3.5),
        ({"repeats": "sum"}, 7),
        ({"repeats": "mean"}, 3.5),
    ]:
        assert read(twice, **options).tolist() == [[first, 2], [3, 4]]
    both = [*lacking, ("a", "x", 6)]
    assert read(both, absent="zero", repeats="mean").tolist() == [[3.5, 2], [3, 0]]
    np.testing.assert_array_equal(
        read(both, absent="missing", repeats="sum"), [[7, 2], [3, np.nan]]
    )


def test_absent_pairs_can_be_missing(orders):
    values = read_matrix(orders, **FIELDS | {"absent": "missing"}).values
    np.testing.assert_array_equal(values, [[4, np.nan], [np.nan, 1.75]])


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".mtx"])
def test_repeated_ratings_have_their_mean(tmp_path, suffix):
    lines = [(1, 1, 5), (1, 1, 5), (1, 2, 1), (1, 2, 4), (1, 2, 99), (2, 1, 0), (2, 2, 99)]
    frame, path = pd.DataFrame(lines, columns=[*"uvw"]), tmp_path / f"stars{suffix}"
    fields = {} if suffix == ".mtx" else {"rows": "u", "columns": "v", "values": "w"}
    if suffix == ".mtx":
        banner = "%%MatrixMarket matrix coordinate integer general\n2 2 7\n"
        path.write_text(banner + frame.to_csv(sep=" ", header=False, index=False))
    else:
        (frame.to_csv if suffix == ".csv" else frame.to_parquet)(path, index=False)
    matrix = read_matrix(path, **fields, absent="missing", na_values=99, sparse=False)
    np.testing.assert_array_equal(matrix.values, [[5, 2.5], [0, np.nan]])
    assert "repeated pairs have their mean" in matrix.notes
    assert read_matrix(path, **fields, absent="zero", sparse=False).values.tolist() == [
        [10, 104],
        [0, 99],
    ]
    if fields:
        counts = read_matrix(path, rows="u", columns="v", absent="missing")
        assert counts.values.tolist() == [[2, 3], [1, 1]]


def test_ratings_stay_sparse_with_their_zeros(orders):
    orders.write_text("Good,Customer,Quantity\nfig,7,0\nfig,8,NA\nnut,7,99\nyam,8,2\n")
    for options in ({"sparse": True}, {"max_cells": 5}):
        matrix = read_matrix(orders, **FIELDS | {"absent": "missing"}, na_values=99, **options)
        assert (matrix.absent, matrix.values.data.tolist()) == ("missing", [0, 2])


def test_the_command_holds_large_ratings_as_sparse(tmp_path):
    parser, path = argparse.ArgumentParser(), tmp_path / "pairs.csv"
    add_reader_arguments(parser)
    flags = "--rows 1 --columns 2 --values 3 --no-header --absent missing --na-values ND,9"
    path.write_text("a,x,0\nb,y,ND\nb,x,9\n")
    small = read_input(parser.parse_args([str(path), *flags.split()]))
    np.testing.assert_array_equal(small.values, [[0, np.nan], [np.nan, np.nan]])
    path.write_text("".join(f"{key},{key},0\n" for key in range(8000)))
    large = read_input(parser.parse_args([str(path), *flags.split()]))
    assert (large.absent, large.values.nnz) == ("missing", 8000)


@pytest.mark.parametrize("step", [25, 30, 41])
def test_a_table_reads_the_same_in_pieces(orders, monkeypatch, step):
    monkeypatch.setattr("binno_jax.io.matrix._PIECE", step)
    lines = ["fig;7;1"] * 7 + ['"y\nam";8;2', ""] * 4 + ["fig;8;0,5"] * 9
    text = "Good;Customer;Quantity\n" + "\n".join(lines) + "\n"
    orders.write_text(text + "\nSource: the shop\n")
    assert read_matrix(orders, **FIELDS).values.tolist() == [[7, 4.5], [0, 8]]
    orders.write_text(text + "fig;8;lots\n")
    with pytest.raises(ValueError, match="'lots' on line 30"):
        read_matrix(orders, **FIELDS)


@pytest.mark.parametrize("style", [{}, {"quoting": 1}, {"sep": " "}])
def test_keys_of_any_length_agree_with_pandas(orders, style):
    keys = ["7", "007", "é", "abcdefgh", "abcdefghi", "abcdefghj", "bbcdefghi", "x" * 40]
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"Good": random.choice(keys, 200), "Quantity": random.normal(size=200)})
    frame["customer"] = random.choice(["a", "b" * 70], 200)
    frame.to_csv(orders, index=False, **style)
    matrix = read_matrix(orders, **FIELDS)
    sums = frame.pivot_table("Quantity", "Good", "customer", "sum")
    assert sorted(matrix.row_labels) == sorted(keys)
    np.testing.assert_allclose(matrix.values, sums.loc[list(matrix.row_labels)])


def test_without_values_lines_are_counted(orders):
    values = read_matrix(orders, rows="Good", columns="Customer", sparse=True).values
    assert (values.format, values.toarray().tolist()) == ("csr", [[1, 1], [0, 2]])


def test_too_large_to_be_dense_is_sparse(tmp_path):
    (tmp_path / "pairs.csv").write_text("".join(f"{key},{key},2\n" for key in range(8000)))
    options = {"rows": "1", "columns": "2", "values": "3", "header": False, "absent": "zero"}
    values = read_matrix(tmp_path / "pairs.csv", **options).values
    assert (values.shape, values.nnz, values.diagonal().sum()) == ((8000, 8000), 8000, 16000)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": "Qty"}, "no column is named 'Qty'; line 3 has Good, Note"),
        ({"values": "Note"}, "'x' on line 4, column 2 is not a number"),
        ({"columns": None}, "needs both --rows"),
        ({"drop_columns": "Note"}, "for wide tables"),
    ],
)
def test_mistakes_are_named(orders, change, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(orders, **FIELDS | change)


def test_online_retail_agrees_with_pandas(data_dir):
    path = data_dir / "online-retail.csv.gz"
    matrix = read_matrix(
        path, rows="StockCode", columns="CustomerID", values="Quantity", absent="zero"
    )
    frame = pd.read_csv(path, usecols=["StockCode", "CustomerID", "Quantity"], dtype={1: str})
    sums = frame.groupby(["StockCode", "CustomerID"])["Quantity"].sum()
    i = pd.Index(matrix.row_labels).get_indexer(sums.index.get_level_values(0))
    j = pd.Index(map(float, matrix.column_labels)).get_indexer(sums.index.get_level_values(1))
    assert matrix.values.shape == (3684, 4372)
    np.testing.assert_array_equal(matrix.values[i, j], sums)
    assert np.count_nonzero(matrix.values) == np.count_nonzero(sums)
