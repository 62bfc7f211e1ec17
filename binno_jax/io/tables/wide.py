"""A table with one row of the matrix on each line."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.options import Options
from binno_jax.io.result import Matrix, counted
from binno_jax.io.tables.columns import split_columns
from binno_jax.io.tables.grid import Cell
from binno_jax.io.tables.labels import as_labels, is_total
from binno_jax.io.tables.levels import Header, stacked
from binno_jax.io.tables.margins import find_bottom, find_top, refuse_longer_header
from binno_jax.io.tables.numbers import BLANK, NUMBER, TEXT, is_number, not_a_number
from binno_jax.io.tables.sections import Sections, find_sections
from binno_jax.io.tables.table import Table
from binno_jax.io.tables.totals import Totals, adds_up, telling
from binno_jax.io.tables.units import refuse_mixed_units


class Body(NamedTuple):
    """A matrix, and the rows and columns of the table that hold it."""

    matrix: Matrix
    table: Table
    rows: Sequence[int]
    columns: list[int]
    totals: Totals | None
    header: Header | None


@np.errstate(invalid="ignore")  # infinite cells turn up in sums and differences
def wide_body(table: Table, options: Options) -> Body:
    grid = table.grid
    top, start = find_top(table, options)
    header = stacked(table, top) if len(top) > 1 else None
    start = max(start, header.rows.stop) if header else start
    if start == len(table.kinds):
        raise ReadError("there is a header but no data below it")
    rows = range(start, find_bottom(table, start))
    if top and not (options.use_columns or options.drop_columns):
        refuse_longer_header(table, top, rows)
    _note_skipped(table, header.rows if header else top, rows)
    options.hide(table.values[start:])
    _spread_merged(table, rows)
    sections = find_sections(table, rows, options)
    if not any(sections):
        return _plain_body(table, top, header, rows, options)
    for name, found in zip(("headings", "subtotals"), sections, strict=True):
        places = listing(map(grid.place, found), 4)
        grid.notes += [f"left out the {name} on {places}"] * bool(found)
    kept = np.setdiff1d(range(len(table.kinds)), [*sections.headings, *sections.subtotals])
    rest = Table(grid.only(kept.tolist()), table.decimal, table.values[kept], table.kinds[kept])
    rows = range(start, rows.stop - len(table.kinds) + len(kept))
    body = _plain_body(rest, top, header, rows, options)
    return _with_subtotals(body._replace(table=table, rows=kept[body.rows].tolist()), sections)


def _spread_merged(table: Table, rows: range) -> None:
    """A merged number is that of each cell under it."""
    for down, across in table.grid.merged:
        if down and down[0] in rows and table.kinds[down[0], across[0]] == NUMBER:
            block = slice(down.start, down.stop), slice(across.start, across.stop)
            table.values[block], table.kinds[block] = table.values[down[0], across[0]], NUMBER


def _with_subtotals(body: Body, sections: Sections) -> Body:
    totals = body.totals or Totals.none(*body.matrix.values.shape)
    rows, columns = np.array(body.rows)[totals.rows], np.array(body.columns)[totals.columns]
    parts = []
    for row, section in sections.subtotals.items():
        if section:
            lines = slice(*np.searchsorted(rows, [section.start, section.stop]))
            cells = body.table.values[np.ix_(rows[lines], columns)]
            parts.append((lines, telling(cells.T, body.table.values[row, columns])))
    return body._replace(totals=totals._replace(of_sections=tuple(parts))) if parts else body


def _plain_body(
    table: Table, top: range, header: Header | None, rows: range, options: Options
) -> Body:
    """From rows that are samples, but for a first or last one of totals."""
    grid = table.grid
    total = _row_of_totals(table, rows)
    if total is not None and not options.keep_totals:
        grid.notes.append(f"left out the totals on {grid.place(total)} (see --keep-totals)")
        rows = rows[:-1] if total == rows[-1] else rows[1:]
    _check_lengths(table, top[-1] if top else None, rows)
    if len(top) == 1:
        names = _names(table, top[0], rows)
        header = Header(top, names, _coordinates(table, names, rows))
    return find_body(table, header, rows, options, total)


@np.errstate(invalid="ignore")
def find_body(
    table: Table, header: Header | None, rows: range, options: Options, total_row: int | None = None
) -> Body:
    """The matrix in `rows`, once it is known what lies above and below them."""
    grid = table.grid
    row_labels, columns = split_columns(table, rows, header, options)
    if not columns:
        raise ReadError(f"no column of numbers beside the labels; check {flag('delimiter')}")
    _check_numbers(table, rows, columns, hint_labels=row_labels is None)
    kept = options.kept(header.names if header else None, grid.width)
    refuse_mixed_units(table, rows, [column for column in columns if column not in kept])

    total = _column_of_totals(table, header, rows, columns) if header else None
    if total is not None and not (options.keep_totals or options.use_columns or total in kept):
        grid.notes.append("left out the column of totals (see --keep-totals)")
        columns = [column for column in columns if column != total]
    values = np.take(table.values[rows.start : rows.stop], columns, axis=1)
    matrix = Matrix(
        values,
        None if row_labels is None else tuple(row_labels),
        None if header is None else tuple(header.names[column] for column in columns),
        notes=tuple(grid.notes),
    )
    return Body(
        matrix, table, rows, columns, _totals(table, rows, columns, total_row, total), header
    )


def _coordinates(table: Table, names: list[str], rows: range) -> tuple[int, ...]:
    """Unnamed columns of numbers before a header of numbers, as x and y are in a map of spectra."""
    keys = tuple(takewhile(lambda column: not names[column], table.used.tolist()))
    if len(keys) < 2 or not all(is_number(names[column]) for column in table.used[len(keys) :]):
        return ()
    return keys if (table.kinds[rows.start : rows.stop, keys] == NUMBER).all() else ()


def _names(table: Table, top: int, rows: range) -> list[str]:
    cells = table.row(top)
    if str(cells[0]).startswith("# "):  # as np.savetxt writes a header
        cells = [str(cells[0])[2:], *cells[1:]]
    names = as_labels(cells)
    length = table.grid.lengths[top]
    if names[0] == "#" and table.grid.delimiter == " ":
        return [*names[1:], ""]
    if length < len(names) and (table.kinds[rows.start : rows.stop, length] != BLANK).any():
        if table.used[-1] > length:
            raise table.grid.ragged(top, table.used[-1] + 1)
        return ["", *names[:-1]]  # R writes no name above its row labels
    return names


def _row_of_totals(table: Table, rows: range) -> int | None:
    def named(row: int) -> bool:
        return any(map(is_total, table.grid.row(row)))

    values, first, last = table.values[rows.start : rows.stop], rows[0], rows[-1]
    if named(last):
        if adds_up(values[:-1], values[-1]):
            return last
        table.grid.notes.append(f"kept {table.grid.place(last)}: it is not the sum of the others")
    # A word that comes again, such as ALL, names a group.
    alone = named(first) and not any(map(named, rows[1:1000]))
    return first if alone and adds_up(values[1:], values[0]) else None


def _column_of_totals(table: Table, header: Header, rows: range, columns: list[int]) -> int | None:
    lines: list[Sequence[Cell]] = [header.names, *map(table.row, header.rows)]
    values = table.values[rows.start : rows.stop]
    named = [column for column in columns if any(is_total(line[column]) for line in lines)]
    for column in named[-1:]:
        if adds_up(values[:, [other for other in columns if other != column]].T, values[:, column]):
            return column
    return None


def _totals(
    table: Table, rows: range, columns: list[int], row: int | None, column: int | None
) -> Totals | None:
    """`row` and `column` hold the totals, and may be among `rows` and `columns`."""
    if row is None and column is None:
        return None
    inner = np.array(rows) != row, np.array(columns) != column
    i, j = np.array(rows)[inner[0]], np.array(columns)[inner[1]]
    cells = table.values[np.ix_(i, j)]
    of_rows = np.full(len(i), np.nan) if column is None else table.values[i, column]
    of_columns = np.full(len(j), np.nan) if row is None else table.values[row, j]
    return Totals(*inner, telling(cells, of_rows), telling(cells.T, of_columns))


def _note_skipped(table: Table, top: range, rows: range) -> None:
    grid = table.grid
    outside = [*range(rows.start), *range(rows.stop, len(table.kinds))]
    if skipped := [grid.place(row) for row in outside if row not in top]:
        grid.notes.append(f"skipped {listing(skipped, 4)}")
    if len(top) > 1:
        grid.notes.append(f"header of {len(top)} rows (see --header-rows)")
    # Without labels, a dropped row shifts the ones below it.
    gaps = grid.lines[rows[-1]] - grid.lines[rows.start] + 1 - len(rows)
    if gaps and table.kinds[rows[-1], table.first] != TEXT:
        grid.notes.append(f"skipped {counted(gaps, 'blank row')}")


def _check_lengths(table: Table, top: int | None, rows: range) -> None:
    """Padding a short line with missing cells would hide a lost separator or a cut file."""
    lengths = table.grid.lengths[rows.start : rows.stop]
    filled = table.kinds[rows.start : rows.stop] != BLANK
    votes = np.bincount(lengths if top is None else np.append(lengths, table.grid.lengths[top]))
    usual = int(max(np.flatnonzero(votes == votes.max())))
    needed = np.flatnonzero(filled[:, :usual].any(axis=0)).max(initial=0) + 1
    wrong = np.flatnonzero((lengths < needed) | filled[:, usual:].any(axis=1))
    if len(wrong):
        raise table.grid.ragged(rows[wrong[0]], usual)


def _check_numbers(table: Table, rows: range, columns: list[int], hint_labels: bool) -> None:
    texts = np.argwhere(table.kinds[rows.start : rows.stop, columns] == TEXT)
    if not len(texts):
        return
    row, column = texts[0]
    hint = f"; to leave the column out, pass {flag('drop_columns')}"
    if column == 0 and hint_labels:
        hint = f"; if the column is labels, pass {flag('row_labels', True)}"
    elif (texts[:, 0] == row).sum() > 1 and row < 20:
        hint = f"; to start further down, pass {flag('skip_rows')}"
    raise not_a_number(table.grid, rows[row], columns[column], table.decimal, hint)
