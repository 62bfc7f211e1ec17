"""Labels: tidying them, and the signs that numbers are labels rather than data."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from binno_jax.filling.kinds import names_key, words
from binno_jax.io.tables.grid import Cell
from binno_jax.io.tables.numbers import TEXT, parse

# Above the row labels of the tables we write: the second if they could pass for measurements.
CORNERS = ("label", "row label")
#: From this length, 1, 2, 3, … is no accident.
LONG_COUNT = 6
_MANY = 200  # among so many measured whole numbers, two are nearly always the same

TOTAL = r"(?i:(grand )?totals?|totale|sum|summe|somme|gesamt|all|合计|合計|итого):?"
# The quote that keeps a label from being taken for a formula, or for a row of totals.
_NEEDS_QUOTE = re.compile(rf"'*(\s*[-=+@]|[\t\r]|{TOTAL}$)")
# Where a spreadsheet that splits at other marks than ours would see a formula begin.
_WITHIN = r"(?s)(?<=.[;\t\r\n])"
_IDENTIFIER = re.compile(
    r"(.* )?(id|ids|idx|index|code|key|sku|no|nr|label|name)|id .*|unnamed 0|customer|client|user"
    r"|product|item|article|goods?|sample|subject|patient|gene|store|account|country|region|row"
    r"|(customer|client|product|item|account|order|part|store|row|sample|subject|patient) number"
    r"|(customer|user|item|movie)id"
)
# Names of identifiers that a measurement may have too, as "air quality index" does.
_DOUBTFUL = re.compile(r"(.* )?(index|label|no)|product|goods?|article|key|row")
_COUNTER = re.compile(r"row ?(names?|number|id)|unnamed 0|index")
_AXIS = re.compile(r"year|date|time|timestamp|day|week|month|period|frame|jahr|anno|année|año|ano")


def label(cell: Cell) -> str:
    """A cell as a label: trimmed, with composed accents, and 17850.0 as 17850."""
    text = _as_written(cell)
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text


def as_labels(cells: Sequence[Cell], *, merge: bool = False) -> list[str]:
    """A line of labels. 2.0 stays 2.0 among words, or beside a 2.

    With `merge`, 2.0 and 2 are one label if all the others are numbers too.

    >>> as_labels(["7.0", "8"]), as_labels(["2.0", "2"]), as_labels(["v1", "2.0", "v3"])
    (['7', '8'], ['2.0', '2'], ['v1', '2.0', 'v3'])
    """
    whole = "\0".join(map(str, cells))
    if whole.isascii() and "'" not in whole and ".0" not in whole:  # nothing to tidy but spaces
        return [*map(str.strip, map(str, cells))]
    tidy = [label(cell) for cell in cells]
    written = [
        _as_written(cell) if isinstance(cell, str) and ".0" in cell else name
        for cell, name in zip(cells, tidy, strict=True)
    ]
    if written == tidy:
        return tidy
    words = sum(parse(name, ".")[1] == TEXT for name in tidy)
    clash = len(set(tidy)) < len(set(written)) and (words or not merge)
    return written if clash or 2 * words > len(tidy) else tidy


def _as_written(cell: Cell) -> str:
    text = unicodedata.normalize("NFC", str(cell)).strip()
    if "'" not in text:
        return text
    text = text[1:] if text.startswith("'") and _NEEDS_QUOTE.match(text) else text
    return re.sub(rf"{_WITHIN}'(?='* *[-=+@])", "", text)


def field(text: str, *, first: bool, keep_total: bool = False) -> str:
    """A cell of CSV that no spreadsheet runs as a formula. `label` undoes it, once it is parsed.

    Split at semicolons, a line keeps only its `first` cell's double quotes.

    >>> print(field("=a", first=True), field("a;=1", first=True), field("a;=1", first=False))
    '=a "a;=1" "a;'=1"
    """
    guard = "'" * bool(_NEEDS_QUOTE.match(text) and not (keep_total and is_total(text)))
    return in_quotes(guard + re.sub(rf"{_WITHIN}(?='{'+' if first else '*'} *[-=+@])", "'", text))


def in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;|"\t\r\n`') else text


def is_total(cell: Cell) -> bool:
    return re.fullmatch(TOTAL, str(cell).strip()) is not None


def names_identifier(name: str) -> bool:
    """Whether a column's name, such as CustomerID, says that it holds labels."""
    return names_key(name) or _IDENTIFIER.fullmatch(words(name)) is not None


def names_subject(name: str) -> bool:
    """Whether it does there above whole numbers from 1, as `patient` does."""
    return names_identifier(name) and not _DOUBTFUL.fullmatch(words(name))


def names_counter(name: str) -> bool:
    """Whether it is what programs write above their own numbering of the lines."""
    return _COUNTER.fullmatch(words(name)) is not None


def names_axis(name: str) -> bool:
    """Whether a column's name, such as year, makes it labels if its values are in order."""
    return _AXIS.fullmatch(words(name)) is not None


def one_family(names: Sequence[str]) -> bool:
    """Whether names such as x1, x2 or a, b present their columns as equals."""
    stems = {re.sub(r"\d+|\b[^\W\d]$", "", name) for name in names}
    return len(stems) == 1


def distinct(names: Sequence[str]) -> bool:
    return len(set(names)) == len(names)


def joined(levels: Sequence[list[str]]) -> list[str]:
    """One label for each place from several levels: one level if that will do, else their path.

    Above the last level, an empty cell continues its group, as a merged cell does.

    >>> joined([["N", "", "S"], ["fig", "yam", "fig"]])
    ['N / fig', 'N / yam', 'S / fig']
    """
    for level in levels:
        if all(level) and distinct(level):
            return level
    paths = [""] * len(levels[0])
    for depth, level in enumerate(map(list, levels), 1):
        for k in range(1, len(level) * (depth < len(levels))):
            level[k] = level[k] or level[k - 1] * (paths[k] == paths[k - 1])
        longer = [" / ".join(filter(None, pair)) for pair in zip(paths, level, strict=True)]
        paths = longer if len(set(longer)) > len(set(paths)) else paths
    return paths


def whole(cells: Sequence[Cell]) -> bool:
    """Whether the cells are different whole numbers, written as one would write labels."""
    return len(set(cells)) == len(cells) and all(
        re.fullmatch(r"\s*\d+\s*", cell) if isinstance(cell, str) else cell.is_integer()
        for cell in cells
    )


def zero_padded(cells: Sequence[Cell]) -> bool:
    return any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in cells)


def ordered(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return bool((steps > 0).all() or (steps < 0).all())


def measured(numbers: np.ndarray, others: np.ndarray) -> bool:
    """Whether a column has fractions, and is not in order as an axis would be."""
    numbers = numbers[np.isfinite(numbers)]
    # A few numbers are often in order by chance, and then so are those of other columns.
    axis = ordered(numbers) and (len(numbers) > 5 or not any(map(ordered, others.T)))
    return bool((numbers % 1 > 0).any()) and not axis


def pattern(numbers: np.ndarray, others: np.ndarray) -> str | None:
    """How a row or column of different whole numbers stands out from the rest of the table.

    As "years", as "codes" of one length, as a "count" from 0 or 1, or not at all.

    >>> pattern(np.array([2019, 2020]), np.array([[3, 5], [8, 1]]))
    'years'
    """
    others = others[:1000, :1000]
    others = others[np.isfinite(others)]
    if len(numbers) < 2 or not others.size:
        return None
    low, high = numbers.min(), numbers.max()
    if low <= 1 and (np.diff(numbers) == 1).all():
        return "count"

    def apart(start: float, stop: float) -> bool:
        return bool(((others >= start) & (others <= stop)).mean() < 0.25)

    if low >= 1800 and high <= 2100 and ordered(numbers) and apart(low - 30, high + 30):
        return "years"
    same_length = low >= 1000 and len(f"{low:.0f}") == len(f"{high:.0f}")
    if same_length and len(numbers) > 2 and (np.abs(others) >= low / 4).mean() < 0.05:
        return "codes"
    return None


def stands_out(numbers: np.ndarray, others: np.ndarray) -> bool:
    """Weaker signs than a `pattern`: they dwarf the rest, rise beside fractions, or are many."""
    others = others[:1000, :1000]
    sizes = np.abs(others[np.isfinite(others)])
    if len(numbers) < 3 or not sizes.size:
        return False
    rising = len(numbers) > 4 and (np.diff(numbers) > 0).all() and fractional(others)
    return bool(rising or len(numbers) >= _MANY or np.median(numbers) > 100 * sizes.max())


def like_codes(numbers: np.ndarray) -> bool:
    """Long or many, and not of all sizes, as prices and populations are."""
    low, count = numbers.min(), len(numbers)
    return bool(
        count > 2 and (low >= 1000 or count >= _MANY) and numbers.max() <= 100 * max(low, count)
    )


def counts(lines: np.ndarray) -> bool:
    """Whether any of the rows goes up in steps of one."""
    return bool((np.diff(lines) == 1).all(axis=1).any())


def fractional(values: np.ndarray) -> bool:
    """Whether so many values have a fraction that a line of whole numbers is no accident."""
    sample = values[:1000, :1000]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    return bool(sample.size) and bool((sample % 1 != 0).mean() > 0.8)
