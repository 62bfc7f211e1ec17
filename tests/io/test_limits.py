"""A small file that stands for more than the memory holds is refused before it is held."""

import gzip
import tracemalloc

import h5py
import netCDF4
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import tifffile

from binno_jax.io import read_matrix
from binno_jax.io.tables import workbook

SIDE, LIMIT = 3000, 40e6
ZEROS = np.zeros((SIDE, SIDE), np.uint8)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", ZEROS.shape, "u1")


def netcdf(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createVariable("v", "u1", [file.createDimension(name, SIDE) for name in "ab"])


def sheet(path, far="x"):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, 2], [3, 4.5]):
        book.active.append(row)
    book.active["AT1048576"] = far
    book.save(path)


BOMBS = {
    "a.parquet": lambda path: pq.write_table(pa.table({"a": ZEROS.ravel()}), path),
    "a.npz": lambda path: np.savez_compressed(path, ZEROS),
    "a.mat": lambda path: scipy.io.savemat(path, {"v": ZEROS}, do_compression=True),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(b"1\n" * 10**7, 1)),
    "a.mtx": lambda path: scipy.io.mmwrite(
        path, scipy.sparse.coo_array(([1], ([0], [0])), (10**8, 9))
    ),
    "b.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.coo_array((10**8, 9))),
    "a.h5": hdf5,
    "a.nc": netcdf,
    "a.xlsx": sheet,
    "a.tif": lambda path: tifffile.imwrite(path, [ZEROS] * 2, compression="zlib"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_the_refusal_names_the_memory_and_stays_within_it(tmp_path, monkeypatch, name):
    BOMBS[name](tmp_path / name)
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", str(LIMIT / 1e9))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="GB of memory"):
            read_matrix(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < LIMIT
    finally:
        tracemalloc.stop()


def test_a_stray_space_far_out_in_a_sheet_costs_nothing(tmp_path):
    sheet(tmp_path / "a.xlsx", " ")
    assert read_matrix(tmp_path / "a.xlsx").values.tolist() == [[1.5, 2], [3, 4.5]]
    book = workbook.opened_book(tmp_path / "a.xlsx")
    assert book.get_sheet_by_index(0, load_merged_cells=False).end == (2, 1)
