"""What all readers share in refusing a file: the size limit and the wording."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from binno_jax._core.room import capacity

MAX_CELLS = 500_000_000
CELL_BYTES = 12  # a float64, and what it is made from
TABLE_BYTES = 24  # a table's value and kind, and the matrix that is cut from them


class ReadError(ValueError):
    """A refusal already worded for the user; `naming` puts the file's name before it."""


def flag(name: str, value: object = ...) -> str:
    """An option as both the command and Python spell it.

    >>> flag("row_labels", False), flag("sheet")
    ('--no-row-labels (row_labels=False)', '--sheet (sheet=)')
    """
    dashed = name.replace("_", "-")
    if value is ...:
        return f"--{dashed} ({name}=)"
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{dashed} ({name}={value})"
    return f"--{dashed} {value!r} ({name}={value!r})"


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, short enough for a one-line message."""
    items = [" ".join(str(name).split())[:60] for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def dimensions(shape: Sequence[int]) -> str:
    return " x ".join(str(size) for size in shape)


def check_size(
    shape: Sequence[int], max_cells: int, what: str = "cells", each: int = CELL_BYTES
) -> None:
    """Refuse what is past the user's limit, or the memory at `each` bytes a cell."""
    count, room = math.prod(int(size) for size in shape), capacity(host=True)
    if count <= max_cells and count * each > room:
        raise ReadError(
            f"{dimensions(shape)} {what} need about {count * each / 1e9:.3g} GB of memory to read, "
            f"but {room / 1e9:.3g} GB is available"
        )
    if count > max_cells:
        raise ReadError(
            f"{dimensions(shape)} {what} is past the limit of {max_cells:,}; "
            f"raise {flag('max_cells')} if memory allows"
        )


@contextmanager
def naming(path: Path, what: str) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into one line that names it."""
    try:
        yield
    except ReadError as error:
        raise ValueError(f"{path}: {error}") from None
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        # Given damaged bytes, the format libraries raise nearly every built-in type.
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        raise ValueError(
            f"{path}: truncated, damaged or not {what} ({cause or type(error).__name__})"
        ) from error
