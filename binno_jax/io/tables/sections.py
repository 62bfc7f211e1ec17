"""Headings and subtotals among a table's rows, which are no samples."""

import re
from typing import NamedTuple

import numpy as np

from binno_jax.io.options import Options
from binno_jax.io.tables.labels import TOTAL
from binno_jax.io.tables.numbers import BLANK, TEXT
from binno_jax.io.tables.table import Table
from binno_jax.io.tables.totals import adds_up

_SUBTOTAL = r"(?i:(sub|sous)[- ]?total[es]?|zwischensumme|小[计計]):?"
_NAMED = re.compile(rf"(.*\W)?(?:(?P<sure>{_SUBTOTAL})|{TOTAL})(\W.*)?")
_HINTS = "total", "sum", "somme", "gesamt", "all", "计", "計", "того", "ТОГО"


class Sections(NamedTuple):
    headings: list[int]
    subtotals: dict[int, range]  # each with the rows that it adds up; none if it does not


def find_sections(table: Table, rows: range, options: Options) -> Sections:
    kinds = table.kinds[rows.start : rows.stop]
    labelled = [c for c in np.setdiff1d(table.used, table.inner) if (kinds[:, c] == TEXT).any()]
    if not labelled:
        return Sections([], {})
    headings = (
        _headings(table, rows, labelled[:2], options.in_place) if len(table.inner) > 1 else []
    )
    if options.keep_totals and not options.in_place:
        return Sections(headings, {})
    named = {
        row: found
        for row in table.grid.mentioning(_HINTS, rows)
        for column in labelled
        if (found := _NAMED.fullmatch(str(table.grid.cell(row, column)).strip()))
    }
    subtotals: dict[int, range] = {}
    start = rows.start
    for row in sorted({*named, *headings}):
        parts, sums = table.values[start:row, table.inner], table.values[row, table.inner]
        if row not in headings:
            # After a subtotal or a heading, one row may be a whole section.
            alone = len(parts) == 1 and start > rows.start and np.array_equal(parts[0], sums, True)
            right = alone or adds_up(parts, sums)
            whole = row == rows[-1] and not subtotals and start <= rows.start + 1
            if not named[row]["sure"] and (whole or not right):
                continue
            subtotals[row] = range(start if right else row, row)
        start = row + 1
    return Sections(headings, subtotals)


def _headings(table: Table, rows: range, labelled: list[int], in_place: bool) -> list[int]:
    """A label alone on its line, unless it is one more of the samples' labels."""
    kinds = table.kinds[rows.start : rows.stop]
    alone = ((kinds != BLANK).sum(1) == 1) & (kinds[:, labelled] == TEXT).any(1)
    if not alone.any():
        return []

    def stem(row: int) -> str:
        cells = (str(table.grid.cell(row, column)).strip() for column in labelled)
        return re.sub(r"\d+", "0", next(filter(None, cells), ""))

    found = (rows.start + np.flatnonzero(alone)).tolist()
    stems = {*map(stem, (rows.start + np.flatnonzero(~alone)[:1000]).tolist())}
    found = [row for row in found if stem(row) not in stems and row != rows[-1]]
    # A matrix keeps a sample with no values, but a file that goes back is safer left as it is.
    numbered = len(stems) * 4 <= min(np.sum(~alone), 1000) and all("0" in each for each in stems)
    dividing = len(found) > 1 and found[0] == rows.start and np.diff(found).min() > 2
    return found if in_place or numbered or dividing else []
