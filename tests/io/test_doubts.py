"""Tables that would give a wrong matrix if they were taken at their word."""

import numpy as np
import pandas as pd
import pytest

from binno_jax.io import read_matrix

NAN = np.nan
RANDOM = np.random.default_rng(0)
LAB = pd.DataFrame(RANDOM.normal(5, 1, (30, 4)).round(2), columns=["iron", "zinc", "lead", "tin"])
CODES = RANDOM.choice(np.arange(100_000, 1_000_000), 30, replace=False)


@pytest.fixture
def read(tmp_path):
    def save_and_read(table, suffix=".csv", **options):
        path = tmp_path / f"table{suffix}"
        if isinstance(table, str):
            path.write_text(table, "utf-8")
        else:
            save = {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}
            save[suffix](path, index=False)
        return read_matrix(path, **options)

    return save_and_read


def with_column(place, name, cells):
    table = LAB.copy()
    table.insert(place, name, cells)
    return table


@pytest.mark.parametrize("word", ["ND", "n.d.", "N.D.", "n.d", "n/d"])
def test_not_detected_is_not_missing(read, word):
    text = f"site,a,b\nx,1,2\ny,{word},3\nz,4,5\n"
    with pytest.raises(ValueError, match="--na-values"):
        read(text)
    np.testing.assert_array_equal(read(text, na_values=word).values[1], [NAN, 3])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("12% 15 14%", [0.12, 15, 0.14]),
        ("$12 €15 ¥1400", [12, 15, 1400]),
        ("12 15£ 14％", [12, 15, 0.14]),
    ],
)
def test_mixed_units_are_a_question(read, cells, values):
    text = "k,v,w\n" + "".join(f"r{k},7,{cell}\n" for k, cell in enumerate(cells.split()))
    for layout in {}, {"use_columns": "w"}, {"rows": "k", "columns": "v", "values": "w"}:
        with pytest.raises(ValueError, match=r"column 3 mixes units.*--keep-columns"):
            read(text, **layout)
        assert read(text, keep_columns="w", **layout).values[:, -1].tolist() == values
    assert read(text, drop_columns="w").values.shape == (3, 1)


def test_each_column_may_have_a_unit_of_its_own(read):
    text = "k,a (%),b,c\n5% off,12%,$3,€1\nx,0,4,€2\ny,-999,($5),€3\nz,50%,6,NA\n"
    expected = [[0.12, 3, 1], [0, 4, 2], [NAN, -5, 3], [0.5, 6, NAN]]
    np.testing.assert_array_equal(read(text, na_values=-999).values, expected)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("place", [0, 1, 4])
def test_identifiers_are_judged_alike_wherever_they_stand(read, place, holes, suffix):
    codes = np.where(np.arange(30) % 7 == 3, NAN, CODES) if holes else CODES
    np.testing.assert_array_equal(read(with_column(place, "patient", codes), suffix).values, LAB)
    table = with_column(place, "mrn", codes)
    with pytest.raises(ValueError, match="labels or data"):
        read(table, suffix)
    np.testing.assert_array_equal(read(table, suffix, drop_columns="mrn").values, LAB)
    np.testing.assert_array_equal(read(table, suffix, keep_columns="mrn").values, table)


@pytest.mark.parametrize("cells", [[f"{k:04}" for k in range(30)], range(1990, 2020)])
def test_padded_numbers_and_years_are_labels_in_any_column(read, cells):
    matrix = read(with_column(2, "which", cells))
    assert matrix.row_labels == tuple(map(str, cells)) and matrix.values.shape == LAB.shape


def test_two_columns_of_codes_are_named_together(read):
    with pytest.raises(ValueError, match="name 'mrn', 'visit' in"):
        read(with_column(1, "mrn", CODES).assign(visit=CODES[::-1] + 1))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("price", CODES * 100),
        ("people", np.geomspace(1e3, 1e9, 30).astype(int)),
        ("age", np.arange(20, 80, 2) + 1),
        ("customer", np.arange(30) % 3),
        ("air quality index", RANDOM.permutation(200)[:30] + 1),
    ],
)
def test_measured_whole_numbers_stay_data(read, name, cells):
    table = with_column(1, name, cells)
    np.testing.assert_array_equal(read(table).values, table)


def test_a_count_beside_numbers_alone_is_a_question(read):
    table = np.column_stack([np.arange(1, 9), RANDOM.integers(9, size=(8, 3))])
    for lines, option in (table, "row_labels"), (table.T, "header"):
        text = "\n".join(",".join(map(str, line)) for line in lines)
        with pytest.raises(ValueError, match=f"{option}=True"):
            read(text)
        assert read(text, **{option: False}).values.tolist() == lines.tolist()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_hole_beside_its_total_is_the_difference(read, place, suffix):
    table = with_column(place, "Total", LAB.sum(axis=1).round(2))
    for row in range(25):  # most rows, so the total must be known by the others
        table.loc[row, LAB.columns[row % 4]] = NAN
    matrix = read(table, suffix)
    np.testing.assert_array_equal(matrix.values, LAB)
    assert "25 missing cells worked out from the totals" in matrix.notes
    np.testing.assert_array_equal(read(table, suffix, keep_totals=True).values, table)


@pytest.mark.parametrize(
    "text",
    [
        "k,a,b\nx,,2\ny,3,\nz,5,6\nTotal,9,12\n",
        "k,a,b\nTotal,9,12\nx,,2\ny,3,\nz,5,6\n",
        "k,a,b,Total\nx,,,3\ny,3,,7\nz,5,6,11\nTotal,9,12,21\n",
    ],
)
def test_a_row_of_totals_gives_differences_too(read, text):
    assert read(text).values.tolist() == [[1, 2], [3, 4], [5, 6]]


def test_totals_that_pass_over_the_holes_say_nothing_of_them(read):
    matrix = read("k,a,b,Total\nx,,2,2\ny,3,,3\nz,5,6,11\n")
    np.testing.assert_array_equal(matrix.values, [[NAN, 2], [3, NAN], [5, 6]])


@pytest.mark.parametrize("mean", [0, 5])
def test_a_sample_named_all_is_no_total_however_many_holes_there_are(read, mean):
    random = np.random.default_rng(1)
    values = np.where(random.random((40, 12)) < 0.4, NAN, random.normal(mean, 1, (40, 12)))
    table = pd.DataFrame(values).add_prefix("gene")
    table.insert(0, "kind", [*(f"s{k}" for k in range(39)), "ALL"])
    np.testing.assert_array_equal(read(table).values, values)


def test_a_total_with_further_terms_gives_no_trace_element(read):
    table = LAB.assign(iron=LAB.iron + 1000, tin=LAB.tin / 100)
    table["Total"] = table.sum(axis=1) + 3
    table.loc[2, "tin"] = NAN
    np.testing.assert_array_equal(read(table).values, table.iloc[:, :4])
