"""What the user has settled about a file, so that it need not be guessed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from binno_jax.io.errors import MAX_CELLS, ReadError, flag, listing
from binno_jax.io.tables.labels import label
from binno_jax.io.tables.numbers import NUMBER, parse

#: One word or number, or several.
Several: TypeAlias = str | float | Iterable[str | float] | None


def as_words(given: Several) -> tuple[str, ...]:
    if given is None:
        return ()
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(str(item).strip() for item in items)


def find_column(field: str, names: Sequence[str], known: str) -> int:
    """The column of exactly this name, or else the one that differs only in spelling or case."""
    spellings: list[Callable[[str], str]] = [str, label, lambda name: label(name).casefold()]
    for spelled in spellings:
        if found := [k for k, name in enumerate(names) if spelled(name) == spelled(field)]:
            break
    if len(found) != 1:
        count = "several columns are" if found else "no column is"
        raise ReadError(f"{count} named {field!r}; {known}")
    return found[0]


@dataclass(frozen=True)
class Options:
    """The keywords of `read_matrix`, but for the columns of a long table."""

    header: bool | None = None
    header_rows: int | None = None
    row_labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    variable: str | None = None
    keep_totals: bool = False
    na_values: tuple[str, ...] = ()
    use_columns: tuple[str, ...] = ()
    drop_columns: tuple[str, ...] = ()
    keep_columns: tuple[str, ...] = ()
    absent: str | None = None
    repeats: str | None = None
    feature_type: str | None = None
    sparse: bool | None = None
    max_cells: int = MAX_CELLS
    #: The table goes back to its owner whole, so doubts that are only about labels need no answer.
    in_place: bool = False

    def __post_init__(self) -> None:
        if self.skip_rows < 0:
            raise ValueError(f"{flag('skip_rows')} must be 0 or more, not {self.skip_rows}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{flag('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.absent not in (None, "zero", "missing"):
            raise ValueError(f"{flag('absent')} must be 'zero' or 'missing', not {self.absent!r}")
        if self.repeats not in (None, "sum", "mean"):
            raise ValueError(f"{flag('repeats')} must be 'sum' or 'mean', not {self.repeats!r}")
        if self.header_rows is not None and (self.header_rows < 1 or self.header is False):
            raise ValueError(
                f"{flag('header_rows')} counts from 1; for no header, pass only "
                f"{flag('header', False)}"
            )
        if self.use_columns and self.drop_columns:
            raise ValueError(f"pass {flag('use_columns')} or {flag('drop_columns')}, not both")

    @property
    def averages(self) -> bool:
        """Whether a repeated pair has the mean of its values, and not their sum."""
        return self.repeats == "mean" if self.repeats else self.absent == "missing"

    @cached_property
    def _missing_numbers(self) -> dict[str, float]:
        return {
            word: parsed[0]
            for word in self.na_values
            for decimal in self.decimal or ",."
            if (parsed := parse(word, decimal))[1] == NUMBER
        }

    @property
    def missing_words(self) -> frozenset[str]:
        """The `na_values` that are no numbers."""
        return frozenset(self.na_values) - self._missing_numbers.keys()

    @np.errstate(over="ignore")
    def hide(self, values: np.ndarray, stored: np.ndarray | None = None) -> None:
        """Put NaN for the `na_values` that are numbers, however the file spelled them.

        They are compared in the type of the values as `stored`: -9999.9 in float32 is another
        number than in float64.
        """
        for number in self._missing_numbers.values():
            values[(values if stored is None else stored) == number] = np.nan

    def chosen(self, columns: Iterable[int], names: Sequence[str] | None, width: int) -> list[int]:
        """The columns to use, in the order asked for, or else those that are not dropped."""
        found = _places(self.use_columns or self.drop_columns, names, width)
        kept = list(found) if self.use_columns else [c for c in columns if c not in found]
        if self.drop_columns and not kept:
            raise ReadError(f"{flag('drop_columns')} leaves no column")
        return kept

    def kept(self, names: Sequence[str] | None, width: int) -> set[int]:
        """The columns that are data whatever they look like."""
        return set(_places(self.keep_columns, names, width))


def _places(wanted: Sequence[str], names: Sequence[str] | None, width: int) -> dict[int, None]:
    """The columns of these names, or else numbers, as an ordered set."""
    found: dict[int, None] = {}
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for place, name in enumerate(names or ()):
        exact.setdefault(name, []).append(place)
        folded.setdefault(name.casefold(), []).append(place)
    for given in wanted:
        word = given if given in exact else label(given)
        places = exact.get(word) or folded.get(word.casefold())
        if not places and not (word.isdecimal() and 1 <= int(word) <= width):
            known = f" or one of {listing(filter(None, names), 20)}" if names else ""
            raise ReadError(f"no column {word!r}; give a number from 1 to {width}{known}")
        found |= dict.fromkeys(places or [int(word) - 1])
    return found
