"""Which columns of a table are labels, which are notes, and which are data."""

import re
from itertools import count, takewhile

import numpy as np

from binno_jax.io.errors import flag, listing
from binno_jax.io.options import Options
from binno_jax.io.tables import identifiers, labels
from binno_jax.io.tables.levels import Header
from binno_jax.io.tables.numbers import BLANK, NUMBER, TEXT, is_number, not_a_number
from binno_jax.io.tables.pairs import refuse_long_table
from binno_jax.io.tables.table import Table

_MOST_MARKERS = 10  # different words, such as ND or trace, in one column of numbers
_MEASURE = re.compile(r"[-+<>~]? ?(\d[\d.,]*) ?[^\d]{0,6}")


def split_columns(
    table: Table, rows: range, header: Header | None, options: Options
) -> tuple[list[str] | None, list[int]]:
    """The row labels, if any, and the columns of data."""
    names, row_labels = header.names if header else None, options.row_labels
    columns = _filled_columns(table, rows, names)
    chosen = options.chosen(columns, names, table.grid.width)
    if row_labels is False or not chosen:
        return None, chosen
    columns = columns if options.use_columns else chosen
    kept = options.kept(names, table.grid.width)
    body = slice(rows.start, rows.stop)
    first, kinds = columns[0], table.kinds[body]
    texts, numbers = (kinds == TEXT).sum(axis=0), (kinds == NUMBER).sum(axis=0)
    # A table that goes back whole loses nothing if a column of codes is taken for text.
    enough = np.minimum(numbers, _MOST_MARKERS) if options.in_place else numbers
    words = {
        column
        for column in columns
        if texts[column] > enough[column]
        and (not numbers[column] or _different_words(table, rows, column) > enough[column])
    }
    if (
        names
        and names[first] in labels.CORNERS
        and len(columns) > 1
        and not (
            row_labels is None
            and not texts[first]
            and identifiers.is_measured(table, rows, names, columns)
        )
    ):
        row_labels = True
    elif header:
        words |= {c for c in columns if identifiers.is_key(table, rows, header.names, c)}
        words |= {*header.keys} & {*columns}
    words -= kept
    if row_labels or texts[first] > numbers[first]:
        words.add(first)
    if options.use_columns:
        if names and (not names[first] or _names_labels(names[first])):
            words.add(first)
        return _row_labels(table, rows, names, sorted(words - {*chosen}), row_labels), chosen

    for column in sorted(words):
        if column != first or (row_labels is None and not numbers[first]):
            _refuse_misspelled_numbers(table, rows, column, is_first=column == first)
    if names and first not in kept and identifiers.first_is_named(table, rows, names, columns):
        words.add(first)
    numeric = [column for column in columns if column not in words]
    sure, doubtful = identifiers.by_values(table, rows, names, numeric)
    if options.in_place:  # a column without holes comes back as it was, whatever it is
        sure += [column for column in doubtful if numbers[column] == len(rows)]
    words |= set(sure) - kept
    data = [column for column in columns if column not in words]
    pivoted = header and (len(header.rows) > 1 or (len(header.keys) > 1 and len(data) > 2))
    # With holes in several columns of numbers, there is a table to fill whatever its keys are.
    fillable = options.in_place and len(data) > 1 and np.isnan(table.values[body, data]).any()
    if row_labels is None and not pivoted and not fillable:
        refuse_long_table(table, rows, names, sorted(words), columns)
    identifiers.refuse_doubtful(table, rows, names, sorted({*doubtful} - words - kept))
    return _row_labels(table, rows, names, sorted(words), row_labels), data


def _different_words(table: Table, rows: range, column: int) -> int:
    """Names and codes vary. A marker such as ND counts once, and <0.5 or 2 kg not at all."""
    found = rows.start + np.flatnonzero(table.kinds[rows.start : rows.stop, column] == TEXT)
    cells = {str(table.grid.cell(row, column)).strip() for row in found.tolist()}
    return sum(not (is_number(cell) or _is_measure(cell)) for cell in cells)


def _filled_columns(table: Table, rows: range, names: list[str] | None) -> list[int]:
    present = (table.kinds[rows.start : rows.stop] != BLANK).any(axis=0)
    if not names:
        filled = np.flatnonzero(present)
        return list(range(filled[0], filled[-1] + 1))
    columns: list[int] = np.flatnonzero(present | np.array(names, bool)).tolist()
    corner = names[columns[0]]
    if not present[columns[0]] and corner not in labels.CORNERS and labels.names_identifier(corner):
        table.grid.notes.append(f"left out empty column {names[columns.pop(0)]!r}")
    return columns


def _row_labels(
    table: Table, rows: range, names: list[str] | None, words: list[int], given: bool | None
) -> list[str] | None:
    """The labels that the columns `words` give the rows."""
    if not words:
        return None

    def cells(column: int) -> list[str]:
        return labels.as_labels(table.column(column, rows))

    def titles(columns: list[int]) -> str:
        return listing(repr((names and names[column]) or column + 1) for column in columns)

    first, body = table.first, slice(rows.start, rows.stop)
    # pandas numbers the rows even when another column names them.
    counter = np.array_equal(table.values[body, first], np.arange(len(rows)))
    if counter and len(words) > 1 and words[0] == first and not (names and names[first]):
        words = words[1:]
    # Further right, a column that says the same on every row is a remark.
    used = next(([w] for w in words if w <= first or given or len(set(cells(w))) > 1), [])
    found = cells(used[0]) if used else None
    # Labels that mostly repeat are groups, which the columns beside them may divide.
    if found and used[0] + 1 in words and len(set(found) - {""}) <= 0.75 * len(rows):
        beside = {column: cells(column) for column in takewhile(words.__contains__, count(used[0]))}
        if labels.distinct(finer := labels.joined([*beside.values()])):
            used, found = [c for c in beside if beside[c] == finer][:1] or [*beside], finer
    plain = used == [first] and (given or not (table.kinds[body, first] == NUMBER).any())
    if used and not plain:
        table.grid.notes.append(f"row labels from column {titles(used)} (see --no-row-labels)")
    if left := [word for word in words if word not in used]:
        kind = "text column" if (table.kinds[body, left] == TEXT).any(axis=0).all() else "column"
        table.grid.notes.append(f"left out {kind} {titles(left)}")
    return found


def _names_labels(name: str) -> bool:
    return labels.names_identifier(name) or labels.names_axis(name)


def _is_measure(cell: str) -> bool:
    """A number with a unit or a sign such as <, which 31.01.2024 is not."""
    found = _MEASURE.fullmatch(cell)
    return found is not None and is_number(found[1].rstrip(".,"))


def _refuse_misspelled_numbers(table: Table, rows: range, column: int, is_first: bool) -> None:
    """A column of `12 kg`, or of numbers with the other decimal mark, is not to be set aside."""
    found = [row for row in rows[:200] if table.kinds[row, column] == TEXT]
    cells = [str(table.grid.cell(row, column)).strip() for row in found]
    if (found and not table.grid.typed) and all(
        is_number(cell) or (not is_first and _is_measure(cell)) for cell in cells
    ):
        hint = f"; if the column is labels, pass {flag('row_labels', True)}"
        hint = hint if is_first else f"; to leave the column out, pass {flag('drop_columns')}"
        raise not_a_number(table.grid, found[0], column, table.decimal, hint)
