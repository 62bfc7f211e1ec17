"""Cells of a fit by label, and each row's best columns."""

import functools
import numbers
import re
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from binno_jax._core.types import Labels, MatrixLike
from binno_jax._core.validate import as_real, check_choice
from binno_jax.matrices.containers import is_sparse, labels_of, unwrap

T = TypeVar("T")
_CELLS_AT_ONCE = 1 << 22
_INTEGER = re.compile(r"\s*([+-]?\d{1,30})(\.0*)?\s*")


class Recommendations(NamedTuple):
    """For each row its best columns, best first, and their fitted values.

    Where a row has too few columns left, the rest are −1 (by label, None) with a value of NaN.
    """

    columns: np.ndarray
    values: np.ndarray


def _spelling(label: Hashable) -> Hashable:
    """A number as the text that spells it, so that 7, 7.0 and "7" meet."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    if isinstance(label, numbers.Real) and not isinstance(label, bool):
        return str(int(label)) if label % 1 == 0 else str(label)  # type: ignore[call-overload]
    return label if isinstance(label, str) else str(label)


def by_label(by: str | None, row_labels: Labels, column_labels: Labels) -> bool:
    """Whether cells are named by label. Refuses to guess where a number could be either.

    Args:
        by: "label", "position" or None.
        row_labels, column_labels: the fit's.
    """
    if by is not None:
        check_choice("by", by, ("position", "label"))
        return by == "label"
    for name, labels in (("row", row_labels), ("column", column_labels)):
        if labels is not None and (place := _first_misleading(labels)) is not None:
            raise ValueError(
                f"the fit's {name} at position {place} is labelled {labels[place]!r}, so a number "
                "could mean either: pass by='label' or by='position'"
            )
    return False


def _by_identity(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember it for the last few tuples of labels. To hash one would be to read it all again."""
    recent: deque[tuple[Any, T]] = deque(maxlen=8)

    @functools.wraps(function)
    def remembered(labels: Any) -> T:
        for known, result in [*recent]:
            if known is labels:
                return result
        recent.append((labels, result := function(labels)))
        return result

    return remembered


@_by_identity
def _first_misleading(labels: tuple[Hashable, ...]) -> int | None:
    """The first place whose label is, or spells, another integer."""
    spelt = (_INTEGER.fullmatch(str(_spelling(label))) for label in labels)
    return next((i for i, number in enumerate(spelt) if number and int(number[1]) != i), None)


@_by_identity
def _index(labels: tuple[Hashable, ...]) -> tuple[dict[Hashable, int], dict[Hashable, int]]:
    """Places by label, and by spelling; −2 for one that repeats."""
    exact: dict[Hashable, int] = {}
    spelt: dict[Hashable, int] = {}
    for place, label in enumerate(labels):
        for table, key in ((exact, label), (spelt, _spelling(label))):
            table[key] = -2 if key in table else place
    return exact, spelt


def _places(wanted: Sequence[Hashable], labels: tuple[Hashable, ...]) -> list[int]:
    """−1 for an unknown label, and −2 for one that repeats. An equal label beats a spelling."""
    exact, spelt = _index(labels)
    return [exact[w] if w in exact else spelt.get(_spelling(w), -1) for w in wanted]


def positions(name: str, wanted: Any, labels: Labels) -> np.ndarray:
    """Where these labels are among the fit's `name`, in the shape that they came in.

    Args:
        name: "rows" or "columns".
        wanted: labels, in any shape.
        labels: the fit's on that side.
    """
    if labels is None:
        raise ValueError(
            f"this fit's {name} have no labels: fit a DataFrame or a labelled file, "
            "or pass by='position'"
        )
    if isinstance(labels[0], tuple) and isinstance(wanted, tuple | list):
        flat, shape = ([wanted], ()) if isinstance(wanted, tuple) else (wanted, (len(wanted),))
    else:
        array = np.asarray(wanted, object)
        flat, shape = array.ravel().tolist(), array.shape
    found = np.array(_places(flat, labels), np.int64)
    if (found < 0).any():
        first = int(np.argmax(found < 0))
        fault = "none" if found[first] == -1 else "more than one"
        raise ValueError(f"{fault} of the fit's {name} is labelled {flat[first]!r}")
    return found.reshape(shape)


def already_seen(exclude: MatrixLike, shape: tuple[int, int], labels: tuple[Labels, Labels]) -> Any:
    """A function of rows that gives the (index among them, column) of each cell that they have.

    Those are a sparse matrix's entries, and a dense one's cells other than NaN. Without NaN they
    are those other than zero or False.

    Args:
        exclude: a matrix like M.
        shape: the fit's.
        labels: the fit's row and column labels.
    """
    contents = unwrap(exclude)
    cells = contents.values
    if is_sparse(cells):
        cells = cells.tocsr() if hasattr(cells, "tocsr") else _from_jax(cells)
        has = cells
    else:
        cells = np.asarray(as_real(cells, "exclude"))
        has = ~np.isnan(cells) if contents.observed is None else contents.observed
        has = cells != 0 if has.all() else has
    maps = []
    for axis, (ours, theirs) in enumerate(zip(labels, labels_of(exclude), strict=True)):
        if ours is not None and theirs is not None and ours is not theirs and ours != theirs:
            pair = (list(ours), theirs) if axis == 0 else (list(theirs), ours)
            maps.append(np.array(_places(*pair), np.int64))
            if (maps[-1] == -2).any() or (maps[-1] < 0).all():
                raise ValueError(
                    f"exclude's {('row', 'column')[axis]} labels do not match the fit's"
                )
        elif has.ndim == 2 and has.shape[axis] == shape[axis]:
            maps.append(np.arange(shape[axis]))
        else:
            raise ValueError(f"exclude has shape {has.shape}, but the fit has shape {shape}")

    def seen(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present = np.flatnonzero(maps[0][rows] >= 0)
        part = has[maps[0][rows[present]]]
        if is_sparse(part):  # only these rows are read, so a call's time does not grow with M
            zeros_count = contents.absent != "zero" and part.dtype != bool
            part.data = ~np.isnan(part.data) & (zeros_count | (part.data != 0))
        i, j = part.nonzero()
        return present[i][maps[1][j] >= 0], maps[1][j][maps[1][j] >= 0]

    return seen


def _from_jax(matrix: MatrixLike) -> MatrixLike:
    from scipy.sparse import csr_array

    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    places = np.asarray(matrix.indices)
    real = (places < np.array(matrix.shape)).all(1)
    return csr_array((np.asarray(matrix.data)[real], places[real].T), matrix.shape)


def best_columns(
    x: np.ndarray, y: np.ndarray, rows: np.ndarray, count: int, seen: Any
) -> Recommendations:
    """A few rows at a time, so that the whole matrix is never formed.

    Args:
        x, y: the factors.
        rows: positions, in any shape.
        count: how many columns for each.
        seen: None, or what `already_seen` returned.
    """
    n, flat = y.shape[1], rows.ravel()
    columns, values = np.empty((flat.size, count), np.int64), np.empty((flat.size, count), x.dtype)
    step = max(_CELLS_AT_ONCE // n, 1)
    for start in range(0, flat.size, step):
        part = slice(start, start + step)
        worse = -x[flat[part]] @ y
        if seen is not None:
            worse[seen(flat[part])] = np.inf
        best = np.sort(np.argpartition(worse, count - 1)[:, :count])
        best = np.take_along_axis(
            best, np.take_along_axis(worse, best, 1).argsort(kind="stable"), 1
        )
        found = -np.take_along_axis(worse, best, 1)
        columns[part] = np.where(found == -np.inf, -1, best)
        values[part] = np.where(found == -np.inf, np.nan, found)
    return Recommendations(columns.reshape(*rows.shape, count), values.reshape(*rows.shape, count))
