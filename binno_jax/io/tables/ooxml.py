"""The parts of an .xlsx workbook, through lxml."""

import posixpath
import re
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

from binno_jax._core.optional import require

#: One of lxml's; the package has no types.
Element: TypeAlias = Any

BOOK, _LINKS, _STRINGS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/sharedstrings.xml"


class Package(zipfile.ZipFile):
    """Its parts are named in lower case and with forward slashes, however the file has them."""

    def parts(self) -> dict[str, zipfile.ZipInfo]:
        return {member.filename.replace("\\", "/").lower(): member for member in self.infolist()}

    def parsed(self, part: str) -> Element:
        etree = require("lxml.etree", "io")
        parser = etree.XMLParser(resolve_entities=False, huge_tree=True)
        return etree.fromstring(self.read(self.parts()[part]), parser)

    def sheets(self) -> dict[str, str]:
        """Each sheet's part, by its name."""
        links = {link.get("Id"): link.get("Target") for link in self.parsed(_LINKS)}
        return {
            sheet.get("name"): posixpath.normpath(posixpath.join("/xl", links[key]))[1:].lower()
            for sheet in self.parsed(BOOK).iterfind("{*}sheets/{*}sheet")
            for attribute, key in sheet.items()
            if attribute.endswith("}id") and key in links
        }

    def without_blanks(self, part: str) -> Element:
        """The sheet less its cells that hold only white space."""
        strings = self.parsed(_STRINGS) if _STRINGS in self.parts() else []
        blank = {str(k) for k, text in enumerate(strings) if not "".join(text.itertext()).strip()}
        sheet = self.parsed(part)
        for line, row in rows_of(sheet).items():
            for column, cell in cells_of(row).items():
                text = "".join(cell.itertext()).strip()
                cell.set("r", place(line, column))
                if not text or (cell.get("t") == "s" and text in blank):
                    row.remove(cell)
        return sheet

    def copy_to(self, target: Path | IO[bytes], changed: dict[str, Element]) -> None:
        written = require("lxml.etree", "io").tostring
        declared = {"encoding": "UTF-8", "xml_declaration": True, "standalone": True}
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as copy:
            for part, member in self.parts().items():
                data = written(changed[part], **declared) if part in changed else self.read(member)
                copy.writestr(member.filename, data)


def is_xlsx(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with Package(path) as package:
        return BOOK in package.parts()


def rows_of(sheet: Element) -> dict[int, Element]:
    """By their lines, from 1. One that states none follows the one before."""
    rows, line = {}, 0
    for row in sheet.iterfind("{*}sheetData/{*}row"):
        rows[line := int(row.get("r", line + 1))] = row
    return rows


def cells_of(row: Element) -> dict[int, Element]:
    """By their columns, from 0."""
    cells, column = {}, -1
    for cell in row.iterchildren("{*}c"):
        cells[column := area(cell.get("r"))[1][0] if cell.get("r") else column + 1] = cell
    return cells


def area(name: str) -> tuple[range, range]:
    """The lines and the columns of one cell or a block.

    >>> area("B3:AA4")
    (range(3, 5), range(1, 27))
    """
    corners = re.findall(r"([A-Z]+)\$?(\d+)", name.upper())
    columns = [sum((ord(c) - 64) * 26**k for k, c in enumerate(at[::-1])) for at, _ in corners]
    return range(int(corners[0][1]), int(corners[-1][1]) + 1), range(columns[0] - 1, columns[-1])


def place(line: int | str, column: int) -> str:
    """A cell's name.

    >>> place(1, 0), place(2, 25), place(3, 26), place(4, 702)
    ('A1', 'Z2', 'AA3', 'AAA4')
    """
    name = f"{chr(65 + column % 26)}{line}"
    return place(name, column // 26 - 1) if column >= 26 else name
