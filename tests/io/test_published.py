"""Tables as programs and publishers lay them out."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from binno_jax.io import read_matrix

FILES = Path(__file__).parent / "files"
NAN = np.nan
FRUIT = ("pears", "figs", "plums", "kiwis", "dates")


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return read_matrix(tmp_path / "table.csv", **options)

    return save_and_read


@pytest.mark.parametrize(
    ("name", "shape", "first_row", "first_labels"),
    [
        ("pandas_two_levels.csv", (2, 4), [0.5, 1.5, 2.5, 3.5], ("x", "y")),
        ("rownames.csv", (4, 3), [0.5, 1.5, 2.5], ("85", "86", "91", "97")),
        ("rownames_refused.csv", (4, 2), [0.5, 1.5], ("1", "2", "3", "4")),
        ("entrez_lower.tsv", (4, 3), [2, 3, 4], ("100287102",)),
        ("eurostat.tsv", (4, 3), [10, 11, NAN], ("NR,AA",)),
        ("geo_series_matrix.txt", (40, 3), [1.5, 1.25, 1.75], ("p1_at",)),
        ("expression.gct", (3, 3), [1.5, 2, 3], ("g1", "g2", "g3")),
        ("wb_databank.csv", (3, 2), [1.5, NAN], ("Aland", "Borduria", "Syldavia")),
        ("merged_groups.xlsx", (4, 2), [1, 2], ("pear", "fig", "plum", "kiwi")),
        ("whole_sheet_dimension.xlsx", (5, 4), [12.5, 3.25, 1400, 7], FRUIT),
        ("backslash_members.xlsx", (5, 4), [12.5, 3.25, 1400, 7], FRUIT),
    ],
)
def test_layouts(name, shape, first_row, first_labels):
    matrix = read_matrix(FILES / name)
    assert matrix.values.shape == shape
    np.testing.assert_array_equal(matrix.values[0], first_row)
    assert matrix.row_labels[: len(first_labels)] == first_labels


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ratings_u.data", "long table.*--no-header"),
        ("ratings.dat", "long table"),
        ("owid_nocode.csv", "long table.*Entity, Year, Value"),
        ("svmlight.txt", "SVMlight"),
        ("password.xlsx", "has a password"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(FILES / name)


@pytest.mark.parametrize("name", ["ratings.dat", "ratings_comment.data", "ratings_u.data"])
def test_ratings_by_column_number(name):
    matrix = read_matrix(FILES / name, rows=1, columns=2, values=3, header=False, absent="zero")
    assert matrix.values.tolist() == [[1, 0, 1], [1, 1, 1], [1, 1, 1], [0, 1, 1]]
    assert matrix.column_labels == ("10", "20", "35")


@pytest.mark.parametrize("name", ["pandas_pivot.csv", "pandas_pivot.xlsx"])
def test_a_pivot_table(name):
    expected = pd.read_csv(FILES / "pandas_pivot.csv", header=[0, 1], index_col=0)
    matrix = read_matrix(FILES / name)
    np.testing.assert_allclose(matrix.values, expected, rtol=1e-12)
    assert matrix.row_labels == tuple(expected.index)
    assert matrix.column_labels == tuple(map(" / ".join, expected.columns))


LEVELS = {
    "words": [["A", "B"], ["x", "y"]],
    "counts": [["A", "B"], [1, 2, 3]],
    "doses": [["A", "B"], [0.1, 0.5]],
    "years on top": [[2019, 2020], ["x", "y"]],
    "numbers only": [[2019, 2020], [1, 2]],
    "three": [["A", "B"], [2019, 2020], ["x", "y"]],
    "wide groups": [["A", "B"], ["x", "y"], [2019, 2020, 2021]],
}
INDEXES = {
    "plain": pd.Index([*"pqrs"]),
    "named numbers": pd.Index([7, 3, 12, 9], name="shop"),
    "two levels": pd.MultiIndex.from_product([["N", "S"], [2001, 2002]], names=["side", "when"]),
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("levels", LEVELS)
def test_pandas_headers_of_several_levels(tmp_path, suffix, index, levels):
    columns = pd.MultiIndex.from_product(LEVELS[levels])
    values = np.random.default_rng(1).integers(0, 9, (4, len(columns)))
    frame, path = pd.DataFrame(values, INDEXES[index], columns), tmp_path / f"frame{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path)
    matrix = read_matrix(path)
    assert matrix.values.tolist() == values.tolist()
    for found, labels in [(matrix.row_labels, frame.index), (matrix.column_labels, columns)]:
        assert found == tuple(
            " / ".join(map(str, row)) for row in labels.to_frame().astype(str).values
        )


@pytest.mark.parametrize(
    "text",
    [
        'Title\n\n"geo\\time";"2019";"2020"\n"AA";"5 p";"3"\n"BB";"2";"8 be"\n',
        ",s,s,note\nyear,2019,2020,x\nshop,,,y\nAA,5,3,ok\nBB,2,8,ok\n",
        ",s,s\n,kg,t\n,2019,2020\nAA,5,3\nBB,2,8\n",
        "#1.2\n2\t2\nName\tDescription\ta\tb\nAA\tna\t5\t3\nBB\tna\t2\t8\n",
    ],
)
def test_layouts_saved_another_way(tmp_path, text):
    (tmp_path / "table.dump").write_text(text, "utf-16")
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.write(tmp_path / "table.dump", "table.csv")
    for path in tmp_path.iterdir():
        matrix = read_matrix(path)
        assert (matrix.values.tolist(), matrix.row_labels) == ([[5, 3], [2, 8]], ("AA", "BB"))


def test_a_doubtful_level_is_a_question(read):
    text = "gene,ctl,ctl,trt,trt\nrep,1,2,1,2\ng1,5,3,8,2\ng2,4,4,0,1\n"
    with pytest.raises(ValueError, match=r"line 2.*--header-rows 2"):
        read(text)
    assert read(text, header_rows=2).column_labels == ("ctl / 1", "ctl / 2", "trt / 1", "trt / 2")
    assert read(text, header_rows=1).row_labels == ("rep", "g1", "g2")
    assert read(text.replace("rep,1,2,1,2", "g0,7,2,1,9")).row_labels == ("g0", "g1", "g2")


def test_groups_of_rows_are_joined(read):
    matrix = read("side,good,q1,q2\nN,fig,1,2\n,yam,3,4\nS,fig,5,6\n,yam,7,9\n")
    assert matrix.row_labels == ("N / fig", "N / yam", "S / fig", "S / yam")
    assert len(set(read("side,good,q1,q2\nN,fig,1,2\nN,yam,3,4\nS,fig,5,6").row_labels)) == 3


def test_identifiers_are_no_data_wherever_they_stand(read):
    matrix = read("symbol,entrez_id,a,batchId,b\nTP53,7157,5,1,3\nMYC,4609,2,1,8\n")
    assert (matrix.values.tolist(), matrix.row_labels) == ([[5, 3], [2, 8]], ("TP53", "MYC"))
    assert read("year,HI,ID,IL\n2019,5,3,1\n2020,2,8,4\n").column_labels == ("HI", "ID", "IL")


def test_large_numbers_beside_a_family_of_columns_are_a_question(read):
    text = (FILES / "entrez_lower.tsv").read_text().replace("Entrez", "Locus")
    with pytest.raises(ValueError, match="could be row labels or data"):
        read(text)
    matrix = read("people,area,rain\n83000000,357,700\n5500000,338,536\n390000,103,1940\n")
    assert matrix.values.shape == (3, 3)


@pytest.mark.parametrize("layout", [{"header": False, "index": False}, {"index": False}, {}])
def test_shuffled_ratings_are_long_and_answers_to_a_survey_are_not(read, layout):
    random = np.random.default_rng(0)
    cells = random.choice(60 * 40, 600, replace=False)
    ratings = pd.DataFrame({"who": cells // 40, "what": cells % 40, "stars": cells % 5 + 1})
    with pytest.raises(ValueError, match="long table"):
        read(ratings.to_csv(**layout))
    answers = pd.DataFrame(random.integers(1, 6, (600, 3)), columns=ratings.columns)
    assert read(answers.sort_values("who").to_csv(**layout)).values.shape == (600, 3)


def test_words_and_numbers_can_be_named_as_missing(read):
    text = "good,a,-999,c\nND,ND,-999.0,1\nfig,2,<0.5,3\n"
    with pytest.raises(ValueError, match="--na-values"):
        read(text, header=True)
    matrix = read(text, header=True, na_values=["ND", "<0.5", -999])
    np.testing.assert_array_equal(matrix.values, [[NAN, NAN, 1], [2, NAN, 3]])
    assert (matrix.row_labels, matrix.column_labels) == (("ND", "fig"), ("a", "-999", "c"))


def test_columns_can_be_chosen_or_dropped(read):
    text = "good,mass,a,b\nfig,2 kg,5,3\nyam,1 kg,2,8\n"
    with pytest.raises(ValueError, match="--drop-columns"):
        read(text)
    for options in [{"drop_columns": "Mass"}, {"drop_columns": [2]}, {"use_columns": ["a", 4]}]:
        matrix = read(text, **options)
        assert (matrix.values.tolist(), matrix.row_labels) == ([[5, 3], [2, 8]], ("fig", "yam"))
    assert read(text, use_columns=["b", "a"]).values.tolist() == [[3, 5], [8, 2]]
    with pytest.raises(ValueError, match=r"no column 'c'.*good, mass, a, b"):
        read(text, use_columns="c")
    with pytest.raises(ValueError, match="leaves no column"):
        read(text, drop_columns=range(1, 5))
