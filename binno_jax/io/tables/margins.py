"""What surrounds a table's data: titles, a header, units, footnotes and totals."""

import re
from itertools import takewhile

import numpy as np

from binno_jax.io.errors import ReadError, flag, listing
from binno_jax.io.options import Options
from binno_jax.io.tables import labels
from binno_jax.io.tables.levels import find_levels
from binno_jax.io.tables.numbers import BLANK, NUMBER, TEXT
from binno_jax.io.tables.table import Table

_MOST_TITLE_ROWS = 100


def find_top(table: Table, options: Options) -> tuple[range, int]:
    """The header's rows, if any, and the first row of data."""
    header, last = options.header, min(len(table.kinds) - 1, _MOST_TITLE_ROWS)
    if count := options.header_rows:
        if count >= len(table.kinds):
            raise ReadError("there is a header but no data below it")
        return range(count), _below_units(table, count - 1)
    if header is not False and table.grid.cell(0, 0) in labels.CORNERS:
        return range(1), 1
    end = 0
    while end < last and (_is_names(table, end) or _is_remark(table, end) or _is_size(table, end)):
        end += 1
    named = [row for row in range(end) if _is_names(table, row)]
    best = _best_header(table, named) if named else -1
    for top in range(0 if header is False else end + 1):
        levels = None if _is_comment(table, top) else find_levels(table, top, header is None)
        if levels and levels[-1] >= best:
            return levels, _below_units(table, levels[-1])
    if named and header is not False:
        start = _below_units(table, best)
        # Below a header of several levels, pandas gives the index's name a row of its own.
        start += len(named) > 1 and start < last and len(table.filled(start)) == 1
        return range(best, best + 1), start
    titles = [row for row in range(end) if _is_title(table, row)]
    start = titles[-1] + 1 if titles else 0
    if header is None:
        header = _is_numeric_header(table, start, options.row_labels)
    return (range(start, start + 1), _below_units(table, start)) if header else (range(0), start)


def find_bottom(table: Table, start: int) -> int:
    """The row after the last one that is not a footnote."""
    stop = end = len(table.kinds)
    has_labels = (table.kinds[start:, table.first] == TEXT).mean() > 0.5
    while end > start + 1 and len(filled := table.filled(end - 1)) == 1 < len(table.used):
        end -= 1
        cell = str(table.grid.cell(end, filled[0]))
        if table.kinds[end, filled[0]] != TEXT:
            break
        # A label alone is a row of missing values, or the place where the file was cut.
        prose = re.match(r"[#*]|[^\w\s]{3}", cell) or ": " in cell or cell.count(" ") > 3
        word = not has_labels and re.match(r"\W*[^\W\d]", cell)
        if prose or word or table.grid.blank_after(end - 1):
            stop = end
    return stop


def refuse_longer_header(table: Table, top: range, rows: range) -> None:
    """Survey tools put rows of words, such as the questions, between the names and the data."""
    more = [*takewhile(lambda row: _is_words(table, row), rows[:_MOST_TITLE_ROWS])]
    if 0 < len(more) < len(rows):
        first = top[0]
        while first and _is_words(table, first - 1) and not table.grid.blank_after(first - 1):
            first -= 1
        count = more[-1] + 1 - first
        skip = f" with {flag('skip_rows', table.grid.lines[first] - 1)}" * (first > 0)
        raise ReadError(
            f"{table.grid.place(more[0])} has words ({listing(table.row(more[0]), 4)}) above "
            f"numbers; if they belong to the header, pass {flag('header_rows', count)}"
            f"{skip}; if they mean missing, name them in {flag('na_values')}"
        )


def _is_words(table: Table, row: int) -> bool:
    return bool((table.kinds[row, table.inner] == TEXT).all())


def _is_names(table: Table, row: int) -> bool:
    """Words above at least half the columns of numbers."""
    kinds = table.kinds[row, table.inner]
    numbers = table.values[row, table.inner][kinds == NUMBER]
    cells = len(table.filled(row)) - (
        table.grid.cell(row, 0) == "#" and table.grid.delimiter == " "
    )
    if _is_comment(table, row) and cells != len(table.used):
        return False
    texts = (kinds == TEXT).sum()
    if table.kinds[row, table.first] == NUMBER and texts < 2:
        return False
    if not len(numbers) and _is_remark(table, row) and table.grid.blank_after(row):
        # A blank line follows titles, but also every line of a file saved with doubled ends.
        return bool(texts == len(kinds) > 1 and table.grid.delimiter != " ")
    return bool(2 * texts >= len(kinds) + bool(len(numbers)) and (numbers == numbers.round()).all())


def _is_comment(table: Table, row: int) -> bool:
    return table.kinds[row, 0] == TEXT and str(table.grid.cell(row, 0)).startswith("#")


def _is_remark(table: Table, row: int) -> bool:
    """A title, a comment, group names, or a detail such as `Exported, 2024-01-31`."""
    filled = table.filled(row)
    if not len(filled) or _is_comment(table, row):
        return True
    kinds = table.kinds[row, filled]
    if table.grid.delimiter == " " and table.grid.blank_after(row):
        return kinds[0] == TEXT and len(filled) != len(table.used)
    few = len(filled) <= 2 or (kinds == TEXT).all()
    return kinds[0] == TEXT and few and len(filled) < len(table.used)


def _is_size(table: Table, row: int) -> bool:
    """A number or two, such as the table's size, above a row that is all words."""
    few = len(table.filled(row)) <= 2 < len(table.used)
    return few and bool((table.kinds[row + 1, table.used] == TEXT).all())


def _is_title(table: Table, row: int) -> bool:
    """A remark that cannot be a labelled row with most of its values missing."""
    if not _is_remark(table, row):
        return False
    numbers = (table.kinds[row] == NUMBER).any()
    return not numbers or _is_comment(table, row) or table.grid.blank_after(row)


def _best_header(table: Table, rows: list[int]) -> int:
    # Details above the table end with a blank line; group names and units repeat themselves.
    gaps = [row for row in range(rows[-1]) if table.grid.blank_after(row)]

    def merit(row: int) -> tuple[int, int]:
        names = {str(cell).strip() for cell in table.row(row)}
        count = sum(not re.fullmatch(r"|[\[(].*[\])]", name) for name in names)
        return count, row if len(table.used) <= 2 else -row

    return max((row for row in rows if row > max(gaps, default=-1)), key=merit)


def _below_units(table: Table, header: int) -> int:
    row = header + 1
    while row < len(table.kinds) - 1 and _is_units(table, row):
        row += 1
    return row


def _is_units(table: Table, row: int) -> bool:
    corner = str(table.grid.cell(row, table.first)).strip()
    unlabelled = table.kinds[-1, table.first] != TEXT
    no_numbers = not (table.kinds[row] == NUMBER).any()
    marked = (table.kinds[row] == TEXT).any() or "-" in table.row(row)
    return (no_numbers and marked) and bool(
        unlabelled or re.fullmatch(r"(?i)|-|units?|[\[(].*[\])]", corner)
    )


def _is_scale(numbers: np.ndarray, rest: np.ndarray) -> bool:
    """Numbers in order and beyond all the others, as wavelengths are above spectra."""
    in_order = len(numbers) > 3 and labels.ordered(numbers)
    return in_order and not (np.abs(rest[:1000]) * 2 > numbers.min()).any()


def _is_axis_above_map(table: Table, row: int) -> bool:
    """A scale that leaves empty the cells above each row's position or time."""
    filled = table.filled(row)
    keys = table.used[table.used < filled[0]]
    numbers, rest = table.values[row, filled], table.values[row + 1 :][:1000, filled]
    if not len(keys) or len(keys) + len(filled) < len(table.used) or np.isnan(numbers).any():
        return False
    steps = np.abs(np.diff(numbers))
    even = len(steps) > 4 and labels.ordered(numbers) and steps.max() < 2 * steps.min()
    scale = _is_scale(numbers, rest) or (even and not any(map(labels.ordered, rest[:20])))
    return bool(scale and (table.kinds[row + 1 :, keys] == NUMBER).mean() > 0.9)


def _is_numeric_header(table: Table, row: int, row_labels: bool | None) -> bool:
    """Whether a first row with numbers in it is a header: years, customer numbers, 0, 1, 2."""
    if row + 1 == len(table.kinds):
        numbers = table.values[row, table.inner]
        years = len(numbers) > 2 and 1800 <= numbers[0] <= 2100 and set(np.diff(numbers[:3])) == {1}
        years = years and table.kinds[row, table.first] != NUMBER
        return bool(years) or labels.names_identifier(str(table.grid.cell(row, table.first)))
    cells, first = table.row(row), table.first
    corner, below = table.kinds[row, first], table.kinds[row + 1 :, first]
    text_below = (below == TEXT).mean() > 0.5
    columns = table.inner if corner != NUMBER or text_below else np.union1d(first, table.inner)
    numeric = columns[table.kinds[row, columns] == NUMBER]
    names = [cells[column] for column in numeric]
    rest = table.values[row + 1 :, table.inner]
    whole = labels.whole(names)
    pattern = labels.pattern(table.values[row, numeric], rest) if whole else None
    words = len(numeric) < len(columns) and (table.kinds[row, columns] == TEXT).any()
    name = labels.label(cells[first])

    if corner == TEXT and (labels.names_identifier(name) or labels.names_axis(name)):
        return True
    if corner == BLANK and len(numeric) and _is_axis_above_map(table, row):
        return True
    if len(numeric) < len(columns) and not words:
        return False  # a header has no gaps
    if corner == BLANK and (below != BLANK).all():
        index = table.column(first, range(row + 1, len(table.kinds)))
        counts = (table.values[row + 1 :, first] == np.arange(len(index))).all()
        if text_below or row_labels or pattern or (counts and labels.whole(index)):
            return True
        unclear = whole and labels.whole(index)
    elif pattern == "years" or (whole and labels.zero_padded(names)):
        return True
    elif corner == NUMBER:
        if pattern == "count" and labels.fractional(rest):
            return True
        counting = pattern == "count" and len(names) >= labels.LONG_COUNT
        unclear = pattern == "codes" or words or (counting and not labels.counts(rest))
    elif corner == TEXT:
        if pattern == "codes" or (pattern and (labels.fractional(rest) or not text_below)):
            return True
        in_order = whole and labels.ordered(table.values[row, numeric])
        alike = any(labels.ordered(line) for line in rest[:20])
        stands_out = (pattern or (in_order and len(names) > 5)) and len(names) > 2 and not alike
        odd = whole and len(names) > 2 and labels.fractional(rest)
        scale = _is_scale(table.values[row, numeric], rest)
        unclear = bool(stands_out or odd or scale or words or not text_below)
    else:
        unclear = words
    if unclear:
        raise ReadError(
            f"{table.grid.place(row)} ({listing(map(labels.label, cells[first:]), 5)}) could be a "
            f"header or data; pass {flag('header', True)} or {flag('header', False)}"
        )
    return False
