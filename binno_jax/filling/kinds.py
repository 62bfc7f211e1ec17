"""Which columns are numbers, which are categories, and which only name or describe their rows."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

MOST_LEVELS = 64  # each is a column of the model; rarer ones count as unknown
_ONCE = 0.2  # of a category's cells may be levels that come once. In free text, more are
_KEY = re.compile(
    r"(.* )?id|(customer|user|item|movie|gene|sample|subject|patient)id|entrez.*|fips"
    r"|(zip|postal|post) ?code|row ?(names?|id)"
)


class Kind(NamedTuple):
    """A column that helps to predict."""

    place: int
    levels: tuple[Hashable, ...] = ()  # none for a number
    fillable: bool = True

    def codes(self, cells: Sequence[Hashable]) -> np.ndarray:
        """Each cell's place among the levels; NaN for any other."""
        places = {level: place for place, level in enumerate(self.levels)}
        return np.array([places.get(cell, np.nan) for cell in cells], float)


def words(name: object) -> str:
    """A column's name in lower-case words.

    >>> words("CustomerID"), words("store_no.")
    ('customer id', 'store no')
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()


def names_key(name: object) -> bool:
    """Whether a name such as CustomerID says, even among data, that its column holds labels."""
    return _KEY.fullmatch(words(name)) is not None


def is_binary(cells: np.ndarray) -> bool:
    holes = np.isnan(cells)
    return bool(np.all(holes | (cells == 0) | (cells == 1)) and not holes.all())


def of_numbers(place: int, name: object, cells: np.ndarray, categories: bool) -> Kind | None:
    """Zeros and ones are two levels, and whole numbers under a key's name are no amounts."""
    if is_binary(cells):
        return Kind(place, (0, 1) if categories else ())
    seen = cells[~np.isnan(cells)]
    return None if names_key(name) and len(seen) and (seen.round() == seen).all() else Kind(place)


def of_labels(
    place: int,
    name: object,
    seen: Sequence[Hashable],
    categories: bool,
    declared: Sequence[Hashable] | None = None,
) -> Kind | None:
    """From the observed cells. `declared` lists the levels, if the column's type does."""
    counts = Counter(seen)
    once = sum(count == 1 for count in counts.values())
    is_free = once > max(_ONCE * len(seen), 2) or once == len(seen)
    if not counts or (is_free and (declared is None or once > max(len(seen) / 2, 2))):
        return None
    order = sorted(counts, key=str) if declared is None else declared
    kept = {*sorted(order, key=lambda level: -counts[level])[:MOST_LEVELS]} & counts.keys()
    # A key, such as a patient's in a table of visits, tells of its rows but is never guessed.
    # Nor is a lone word among blanks, which is a remark.
    known = not names_key(name) and (declared is not None or 1 < len(counts) <= MOST_LEVELS)
    return Kind(place, tuple(level for level in order if level in kept), categories and known)
