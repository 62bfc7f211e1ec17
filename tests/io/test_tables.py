import gzip

import numpy as np
import pandas as pd
import pytest

from binno_jax.io import read_matrix

CLEAN = "product,North,South\nCrème,1234.5,-2\npears,0.25,6000\nfigs,7,8\n"
VALUES = [[1234.5, -2], [0.25, 6000], [7, 8]]
GERMAN = "product;North;South\nCrème;1.234,5;-2\npears;0,25;6.000\nfigs;7;8\n"
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path, **options)

    return save_and_read


SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "decomposed accents": CLEAN.replace("è", "e\u0300"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "doubled line ends, no corner": CLEAN.replace("\n", "\r\r\n").removeprefix("product"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands spaces": GERMAN.replace(".", "\u202f"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("6000", '"6,000"'),
    "accounting": CLEAN.replace("-2", "($2.00)").replace("0.25", "€0.25"),
    "typographic minus": CLEAN.replace("-2", "−2"),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Sales, by region\n\n" + CLEAN,
    "padded title": "Sales 2024;;\n;;\n" + GERMAN,
    "details": "Exported,2024-01-31\nRows,3\n\n" + CLEAN,
    "comments": "# made today\n# by hand\n" + CLEAN,
    "group names": ",Regions,\n" + CLEAN,
    "units": CLEAN.replace("South\n", "South\n,kg,kg\n"),
    "dashes for units": CLEAN.replace("South\n", "South\n,-,-\n"),
    "blank rows": CLEAN.replace("figs", "\n,,\n  \nfigs"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("South,", "South"),
    "totals": CLEAN + "Total,1241.75,6006\n",
    "footnote": CLEAN + "\nSource: the shop\n",
    "R": '"North" "South"\n"Crème" 1234.5 -2\n"pears" 0.25 6000\n"figs" 7 8\n',
    "pandas index": ",product,North,South\n0,Crème,1234.5,-2\n1,pears,0.25,6000\n2,figs,7,8\n",
    "labels last": "North,South,product\n1234.5,-2,Crème\n0.25,6000,pears\n7,8,figs\n",
    "remarks": CLEAN.replace("\n", ",ok\n"),
    "margins": "p,North,South,All\nCrème,1234.5,-2,1232.5\npears,.25,6000,6000.25\nfigs,7,8,15\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_matrix(read, form):
    matrix = read(SAVED_AS[form])
    assert matrix.values.tolist() == VALUES
    assert matrix.row_labels == ("Crème", "pears", "figs")
    assert matrix.column_labels == ("North", "South")


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("style", ["%.18e", "%d", "%.3f", "%g"])
@pytest.mark.parametrize("shape", [(4, 3), (1, 5), (5, 1), (2, 2)])
def test_what_savetxt_writes_simply_reads(tmp_path, delimiter, style, shape):
    counting = np.arange(np.prod(shape)).reshape(shape)
    for values in (counting, counting + 1, np.random.default_rng(0).integers(-99, 9999, shape)):
        np.savetxt(tmp_path / "m.txt", values, style, delimiter)
        matrix = read_matrix(tmp_path / "m.txt")
        np.testing.assert_array_equal(matrix.values, values.astype(float), strict=True)
        assert (matrix.row_labels, matrix.column_labels) == (None, None)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("scale", [1, 0.37])
@pytest.mark.parametrize(
    "columns", [[0, 1, 2], [2019, 2020, 2021], [17850, 12346, 14911], [*"abc"]]
)
@pytest.mark.parametrize("index", [[0, 1, 2, 3], [1990, 1995, 2000, 2005], [*"wxyz"]])
def test_what_pandas_writes(tmp_path, suffix, scale, columns, index):
    values = np.array([[5, 3, 9], [2, 8, 1], [7, 7, 4], [6, 1, 2]]) * scale
    frame, path = pd.DataFrame(values, index, columns), tmp_path / f"frame{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path)
    matrix = read_matrix(path)
    np.testing.assert_allclose(matrix.values, values, rtol=1e-15)
    assert matrix.row_labels == tuple(map(str, index))
    assert matrix.column_labels == tuple(map(str, columns))


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("CustomerID,a,b\n17850.0,5,3\n12346.0,2,8", ("17850", "12346"), ("a", "b")),
        ("year,a,b\n2019,5,3\n2020,2,8", ("2019", "2020"), ("a", "b")),
        ("zip,a,b\n01067,5,3\n80331,2,8", ("01067", "80331"), ("a", "b")),
        ("StockCode,a,b\n85123A,5,3\n71053,2,8", ("85123A", "71053"), ("a", "b")),
        ("fruit,2019,2020\nfig,5,3\nNA,2,8", ("fig", "NA"), ("2019", "2020")),
        ("2019,2020\n5,3\n2,8", None, ("2019", "2020")),
        ("fruit,2019,2020\n,-,-\nfig,5,3\nyam,2,8", ("fig", "yam"), ("2019", "2020")),
        ("2020_1,5,3\n2020_2,2,8", ("2020_1", "2020_2"), None),
        ("2024-01-01,5,3\n2024-01-02,2,8", ("2024-01-01", "2024-01-02"), None),
        ("height,weight\n5,3\n2,8", None, ("height", "weight")),
        ("# a,b\n5,3\n2,8", None, ("a", "b")),
        ("# a b\n5 3\n2 8", None, ("a", "b")),
        ("# measured\n5 3\n2 8", None, None),
        ("g,A,A\nh,x,y\nidx,,\nr,5,3\ns,2,8", ("r", "s"), ("x", "y")),
        ("My table\n5,3\n2,8", None, None),
        ('"a,\nb",5,3\n"c ""d""",2,8', ("a,\nb", 'c "d"'), None),
    ],
)
def test_labels_are_told_from_data(read, text, rows, columns):
    matrix = read(text)
    assert matrix.values.tolist() == [[5, 3], [2, 8]]
    assert (matrix.row_labels, matrix.column_labels) == (rows, columns)


@pytest.mark.parametrize(
    ("text", "cause", "options", "first_row"),
    [
        ("1.234;5\n6;7", r"'1\.234' on line 1.*--decimal", {"decimal": ","}, [1234, 5]),
        ("1,234\t5\n6\t7", r"'1,234' on line 1.*--decimal", {"decimal": ","}, [1.234, 5]),
        ("1.234\t5\n6\t7", r"'1\.234' on line 1.*--decimal", {"decimal": "."}, [1.234, 5]),
        ("17850,12346,14911\n5,3,9\n2,8,1", "line 1.*--header", {"header": True}, [5, 3, 9]),
        ("p,1,2,3\nq,5,3,9\nr,2,8,1", "line 1.*--no-header", {"header": False}, [1, 2, 3]),
        ("who,a,b\n1,5,3\n2,2,8\n3,7,7", "--row-labels", {"row_labels": True}, [5, 3]),
        ("pay,age\n5200,31\n4100,25\n7300,48", "--no-row", {"row_labels": False}, [5200, 31]),
        ("7,5,3\n8b,2,8\n9,1,1", "'8b' on line 2.*--row-labels", {"row_labels": True}, [5, 3]),
        ("чай,5,3\nсок,2,8".encode("cp1251"), "line 1.*--encoding", {"encoding": "cp1251"}, [5, 3]),
        ("a,5,3\n北京,2,8".encode("gbk"), "line 2.*--encoding", {"encoding": "gbk"}, [5, 3]),
        ("1,2\n\n5,3,9\n2,8,1", "line 1 has 2 cells.*--skip-rows", {"skip_rows": 1}, [5, 3, 9]),
        ("x,4.5,5,5.5,6\ns,1,2,1,0", "line 1.*--header", {"header": True}, [1, 2, 1, 0]),
        ("5:3\n2:8", "--delimiter", {"delimiter": ":"}, [5, 3]),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(read, text, cause, options, first_row):
    with pytest.raises(ValueError, match=cause):
        read(text)
    assert read(text, **options).values[0].tolist() == first_row


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN[:-3], "line 4 has 2 cells.*truncated"),
        (CLEAN[:-7], "line 4 has 1 cell.*truncated"),
        (CLEAN.replace("6000", "6,000"), "line 3 has 4 cells"),
        (CLEAN + '"plums,1', "quote on line 5 is never closed"),
        (CLEAN.replace("6000", "lots"), "'lots' on line 3, column 3 is not a number"),
        ("a,b\n1,2 kg\n3,4 kg", "'2 kg' on line 2"),
        ("1.5;2.5\n3,5;4.5", "'3,5' on line 2.*decimal mark"),
        ("a,b,c\n", "header but no data"),
        ("land,2019,2020,2021\n", "header but no data"),
        ("\n \n", "empty"),
        ("user,item,rating\n1,7,5\n1,8,3\n2,7,4", "long table.*--rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (bytes(range(256)), "binary data"),
    ],
)
def test_damage_is_named_in_one_line(read, text, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        read(text)
    assert "\n" not in str(refusal.value)
    assert "table.csv" in str(refusal.value)


def test_missing_cells_are_nan_and_reported(read):
    matrix = read(";a;b;c\nà;;NA;1,5\nq;#DIV/0!;0;-\nr;;;\n".encode("cp1252"))
    np.testing.assert_array_equal(matrix.values, [[NAN, NAN, 1.5], [NAN, 0, NAN], [NAN] * 3])
    first, second = matrix.describe().splitlines()
    assert first == "3 x 3 matrix, header, row labels, 7 missing cells"
    assert all(guess in second for guess in ["cp1252", "semicolon", "decimal comma"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-32-be"])
def test_units_and_accents_keep_their_letters(read, encoding):
    labels = "µg/m³", "Größe", "½ €", "AÇÃO"
    text = f"site,{','.join(labels)}\nA,1.5,2,3,4\nB,5.5,6,7,9\n"
    assert read(text.encode(encoding)).column_labels == labels


def test_a_first_row_with_gaps_is_still_data(read):
    np.testing.assert_array_equal(read("p,1,,\nq,2,3,4").values, [[1, NAN, NAN], [2, 3, 4]])
    np.testing.assert_array_equal(read(",1.5\n2.5,3").values, [[NAN, 1.5], [2.5, 3]])


def test_totals_stay_if_asked_for_or_if_they_are_not_sums(read):
    assert read(SAVED_AS["totals"], keep_totals=True).values[-1].tolist() == [1241.75, 6006]
    assert read(CLEAN + "Total,3,4\n").row_labels[-1] == "Total"


def test_a_table_of_many_blocks(read):
    values = np.random.default_rng(0).normal(size=(700, 300))
    values[650, 7] = NAN
    text = pd.DataFrame(values).to_csv(sep=";", decimal=",")
    np.testing.assert_array_equal(read(text).values, values)


def test_samples_with_categories_are_no_long_table(read):
    lines = [f"{'ab'[i % 2]},{'xyz'[i % 3]},{i}.5,{2 * i}.5,{i * i},7.{i}" for i in range(12)]
    matrix = read("\n".join(["species,island,length,depth,mass,span", *lines]))
    assert matrix.column_labels == ("length", "depth", "mass", "span")
    assert matrix.values[3].tolist() == [3.5, 6.5, 9, 7.3]
