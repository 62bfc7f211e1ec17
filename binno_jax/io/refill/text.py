"""Delimited text with new numbers spliced in. Every other byte stays."""

import re
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from pathlib import Path

import numpy as np

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.formats import read_bytes, write_bytes
from binno_jax.io.options import Options
from binno_jax.io.refill.holes import Fills, Like, Written, changed, first_observed
from binno_jax.io.tables.encoding import reversible_text
from binno_jax.io.tables.grid import Grid
from binno_jax.io.tables.text import text_grids
from binno_jax.io.tables.wide import Body

_QUOTED = r'"(?:[^"]|"")*"'
_PADDED = re.compile(r"(?s)([\s\0]*)(.*?)([\s\0]*)")


class _Lines:
    """The text as the file has it, and where the cells that the reader saw lie in it."""

    def __init__(self, text: str, body: Body) -> None:
        self.text, self.grid = text, body.table.grid
        self.starts = [int(text.startswith("\ufeff"))]
        self.starts += (end.end() for end in re.finditer(r"\r\0*\n|[\r\n]", text))
        if self.grid.source == " ":
            cell = rf"[^\S\r\n]*((?:{_QUOTED})?[^\s\x1a]*)([^\S\r\n]+(?=\S))?"
        else:
            mark = re.escape(self.grid.source)
            cell = rf"((?: *{_QUOTED})?(?:(?!{mark})[^\r\n\x1a])*)({mark})?"
        self.cell = re.compile(cell)

    def spans(self, row: int) -> list[tuple[int, int]]:
        line, found = self.grid.lines[row], []
        for cell in self.cell.finditer(self.text, self.starts[min(line, len(self.starts)) - 1]):
            found.append(cell.span(1))
            if not cell[2]:
                break
        if len(found) != self.grid.lengths[row]:
            raise ReadError(f"the cells of line {line} cannot be located; save the table afresh")
        return found


def write_text(path: Path, body: Body, options: Options, target: Path, fills: Fills) -> Written:
    text, encoding = reversible_text(read_bytes(path, options.max_cells), options.encoding)
    lines, decimal, examples = _Lines(text, body), body.table.decimal, first_observed(body)
    delimiter, example_spans = body.table.grid.source, cache(lines.spans)
    pieces: list[str] = []
    done = 0
    for row, cells in fills.items():
        spans = lines.spans(row)
        for column, fill in cells.items():
            like = fill.row if isinstance(fill, Like) else examples[column]
            cell = text[slice(*example_spans(like)[column])].strip()
            cell = cell if isinstance(fill, Like) else _spelled(fill, cell, decimal, delimiter)
            padded = _PADDED.fullmatch(text, *spans[column])
            assert padded
            pieces += text[done : padded.start(2)], cell
            done = padded.end(2)
    write_bytes(target, "".join([*pieces, text[done:]]).encode(encoding), path)
    _check(body.table.grid, next(text_grids(target, replace(options, delimiter=delimiter))), fills)
    return Written(len(pieces) // 2)


def _check(before: Grid, after: Grid, fills: Fills) -> None:
    """The reader must find just those cells changed."""
    if len(before.lines) != len(after.lines):
        raise changed("the number of rows")
    for row, (old, new) in enumerate(zip(before.records, after.records, strict=True)):
        if old != new:
            pairs = enumerate(zip_longest(before.row(row), after.row(row)))
            if any(a != b and column not in fills.get(row, ()) for column, (a, b) in pairs):
                raise changed(before.place(row))


def refuse_unknown_mark(body: Body, options: Options) -> None:
    """Semicolons suggest a decimal comma, and with the wrong mark 2.5 becomes a date or text."""
    table, values = body.table, body.matrix.values
    if table.grid.source != ";" or table.decimal != "." or options.decimal:
        return
    lines = (table.row(row) for row in body.rows)
    points = (re.search(r"\.\d", str(cells[c])) for cells in lines for c in body.columns)
    if np.isnan(values).any() and not any(points):
        raise ReadError(
            "no number shows which decimal mark the fills should have; "
            f"pass {flag('decimal', ',')} or {flag('decimal', '.')}"
        )


def _spelled(value: float, example: str, decimal: str, delimiter: str) -> str:
    """With the quotes and the percent sign of `example`, an observed cell of the same column.

    >>> _spelled(0.315, '"25 %"', ",", ";"), _spelled(1.234, "7", ".", ";")
    ('"31,5 %"', '1.2340')
    """
    percent = re.search(r' ?%(?="?$)', example)
    number = (f"{value * 100:.15g}" if percent else repr(value)).removesuffix(".0")
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number):
        number += "0"  # or the mark could be taken to separate thousands
    number = number.replace(".", decimal) + (percent[0] if percent else "")
    return f'"{number}"' if example.startswith('"') or delimiter in number else number
