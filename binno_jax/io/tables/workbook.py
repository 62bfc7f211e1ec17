"""One sheet of a workbook as a grid."""

import datetime
import re
import zipfile
from itertools import islice
from pathlib import Path
from typing import IO, Any

from binno_jax._core.optional import require
from binno_jax.io.errors import ReadError, check_size, flag, listing
from binno_jax.io.tables.grid import Cell, Grid
from binno_jax.io.tables.numbers import is_number

# A sheet is unpacked whole, at about ten times the memory of an array.
_CELL_COST = 10


def sheet_grid(path: Path, sheet: str | int | None, skip_rows: int, max_cells: int) -> Grid:
    if zipfile.is_zipfile(path):
        _check_declared_sizes(path, max_cells // _CELL_COST)
    calamine = require("python_calamine", "io")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError:
        try:  # only when told the format, by the file's name, does it say what is wrong
            book = calamine.CalamineWorkbook.from_path(str(path))
        except calamine.PasswordError:
            raise ReadError("the workbook has a password; save a copy without one") from None
    names = book.sheet_names
    if sheet is not None:
        names = [_named(names, sheet)]
    else:
        shown = calamine.SheetVisibleEnum.Visible
        names = [about.name for about in book.sheets_metadata if about.visible == shown]
    grids = {name: _grid(book.get_sheet_by_name(name), skip_rows) for name in names}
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


def _check_declared_sizes(path: Path, limit: int) -> None:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            # Even a cell that holds a formula takes less than this many bytes, on average.
            check_size([member.file_size // 200 - 1000], limit, "cells in a workbook")
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename.replace("\\", "/")):
                continue
            with archive.open(member) as file:
                declared = _extent(
                    re.findall(rb'dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
                )
                # Some programs declare the whole sheet, however little of it they fill.
                if declared[0] * declared[1] > limit:
                    file.seek(0)
                    check_size(_filled_extent(file), limit, "cells in a workbook")


def _extent(cells: list[tuple[bytes, bytes]]) -> tuple[int, int]:
    """The last row and column among cells named as (b"AB", b"12")."""
    letters = max((column for column, _ in cells), key=lambda c: (len(c), c), default=b"")
    return max((int(row) for _, row in cells), default=0), column_number(letters.decode())


def column_number(letters: str) -> int:
    """From 1, for column A."""
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _filled_extent(file: IO[bytes]) -> tuple[int, int]:
    rows = columns = 0
    text = b""
    while chunk := file.read(1 << 22):
        text = text[-256:] + chunk
        found = _extent(re.findall(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>', text))
        rows, columns = max(rows, found[0]), max(columns, found[1])
    return rows, columns


def _grid(sheet: Any, skip_rows: int) -> Grid:
    records: list[str | list[Cell]] = []
    lines = []
    for line, row in enumerate(sheet.to_python(skip_empty_area=False), 1):
        cells = [_cell(value) for value in row]
        if line > skip_rows and any(not isinstance(cell, str) or cell.strip() for cell in cells):
            records.append(cells)
            lines.append(line)
    return Grid(records, lines)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _numeric_rows(grid: Grid) -> int:
    rows = islice(map(grid.row, range(len(grid.records))), 100)
    return sum(any(map(is_number, row)) for row in rows)
