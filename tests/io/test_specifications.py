"""What formats allow, and other programs write."""

import struct
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile

from binno_jax.io import read_frames, read_matrix, write_video

FAULTS = Path(__file__).parent / "faults"
NAN = np.nan


def dense(path, **options):
    return read_matrix(path, sparse=False, **options).values


@pytest.mark.parametrize(("name", "first"), [("fortran", 1.5e-101), ("plus", 1.5)])
def test_market_numbers_as_fortran_writes_them(name, first):
    assert dense(FAULTS / f"{name}.mtx").tolist() == [[first, 0], [0, 2]]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_market_files_from_any_system(tmp_path, end):
    lines = (
        "%%MatrixMarket matrix array real symmetric",
        "% é",
        "",
        " 2 2",
        "1.5D+00",
        "-.2+101",
        "+3e+2",
    )
    (tmp_path / "a.mtx").write_bytes(end.join(lines).encode("cp1252"))
    assert dense(tmp_path / "a.mtx").tolist() == [[1.5, -2e100], [-2e100, 300]]


@pytest.mark.parametrize(
    ("name", "cause"), [("both_triangles", "both triangles"), ("short_symmetric", "truncated")]
)
def test_a_symmetric_file_must_hold_one_whole_triangle(name, cause):
    with pytest.raises(ValueError, match=cause):
        dense(FAULTS / f"{name}.mtx")


def test_netcdf_bytes_and_single_levels():
    assert dense(FAULTS / "bytes.nc").tolist() == [[1, 200, 3], [4, 5, 250]]
    clip = read_matrix(FAULTS / "one_level.nc")
    assert (clip.values.shape, clip.frame_shape) == ((20, 3), (4, 5))


def save_netcdf(path, kind, **settings):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncattr("mode", "survey")
        file.createDimension("time", None), file.createDimension("depth", 2)
        time = file.createVariable("time", "i4", ["time"])
        time[:], time.units = range(6), "days since 2020-01-01"
        file.createVariable("depth", "f4", ["depth"])[:] = 0.1, 5
        file.createVariable("v", "f4", ["time", "depth"], **settings)[:4] = np.ones((4, 2))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_has_labels_and_its_unwritten_rows_and_is_refused_if_cut(tmp_path, kind):
    save_netcdf(path := tmp_path / "a.nc", kind, compression="zstd" if kind == "NETCDF4" else None)
    matrix = read_matrix(path)
    np.testing.assert_array_equal(matrix.values, [[1, 1]] * 4 + [[NAN, NAN]] * 2)
    assert (matrix.row_labels[5], matrix.column_labels) == ("2020-01-06", ("0.1", "5"))
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(ValueError, match="truncated"):
        read_matrix(path)


def test_a_tiffs_mark_for_no_data_is_missing():
    stored = tifffile.imread(FAULTS / "nodata.tif")
    holes = np.isnan(dense(FAULTS / "nodata.tif"))
    assert holes.any() and holes.tolist() == (stored == -9999).reshape(len(stored), -1).T.tolist()


def test_a_clip_that_a_phone_trimmed_has_the_frames_that_are_shown(tmp_path):
    frames = np.broadcast_to(np.arange(0, 240, 1 / 2.5).astype("u1")[:, None, None], (600, 16, 16))
    write_video(path := tmp_path / "a.mp4", frames, 30)
    data = bytearray(path.read_bytes())
    struct.pack_into(">I", data, data.index(b"elst") + 12, 1000)  # milliseconds of the only edit
    path.write_bytes(data)
    assert len(read_frames(path).frames) == 30
    cut = tmp_path / "cut.mp4"
    cut.write_bytes(data[: data.index(b"mdat") + 900])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(cut)


@pytest.mark.parametrize(
    "cell",
    [
        "see\n```\nx = 1\n```\nabove",
        "".join(f"line {k}\n" for k in range(250)),
        "x" * 140_000 + ",",
    ],
    ids=["fence", "lines", "characters"],
)
def test_a_quoted_cell_may_hold_anything(tmp_path, cell):
    table = pd.DataFrame({"who": [*"pqr"], "note": ["a", cell, "b"], "x": [1.5, 2, 3], "y": 0.5})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert dense(tmp_path / "a.csv").tolist() == table[["x", "y"]].values.tolist()
    long = read_matrix(tmp_path / "a.csv", rows="who", columns="note", values="x", absent="zero")
    assert cell.strip() in long.column_labels


def test_a_stray_quote_swallows_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text('k,x,y\n"a,1,2\nb,3,4\n"c, d",5,6\ne,7,8\n')
    with pytest.raises(ValueError, match="quote on line 2"):
        dense(tmp_path / "a.csv")


@pytest.mark.parametrize("decimal", ".,")
def test_a_large_table_is_read_as_a_small_one_is(tmp_path, monkeypatch, decimal):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(99, 3)) * [1, 1e-30, 1e5], columns=[*"xyz"])
    table = table.assign(n=rng.integers(9, size=99), ok=table["x"] > 0).mask(
        rng.random((99, 5)) < 0.1
    )
    table.index = [f'é, "{k}"\n;' for k in range(99)]
    text = table.to_csv(sep=";", decimal=decimal, na_rep="NA" * (decimal == "."))
    (tmp_path / "a.csv").write_text(f"Title\n\n{text};;;;;\n\nSource: us\n", "utf-8")
    small = read_matrix(tmp_path / "a.csv")
    monkeypatch.setattr("binno_jax.io.tables.even._LARGE", 0)
    large = read_matrix(tmp_path / "a.csv")
    np.testing.assert_array_equal(large.values, table.astype(float))
    assert (large.row_labels, large.notes) == (small.row_labels, small.notes)
