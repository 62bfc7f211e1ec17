"""A table with one entry on each line: a row key, a column key and a value."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, count, pairwise

import numpy as np

from binno_jax.io.entries import from_entries
from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.options import Options, find_column
from binno_jax.io.result import Matrix
from binno_jax.io.tables.grid import Cell, Coded, Grid
from binno_jax.io.tables.labels import as_labels, is_total, label
from binno_jax.io.tables.numbers import TEXT, guess_decimal, not_a_number, parse_all
from binno_jax.io.tables.totals import adds_up
from binno_jax.io.tables.units import ColumnUnits


def long_matrix(head: Grid, rest: Iterator[Grid], fields: list[str], options: Options) -> Matrix:
    """`fields` names the row key, the column key and, unless lines are counted, the value.

    The table comes in pieces, of which only arrays are kept.
    """
    start, positions = _find_fields(head, fields, options.header)
    named = options.header is not False
    usual = int(np.bincount(head.lengths[start - named :]).argmax())
    if named and start < len(head.lines) and usual == head.lengths[start - 1] + 1:
        shifted = bool(str(head.row(start)[-1]).strip())  # by R's unnamed row labels
        positions = [position + shifted for position in positions]
    seen: list[dict[Cell, int]] = [defaultdict(count().__next__) for _ in range(2)]
    parts: list[list[np.ndarray]] = [[], [], []]
    decimal, last, units = options.decimal, None, ColumnUnits(positions[-1])
    as_written = positions[-1] in options.kept(
        as_labels(head.row(start - 1)) if named else None, head.width
    )
    for grid, following in pairwise(chain([head], rest, [None])):
        assert grid is not None
        stop = len(grid.lines)
        while following is None and stop > start and _is_footer(grid, stop - 1, positions):
            stop -= 1
            grid.notes.append(f"skipped {grid.place(stop)}")
        rows, start = range(start, stop), 0
        if not rows:
            continue
        _check_lengths(grid, rows, max(positions) + 1, usual)
        columns, last = [grid.coded(position, rows) for position in positions], (grid, rows[-1])
        for known, (codes, cells), part in zip(seen, columns, parts, strict=False):
            part.append(np.fromiter(map(known.__getitem__, cells), np.int32)[codes])
        if len(fields) == 2:
            continue
        codes, cells = columns[2]
        if decimal is None and any(isinstance(c, str) and ("." in c or "," in c) for c in cells):
            decimal = guess_decimal(grid, zip(rows, map(cells.__getitem__, codes), strict=True))
        amounts, kinds = parse_all([*cells], decimal or ".", options.missing_words)
        if (kinds == TEXT).any():
            row = rows[np.argmax(kinds[codes] == TEXT)]
            raise not_a_number(grid, row, positions[2], decimal or ".")
        options.hide(amounts)
        if not as_written:
            units.add([*cells], amounts)
        parts[2].append(amounts[codes])
    if last is None:
        raise ReadError("there is a header but no data below it")

    i, j = (np.concatenate(parts.pop(0)) for _ in range(2))
    amounts = np.concatenate(parts.pop()) if fields[2:] else np.ones(len(i))
    grid, row = last
    named_total = not options.keep_totals and any(map(is_total, grid.row(row)))
    if named_total and adds_up(amounts[:-1, None], amounts[-1:]):
        i, j, amounts = i[:-1], j[:-1], amounts[:-1]
        grid.notes.append(f"left out the total on {grid.place(row)} (see --keep-totals)")
    keys = Coded(i, [*seen[0]]), Coded(j, [*seen[1]])
    return from_entries(*keys, amounts if fields[2:] else None, grid.notes, options)


def _find_fields(grid: Grid, fields: list[str], header: bool | None) -> tuple[int, list[int]]:
    """The first row of entries, and the position of each field."""
    if header is False:
        if not all(field.isdecimal() and 1 <= int(field) <= grid.width for field in fields):
            raise ReadError(f"with no header, name columns by number, from 1 to {grid.width}")
        start = next((row for row in range(len(grid.lines)) if not _is_comment(grid, row)), 0)
        if start:
            grid.notes.append(f"skipped {listing(map(grid.place, range(start)), 4)}")
        return start, [int(field) - 1 for field in fields]
    wanted = [label(field).casefold() for field in fields]
    heads = [as_labels(grid.row(row)) for row in range(min(len(grid.lines), 100))]
    for head in heads:
        if head[0].casefold() not in wanted:  # np.savetxt writes its header as a comment
            head[:1] = [head[0].lstrip("# ")] * (head[0] != "#" or grid.delimiter != " ")

    def merit(row: int) -> tuple[int, int]:
        folded = {label(name).casefold() for name in heads[row]}
        return sum(name in folded for name in wanted), sum(map(bool, heads[row]))

    row = max(range(len(heads)), key=merit)
    known = (
        f"{grid.place(row)} has {listing(filter(None, heads[row]), 20)}; "
        f"if there is no header, pass {flag('header', False)} and column numbers"
    )
    return row + 1, [find_column(field, heads[row], known) for field in fields]


def _is_comment(grid: Grid, row: int) -> bool:
    """A key too may begin with #, but then its line is like the others."""
    first = str(grid.cell(row, 0))
    unlike = grid.lengths[row] != grid.lengths[len(grid.lengths) // 2] or first[1:2] in ("", " ")
    return first.startswith(("#", "%")) and bool(unlike)


def _check_lengths(grid: Grid, rows: range, needed: int, usual: int) -> None:
    lengths = grid.lengths[rows.start : rows.stop]
    for row in (rows.start + np.flatnonzero((lengths != usual) | (lengths < needed))).tolist():
        # A stray separator would move other cells into the chosen columns.
        if grid.lengths[row] < needed or any(map(label, grid.row(row)[usual:])):
            raise grid.ragged(row, max(usual, needed))


def _is_footer(grid: Grid, row: int, positions: list[int]) -> bool:
    filled = [cell for cell in grid.row(row) if label(cell)]
    if len(filled) == 1 and (grid.blank_after(row - 1) or ": " in str(filled[0])):
        return True
    keys = [grid.cell(row, position) for position in positions[:2]]
    return any(map(is_total, filled[:1])) and not all(map(label, keys))
