"""Files that are easy to misread, and others of their kinds."""

import ctypes
import lzma
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from binno_jax._core import room
from binno_jax.io import read_frames, read_matrix, write_table

FAULTS = Path(__file__).parent / "faults"
NAN = np.nan
COUNT = [[1, 2, 3], [4, 5, 6]]
HOLED = [[1, NAN, 3], [4, 5, 6]]
GASES = [[1.25, 20.5, 31.5], [3.75, 22.25, 28.5], [0.5, 18.75, 40.25]]
OECD = {"rows": "Country", "columns": "Indicator", "values": "Value"}


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return read_matrix(tmp_path / name, sparse=False, **options)

    return save_and_read


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("integer_header.mtx", {}, [[100000, 0], [0, 2.7]]),
        ("unsigned.nc", {}, [[50, 20000, 1.5], [2, 2.5, 3]]),
        ("default_fill.nc", {}, HOLED),
        ("valid_min.nc", {}, HOLED),
        ("classic.nc", {}, COUNT),
        ("linked.h5", {}, COUNT),
        ("linked.h5", {"variable": "entry/data/data"}, COUNT),
        ("linked.h5", {"variable": "/entry/data"}, COUNT),
        ("no_x.h5ad", {"variable": "obsm/X_umap"}, [[1, 4], [2, 5], [3, 6]]),
        ("float32.parquet", {"na_values": -9999.9}, [[NAN, 4.5], [2.5, 5.5], [3.5, 6.5]]),
        ("decimal.parquet", {}, [[1003.858, 1.5], [1, 2.5]]),
        ("parts.parquet", {}, [[1.5, 4.5], [2.5, 5.5], [3.5, 6.5]]),
        ("gases.csv", {}, GASES),
        ("label_column.csv", {}, GASES),
        ("oecd.csv", OECD, [[2.5, 1.5], [4.5, 3.5]]),
        ("end_marker.txt", {}, [[400.1, 1.25], [400.35, 1.5], [400.6, 1.75]]),
        ("padded_name.ttt", {}, [[300, 3.14], [301, 3.15]]),
        ("qualtrics.csv", {"header_rows": 3}, [[1, 4], [5, 2], [3, 3]]),
    ],
)
def test_values(name, options, expected):
    values = read_matrix(FAULTS / name, sparse=False, **options).values
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [
        ("range_index.parquet", ("2001", "2002", "2003"), ("a", "b")),
        ("parts.parquet", None, ("a", "b")),
        ("labels.loom", ("g1", "g2"), ("c1", "c2", "c3")),
        ("versions.csv", ("v1", "2.0", "2", "v3", "v4"), ("a", "b")),
        (
            "xy_map.txt",
            tuple(f"{x} / {y}" for x in (1, 4) for y in (1, 4, 7)),
            ("1641.69", "1640.83", "1639.98", "1639.12"),
        ),
    ],
)
def test_labels(name, rows, columns):
    matrix = read_matrix(FAULTS / name)
    assert (matrix.row_labels, matrix.column_labels) == (rows, columns)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("no_x.h5ad", "has no X.*--variable 'obsm/X_umap'"),
        ("many_labels.h5ad", "400,000,000 labels for a side of 3"),
        ("qualtrics.csv", "line 2.*--header-rows 3"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(FAULTS / name)


def test_a_damaged_market_file_does_not_end_the_process():
    script = (
        "import sys\n"
        "from binno_jax.io import read_matrix\n"
        "for path in sys.argv[1:]:\n"
        "    try: read_matrix(path)\n"
        "    except ValueError as error: print(error)"
    )
    paths = FAULTS / "abort.mtx", FAULTS / "abort_low_memory.mtx"
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    first, second = done.stdout.splitlines()
    assert done.returncode == 0 and "pattern" in first and "fewer lines" in second


def test_market_numbers_are_read_whole_or_refused(read):
    banner = "%%MatrixMarket matrix array real general\n% a, b\n1 2\n"
    np.testing.assert_array_equal(read(banner + "1.5D+02\nNaN", "a.mtx").values, [[150, NAN]])
    assert read("\ufeff" + banner + "1\n2\n", "a.mtx").values.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="'2,5' is not made of plain numbers"):
        read(banner + "1\n2,5\n", "a.mtx")
    with pytest.raises(ValueError, match="symmetric but is not square"):
        read(banner.replace("general", "symmetric") + "1\n2\n", "a.mtx")


def test_text_that_expands_is_refused_as_it_comes(tmp_path, monkeypatch):
    path = tmp_path / "a.csv.xz"
    path.write_bytes(lzma.compress(b"0,0,0,0\n" * 2**19, preset=0) * 2500)  # 10 GB
    with pytest.raises(ValueError, match="limit of 1,000,000 cells"):
        read_matrix(path, max_cells=10**6)
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", "0.02")
    with pytest.raises(ValueError, match=r"GB of text, too much to parse in 0\.02 GB"):
        read_matrix(path)


def test_the_memory_of_a_host_without_sysconf_is_known(monkeypatch):
    def report(status):
        assert (
            ctypes.cast(status, ctypes.POINTER(ctypes.c_uint32))[0] == ctypes.sizeof(status) == 64
        )
        status[1] = 12345
        return 1

    monkeypatch.delattr(os, "sysconf", raising=False)
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert room._host_capacity.__wrapped__() == 12345


def test_a_limit_on_the_process_counts(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (54321, -1))
    assert room._host_capacity.__wrapped__() == 54321


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([1, -1, -2]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, NAN, 254]),
        (np.int16([0, 5, 11]), {"valid_range": np.int16([1, 10]), "add_offset": 9}, [NAN, 14, NAN]),
        (np.int16([0, 5, 99]), {"valid_range": [200.0, 250], "add_offset": 200.0}, [200, 205, NAN]),
        (np.float32([1, 2, -9999.9]), {"missing_value": -9999.9}, [1, 2, NAN]),
        (np.float32([1, 2, 3]), {"valid_max": np.float32(2)}, [1, 2, NAN]),
        (np.int16([1, 2, -32767]), {}, [1, 2, NAN]),
        (np.int16([1, 2, -32767]), {"_FillValue": np.int16(1)}, [NAN, 2, -32767]),
    ],
)
def test_cf_conventions_in_both_kinds_of_netcdf(tmp_path, stored, attributes, expected):
    with h5py.File(tmp_path / "new.nc", "w") as file:
        file["v"], file.attrs["_NCProperties"] = stored[None], "version=2"
        file["v"].attrs.update(attributes)
    with scipy.io.netcdf_file(tmp_path / "old.nc", "w") as file:
        file.createDimension("t", 1)
        file.createDimension("s", 3)
        variable = file.createVariable("v", stored.dtype, ("t", "s"))
        variable[:] = stored
        for key, value in attributes.items():
            setattr(variable, key, value)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_matrix(path).values, [expected])


def test_plain_hdf5_has_no_default_fill(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.uint16([[1, 65535]])
    assert read_matrix(tmp_path / "a.h5").values.tolist() == [[1, 65535]]


def test_a_cube_states_its_divisor_and_keeps_its_holes(tmp_path):
    cube = np.arange(280.0, 304).reshape(4, 6)
    matrix = read_matrix(FAULTS / "cube.h5")
    assert "values divided by 511" in matrix.notes
    np.testing.assert_allclose(matrix.values * 511, cube.T, rtol=1e-6)
    cube[:, 0] = -999
    np.save(tmp_path / "a.npy", cube.reshape(4, 2, 3).astype(int))
    expected = np.where(cube < 0, NAN, cube).T / 511
    for path, named in (FAULTS / "cube_with_fill.h5", None), (tmp_path / "a.npy", -999):
        np.testing.assert_allclose(read_matrix(path, na_values=named).values, expected, rtol=1e-6)


def test_missing_numbers_are_compared_as_they_were_stored(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, -9999.9]], ">f4"))
    values = read_matrix(tmp_path / "a.npy", na_values=-9999.9).values
    np.testing.assert_array_equal(values, [[1, NAN]])


def test_features_of_several_types_are_a_question(tmp_path):
    path = FAULTS / "feature_barcodes.h5"
    with pytest.raises(ValueError, match=r"2 'Gene Expression', 1 'Antibody.*--feature-type"):
        read_matrix(path)
    whole, genes = (read_matrix(path, feature_type=name) for name in ("all", "gene expression"))
    assert (genes.row_labels, len(whole.row_labels)) == (whole.row_labels[:2], 3)
    np.testing.assert_array_equal(genes.values.toarray(), whole.values.toarray()[:2])

    scipy.io.mmwrite(tmp_path / "matrix.mtx", np.array([[3], [700]]))
    (tmp_path / "barcodes.tsv").write_text("AAAC-1\n")
    (tmp_path / "features.tsv").write_text("G\tg\tGene Expression\nP\tp\tPeaks\n")
    peaks = read_matrix(tmp_path, feature_type="Peaks")
    assert (peaks.values.tolist(), peaks.row_labels) == ([[700]], ("p",))

    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["obs/_index"], file["var/_index"] = [[3, 700]], [b"c"], [b"g", b"p"]
        file["var/feature_types"] = [b"Gene Expression", b"Peaks"]
    peaks = read_matrix(tmp_path / "a.h5ad", feature_type="Peaks")
    assert (peaks.values.tolist(), peaks.column_labels) == ([[700]], ("p",))


def test_a_folder_of_parquet_parts(tmp_path):
    for part in range(11):
        frame = pd.DataFrame({"a": [part + 0.5], "b": [Decimal("0.3")]})
        frame.to_parquet(tmp_path / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert read_matrix(tmp_path).values.tolist() == [[part + 0.5, 0.3] for part in range(11)]
    frame.assign(c=1).to_parquet(tmp_path / "part.11.parquet")
    with pytest.raises(ValueError, match="different columns"):
        read_matrix(tmp_path)
    long = pd.DataFrame({"year": [2020, 2021, 2021], "good": [*"aab"], "sold": [1, 2, 3]})
    long.to_parquet(tmp_path / "sales", partition_cols=["year"])
    matrix = read_matrix(
        tmp_path / "sales", rows="year", columns="good", values="sold", absent="zero"
    )
    assert (matrix.values.tolist(), matrix.row_labels) == ([[1, 0], [2, 3]], ("2020", "2021"))


def test_a_title_in_any_encoding_is_no_damage():
    assert len(read_frames(FAULTS / "latin1_title.avi").frames) == 3


def test_fractions_are_labels_only_in_order_or_under_a_key(read, tmp_path):
    for name, cells in ("item", ("1.1", "1.2", "2.1")), ("id", ("2.5", "1.5", "3.5")):
        matrix = read("{},a,b\n{},5,3\n{},2,8\n{},7,4\n".format(name, *cells))
        assert matrix.row_labels == cells
    assert read("NO,NO2\n1.5,2.5\n2.5,3.5\n3.5,4.5\n").values.shape == (3, 2)
    assert read("NO,NO2\n12,20\n5,22\n12,31\n").values.shape == (3, 2)
    assert read("label,a\n" + "".join(f"40{k}.5,{k}\n" for k in range(6))).row_labels[0] == "400.5"
    write_table(tmp_path / "a.csv", GASES, [1.25, 3.75, 0.5], [*"abc"])
    assert read_matrix(tmp_path / "a.csv").row_labels == ("1.25", "3.75", "0.5")


def test_labels_that_differ_stay_apart(read):
    assert read(
        "v,2.0,2,x\na,1,2,3\nb,4,5,6\n", header=True, use_columns="2.0"
    ).values.tolist() == [[1], [4]]
    matrix = read("v,w,n\n2.0,a,1\n2,a,2\nv3,a,3\n", rows="v", columns="w", values="n")
    assert dict(zip(matrix.row_labels, matrix.values[:, 0], strict=True)) == {
        "2.0": 1,
        "2": 2,
        "v3": 3,
    }


@pytest.mark.parametrize("cells", [("31.01.2024", "15.02.2024", "01.03.2024"), ("v1", "2", "v3")])
def test_dates_and_codes_are_text_in_any_column(read, cells):
    matrix = read("who,a,when,b\np,5,{},3\nq,2,{},8\nr,7,{},4\n".format(*cells))
    assert matrix.values.tolist() == [[5, 3], [2, 8], [7, 4]]


@pytest.mark.parametrize("cells", [("ND", "2", "ND"), ("<0.5", "2", "<0.1")])
def test_a_column_mostly_below_a_limit_is_not_taken_for_text(read, cells):
    with pytest.raises(ValueError, match="--na-values"):
        read("who,a,lead,b\np,5,{},3\nq,2,{},8\nr,7,{},4\n".format(*cells))


def test_an_even_scale_under_an_empty_corner_is_a_header(read):
    counts = np.random.default_rng(0).integers(500, 5000, (3, 6))
    frame = pd.DataFrame(counts, [0.5, 1.5, 2.5], np.arange(6) + 400.25)
    matrix = read(frame.to_csv())
    assert (matrix.values.tolist(), matrix.column_labels[0]) == (counts.tolist(), "400.25")


def test_the_hint_at_a_longer_header_can_be_followed(read):
    text = "My survey\n\n" + (FAULTS / "qualtrics.csv").read_text()
    with pytest.raises(ValueError, match=r"--header-rows 3 .*--skip-rows 2"):
        read(text)
    assert read(text, header_rows=3, skip_rows=2).column_labels == ("Q1", "Q2")
