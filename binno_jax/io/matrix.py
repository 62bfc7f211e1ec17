"""One reader for every file that can hold a matrix."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

from binno_jax.io import parquet
from binno_jax.io.arrays import read_npy, read_npz
from binno_jax.io.errors import MAX_CELLS, ReadError, flag, naming
from binno_jax.io.formats import DESCRIPTIONS, expected, format_of
from binno_jax.io.hdf5 import read_hdf5
from binno_jax.io.market import read_market
from binno_jax.io.matlab import read_mat
from binno_jax.io.netcdf import read_netcdf
from binno_jax.io.options import Options, Several, as_words
from binno_jax.io.result import Matrix, counted, missing_cells
from binno_jax.io.storage import as_matrix, stored_as
from binno_jax.io.tables.long import long_matrix
from binno_jax.io.tables.table import parse_grid
from binno_jax.io.tables.text import text_grids
from binno_jax.io.tables.totals import Totals
from binno_jax.io.tables.wide import Body, wide_body
from binno_jax.io.tables.workbook import sheet_grid
from binno_jax.io.tenx import read_tenx
from binno_jax.io.video import decode

_GRIDS = ["text", "workbook"]
_TABLES = [*_GRIDS, "parquet"]
_PIECE = 2**23  # characters of a long table to parse at once: its cells take far more room


def read_matrix(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    row_labels: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    keep_totals: bool = False,
    sheet: str | int | None = None,
    variable: str | None = None,
    rows: str | None = None,
    columns: str | None = None,
    values: str | None = None,
    absent: Literal["zero", "missing"] | None = None,
    repeats: Literal["sum", "mean"] | None = None,
    sparse: bool | None = None,
    max_cells: int = MAX_CELLS,
    header_rows: int | None = None,
    na_values: Several = None,
    use_columns: Several = None,
    drop_columns: Several = None,
    keep_columns: Several = None,
    feature_type: str | None = None,
) -> Matrix:
    """Read a table, an array file, a video or a folder of images as a matrix.

    An option left at None is worked out from the file. Where the file could mean two things,
    the ValueError names the option that settles it.

    Args:
        path: the file or folder.
        header: whether the table's first row names the columns.
        row_labels: whether its first column names the rows.
        delimiter: one character, several signs such as "::", or "tab" or "space".
        decimal: "." or ",".
        encoding: a text file's encoding, such as "cp1251".
        skip_rows: lines to ignore at the top.
        keep_totals: keep a last row or column that is named as, and is, the sum of the others.
        sheet: a sheet's name, or its number from 1.
        variable: the array to take from a .mat, .npz, HDF5 or netCDF file, such as `"data.M"`.
        rows, columns, values: the columns of a long table, which has one entry a line.
            Without `values`, the lines are counted.
        absent: what a pair with no line in a long table is, or a cell that a sparse file omits.
            A long table with `values` needs it if pairs are lacking or repeated.
        repeats: what a pair with several lines has: by default the sum if `absent` is "zero",
            and the mean if it is "missing".
        sparse: give a SciPy CSR array (True) or a NumPy array (False) whatever the file holds.
        max_cells: refuse a file with more cells, or more sparse entries, than this.
        header_rows: how many rows the header has, counted after `skip_rows`.
        na_values: further words or numbers that mean a missing cell, such as `["ND", -999]`.
        use_columns, drop_columns: the only columns of data, or those to ignore, by name or by
            number from 1.
        keep_columns: columns that are data as they stand, though they look like identifiers or
            mix units.
        feature_type: the features to take from single-cell counts that have several types, such
            as "Gene Expression", or "all".
    """
    options = Options(
        header=header,
        header_rows=header_rows,
        row_labels=row_labels,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        skip_rows=skip_rows,
        sheet=sheet,
        variable=variable,
        keep_totals=keep_totals,
        na_values=as_words(na_values),
        use_columns=as_words(use_columns),
        drop_columns=as_words(drop_columns),
        keep_columns=as_words(keep_columns),
        feature_type=feature_type,
        absent=absent,
        repeats=repeats,
        sparse=sparse,
        max_cells=max_cells,
    )
    path, fields = Path(path), long_fields(rows, columns, values, options)
    kind = format_of(path)
    with naming(path, expected(path, kind)):
        matrix, body = read_source(path, kind, fields, options)
        if body and body.totals and not keep_totals:
            matrix = _with_differences(matrix, body.totals)
        return stored_as(matrix, options)


def _with_differences(matrix: Matrix, totals: Totals) -> Matrix:
    """What the totals say of the missing cells would be left out with them."""
    whole = replace(matrix, values=totals.deduced(matrix.values))
    count = missing_cells(matrix) - missing_cells(whole)
    note = f"{counted(count, 'missing cell')} worked out from the totals"
    return replace(whole, notes=(*matrix.notes, note)) if count else matrix


def long_fields(
    rows: str | None, columns: str | None, values: str | None, options: Options
) -> list[str]:
    """The columns of a long table that were named; none for a wide one."""
    fields = [str(name) for name in (rows, columns, values) if name is not None]
    if fields and (rows is None or columns is None):
        raise ValueError(f"a long table needs both {flag('rows')} and {flag('columns')}")
    if fields and (options.use_columns or options.drop_columns or options.header_rows):
        raise ValueError(
            f"{flag('use_columns')}, {flag('drop_columns')} and {flag('header_rows')} are for "
            f"wide tables; with {flag('rows')}, only the columns named are read"
        )
    return fields


def read_source(
    path: Path, kind: str, fields: list[str], options: Options
) -> tuple[Matrix, Body | None]:
    """The matrix and, for a wide table, where it lies in the file."""
    _check_use(kind, ["text"], delimiter=options.delimiter, encoding=options.encoding)
    _check_use(kind, ["workbook"], sheet=options.sheet)
    _check_use(kind, ["mat", "npz", "hdf5", "netcdf"], variable=options.variable)
    _check_use(kind, _GRIDS, decimal=options.decimal, skip_rows=options.skip_rows or None)
    _check_use(kind, _GRIDS, header_rows=options.header_rows)
    _check_use(kind, _TABLES, rows=fields or None, header=options.header or None)
    _check_use(kind, _TABLES, row_labels=options.row_labels or None)
    _check_use(kind, _TABLES, keep_columns=options.keep_columns or None)
    _check_use(kind, ["tenx", "hdf5"], feature_type=options.feature_type)
    if kind not in _TABLES:
        return as_matrix(_read_array(path, kind, options), options), None
    if kind == "parquet":
        if fields:
            return parquet.long_parquet(path, fields, options), None
        body = parquet.wide_body(parquet.open_table(path, [], options), options)
        return body.matrix, body
    if kind == "text":
        grids = text_grids(path, options, _PIECE if fields else None)
    else:
        grids = iter([sheet_grid(path, options.sheet, options.skip_rows, options.max_cells)])
    head = next(grids, None)
    if head is None or not head.lines:
        after = f" after row {options.skip_rows}" if options.skip_rows else ""
        raise ReadError(f"the table is empty{after}")
    if fields:
        return long_matrix(head, grids, fields, options), None
    next(grids, None)  # the end, which frees the text
    body = wide_body(parse_grid(head, options), options)
    return body.matrix, body


def _check_use(kind: str, kinds: list[str], **options: object) -> None:
    """An option that would be ignored is a misunderstanding worth stopping for."""
    for name, value in options.items():
        if value is not None and kind not in kinds:
            raise ReadError(f"{flag(name)} does not apply to {DESCRIPTIONS[kind]}")


def _read_array(path: Path, kind: str, options: Options) -> Matrix:
    """The array as the file has it, of any type and shape."""
    variable, max_cells = options.variable, options.max_cells
    if kind == "hdf5":
        return read_hdf5(path, variable, max_cells, options.feature_type)
    if kind == "netcdf":
        return read_netcdf(path, variable, max_cells)
    if kind == "tenx":
        return read_tenx(path, max_cells, options.feature_type)
    if kind in ("video", "folder", "image"):
        return Matrix(decode(path, kind, max_cells))
    if kind in ("mat", "npz"):
        array, name = (read_mat if kind == "mat" else read_npz)(
            path, variable, max_cells, clip=False
        )
        return Matrix(array, notes=() if name is None else (f"variable {name}",))
    return Matrix((read_npy if kind == "npy" else read_market)(path, max_cells))
