"""One sheet of a workbook as a grid."""

import datetime
import io
import math
import re
import zipfile
from bisect import bisect_left
from itertools import islice
from pathlib import Path
from typing import Any

from binno_jax._core.optional import require
from binno_jax.io.errors import MAX_CELLS, ReadError, check_size, flag, listing
from binno_jax.io.tables import ooxml
from binno_jax.io.tables.grid import Cell, Grid
from binno_jax.io.tables.numbers import is_number

# A sheet is unpacked whole, at about ten times the memory of an array.
_CELL_COST, _CELL_BYTES = 10, 100


def opened_book(path: Path, max_cells: int = MAX_CELLS) -> Any:
    """calamine's."""
    calamine = require("python_calamine", "io")
    content = _checked(path, max_cells) if zipfile.is_zipfile(path) else path.read_bytes()
    try:
        return calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.CalamineError:
        try:  # only when told the format, by the file's name, does it say what is wrong
            return calamine.CalamineWorkbook.from_path(str(path))
        except calamine.PasswordError:
            raise ReadError("the workbook has a password; save a copy without one") from None


def sheet_grid(path: Path, sheet: str | int | None, skip_rows: int, max_cells: int) -> Grid:
    calamine, book = require("python_calamine", "io"), opened_book(path, max_cells)
    names = book.sheet_names
    if sheet is not None:
        names = [_named(names, sheet)]
    else:
        shown = calamine.SheetVisibleEnum.Visible
        names = [about.name for about in book.sheets_metadata if about.visible == shown]
    merges = ooxml.is_xlsx(path) or not zipfile.is_zipfile(path)  # .ods and .xlsb give none
    sheets = ((name, book.get_sheet_by_name(name, load_merged_cells=merges)) for name in names)
    grids = {name: _grid(each, skip_rows) for name, each in sheets}
    if len(names) > 1:
        # A sheet of notes, with a date or a version here and there, is no candidate.
        counts = {name: _numeric_rows(grid) for name, grid in grids.items()}
        names = [name for name in names if counts[name] >= min(max(counts.values()), 2)]
    if len(names) > 1:
        raise ReadError(
            f"the sheets {listing(names)} could all be meant; choose with {flag('sheet')}"
        )
    if len(book.sheet_names) > 1:
        grids[names[0]].notes.append(f"sheet {names[0]!r}")
    grids[names[0]].source = names[0]
    return grids[names[0]]


def _named(names: list[str], sheet: str | int) -> str:
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ReadError(f"no sheet {sheet!r}; give a number from 1 or one of {listing(names)}")


def _checked(path: Path, max_cells: int) -> bytes:
    """The workbook, once its sheets are known to fit. A sheet is unpacked to its farthest cell."""
    limit, trimmed = max_cells // _CELL_COST, {}
    with ooxml.Package(path) as package:
        for part, member in package.parts().items():
            # Even a cell that holds a formula takes less than this many bytes, on average.
            check_size([member.file_size // 200 - 1000], limit, "cells in a workbook")
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
                continue
            with package.open(member) as file:
                declared = re.search(rb'dimension ref="\w+:([A-Z]+\d+)"', file.read(4096))
            size = [side.stop for side in ooxml.area(declared[1].decode())] if declared else [0]
            # Some programs declare the whole sheet, and a stray space may lie far out.
            if math.prod(size) > min(member.file_size, limit):
                trimmed[part] = package.without_blanks(part)
                rows = {k: ooxml.cells_of(row) for k, row in ooxml.rows_of(trimmed[part]).items()}
                ends = [(line, max(cells) + 1) for line, cells in rows.items() if cells]
                size = [*map(max, zip(*ends, strict=True))]
            check_size(size, limit, "cells in a workbook", _CELL_BYTES)
        if not trimmed:
            return path.read_bytes()
        package.copy_to(content := io.BytesIO(), trimmed)
    return content.getvalue()


def _grid(sheet: Any, skip_rows: int) -> Grid:
    records: list[str | list[Cell]] = []
    lines = []
    for line, row in enumerate(sheet.to_python(skip_empty_area=False), 1):
        cells = [_cell(value) for value in row]
        if line > skip_rows and any(not isinstance(cell, str) or cell.strip() for cell in cells):
            records.append(cells)
            lines.append(line)
    grid = Grid(records, lines)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        rows = range(bisect_left(lines, top + 1), bisect_left(lines, bottom + 2))
        if rows and lines[rows[0]] == top + 1 and left < grid.width:
            grid.merged.append((rows, range(left, min(right + 1, grid.width))))
    return grid


def _cell(value: object) -> Cell:
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _numeric_rows(grid: Grid) -> int:
    rows = islice(map(grid.row, range(len(grid.records))), 100)
    return sum(any(map(is_number, row)) for row in rows)
