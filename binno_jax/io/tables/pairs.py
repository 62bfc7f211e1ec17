"""Noticing that a table has one entry a line, where one row a line was expected."""

from functools import cache
from itertools import combinations

import numpy as np

from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.tables import labels
from binno_jax.io.tables.grid import Grid
from binno_jax.io.tables.numbers import NUMBER
from binno_jax.io.tables.table import Table

_MOST_LINES = 200_000  # enough for chance to repeat pairs among a billion cells
_MOST_COLUMNS = 5  # two keys, a value, a time and a weight


def refuse_long_table(
    table: Table, rows: range, names: list[str] | None, words: list[int], columns: list[int]
) -> None:
    """`words` are the columns of labels among `columns`."""
    if len(columns) > 2 and _is_long(table, rows[:_MOST_LINES], names, words, columns):
        known = f" (its columns: {listing(filter(None, names))})" if names else ""
        numbered = "" if names else f" by number, with {flag('header', False)}"
        raise ReadError(
            f"this looks like a long table, one entry a line{known}; name {flag('rows')}, "
            f"{flag('columns')} and {flag('values')}{numbered}; if a line is a row of the matrix, "
            f"pass {flag('row_labels', bool(words))} or {flag('use_columns')}"
        )


def _is_long(
    table: Table, rows: range, names: list[str] | None, words: list[int], columns: list[int]
) -> bool:
    body, titles = slice(rows.start, rows.stop), names or [""] * table.grid.width

    @cache
    def codes(column: int) -> np.ndarray:
        if (table.kinds[body, column] == NUMBER).all():
            return np.unique(table.values[body, column], return_inverse=True)[1]
        return Grid.coded(table.grid, column, rows).codes  # a subclass may code every column

    def repeats(column: int) -> bool:
        return bool(codes(column).max() + 1 < len(rows))

    def whole(column: int) -> bool:
        return bool((table.values[body, column] % 1 == 0).all())

    named = [column for column in columns[:20] if labels.names_identifier(titles[column])]
    keys = [key for key in sorted({*words, *named})[:8] if codes(key).any()]
    measured = [column for column in columns if column not in words and column not in named]
    if names and len(measured) > _MOST_COLUMNS - 2 and len(measured) > len(keys):
        return False  # samples, with their categories and their measurements
    if words and len(keys) > 1 and repeats(keys[0]) and repeats(keys[1]):
        # Under q1, q2 or 2019, 2020, the keys are the levels of an index.
        others = [titles[c] for c in columns if c not in words and not labels.is_total(titles[c])]
        numbered = len(others) > 1 and all(any(map(str.isdigit, name)) for name in others)
        if not (numbered and labels.one_family(others)):
            return True
        levels = [[*map(labels.label, table.column(key, rows))] for key in keys]
        return not labels.distinct(labels.joined(levels))

    if columns[0] in words and whole(columns[0]) and not repeats(columns[0]):
        if titles[columns[0]] and not labels.names_counter(titles[columns[0]]):
            return False
        columns, keys = columns[1:], keys[1:]  # the lines' numbers, from pandas or R
    if len(columns) < 3 or not all(map(repeats, keys)):
        return False
    keys += [column for column in columns[:20] if labels.names_axis(titles[column])]
    for one, other in combinations(sorted(set(keys))[:4], 2):
        chance, found = _repeated_pairs(codes(one), codes(other))
        if chance and not found:
            return True
    if len(columns) > _MOST_COLUMNS or not all(c in keys or whole(c) for c in columns[:2]):
        return False
    if columns[0] in words and names and labels.one_family([names[c] for c in columns[1:3]]):
        return False
    # Nothing names these as keys, but measurements would repeat a pair by chance: ten times,
    # which fails to happen once in 20,000 tables, or less if one of them is in order too.
    chance, found = _repeated_pairs(*map(codes, columns[:2]))
    in_order = len(rows) > 5 and any((np.diff(codes(c)) >= 0).all() for c in columns[:2])
    return chance >= (1 if in_order else 10) and found <= chance / 20


def _repeated_pairs(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """How many pairs of lines would agree in two independent columns, and how many do."""

    def agreeing(codes: np.ndarray) -> float:
        counts = np.unique(codes, return_counts=True)[1]
        return float(counts @ (counts - 1) / 2)

    pairs = max(len(one) * (len(one) - 1) / 2, 1)
    return agreeing(one) * agreeing(other) / pairs, agreeing(one * len(one) + other)
