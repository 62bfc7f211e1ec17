"""The numbers of a table, and the way back into the container that they came in."""

import dataclasses
import sys
from collections.abc import Callable

import jax
import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import as_real, check_matrix_shape
from binno_jax.matrices.containers import is_instance, is_sparse, unwrap

#: The numbers of a table, with NaN where they are missing, and the way back from filled ones.
Opened = tuple[np.ndarray, Callable[[np.ndarray], MatrixLike]]


def opened(table: MatrixLike) -> Opened:
    """Float64 cells, none of them infinite."""
    values, rebuilt = _any_table(table)
    check_matrix_shape(values.shape, "the table's numeric part")
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"the table holds Inf at row {row}, column {column} of its numbers")
    return values, rebuilt


def _any_table(table: MatrixLike) -> Opened:
    if is_instance(table, "pandas", "DataFrame"):
        return _pandas(table)
    if is_instance(table, "polars", "DataFrame"):
        return _polars(table)
    contents = unwrap(table)
    if is_sparse(contents.values) or hasattr(table, "obs_names"):
        raise TypeError(
            "fill needs a dense table with NaN for its missing cells. For a sparse one, use "
            "factorize(M, absent='missing'), and then predict or recommend"
        )
    cells = np.asarray(as_real(contents.values, "the table"))
    values = cells.astype(float)
    values = values if contents.observed is None else np.where(contents.observed, values, np.nan)

    def rebuilt(filled: np.ndarray) -> MatrixLike:
        kept = cells.dtype.kind == "f" or not np.isnan(values).any()
        filled = np.where(np.isnan(values), filled, cells).astype(cells.dtype if kept else float)
        if isinstance(table, np.ma.MaskedArray):
            return np.ma.masked_invalid(filled)
        if is_instance(table, "xarray", "DataArray"):
            return table.copy(data=filled)
        if hasattr(table, "row_labels"):
            return dataclasses.replace(table, values=filled)
        if isinstance(table, list | tuple):
            return filled.tolist()
        return jax.device_put(filled) if isinstance(table, jax.Array) else filled

    return values, rebuilt


def _pandas(frame: MatrixLike) -> Opened:
    """True and False help to predict, but are not filled."""
    pandas = sys.modules["pandas"]
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    numbers = "integer", "floating", "mixed-integer-float", "decimal"
    places = [
        j
        for j, column in enumerate(columns)
        if column.dtype.kind in "biuf"
        or (column.dtype == object and pandas.api.types.infer_dtype(column) in numbers)
    ]
    values = np.empty((len(frame), len(places)))
    for k, j in enumerate(places):
        values[:, k] = columns[j].to_numpy(float, na_value=np.nan)

    def rebuilt(filled: np.ndarray) -> MatrixLike:
        out = frame.copy()
        for k, j in enumerate(places):
            column, holes = columns[j], np.isnan(values[:, k])
            if holes.any() and column.dtype.kind != "b":
                if column.dtype == object:
                    out.isetitem(j, column.mask(holes, filled[:, k]))
                else:
                    dtype = column.dtype if column.dtype.kind == "f" else "Float64"
                    out.isetitem(j, pandas.Series(filled[:, k], frame.index).astype(dtype))
        return out

    return values, rebuilt


def _polars(frame: MatrixLike) -> Opened:
    polars = sys.modules["polars"]
    names = [name for name, dtype in frame.schema.items() if dtype.is_numeric()]
    values = frame.select(names).cast(polars.Float64).to_numpy() if names else np.empty((0, 0))

    def rebuilt(filled: np.ndarray) -> MatrixLike:
        return frame.with_columns(
            polars.Series(name, filled[:, k], nan_to_null=True).cast(
                frame.schema[name] if frame.schema[name].is_float() else polars.Float64
            )
            for k, name in enumerate(names)
            if np.isnan(values[:, k]).any()
        )

    return values, rebuilt
