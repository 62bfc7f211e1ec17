"""The library's warnings and refusals, in the command's words."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from binno_jax.io import Matrix

_KEYWORD = re.compile(
    r"\b(center|scale|slack|nonnegative|absent|loss|method|huber_delta|max_iter|prefer)="
    r"""['"]?(\w+(?:[.-]\w+)*)['"]?"""
)
# An option that a refusal begins with, or says that it cannot go with.
_OPTION = re.compile(
    r"(?:^|(?<=go with ))(?:center|slack|nonzeros|huber_delta|scale|uncertainty|known|prefer)\b"
)
# The report, or a warning with the file's labels, says these better.
_SAID_ELSEWHERE = ("have no observed cell", "range of ranks is too short")


def with_flags(text: str) -> str:
    """The text with flags in place of keywords.

    Args:
        text: a message of the library's.

    >>> with_flags("pass center='columns' or scale=True; slack=0.0 fits.")
    'pass --center columns or --scale; --slack 0.0 fits.'
    """

    def flag(found: re.Match[str]) -> str:
        name = "--" + found[1].replace("_", "-")
        return name if found[2] == "True" else f"{name} {found[2]}"

    text = text.replace("uncertainty=", "--uncertainty FILE")
    return _OPTION.sub(lambda found: "--" + found[0].replace("_", "-"), _KEYWORD.sub(flag, text))


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Reword what the block warns of, and the `ValueError` that it may raise."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from error
    finally:
        for warning in caught:
            if not any(words in str(warning.message) for words in _SAID_ELSEWHERE):
                warnings.warn(with_flags(str(warning.message)), warning.category, stacklevel=3)


def warn_of_blank_lines(matrix: "Matrix") -> None:
    """Name the rows and the columns that have no observed cell.

    Args:
        matrix: what `read_matrix` returned.
    """
    import numpy as np

    from binno_jax.io.errors import listing

    values = matrix.values
    if isinstance(values, np.ndarray):
        missing = np.isnan(values)
        blanks = missing.all(1), missing.all(0)
    elif matrix.absent == "missing":
        counts = np.diff(values.indptr), np.bincount(values.indices, minlength=values.shape[1])
        blanks = counts[0] == 0, counts[1] == 0
    else:
        return
    sides = ("rows", matrix.row_labels), ("columns", matrix.column_labels)
    for (kind, labels), blank in zip(sides, blanks, strict=True):
        if names := [labels[i] if labels else i + 1 for i in np.flatnonzero(blank)]:
            message = f"the fit says nothing about {kind} with no observed cell: {listing(names)}"
            warnings.warn(message, stacklevel=2)
