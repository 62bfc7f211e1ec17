import datetime

import numpy as np
import openpyxl
import pytest

from binno_jax.io import read_matrix

SALES = [["Sales"], [], [None, "day", "a", "b"], [None, datetime.date(2024, 1, 31), 1.234, "2"]]
SALES += [[None, datetime.date(2024, 2, 1), "#DIV/0!", 4]]


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_table_is_found_past_notes_and_titles(tmp_path):
    matrix = read_matrix(save(tmp_path / "a.xlsx", Notes=[["version", 2]], Empty=[], Sales=SALES))
    np.testing.assert_array_equal(matrix.values, [[1.234, 2], [np.nan, 4]])
    assert (matrix.row_labels, matrix.column_labels) == (("2024-01-31", "2024-02-01"), ("a", "b"))
    assert "sheet 'Sales'" in matrix.describe()


def test_two_tables_need_a_choice(tmp_path):
    path = save(tmp_path / "a.xlsx", Sales=SALES, Costs=[[5, 3], [2, 8]])
    with pytest.raises(ValueError, match=r"Sales, Costs.*--sheet"):
        read_matrix(path)
    with pytest.raises(ValueError, match=r"no sheet 'Tax'.*Sales, Costs"):
        read_matrix(path, sheet="Tax")
    for sheet in ("costs", 2, "2"):
        assert read_matrix(path, sheet=sheet).values.tolist() == [[5, 3], [2, 8]]


def test_numbers_typed_as_text_can_be_ambiguous(tmp_path):
    path = save(tmp_path / "a.xlsx", Data=[["1.234", 3.5], [2, 8]])
    with pytest.raises(ValueError, match=r"'1\.234' on row 1.*--decimal"):
        read_matrix(path)
    assert read_matrix(path, decimal=",").values.tolist() == [[1234, 3.5], [2, 8]]


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_unpacked(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ100000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"100000 x 702.*--max-cells"):
        read_matrix(tmp_path / "a.xlsx")
