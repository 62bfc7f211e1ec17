"""A workbook with new cells in one sheet's XML.

Libraries that load and save a workbook drop what they do not model, such as charts and the
values of formulas. Here every other part is copied.
"""

import copy
from pathlib import Path
from typing import Any

from binno_jax.io.errors import ReadError
from binno_jax.io.refill.holes import Fills, Like, Written, changed, first_observed
from binno_jax.io.result import counted
from binno_jax.io.tables import ooxml
from binno_jax.io.tables.ooxml import Element
from binno_jax.io.tables.wide import Body
from binno_jax.io.tables.workbook import opened_book


def write_xlsx(path: Path, body: Body, target: Path, fills: Fills) -> Written:
    grid = body.table.grid
    with ooxml.Package(path) as package:
        part, book = package.sheets()[grid.source], package.parsed(ooxml.BOOK)
        sheet = package.parsed(part)
        done = _fill(sheet, body, fills)
        # Formulas that use the filled cells hold stale values, until the workbook is next opened.
        for settings in book.iterfind("{*}calcPr"):
            settings.set("fullCalcOnLoad", "1")
        package.copy_to(target, {part: sheet, ooxml.BOOK: book} if done else {})
    _check(path, target, grid.source, done)
    formulas = sum(map(len, fills.values())) - len(done)
    note = f"kept {counted(formulas, 'formula')} with no value; clear such a cell to have it filled"
    return Written(len(done), (note,) * bool(formulas))


def _fill(sheet: Element, body: Body, fills: Fills) -> set[tuple[int, int]]:
    """Put the fills in, and give the line and column of each that no formula is in the way of."""
    lines, rows, examples = body.table.grid.lines, ooxml.rows_of(sheet), first_observed(body)
    if any(lines[row] not in rows for row in body.rows):
        raise ReadError("the sheet's rows cannot be located; save the workbook afresh")
    # An array formula is written in its first cell alone.
    arrays = [
        ooxml.area(formula.get("ref"))
        for formula in sheet.iter("{*}f")
        if formula.get("t") in ("array", "dataTable") and formula.get("ref")
    ]
    done = set()
    for row, new in fills.items():
        line = lines[row]
        cells = ooxml.cells_of(rows[line])
        for column, fill in new.items():
            old = cells.get(column)
            in_array = any(line in down and column in across for down, across in arrays)
            if in_array or (old is not None and old.find("{*}f") is not None):
                continue
            example = fill.row if isinstance(fill, Like) else examples[column]
            cells[column] = _cell(fill, old, ooxml.cells_of(rows[lines[example]])[column])
            cells[column].set("r", ooxml.place(line, column))
            done.add((line, column))
        others = [child for child in rows[line] if not str(child.tag).endswith("}c")]
        rows[line][:] = [cells[column] for column in sorted(cells)] + others
        rows[line].attrib.pop("spans", None)
    return done


def _cell(fill: float | Like, old: Element | None, example: Element) -> Element:
    """In the cell's own format, or else its column's."""
    cell, style = example.makeelement(example.tag), (example if old is None else old).get("s")
    if isinstance(fill, Like):
        cell.extend(copy.deepcopy(part) for part in example.iterchildren("{*}v", "{*}is"))
        cell.set("t", example.get("t", "n"))
    else:
        cell.append(cell.makeelement(example.tag[:-1] + "v"))
        cell[0].text = repr(fill)
    if style:
        cell.set("s", style)
    return cell


def _check(path: Path, target: Path, name: str, done: set[tuple[int, int]]) -> None:
    """Another parser than the one that wrote it must find just those cells changed."""

    def cells(file: Path) -> dict[tuple[int, int], Any]:
        sheet = opened_book(file).get_sheet_by_name(name, load_merged_cells=False)
        rows = sheet.to_python(skip_empty_area=False)
        return {(i, j): c for i, row in enumerate(rows, 1) for j, c in enumerate(row) if c != ""}

    before, after = cells(path), cells(target)
    differing = {at for at in before.keys() | after.keys() if before.get(at) != after.get(at)}
    if wrong := (differing - done) | (done - after.keys()):
        raise changed(f"cell {ooxml.place(*min(wrong))}")
