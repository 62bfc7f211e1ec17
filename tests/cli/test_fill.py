"""`binno fill` gives the user's file back. Nothing here depends on how good the fills are."""

import csv
import gzip
import re
import zipfile
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from openpyxl.chart import BarChart, Reference

from binno_jax.filling.report import Report
from binno_jax.io import read_matrix

NAN = np.nan
# A hole is written <what the file has>.
TABLE = (
    "good,note,North,South\n"
    "Crème,=1+1,1.50,<>\n"
    "pears,NA,<NA>,20\n"
    "figs,,2.5e0,+30\n"
    "yams,ripe,3.5,40.00\n"
)
VALUES = np.array([[1.5, NAN], [NAN, 20], [2.5, 30], [3.5, 40]])
FILLS = [23.456789, 2.125]
GERMAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def filler(monkeypatch):
    """In place of the fit, gives the holes FILLS in turn, and records its arguments."""
    calls = []

    def complete(values, levels, rank, clip, key):
        calls.append({"rank": rank, "clip": clip, "key": key})
        values, holes = values.copy(), np.isnan(values) & ~np.isnan(values).all(axis=0)
        values[holes] = np.resize(FILLS, holes.sum())
        values[holes & (levels > 0)] = 1
        return values, np.zeros_like(holes), SimpleNamespace(counted=lambda: Report(1, 0.5))

    monkeypatch.setattr("binno_jax.filling.learn.complete", complete)
    return calls


def holed(table):
    return re.sub("<(.*?)>", r"\1", table)


def filled(table, *numbers):
    numbers = iter(numbers)
    return re.sub("<.*?>", lambda _: next(numbers), table)


def test_a_table_is_filled_with_no_options(run_cli):
    random = np.random.default_rng(0)
    truth = (random.normal(size=(40, 2)) @ random.normal(size=(2, 6)) + 50).round(3)
    hidden = random.random(truth.shape) < 0.1
    frame = pd.DataFrame(np.where(hidden, NAN, truth), columns=[*"uvwxyz"])
    frame.insert(2, "who", [f"p{k}" for k in range(40)])
    frame.to_csv("a.csv", index=False, float_format="%.3f")
    report = run_cli("fill", "a.csv", "--out", "b.csv", "--json").json
    assert (report["filled"], report["unfilled"], report["files"]) == (hidden.sum(), 0, ["b.csv"])
    before, after = (pd.read_csv(name, dtype=str) for name in ("a.csv", "b.csv"))
    pd.testing.assert_frame_equal(after.mask(before.isna()), before)
    misses = (pd.read_csv("b.csv").drop(columns="who").to_numpy() - truth)[hidden]
    assert np.sqrt(np.mean(misses**2)) < 0.2 * np.std(truth)


FORMS = {
    "plain": TABLE,
    "no last line end": TABLE[:-1],
    "Windows": TABLE.replace("\n", "\r\n") + "\x1a",
    "old Mac": TABLE.replace("\n", "\r"),
    "doubled line ends": TABLE.replace("\n", "\r\r\n"),
    "tabs": TABLE.replace(",", "\t"),
    "two colons": TABLE.replace(",", "::"),
    "padded": TABLE.replace(",", " , ").replace("<>", "<?>"),
    "aligned": TABLE.replace(",,", ",x,").replace(",", "   ").replace("<>", "<nan>  "),
    "margins": "sep=,\n# by me\nSales\n\n" + TABLE + "Total,,7.5,90\n\nSource: the shop\n",
    "quotes": TABLE.replace("=1+1", '"a,\r\n""b"",c"').replace("NA,", '5" disk,'),
    "status letters": "geo\\time,2019,2020\nAA,1.5 p,<: c>\nBB,<:>,20 e\nCC,3.5,40\n",
    "numbers alone": "1.5,<>\n<>,20\n3.5,40\n",
    "R": '"North" "South"\n"a b" 1.5 <NA>\n"c" <NA> 20\n"d" 3.5 40\n',
    "groups that repeat": "kind,isle,mass,bill\nA,x,1.5,<>\nA,x,<>,20\nB,y,3.5,40\nB,x,2,30\n",
    "tickets": "a,ticket,b\n1.5,,<>\n<>,7,20\n"
    + "".join(f"3.5,A/{k},40\n2,{k},30\n" for k in range(11)),
    "codes": "who,a,b\n17850,1.5,<>\n12346,<>,20\n14911,3.5,40\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_only_the_holes_change(run_cli, filler, form):
    Path("a.csv").write_bytes(holed(FORMS[form]).encode())
    assert run_cli("fill", "a.csv", "-o", "b.csv", "--json").json["filled"] == 2
    assert Path("b.csv").read_bytes() == filled(FORMS[form], "23.4570", "2.1250").encode()


@pytest.mark.parametrize(
    ("mark", "encoding", "flags"),
    [
        *(("\ufeff", name, ()) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-be")),
        ("", "utf-16-le", ()),
        ("", "cp1252", ()),
        ("", "mac_roman", ("--encoding", "mac_roman")),
        ("", "utf-8", ("--encoding", "utf-8-sig")),
    ],
)
def test_the_encoding_and_the_decimal_mark_stay(run_cli, filler, mark, encoding, flags):
    Path("a.csv").write_bytes((mark + holed(GERMAN)).encode(encoding))
    assert run_cli("fill", "a.csv", "-o", "b.csv", *flags).code == 0
    expected = mark + filled(GERMAN, "23,4570", "2,1250")
    assert Path("b.csv").read_bytes() == expected.encode(encoding)


@pytest.mark.parametrize(
    ("table", "flags", "numbers"),
    [
        ('a,b\n"1.5",<"">\n<"">,"20"\n"3.5","40"\n', "", ('"23.4570"', '"2.1250"')),
        ('a,b\n1,<>\n<>,20\n"3,5",40\n', "", ('"23,4570"', '"2,1250"')),
        ("a,b\n150%,<>\n<>,20\n350%,40\n", "", ("23.4570", "212.5%")),
        ("a,b\n1.5,<-999.0>\n<ND>,20\n3.5,40\n", "--na-values=-999,ND", ("23.4570", "2.1250")),
        ("a,b,c\n1.5,,<>\n<>,7,20\n3.5,8,40\n", "--use-columns=c,a", ("23.4570", "2.1250")),
        ("\ufeff<NA>,20\n1.5,40\n3.5,30\n", "", ("23.4568",)),
    ],
)
def test_fills_are_spelled_as_their_column_is(run_cli, filler, table, flags, numbers):
    Path("a.csv").write_text(holed(table), "utf-8")
    assert run_cli("fill", "a.csv", "-o", "b.csv", *flags.split()).code == 0
    assert Path("b.csv").read_text("utf-8") == filled(table, *numbers)


def test_a_decimal_mark_that_the_file_does_not_show_is_a_question(run_cli, filler):
    Path("a.csv").write_text("a;b\n1;\n2.0;20\n3;40\n")
    assert run_cli("fill", "a.csv", "-o", "a.csv", "--overwrite").code == 0
    Path("a.csv").write_text("a;b\n1;\n2;20\n3;40\n")
    assert "--decimal ','" in run_cli("fill", "a.csv", "-o", "b.csv").error
    assert run_cli("fill", "a.csv", "-o", "c.csv", "--decimal", ",").code == 0
    assert "1;23,4570\n" in Path("c.csv").read_text()


def test_compression_follows_the_name(run_cli, filler):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("sales.csv", holed(TABLE))
    for name in ("b.zip", "b.csv.gz"):
        assert run_cli("fill", "a.zip", "-o", name).code == 0
    expected = filled(TABLE, "23.4570", "2.1250").encode()
    assert zipfile.Path("b.zip", "sales.csv").read_bytes() == expected
    assert gzip.decompress(Path("b.csv.gz").read_bytes()) == expected


def save_workbook():
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Q1 & Q2")
    rows = [["good", "North", "South"], ["=x", 1.5], ["pears", "NA", 20], ["figs", 3.5, 40]]
    for row in [["Sales"], [], *rows, ["yams", "=NA()", 30]]:
        sheet.append([None, *row])
    sheet["B4"].data_type, sheet["D5"].number_format = "s", "0.0"
    chart = BarChart()
    chart.add_data(Reference(sheet, 3, 4, 4, 6))
    sheet.add_chart(chart)
    book.save("a.xlsx")


def test_a_workbook_comes_back_whole(run_cli, filler):
    save_workbook()
    assert (
        "2 cells filled, 1 not\n  kept 1 formula" in run_cli("fill", "a.xlsx", "-o", "b.xlsx").out
    )
    before, after = (openpyxl.load_workbook(name)["Q1 & Q2"] for name in ("a.xlsx", "b.xlsx"))
    before["D4"], before["C5"] = 23.457, 2.125
    assert list(after.values) == list(before.values)
    assert (after["B4"].data_type, after["D4"].number_format) == ("s", "0.0")
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx") as new:
        changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
        assert b'fullCalcOnLoad="1"' in new.read("xl/workbook.xml")
    assert changed <= {"xl/workbook.xml", "xl/worksheets/sheet2.xml"}


def test_a_sheet_whose_cells_state_no_place(run_cli, filler):
    pd.DataFrame(VALUES, columns=["a", "b"]).to_excel("full.xlsx", index=False, na_rep="NA")
    with zipfile.ZipFile("full.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb' r="\w+"', b"", old.read(name)))
    assert run_cli("fill", "a.xlsx", "-o", "b.xlsx").code == 0
    assert [*openpyxl.load_workbook("b.xlsx").active.values][1:3] == [(1.5, 23.457), (2.125, 20)]


def test_a_sheet_as_text_runs_no_formula(run_cli, filler):
    save_workbook()
    assert "converted to text" in run_cli("fill", "a.xlsx", "-o", "b.csv").out
    lines = Path("b.csv").read_text("utf-8-sig").splitlines()
    assert lines[:4] == [",Sales,,", "", ",good,North,South", ",'=x,1.5,23.457"]


def test_a_sheets_labels_stay_text_wherever_a_line_is_split(run_cli, filler):
    rows, columns = ["a;=1+1", "b", "c", "d"], ["e;=1+1;", "f\t@g"]
    pd.DataFrame(VALUES, rows, columns).to_excel("a.xlsx")
    assert run_cli("fill", "a.xlsx", "-o", "b.csv").code == 0
    lines = Path("b.csv").read_text("utf-8-sig").splitlines()
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert pd.read_csv("b.csv", index_col=0).index[0] == rows[0]
    assert read_matrix("b.csv", delimiter=",").column_labels == tuple(columns)


def test_parquet_keeps_its_index_text_and_types(run_cli, filler):
    columns = {
        "a": np.float32([1.5, NAN, 40]),
        "who": [*"xyz"],
        "n": pd.array([1, None, 4], "Int64"),
        "d": [Decimal("1.50"), Decimal("40.25"), None],
        "whole": [7, 8, 9],
    }
    frame = pd.DataFrame(columns, pd.Index([5, 3, 9], name="k"))
    frame.to_parquet("a.parquet")
    assert "now float64, to hold fractions: n" in run_cli("fill", "a.parquet", "-o", "b.pq").out
    frame["a"], frame["n"] = np.float32([1.5, FILLS[0], 40]), [1, FILLS[1], 4]
    frame.loc[9, "d"] = Decimal("23.46")
    pd.testing.assert_frame_equal(pd.read_parquet("b.pq"), frame)


def test_arrays_come_back_or_are_converted(run_cli, filler):
    expected = VALUES.astype("f4")
    np.save("a.npy", expected)
    scipy.io.savemat("a.mat", {"M": expected})
    expected[np.isnan(expected)] = FILLS
    assert run_cli("fill", "a.npy", "-o", "b.npy").code == 0
    np.testing.assert_array_equal(np.load("b.npy"), expected, strict=True)
    assert "converted to text" in run_cli("fill", "a.mat", "-o", "b.csv").out
    np.testing.assert_array_equal(np.loadtxt("b.csv", "f4", delimiter=","), expected)


def test_a_long_table_comes_back_wide(run_cli, filler):
    Path("a.csv").write_text("user,film,stars\nann,x,5\nann,y,3\nbob,x,4\n")
    assert "long table" in run_cli("fill", "a.csv", "-o", "b.csv").error
    flags = "--rows user --columns film --values stars"
    assert "converted" in run_cli("fill", "a.csv", "-o", "b.csv", *flags.split()).out
    assert read_matrix("b.csv").values.tolist() == [[5, 3], [4, FILLS[0]]]
    Path("a.csv").write_text("user,film,stars\nann,x,5\nann,y,3\nbob,x,4\nann,x,2\n")
    assert "--repeats" in run_cli("fill", "a.csv", "-o", "c.csv", *flags.split()).error
    assert run_cli("fill", "a.csv", "-o", "c.csv", "--repeats", "mean", *flags.split()).code == 0
    assert read_matrix("c.csv").values.tolist() == [[3.5, 3], [4, FILLS[0]]]


def test_no_identifier_is_invented(run_cli, filler):
    table = "mass,{},age\n1.5,482913,30\n2.5,{},<>\n0.5,105377,52\n3.5,730641,47\n"
    for name, code in ("patient", ""), ("mrn", "271828"):
        Path("a.csv").write_text(holed(table.format(name, code)))
        assert run_cli("fill", "a.csv", "-o", f"{name}.csv").code == 0
        assert Path(f"{name}.csv").read_text() == filled(table.format(name, code), "23.4570")
    Path("a.csv").write_text(holed(table.format("mrn", "")))
    assert "--drop-columns" in run_cli("fill", "a.csv", "-o", "b.csv").error
    assert (
        run_cli("fill", "a.csv", "-o", "b.csv", "--keep-columns=mrn", "--json").json["filled"] == 2
    )


@pytest.mark.parametrize("flags", [(), ("--keep-totals",)])
def test_a_hole_under_a_total_is_the_difference(run_cli, filler, flags):
    table = "shop,a,b,Total\nx,0.1,<>,0.3\ny,<>,900,900.123456\nz,500,7,507\n"
    Path("a.csv").write_text(holed(table))
    code, out, err = run_cli("fill", "a.csv", "-o", "b.csv", *flags)
    assert (code, err, filler) == (0, "", []) and "2 cells exactly" in out
    assert Path("b.csv").read_text() == filled(table, "0.2", "0.123456")


def test_several_holes_share_what_their_totals_leave(run_cli, filler):
    table = "k,a,b,c,Total\nw,,,3,10\nx,,,1,12\ny,4,9,2,15\nz,1,3,8,12\nTotal,14,21,14,49\n"
    Path("a.csv").write_text(table)
    assert run_cli("fill", "a.csv", "-o", "b.csv").code == 0
    cells = pd.read_csv("b.csv", index_col=0).to_numpy()
    for lines in cells, cells.T:
        np.testing.assert_allclose(lines[:, :-1].sum(1), lines[:, -1], atol=1e-3)
    assert cells.min() > 0


def test_the_flags_reach_the_fit(run_cli, filler):
    Path("a.csv").write_text(holed(TABLE), "utf-8")
    report = run_cli("fill", "a.csv", "-o", "b.csv", "--json").json
    assert (report["rank"], report["error"], report["baseline_error"]) == (1, 0.5, None)
    run_cli("fill", "a.csv", "-o", "c.csv", "--rank", 2, "--no-clip", "--seed", 7)
    assert filler == [{"rank": None, "clip": True, "key": 0}, {"rank": 2, "clip": False, "key": 7}]


@pytest.mark.parametrize(
    ("table", "warning"),
    [("a,b\n1,2\n3,5\n", "no cell is missing"), ("a,b,c\n1,,2\n3,NA,5\n", "as they are: b")],
)
def test_with_nothing_to_fill_the_file_is_copied(run_cli, filler, table, warning):
    Path("a.csv").write_text(table)
    assert warning in run_cli("fill", "a.csv", "-o", "b.csv").err
    assert (Path("b.csv").read_text(), filler) == (table, [])


@pytest.mark.parametrize(
    ("name", "out", "cause"),
    [
        ("a.csv", "a.csv", "exists; pass --overwrite"),
        ("a.csv", ".", "is a folder"),
        ("a.csv", "new/b.xlsx", "comes back as text"),
        ("a.xlsx", "b.ods", "end --out in .xlsx"),
        ("a.mat", "b.mat", "cannot be written back; end --out in .csv"),
        ("cube.npy", "b.npy", "holds frames"),
        ("inf.csv", "b.csv", "infinite"),
    ],
)
def test_a_refusal_comes_before_the_fit_and_leaves_nothing(run_cli, filler, name, out, cause):
    Path("a.csv").write_text(holed(TABLE), "utf-8")
    Path("inf.csv").write_text("a,b\n1,inf\n,2\n")
    save_workbook()
    scipy.io.savemat("a.mat", {"M": VALUES})
    np.save("cube.npy", np.ones((2, 2, 2)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run_cli("fill", name, "-o", out).error
    assert ({path: path.read_bytes() for path in Path().iterdir()}, filler) == (before, [])


def test_a_file_can_be_filled_in_place(run_cli, filler):
    Path("a.csv").write_text(holed(TABLE), "utf-8")
    assert run_cli("fill", "a.csv", "-o", "a.csv", "--overwrite").code == 0
    assert Path("a.csv").read_text("utf-8") == filled(TABLE, "23.4570", "2.1250")
    assert [path.name for path in Path().iterdir()] == ["a.csv"]
