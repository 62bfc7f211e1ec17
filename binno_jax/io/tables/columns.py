"""Which columns of a table are labels, which are notes, and which are data."""

import re
from itertools import count, takewhile

import numpy as np

from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.options import Options
from binno_jax.io.tables import labels
from binno_jax.io.tables.levels import Header
from binno_jax.io.tables.numbers import BLANK, MISSING, NUMBER, TEXT, is_number, not_a_number
from binno_jax.io.tables.pairs import refuse_long_table
from binno_jax.io.tables.table import Table

_AS_DATA = "first column read as data (--row-labels if it is labels)"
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
            row_labels is None and not texts[first] and _is_measured(table, rows, names, columns)
        )
    ):
        row_labels = True
    elif header:
        words |= {c for c in columns if c in header.keys or _is_key(table, rows, header.names, c)}
    if row_labels or texts[first] > numbers[first]:
        words.add(first)
    if options.use_columns:
        if names and (not names[first] or _names_labels(names[first])):
            words.add(first)
        return _row_labels(table, rows, names, sorted(words - {*chosen}), row_labels), chosen

    for column in sorted(words):
        if column != first or (row_labels is None and not numbers[first]):
            _refuse_misspelled_numbers(table, rows, column, is_first=column == first)
    if first not in words and _first_is_labels(table, rows, names, columns, options):
        words.add(first)
    data = [column for column in columns if column not in words]
    pivoted = header and (len(header.rows) > 1 or (len(header.keys) > 1 and len(data) > 2))
    # With holes in several columns of numbers, there is a table to fill whatever its keys are.
    fillable = options.in_place and len(data) > 1 and np.isnan(table.values[body, data]).any()
    if row_labels is None and not pivoted and not fillable:
        refuse_long_table(table, rows, names, sorted(words), columns)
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
    if found and len(set(found) - {""}) <= 0.75 * len(rows):
        beside = {column: cells(column) for column in takewhile(words.__contains__, count(used[0]))}
        if len(beside) > 1 and labels.distinct(finer := labels.joined([*beside.values()])):
            used, found = [c for c in beside if beside[c] == finer][:1] or [*beside], finer
    plain = used == [first] and (given or not (table.kinds[body, first] == NUMBER).any())
    if used and not plain:
        table.grid.notes.append(f"row labels from column {titles(used)} (see --no-row-labels)")
    if left := [word for word in words if word not in used]:
        table.grid.notes.append(f"left out text column {titles(left)}")
    return found


def _names_labels(name: str) -> bool:
    return labels.names_identifier(name) or labels.names_axis(name)


def _is_key(table: Table, rows: range, names: list[str], column: int) -> bool:
    """In any position, whole numbers under a name such as store_id are no measurements."""
    if not labels.names_key(names[column]):
        # Descriptions that all say "na" look like a column of missing numbers.
        empty = column > table.first and names[column].casefold() == "description"
        return empty and not (table.kinds[rows.start : rows.stop, column] == NUMBER).any()
    if column < table.used[-1] and all(len(name) == 2 for name in names[table.inner[0] :]):
        return False  # ID among two-letter codes is Idaho or Indonesia
    return not (table.values[rows.start : rows.stop, column] % 1 > 0).any()


def _is_measured(table: Table, rows: range, names: list[str], columns: list[int]) -> bool:
    """Whether the first column's numbers belie a name such as NO, label or product."""
    name, values = names[columns[0]], table.values[rows.start : rows.stop]
    if labels.names_key(name) or name == labels.CORNERS[1]:
        return False
    if name == "NO" and len(np.unique(values[:, columns[0]])) < len(rows):
        return True  # nitric oxide: a running number would not repeat
    return labels.measured(values[:, columns[0]], values[:1000, columns[1:21]])


def _first_is_labels(
    table: Table, rows: range, names: list[str] | None, columns: list[int], options: Options
) -> bool:
    """Whether a first column of numbers is labels: an index, years, customer numbers."""
    first, body = columns[0], slice(rows.start, rows.stop)
    kinds, numbers = table.kinds[body, first], table.values[body, first]
    if len(columns) == 1 or (kinds <= MISSING).all():
        return False
    if names:
        name, others = names[first], [names[column] for column in columns[1:]]
        if not name or (
            labels.names_identifier(name) and not _is_measured(table, rows, names, columns)
        ):
            return True
        if labels.names_axis(name) and labels.ordered(numbers):
            return True
        if not is_number(name) and sum(map(is_number, others)) > len(others) / 2:
            return True
        if labels.names_identifier(name):
            table.grid.notes.append(_AS_DATA)
            return False
        if labels.one_family([name, *others]):
            return False
    # Most columns of data show themselves within a few rows.
    if (kinds != NUMBER).any() or not labels.whole(table.column(first, rows[:50])):
        return False
    cells = table.column(first, rows)
    if not labels.whole(cells):
        return False
    rest = table.values[rows.start : rows.stop][:1000, columns[1:]]
    pattern = labels.pattern(numbers, rest)
    if labels.zero_padded(cells) or (pattern == "years" and len(rows) > 2):
        return True
    if pattern == "count" and (len(rows) < 3 or (np.diff(rest, axis=0) == 1).all(axis=0).any()):
        return False
    odd = not pattern and labels.stands_out(numbers, rest)
    # Under its own name, beside columns such as ctl_1, ctl_2, trt_1, it is not one of them.
    if names and (pattern or (odd and labels.beside_families(name, others))):
        pattern = "codes"
    if pattern and pattern != "count":
        if options.in_place:
            return True
        raise ReadError(
            f"the first column ({listing(map(labels.label, cells[:3]))}, ...) could be row labels "
            f"or data; pass {flag('row_labels', True)} or {flag('row_labels', False)}"
        )
    if pattern or odd:
        table.grid.notes.append(_AS_DATA)
    return False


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
