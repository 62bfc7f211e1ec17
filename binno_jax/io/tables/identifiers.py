"""Columns of numbers that name the rows, such as patients' numbers, wherever they stand."""

import numpy as np

from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.tables import labels
from binno_jax.io.tables.numbers import MISSING, NUMBER, TEXT, is_number
from binno_jax.io.tables.table import Table

_MOST_CODES = 10  # columns; with more, different whole numbers are what the table measures


def is_key(table: Table, rows: range, names: list[str], column: int) -> bool:
    """In any position, whole numbers under a name such as store_id are no measurements."""
    name, body = names[column], slice(rows.start, rows.stop)
    if not labels.names_key(name):
        if labels.names_subject(name):
            numbers = table.values[body, column][table.kinds[body, column] == NUMBER]
            # Counts of the word "patient" would have zeros.
            return bool(len(numbers) and not (numbers % 1).any() and (numbers <= 0).sum() < 2)
        # Descriptions that all say "na" look like a column of missing numbers.
        empty = column > table.first and name.casefold() == "description"
        return empty and not (table.kinds[body, column] == NUMBER).any()
    if column < table.used[-1] and all(len(name) == 2 for name in names[table.inner[0] :]):
        return False  # ID among two-letter codes is Idaho or Indonesia
    return not (table.values[body, column] % 1 > 0).any()


def is_measured(table: Table, rows: range, names: list[str], columns: list[int]) -> bool:
    """Whether the first column's numbers belie a name such as NO, label or product."""
    name, values = names[columns[0]], table.values[rows.start : rows.stop]
    if labels.names_key(name) or name == labels.CORNERS[1]:
        return False
    if name == "NO" and len(np.unique(values[:, columns[0]])) < len(rows):
        return True  # nitric oxide: a running number would not repeat
    return labels.measured(values[:, columns[0]], values[:1000, columns[1:21]])


def first_is_named(table: Table, rows: range, names: list[str], columns: list[int]) -> bool:
    """Whether the header makes labels of a first column of numbers."""
    first, body = columns[0], slice(rows.start, rows.stop)
    if len(columns) == 1 or (table.kinds[body, first] <= MISSING).all():
        return False
    name, others = names[first], [names[column] for column in columns[1:]]
    return (
        not name
        or (labels.names_identifier(name) and not is_measured(table, rows, names, columns))
        or (labels.names_axis(name) and labels.ordered(table.values[body, first]))
        or (not is_number(name) and sum(map(is_number, others)) > len(others) / 2)
    )


def by_values(
    table: Table, rows: range, names: list[str] | None, columns: list[int]
) -> tuple[list[int], list[int]]:
    """Among columns of numbers, those that are labels by their values, and those that may be."""
    if len(columns) < 2 or (names and labels.one_family([names[column] for column in columns])):
        return [], []
    # Most columns of data show themselves within a few rows.
    top = np.sort(table.values[rows.start : rows.stop][:50, columns], axis=0)
    likely = ~((top % 1 > 0) | (top < 0)).any(axis=0) & (np.diff(top, axis=0) != 0).all(axis=0)
    found = [columns[j] for j in np.flatnonzero(likely)]
    if len(found) > _MOST_CODES:
        found = [column for column in found if column == table.first]
    found = [column for column in found if _different_and_whole(table, rows, column)]
    # A second column of codes would make the first look ordinary.
    aside = set(found) if 2 * len(found) < len(columns) else set()
    verdicts = {
        column: _verdict(
            table, rows, names, column, [c for c in columns if c != column and c not in aside]
        )
        for column in found
    }
    return [c for c in found if verdicts[c]], [c for c in found if verdicts[c] is None]


def _observed(table: Table, rows: range, column: int) -> np.ndarray:
    return rows.start + np.flatnonzero(table.kinds[rows.start : rows.stop, column] == NUMBER)


def _different_and_whole(table: Table, rows: range, column: int) -> bool:
    """As identifiers are, though some may be missing."""
    seen, cells = _observed(table, rows, column), table.column(column, rows)
    if 2 * len(seen) <= len(rows) or (table.kinds[rows.start : rows.stop, column] == TEXT).any():
        return False
    # Beside empty cells pandas writes 17850.0. Beside nan, that is how `write_table` marks data.
    floats = len(seen) < len(rows) and (table.grid.typed or "nan" not in cells)
    cells = [cells[row - rows.start] for row in seen]
    return labels.whole([*map(labels.label, cells)] if floats else cells)


def _verdict(
    table: Table, rows: range, names: list[str] | None, column: int, others: list[int]
) -> bool | None:
    """Whether different whole numbers are labels, or None if they could be either."""
    numbers = table.values[_observed(table, rows, column), column]
    rest = table.values[rows.start : rows.stop][:1000, others]
    pattern, first = labels.pattern(numbers, rest), column == table.first
    if labels.zero_padded(table.column(column, rows)) or (pattern == "years" and len(numbers) > 2):
        return True
    if pattern == "count":
        # A short count is a sign only above all, and under a name.
        long = len(numbers) >= (3 if first and names else labels.LONG_COUNT)
        return None if long and not labels.counts(rest.T) else False
    if first and pattern:
        return None
    if not (numbers % 10).any() or not (first or labels.like_codes(numbers)):
        return False  # round numbers are amounts
    return None if pattern or labels.stands_out(numbers, rest) else False


def refuse_doubtful(
    table: Table, rows: range, names: list[str] | None, doubtful: list[int]
) -> None:
    if not doubtful:
        return
    column = doubtful[0]
    cells = listing(
        labels.label(table.grid.cell(r, column)) for r in _observed(table, rows, column)[:3]
    )
    if doubtful == [table.first]:
        raise ReadError(
            f"the first column ({cells}, ...) could be row labels or data; "
            f"pass {flag('row_labels', True)} or {flag('row_labels', False)}"
        )
    titles = [repr((names and names[column]) or column + 1) for column in doubtful]
    raise ReadError(
        f"column {titles[0]} ({cells}, ...) could be labels or data; name {listing(titles, 10)} "
        f"in {flag('drop_columns')} to leave it out, or in {flag('keep_columns')} if it is data"
    )
