"""UCI Online Retail (Daqing Chen, doi:10.24432/C5BW33) as a goods × customers matrix."""

from __future__ import annotations

import io
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax._core.optional import require
from binno_jax.datasets.fetch import Source, load
from binno_jax.datasets.synthetic import Market

if TYPE_CHECKING:
    from pandas import DataFrame

_URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/00352/Online%20Retail.xlsx"
_SHA256 = "43465a06f2ccf7c8b5bd2892bc7defb52f97487934fe93b16ae4c3936424676d"
_NAMES = ("Online Retail.xlsx", "online-retail.csv.gz", "online-retail.csv")
_COLUMNS = {"StockCode": str, "CustomerID": float, "Quantity": float, "UnitPrice": float}


def online_retail(
    path: str | os.PathLike[str] | None = None,
    *,
    shape: tuple[int, int] | None = (60, 100),
    sparse: bool = False,
    url: str = _URL,
    timeout: float = 30.0,
    sha256: str | None = None,
) -> Market:
    """The market matrix: M[i, j] = log(1 + quantity of good i that customer j bought).

    Only rows with a customer, a positive quantity and a positive price count. Goods and customers
    are ordered by their total quantity in the whole table, largest first, ties by label.

    Args:
        path: UCI's workbook (.xlsx, or the .zip that holds it) or a CSV of the same columns,
            plain or gzipped. Without it, the file is taken from the folder named by BINNO_DATA
            (as Online Retail.xlsx, online-retail.csv.gz or online-retail.csv), the cache, or `url`.
        shape: how many goods and customers to keep; None keeps all (3,665 × 4,338).
        sparse: return the matrix as a `scipy.sparse.csr_array`.
        url: where to download from.
        timeout: seconds of silence from the server after which the download is given up.
        sha256: the hash that a download must have. For UCI's own address it is known.

    Raises:
        FileNotFoundError: the data cannot be had; the message says how to supply it.
        ValueError: the file is not such a table, or the table is smaller than `shape`.

    >>> import pathlib, tempfile
    >>> rows = "StockCode,Quantity,UnitPrice,CustomerID A,2,1.5,7 B,9,0.5,8 A,1,1.5,7".split()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "sales.csv")
    ...     _ = file.write_text("\\n".join(rows))
    ...     market = online_retail(file, shape=None)
    >>> market.goods, market.customers, np.expm1(market.matrix).round().tolist()
    (('B', 'A'), ('8', '7'), [[9.0, 0.0], [0.0, 3.0]])
    """
    from scipy.sparse import coo_array

    if shape is not None and (np.shape(shape) != (2,) or min(shape) < 1):
        raise ValueError(f"shape must be two positive integers or None, not {shape!r}")
    require("pandas", "io")  # fail before a download, not after it
    sha256 = sha256 or (_SHA256 if url == _URL else None)
    sales = load(path, Source("online_retail", _NAMES, url, timeout, sha256), _read_sales)

    goods, rows = _by_total(sales, "StockCode")
    customers, columns = _by_total(sales, "CustomerID")
    m, n = (len(goods), len(customers)) if shape is None else shape
    if m > len(goods) or n > len(customers):
        raise ValueError(
            f"shape {shape} exceeds the table's {len(goods)} goods and {len(customers)} customers; "
            "shape=None keeps them all"
        )
    # The conversion adds up repeated purchases.
    matrix = coo_array((sales["Quantity"].to_numpy(), (rows, columns))).tocsr()[:m, :n].log1p()
    return Market(
        matrix if sparse else matrix.toarray(),
        tuple(goods[:m]),
        tuple(f"{customer:.0f}" for customer in customers[:n]),
    )


def _by_total(sales: DataFrame, column: str) -> tuple[Any, np.ndarray]:
    """The column's labels by falling total quantity, and each sale's position among them."""
    totals = sales.groupby(column)["Quantity"].sum()
    labels = totals.sort_values(ascending=False, kind="stable").index
    return labels, labels.get_indexer(sales[column])


def _read_sales(path: Path) -> DataFrame:
    try:
        table = _read_table(path)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # pandas, calamine, gzip and zipfile share no base class
        raise ValueError(
            f"cannot read '{path}' as a table with the columns {', '.join(_COLUMNS)}: {error}"
        ) from error
    sales = table[(table["Quantity"] > 0) & (table["UnitPrice"] > 0)].dropna()
    if sales.empty:
        raise ValueError(f"'{path}' has no row with a customer and a positive quantity and price")
    return sales


def _read_table(path: Path) -> DataFrame:
    """Go by content, not by suffix: a mirror may serve either format under any name."""
    pandas = require("pandas", "io")
    content = path.read_bytes()
    options = {"usecols": list(_COLUMNS), "dtype": _COLUMNS}
    if not content.startswith(b"PK\x03\x04"):
        compression = "gzip" if content.startswith(b"\x1f\x8b") else None
        # Exports in Latin-1 are common; only the descriptions, which are not read, are affected.
        return pandas.read_csv(
            io.BytesIO(content), compression=compression, encoding_errors="replace", **options
        )
    require("python_calamine", "io")
    with zipfile.ZipFile(path) as archive:
        inner = [name for name in archive.namelist() if name.endswith(".xlsx")]
        workbook = archive.read(inner[0]) if inner else content
    return pandas.read_excel(io.BytesIO(workbook), engine="calamine", **options)
