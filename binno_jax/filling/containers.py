"""The variables of a table, and the way back into the container that they came in."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import as_real, check_matrix_shape
from binno_jax.filling.columns import Column, Pandas, Polars
from binno_jax.filling.kinds import Kind, of_numbers
from binno_jax.filling.report import about_wild
from binno_jax.matrices.containers import is_instance, is_sparse, labels_of, unwrap


class Opened(NamedTuple):
    """A column of float64 `values` for each kind, with NaN for holes and none infinite."""

    values: np.ndarray
    kinds: tuple[Kind, ...]
    rebuilt: Callable[[np.ndarray], MatrixLike]
    rows: Sequence[Hashable]  # labels, or else positions
    columns: Sequence[Hashable]  # of the whole table

    @property
    def levels(self) -> np.ndarray:
        return np.array([len(kind.levels) for kind in self.kinds], int)

    @property
    def names(self) -> list[Hashable]:
        return [self.columns[kind.place] for kind in self.kinds]

    def warn_of(self, wild: np.ndarray) -> None:
        if wild.any():
            warnings.warn(about_wild(self.values, wild, self.rows, self.names), stacklevel=3)


def columns_of(table: MatrixLike) -> list[Column] | None:
    """None unless it is a frame."""
    if is_instance(table, "pandas", "DataFrame"):
        return [Pandas(series) for _, series in table.items()]
    if is_instance(table, "polars", "DataFrame"):
        return [*map(Polars, table.get_columns())]
    return None


def opened(table: MatrixLike, categories: bool, kinds: tuple[Kind, ...] | None = None) -> Opened:
    """With the `kinds` that another table had, or else with its own."""
    columns = columns_of(table)
    if columns is None:
        found = _array(table, categories, kinds)
    else:
        found = _frame(table, columns, categories, kinds)
    check_matrix_shape(found.values.shape, "the table's part that holds numbers or categories")
    if np.isinf(found.values).any():
        i, j = np.argwhere(np.isinf(found.values))[0]
        raise ValueError(f"the table holds Inf at row {found.rows[i]}, column {found.names[j]!r}")
    return found


def _frame(
    frame: MatrixLike, columns: list[Column], categories: bool, given: tuple[Kind, ...] | None
) -> Opened:
    own = (column.kind(place, categories) for place, column in enumerate(columns))
    kinds = tuple(filter(None, own)) if given is None else given
    values = np.empty((len(frame), len(kinds)))
    for j, kind in enumerate(kinds):
        values[:, j] = columns[kind.place].values(kind)

    def rebuilt(filled: np.ndarray) -> MatrixLike:
        parts = [column.series for column in columns]
        for kind, cells in zip(kinds, filled.T, strict=True):
            parts[kind.place] = columns[kind.place].filled(kind, cells)
        if isinstance(columns[0], Polars):
            return sys.modules["polars"].DataFrame(dict(zip(frame.columns, parts, strict=True)))
        out = frame.copy()
        for place, part in enumerate(parts):
            if part is not columns[place].series:
                out.isetitem(place, part)
        return out

    rows = getattr(frame, "index", range(len(frame)))
    return Opened(values, kinds, rebuilt, rows, [*frame.columns])


def _array(table: MatrixLike, categories: bool, given: tuple[Kind, ...] | None) -> Opened:
    contents = unwrap(table)
    if is_sparse(contents.values) or hasattr(table, "obs_names"):
        raise TypeError(
            "fill needs a dense table with NaN for its missing cells. For a sparse one, use "
            "factorize(M, absent='missing'), and then predict or recommend"
        )
    cells = np.asarray(as_real(contents.values, "the table"))
    check_matrix_shape(cells.shape, "the table")
    whole = cells.astype(float)
    whole = whole if contents.observed is None else np.where(contents.observed, whole, np.nan)
    own = (of_numbers(place, "", column, categories) for place, column in enumerate(whole.T))
    kinds = tuple(filter(None, own)) if given is None else given
    if any(isinstance(level, str) for kind in kinds for level in kind.levels):
        raise TypeError("the table had columns of text, so it must be a DataFrame now too")
    places = [kind.place for kind in kinds]
    values = whole[:, places]
    for j, kind in enumerate(kinds):
        values[:, j] = kind.codes(values[:, j].tolist()) if kind.levels else values[:, j]

    def rebuilt(filled: np.ndarray) -> MatrixLike:
        new = np.full(whole.shape, np.nan)
        for kind, column in zip(kinds, filled.T, strict=True):
            if kind.fillable:
                new[:, kind.place] = (
                    np.array(kind.levels)[column.astype(int)] if kind.levels else column
                )
        return _like(table, cells, np.isnan(whole), new)

    rows, columns = labels_of(table)
    return Opened(values, kinds, rebuilt, rows or range(len(cells)), columns or range(len(cells.T)))


def _like(table: MatrixLike, cells: np.ndarray, holes: np.ndarray, new: np.ndarray) -> MatrixLike:
    """The container with `new` in its holes. Integers become floats, unless that rounds them."""
    left = holes & np.isnan(new)
    if isinstance(table, list | tuple) or getattr(table, "dtype", None) == np.dtype(object):
        cells = np.array(table, object)
    elif cells.dtype.kind != "f":
        exact = (cells[~holes].astype(float).astype(object) == cells[~holes].astype(object)).all()
        fractions = np.any(new[holes & ~left] % 1)
        cells, new = (cells.astype(float), new) if exact and fractions else (cells, new.round())
    out = cells.copy()
    out[holes & ~left] = new[holes & ~left]
    if np.ma.isMaskedArray(table):
        return np.ma.array(out, mask=left)
    if is_instance(table, "xarray", "DataArray"):
        return table.copy(data=out)
    if hasattr(table, "row_labels"):
        return dataclasses.replace(table, values=out)
    if isinstance(table, list | tuple):
        return out.tolist()
    return jax.device_put(out) if isinstance(table, jax.Array) else out
