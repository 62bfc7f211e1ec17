import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from binno_jax.datasets import online_retail

SALES = pd.DataFrame(
    [
        (71053, "café", 4, 1.0, 17850),
        (71053, "café", 3, 1.0, 17850),
        ("85123A", "lamp", 2, 2.5, 17850),
        ("85123A", "lamp", 20, 2.5, 12583),
        ("POST", None, 1, 9.0, 13047),
        ("POST", "returned", -50, 9.0, 13047),
        ("POST", "free", 50, 0.0, 13047),
        ("POST", "no customer", 50, 9.0, None),
    ],
    columns=["StockCode", "Description", "Quantity", "UnitPrice", "CustomerID"],
)
QUANTITIES = np.array([[20, 2, 0], [0, 7, 0], [0, 0, 1]])


def write(folder, kind):
    path = folder / f"sales.{kind}"
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(write(folder, "xlsx"), "Online Retail.xlsx")
    elif kind == "xlsx":
        SALES.to_excel(path, index=False)
    else:
        SALES.to_csv(path, index=False, encoding="latin-1")
    return path


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "xlsx", "zip"])
def test_every_format_gives_the_same_labelled_matrix(tmp_path, kind):
    market = online_retail(write(tmp_path, kind), shape=None)
    np.testing.assert_allclose(market.matrix, np.log1p(QUANTITIES))
    assert market.goods == ("85123A", "71053", "POST")
    assert market.customers == ("12583", "17850", "13047")


def test_shape_keeps_the_largest_totals(tmp_path):
    path = write(tmp_path, "csv")
    matrix, goods, customers = online_retail(path, shape=(1, 2), sparse=True)
    np.testing.assert_allclose(matrix.toarray(), np.log1p([[20, 2]]))
    assert (goods, customers) == (("85123A",), ("12583", "17850"))
    with pytest.raises(ValueError, match="3 goods and 3 customers"):
        online_retail(path)
    with pytest.raises(ValueError, match="shape must be"):
        online_retail(path, shape=(-1, 2))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"StockCode,Quantity,UnitPrice\nA,1,1\n", "not found.*CustomerID"),
        (b"StockCode,Quantity,UnitPrice,CustomerID\nA,many,1,1\n", "many"),
        (b"StockCode,Quantity,UnitPrice,CustomerID\nA,-1,1,1\n", "no row"),
        (gzip.compress(SALES.to_csv().encode(), mtime=0)[:-20], "cannot read"),
        (b"PK\x03\x04 and no more", "cannot read"),
    ],
    ids=["column", "word", "no-sales", "cut-gzip", "cut-workbook"],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "sales").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        online_retail(tmp_path / "sales")


def test_the_real_market_matrix(data_dir):
    market = online_retail(data_dir / "online-retail.csv.gz")
    # The last bit of log1p depends on the processor.
    np.testing.assert_allclose(market.matrix, np.load(data_dir / "retail-60x100.npy"), rtol=1e-14)


def test_the_whole_real_table(data_dir):
    matrix = online_retail(data_dir / "online-retail.csv.gz", shape=None, sparse=True).matrix
    assert matrix.shape == (3665, 4338)
    expected = np.load(data_dir / "retail-60x100.npy")
    np.testing.assert_allclose(matrix[:60, :100].toarray(), expected, rtol=1e-14)
