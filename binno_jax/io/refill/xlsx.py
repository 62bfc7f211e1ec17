"""A workbook with new numbers spliced into one sheet's XML.

Libraries that load and save a workbook drop what they do not model, such as charts and the
values of formulas. Here every other part is copied.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from binno_jax.io.errors import ReadError
from binno_jax.io.refill.holes import Written, first_observed, holes
from binno_jax.io.result import counted
from binno_jax.io.tables.wide import Body
from binno_jax.io.tables.workbook import column_number

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_ROW, _CELL = (
    re.compile(rf"(?s)<(?P<prefix>\w+:|){tag}(?P<about>\s[^>]*?|)(?:/>|>(?P<inner>.*?)</\1{tag}>)")
    for tag in ("row", "c")
)


def is_xlsx(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _BOOK in _members(archive)


def write_xlsx(path: Path, body: Body, target: Path, filled: np.ndarray) -> Written:
    grid = body.table.grid
    wanted = {grid.lines[row]: cells for row, cells in holes(body, filled)}
    examples = {column: grid.lines[row] for column, row in first_observed(body).items()}
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        members = _members(source)
        book = source.read(members[_BOOK])
        sheet = members[_sheet_part(book, source.read(members[_LINKS]), grid.source)]
        xml, count = _spliced(source.read(sheet).decode(), wanted, examples)
        changed = {sheet: xml.encode(), members[_BOOK]: _recalculating(book)} if count else {}
        for member in source.infolist():
            content = changed.get(member) or source.read(member)
            copy.writestr(member.filename, content, zipfile.ZIP_DEFLATED)
    formulas = sum(map(len, wanted.values())) - count
    note = f"kept {counted(formulas, 'formula')} with no value; clear such a cell to have it filled"
    return Written(count, (note,) * bool(formulas))


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {member.filename.replace("\\", "/").lower(): member for member in archive.infolist()}


def _sheet_part(book: bytes, links: bytes, name: str) -> str:
    sheets = ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet")
    about = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
    key = next(value for attribute, value in about.items() if attribute.endswith("}id"))
    link = next(link for link in ElementTree.fromstring(links) if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/").lower()


def _recalculating(book: bytes) -> bytes:
    """Formulas that use the filled cells hold stale values, until the workbook is next opened."""
    book = re.sub(rb"""\sfullCalcOnLoad=["']\w+["']""", b"", book)
    return re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', book)


def _spliced(
    xml: str, wanted: dict[int, dict[int, float]], examples: dict[int, int]
) -> tuple[str, int]:
    """The sheet with the `wanted` numbers by line and column, and how many of them it took."""
    rows = dict(_numbered(_ROW, xml))
    if not wanted.keys() <= rows.keys():
        raise ReadError("the sheet's rows cannot be located; save the workbook afresh")
    shown = {line: dict(_numbered(_CELL, rows[line]["inner"])) for line in {*examples.values()}}
    pieces: list[str] = []
    done = count = 0
    for line, values in wanted.items():
        row = rows[line]
        old, prefix = dict(_numbered(_CELL, row["inner"])), row["prefix"]
        cells = {number: cell[0] for number, cell in old.items()}
        for column, value in values.items():
            cell = old.get(column + 1)
            if cell and re.search(r"<(\w+:)?f[\s/>]", cell[0]):
                continue
            # The cell's own format, or else its column's.
            model = cell or shown[examples[column]][column + 1]
            style = _attribute(model, "s")
            about = f' r="{_letters(column + 1)}{line}"' + f' s="{style}"' * bool(style)
            cells[column + 1] = f"<{prefix}c{about}><{prefix}v>{value!r}</{prefix}v></{prefix}c>"
            count += 1
        pieces += xml[done : row.start("inner")], *(cells[number] for number in sorted(cells))
        done = row.start("inner") + old[max(old)].end()
    return "".join([*pieces, xml[done:]]), count


def _numbered(pattern: re.Pattern[str], xml: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Rows or cells with their numbers from 1. One that states none follows the one before."""
    number = 0
    for element in pattern.finditer(xml):
        if place := _attribute(element, "r"):
            number = int(place) if place.isdecimal() else column_number(place.rstrip("0123456789"))
        else:
            number += 1
        yield number, element


def _attribute(element: re.Match[str], name: str) -> str | None:
    found = re.search(rf"""\s{name}=["'](\w+)""", element["about"])
    return found[1] if found else None


def _letters(number: int) -> str:
    """A column's name.

    >>> _letters(1), _letters(26), _letters(27), _letters(703)
    ('A', 'Z', 'AA', 'AAA')
    """
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""
