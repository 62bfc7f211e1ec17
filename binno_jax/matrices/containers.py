"""Opening the containers that users keep matrices in."""

import sys
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from binno_jax._core.types import AnyArray, Labels, MatrixLike
from binno_jax._core.validate import as_real

NAME = "the matrix"


@dataclass(frozen=True)
class Contents:
    """What a container holds."""

    values: MatrixLike  # an array, nested lists, or a sparse matrix
    observed: AnyArray | None = None  # where the container itself marks cells as missing
    absent: Literal["zero", "missing"] | None = None  # a sparse one's empty cells, if it says
    finite: str = "np.isfinite(M)"  # how its owner writes the mask of its finite cells

    @property
    def advice(self) -> str:
        """The end of the message that refuses a NaN."""
        return f"; to fit around missing cells, pass mask={self.finite}"


def is_instance(value: object, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing: no value can come from a module that is not loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def is_sparse(matrix: MatrixLike) -> bool:
    """Whether it is one of SciPy's or JAX's sparse matrices."""
    return is_instance(matrix, "scipy.sparse", "sparray", "spmatrix") or is_instance(
        matrix, "jax.experimental.sparse", "BCOO", "BCSR"
    )


def labels_of(matrix: MatrixLike) -> tuple[Labels, Labels]:
    """The row and column labels, where the container has them."""
    rows = columns = None
    if is_instance(matrix, "polars", "DataFrame"):
        rows, numbers = _split_polars(matrix)
        columns = numbers.columns
    elif is_instance(matrix, "xarray", "DataArray"):
        if matrix.ndim == 2:
            rows, columns = (matrix.indexes.get(name) for name in matrix.dims)
    else:
        known = ("index", "columns"), ("row_labels", "column_labels"), ("obs_names", "var_names")
        for names in known:
            if all(hasattr(matrix, name) for name in names):
                rows, columns = (getattr(matrix, name) for name in names)
                break
    return (None if rows is None else tuple(rows)), (None if columns is None else tuple(columns))


def unwrap(matrix: MatrixLike, dense: bool = False) -> Contents:
    """The values, and what their container says of missing cells.

    With `dense`, a DataFrame of sparse columns is opened like any other DataFrame.
    """
    if isinstance(matrix, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(matrix)
        return Contents(matrix.data, ~hidden if hidden.any() else None)
    if is_instance(matrix, "pandas", "DataFrame"):
        return (not dense and _sparse_frame(matrix)) or _dense_frame(matrix)
    if is_instance(matrix, "polars", "DataFrame"):
        return _polars_frame(matrix)
    if is_instance(matrix, "xarray", "DataArray"):
        return Contents(matrix.data)
    if hasattr(matrix, "row_labels"):
        values = matrix.values
        if is_sparse(values):
            return Contents(values, absent=getattr(matrix, "absent", None))
        return unwrap(np.ma.array(values, mask=values != values))
    if hasattr(matrix, "obs_names"):  # AnnData, perhaps still on disk
        if (values := matrix.X) is None:
            raise ValueError("this AnnData has no X; pass one of its layers")
        values = values.to_memory() if hasattr(values, "to_memory") else values
        return Contents(values, finite="np.isfinite(M.X)")
    if isinstance(matrix, list | tuple) or (
        isinstance(matrix, np.ndarray) and matrix.dtype == object
    ):
        return Contents(matrix, finite="np.isfinite(np.array(M, float))")  # it may hold None
    return Contents(matrix)


def warn_of_holes(matrix: MatrixLike) -> None:
    """NaN in a frame is a missing cell. Its owner may not know that it has any."""
    is_frame = any(is_instance(matrix, library, "DataFrame") for library in ("pandas", "polars"))
    if is_frame and (observed := unwrap(matrix).observed) is not None:
        message = (
            f"{np.sum(~observed)} of the frame's {observed.size} cells are NaN or null, and "
            "were taken as missing; mask= states the observed cells, and ends this warning"
        )
        warnings.warn(message, stacklevel=3)


def _with_holes(values: np.ndarray, finite: str) -> Contents:
    values = as_real(values, NAME) if values.dtype == object else values
    holes = values != values
    return Contents(values, ~holes if holes.any() else None, finite=finite)


def _not_numeric(names: list[Hashable], call: str) -> TypeError:
    return TypeError(
        f"{NAME} must be numeric (columns that are not numeric: {names}); "
        f"to leave them out, pass {call}"
    )


def _dense_frame(frame: MatrixLike) -> Contents:
    values = frame.to_numpy()
    if values.dtype.kind not in "biufc":
        try:
            values = as_real(frame.astype(object).where(frame.notna(), np.nan), NAME)
        except TypeError:
            text = [name for name, column in frame.items() if not _is_pandas_number(column)]
            raise _not_numeric(text, f"M.drop(columns={text})") from None
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in frame.dtypes)
    return _with_holes(values, "np.isfinite(M)" if plain else "M.notna()")  # for pd.NA


def _is_pandas_number(column: MatrixLike) -> bool:
    try:
        as_real(column.dropna().astype(object), NAME)
    except TypeError:
        return False
    return True


def _sparse_frame(frame: MatrixLike) -> Contents | None:
    """The entries of a frame whose columns mostly leave out zeros, or mostly NaN."""
    dtypes = list(frame.dtypes)
    fills = np.array([t.fill_value for t in dtypes if is_instance(t, "pandas", "SparseDtype")])
    if 2 * len(fills) <= len(dtypes) or any(dtype.kind not in "biuf" for dtype in dtypes):
        return None
    missing = sys.modules["pandas"].isna(fills)
    if not missing.all() and (missing.any() or fills.any()):
        return None
    import scipy.sparse

    cells, rows = [], []
    for _, column in frame.items():
        if hasattr(column.array, "sp_values"):
            values, places = column.array.sp_values, column.array.sp_index.indices
        else:
            values, places = column.to_numpy(float, na_value=np.nan), np.arange(len(frame))
        kept = values == values if missing[0] else values != 0
        cells.append(values[kept])
        rows.append(places[kept])
    entries = np.concatenate(cells), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    matrix = scipy.sparse.csc_array(entries, shape=frame.shape)
    return Contents(matrix, absent="missing" if missing[0] else "zero")


def _split_polars(frame: MatrixLike) -> tuple[MatrixLike | None, MatrixLike]:
    """Polars has no index, so a first column of words or dates stands for one."""
    if frame.width > 1 and not _is_polars_number(frame.dtypes[0]):
        return frame.to_series(0), frame.drop(frame.columns[0])
    return None, frame


def _is_polars_number(dtype: MatrixLike) -> bool:
    return bool(dtype.is_numeric() or str(dtype) in ("Boolean", "Null"))


def _polars_frame(frame: MatrixLike) -> Contents:
    labels, numbers = _split_polars(frame)
    if text := [name for name, dtype in numbers.schema.items() if not _is_polars_number(dtype)]:
        raise _not_numeric(text, f"M.drop({text})")
    cells = "M" if labels is None else "M[:, 1:]"
    return _with_holes(numbers.to_numpy(), f"np.isfinite({cells}.to_numpy().astype(float))")


def aligned_mask(matrix: MatrixLike, mask: MatrixLike) -> MatrixLike:
    """The mask's cells in the matrix's order."""
    return aligned(matrix, mask, "mask", (0, 1))


def aligned(matrix: MatrixLike, table: MatrixLike, name: str, axes: tuple[int, ...]) -> MatrixLike:
    """A second table's cells in the matrix's order: by label, along `axes` that both label."""
    if is_instance(table, "pandas", "Series"):  # one row, such as a number for each column
        table, axes = table.to_frame().T, (1,)
    both_named = all(is_instance(each, "xarray", "DataArray") for each in (matrix, table))
    if both_named and set(table.dims) == set(matrix.dims):
        table = table.transpose(*matrix.dims)
    given = labels_of(table)
    if given == (None, None):
        return table
    contents = unwrap(table, dense=True)
    cells = contents.values.toarray() if is_sparse(contents.values) else np.asarray(contents.values)
    for axis, (ours, theirs) in enumerate(zip(labels_of(matrix), given, strict=True)):
        if axis in axes and ours is not None and theirs is not None:
            order = _places(ours, theirs, ("row", "column")[axis], name)
            cells = cells if order is None else cells.take(order, axis)
    return cells


def _places(
    ours: tuple[Hashable, ...], theirs: tuple[Hashable, ...], line: str, name: str
) -> list[int] | None:
    """Where each of the matrix's labels is among the other table's; None to go by position."""
    if len(ours) != len(theirs):
        return None  # the shapes differ, which the caller reports
    # As text too, since NaN differs from itself and a file's labels are all strings.
    for spell in (tuple, lambda labels: tuple(map(str, labels))):
        wanted, held = spell(ours), spell(theirs)
        if set(wanted) == set(held):
            places = {label: place for place, label in enumerate(held)}
            if len(places) == len(held):
                return [places[label] for label in wanted]
            if wanted == held:
                return None
            raise ValueError(
                f"the {name}'s {line} labels repeat and are in another order than the matrix's, "
                f"so they cannot be matched; pass np.asarray({name}) to go by position"
            )
    if tuple(map(str, range(len(ours)))) in (wanted, held):
        return None  # 0, 1, 2, ... is what pandas writes where there are no labels
    odd = min(map(str, set(wanted) ^ set(held)))
    raise ValueError(
        f"the {name}'s {line} labels are not the matrix's: only one of them has {odd!r}; "
        f"pass np.asarray({name}) to go by position"
    )
