"""`binno fill` on categories, and on files that are easy to damage."""

import datetime
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from binno_jax.io import read_matrix, write_table
from binno_jax.io.refill import text, xlsx

FAULTS = Path(__file__).parents[1] / "io" / "faults"
RNG = np.random.default_rng(0)
GROUP = np.arange(45) % 3
WHOLE = pd.DataFrame(
    {
        "size": (10 * GROUP + RNG.normal(size=45)).round(2),
        "site": np.array(["EU", "none", "a, b"])[GROUP],
        "mass": (-5 * GROUP + RNG.normal(size=45) / 4).round(2),
        "big": pd.array(GROUP > 0, "boolean"),
    }
)
HOLES = np.eye(45, 4, -4, bool) | np.eye(45, 4, -20, bool)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_categories_and_truths_are_filled_as_the_file_writes_them(run_cli, kind):
    name = kind.replace("xlsx", "excel")
    getattr(WHOLE.mask(HOLES), f"to_{name}")(f"a.{kind}", index=False)
    report = run_cli("fill", f"a.{kind}", "-o", f"b.{kind}", "--json").json
    assert (report["filled"], report["unfilled"]) == (8, 0) and report["wrong"] < 0.2
    filled = getattr(pd, f"read_{name}")(
        f"b.{kind}", **{"engine": "openpyxl"} if kind == "xlsx" else {}
    )
    assert filled["big"].dtype.kind == "b" and np.abs(filled["size"] - WHOLE["size"]).max() < 3
    assert filled[["site", "big"]].values.tolist() == WHOLE[["site", "big"]].values.tolist()


def test_what_is_no_hole_among_words_stays(run_cli):
    table = WHOLE.assign(site=np.array(["EU", "NA", "AS"])[GROUP], week=["x", "", "y", "", ""] * 9)
    table.loc[7, "size"] = np.nan
    table.to_csv("a.csv", index=False)
    assert run_cli("fill", "a.csv", "-o", "b.csv", "--json").json["filled"] == 1
    WHOLE.mask(HOLES).to_csv("c.csv", index=False)
    assert run_cli("fill", "c.csv", "-o", "d.csv", "--no-categories").code == 0
    assert pd.read_csv("d.csv")["site"].isna().sum() == 2


def test_a_parquet_category_of_numbers_gets_its_own_levels(run_cli):
    table = WHOLE.assign(site=pd.Categorical(np.array([101, 309, 205])[GROUP]))
    table.mask(HOLES).to_parquet("a.parquet")
    assert run_cli("fill", "a.parquet", "-o", "b.parquet").code == 0
    assert pq.read_table("b.parquet")["site"].to_pylist() == table["site"].tolist()


def test_a_wild_cell_is_named(run_cli):
    table = WHOLE.mask(HOLES)
    table.loc[10, "mass"] = -9999
    table.to_csv("a.csv", index=False)
    assert "-9999 at row" in run_cli("fill", "a.csv", "-o", "b.csv").err


def cells(path):
    return {c.coordinate: c.value for row in openpyxl.load_workbook(path).active for c in row}


@pytest.mark.parametrize("name", ["spaced_attributes.xlsx", "merged.xlsx"])
def test_only_a_workbooks_holes_change(run_cli, name):
    count = run_cli("fill", FAULTS / name, "-o", "b.xlsx", "--json").json["filled"]
    before, after = cells(FAULTS / name), cells("b.xlsx")
    changed = [place for place in before if before[place] != after[place]]
    assert len(changed) == count and all(before[place] is None for place in changed)
    if name == "merged.xlsx":
        assert read_matrix(FAULTS / name).values[8:11, 1].tolist() == [19.57] * 3
        sheet = zipfile.Path("b.xlsx", "xl/worksheets/sheet1.xml").read_text()
        assert 'r="C11"><v>' not in sheet and 'r="C12"><v>' not in sheet


def test_an_array_formulas_cells_are_left(run_cli):
    WHOLE[["size", "mass"]].mask(HOLES[:, :2]).to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active["B30"], book.active["B31"] = ArrayFormula("B30:B31", "=NA()"), "#N/A"
    book.save("a.xlsx")
    assert "kept 2 formulas" in run_cli("fill", "a.xlsx", "-o", "b.xlsx").out
    assert cells("b.xlsx")["B31"] == "#N/A"


def test_an_output_that_reads_back_otherwise_is_not_kept(run_cli, monkeypatch):
    WHOLE.mask(HOLES).to_csv("a.csv", index=False)
    WHOLE.mask(HOLES).to_excel("a.xlsx", index=False)
    WHOLE.mask(HOLES).to_parquet("a.parquet")
    fill, write = xlsx._fill, pq.ParquetWriter.write_table
    monkeypatch.setattr(text, "_spelled", lambda *_: "1,2")
    monkeypatch.setattr(xlsx, "_fill", lambda *arguments: {*sorted(fill(*arguments))[1:]})
    monkeypatch.setattr(pq.ParquetWriter, "write_table", lambda w, t, n: write(w, t[::-1], n))
    for kind in ("csv", "xlsx", "parquet"):
        assert "would change" in run_cli("fill", f"a.{kind}", "-o", f"b.{kind}").error
    assert not [*Path().glob("b.*")]


@pytest.mark.parametrize(("name", "lines"), [("sections", [1, 14]), ("subtotals", [13])])
def test_headings_and_subtotals_are_no_samples(run_cli, name, lines):
    path = FAULTS / f"{name}.csv"
    assert read_matrix(path).row_labels == tuple(f"site{k}" for k in range(24))
    assert "passed over the" in run_cli("fill", path, "-o", "b.csv").out
    before, after = (each.read_text().splitlines() for each in (path, Path("b.csv")))
    assert [after[k] for k in lines] == [before[k] for k in lines]
    assert not np.isnan(read_matrix("b.csv").values).any()


def test_no_section_contradicts_its_subtotal_or_the_total(run_cli):
    Path("a.csv").write_text(
        "shop,a,b,c\nNorth,,,\nx,1,,3\ny,,5,6\nz,,8,9\nNorth total,12,15,18\n"
        "South,,,\nu,2,4,\nv,3,5,7\nw,4,7,9\nSubtotal,9,16,21\nTotal,21,31,39\n"
    )
    assert run_cli("fill", "a.csv", "-o", "b.csv").code == 0
    filled = pd.read_csv("b.csv", index_col=0)
    assert (filled.loc["x", "b"], filled.loc["u", "c"]) == (2, 5)
    assert filled.loc[[*"xyz"], "a"].sum() == pytest.approx(12, abs=1e-3)
    assert filled.loc[["North", "South"]].isna().all(axis=None)


def test_a_sample_without_values_is_no_heading(tmp_path):
    (tmp_path / "a.csv").write_text("k,a,b\ns1,,\ns2,1.5,2\ns3,3,4\ns4,,\ns5,5,6\n")
    assert read_matrix(tmp_path / "a.csv").values.shape == (5, 2)


def test_sparks_far_dates_stay(run_cli):
    assert run_cli("fill", FAULTS / "int96.parquet", "-o", "b.parquet").code == 0
    paths = FAULTS / "int96.parquet", "b.parquet"
    before, after = (pq.read_table(path, coerce_int96_timestamp_unit="us") for path in paths)
    (name,) = [field.name for field in before.schema if pa.types.is_timestamp(field.type)]
    assert after[name].equals(before[name])
    assert max(after[name].to_pylist()).date() == datetime.date(9999, 12, 31)


def test_sparks_footer_codec_and_row_groups_stay_true(run_cli):
    key = b"org.apache.spark.sql.parquet.row.metadata"
    fields = [{"name": name, "type": "long"} for name in "ab"]
    table = pa.table({"a": [1, None, 3, 4, 5], "b": [2, 4, 6, 8, 11]})
    table = table.replace_schema_metadata({key: json.dumps({"fields": fields})})
    pq.write_table(table, "a.parquet", 2, compression="zstd")
    assert run_cli("fill", "a.parquet", "-o", "b.parquet", "--no-row-labels").code == 0
    footer = pq.read_metadata("b.parquet")
    assert [f["type"] for f in json.loads(footer.metadata[key])["fields"]] == ["double", "long"]
    assert (footer.num_row_groups, footer.row_group(0).column(0).compression) == (3, "ZSTD")


def save_parts(parts):
    for name, columns in parts.items():
        Path("t", name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), Path("t", name))


def test_a_folder_has_the_rows_that_pandas_reads(run_cli):
    names = "a.parquet", "2021/b.parquet", "_temporary/0/c.parquet", "2021/.d.parquet"
    save_parts({name: {"a": [k + 0.5], "b": [1.5]} for k, name in enumerate(names)})
    assert sorted(read_matrix("t").values[:, 0]) == sorted(pd.read_parquet("t")["a"]) == [0.5, 1.5]
    Path("t/_delta_log").mkdir()
    assert "Delta table" in run_cli("fill", "t", "-o", "b.parquet").error


def test_parts_get_one_schema_that_holds_them_all_and_keep_their_keys(run_cli):
    first = {"a": np.float32([0.5, 1.5]), "b": [1, 3]}
    second = {"a": [0.1, None], "b": [0.25, 2.5]}
    save_parts({"site=007/year=2020/0.parquet": first, "site=010/year=2021/0.parquet": second})
    assert run_cli("fill", "t", "-o", "b.parquet").code == 0
    found = pq.read_table("b.parquet").to_pydict()
    assert (found["a"][:3], found["b"]) == ([0.5, 1.5, 0.1], [1, 3, 0.25, 2.5])
    assert (found["site"][1:3], found["year"][1:3]) == (["007", "010"], [2020, 2021])


@pytest.mark.parametrize(("out", "cause"), [("o.csv.zst", ".gz"), ("o.tsv", "keeps its separator")])
def test_a_name_that_the_content_would_belie_is_refused(run_cli, out, cause):
    WHOLE.mask(HOLES).to_csv("a.csv", index=False)
    assert cause in run_cli("fill", "a.csv", "-o", out).error


def test_a_table_is_written_as_its_name_says(tmp_path):
    write_table(tmp_path / "a.tsv.xz", [[1.5, 2.5]])
    assert pd.read_csv(tmp_path / "a.tsv.xz", sep="\t", header=None).shape == (1, 2)
    with pytest.raises(ValueError, match="cannot be written"):
        write_table(tmp_path / "a.csv.zst", [[1.5]])
