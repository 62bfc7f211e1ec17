"""Reading a file that is to be filled, and choosing how it goes back."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from binno_jax.io.errors import ReadError, naming
from binno_jax.io.formats import (
    DESCRIPTIONS,
    expected,
    format_named,
    format_of,
    packer_for,
    suffix_of,
    write_bytes,
)
from binno_jax.io.matrix import read_source
from binno_jax.io.options import Options
from binno_jax.io.refill.holes import Fills, Like, Variables, Written, fills, variables
from binno_jax.io.refill.text import refuse_unknown_mark, write_text
from binno_jax.io.refill.typed import write_npy, write_parquet
from binno_jax.io.refill.xlsx import write_xlsx
from binno_jax.io.result import Matrix
from binno_jax.io.storage import stored_as
from binno_jax.io.tables.grid import Cell
from binno_jax.io.tables.labels import field, in_quotes
from binno_jax.io.tables.numbers import is_number
from binno_jax.io.tables.ooxml import is_xlsx
from binno_jax.io.tables.totals import Totals
from binno_jax.io.tables.wide import Body
from binno_jax.io.tables.write import write_table

_CONVERTED = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


class Source(NamedTuple):
    """A dense matrix, and the function that writes its file again from filled variables."""

    matrix: Matrix
    variables: Variables
    totals: Totals | None
    write: Callable[[Path, np.ndarray], Written]


def open_source(
    path: Path, out: Path, fields: list[str], options: Options, categories: bool
) -> Source:
    """`out` is not written yet, but one that cannot be is refused before the fit."""
    kind = format_of(path)
    with naming(path, expected(path, kind)):
        matrix, body = read_source(path, kind, fields, options)
        if matrix.frame_shape:
            raise ReadError("holds frames, not a table; save them as a 2-D array to fill them")
        matrix = stored_as(matrix, options)
        writer = _writer(path, kind, out, matrix, body, options)
        _spare_input(path, out, writer.func in (_write_sheet, _write_matrix))
        found = variables(matrix, body, options, categories)

    def write(target: Path, filled: np.ndarray) -> Written:
        try:
            return writer(target, fills(body, found, filled, kind == "parquet") if body else filled)
        except ReadError as error:
            raise ValueError(f"{path}: {error}") from None

    return Source(matrix, found, body and body.totals, write)


def _spare_input(path: Path, out: Path, converted: bool) -> None:
    """An input may be replaced only by itself, filled."""
    if converted and out.exists() and out.samefile(path):
        raise ReadError("only its matrix is written, so it cannot be replaced; give another --out")
    if out.resolve().is_relative_to(path.resolve()) and path.is_dir():
        raise ReadError("--out would become a part of this folder's table; put it elsewhere")


def _writer(
    path: Path, kind: str, out: Path, matrix: Matrix, body: Body | None, options: Options
) -> partial[Written]:
    suffix, converted = out.suffix.lower(), out.name.lower().endswith(_CONVERTED)
    packer_for(out)
    if kind == "text" and body:
        if format_named(suffix_of(out)) not in ("text", None):
            raise ReadError(f"a text table comes back as text, so --out cannot end in {suffix}")
        tabs, named = body.table.grid.source == "\t", suffix_of(out)
        if named != suffix_of(path) and named in ((".csv",) if tabs else (".tsv", ".tab")):
            ending = suffix_of(path) or ".txt"
            raise ReadError(f"a text table keeps its separator, so end --out in {ending}")
        refuse_unknown_mark(body, options)
        return partial(write_text, path, body, options)
    if kind == "parquet" and body:
        if format_named(suffix) != "parquet":
            raise ReadError("a Parquet table comes back as Parquet, so --out must end in .parquet")
        return partial(write_parquet, path, body, options)
    own = None
    if kind == "workbook" and body:
        if is_xlsx(path):
            own = ".xlsm" if path.suffix.lower() == ".xlsm" else ".xlsx"
        if suffix == own:
            return partial(write_xlsx, path, body)
        if converted:
            return partial(_write_sheet, body)
        choice = f"end --out in {own}" if own else "it cannot be written; save it as .xlsx first"
        raise ReadError(
            f"to get the workbook back, {choice}, or end --out in .csv for the sheet's cells"
        )
    if kind == "npy" and suffix == ".npy":
        return partial(write_npy, path, matrix.values, options)
    if converted:
        return partial(_write_matrix, matrix)
    what = "a long table" if kind in ("text", "workbook", "parquet") else DESCRIPTIONS[kind]
    choice = "end --out in .npy, or" if kind == "npy" else f"{what} cannot be written back;"
    raise ReadError(f"{choice} end --out in .csv for a table of its matrix and labels")


def _write_sheet(body: Body, target: Path, fills: Fills) -> Written:
    def spelled(column: int, cell: Cell | Like) -> str:
        if isinstance(cell, Like):
            return spelled(column, table.grid.cell(cell.row, column))
        if not isinstance(cell, str):
            return repr(cell).removesuffix(".0")
        if is_number(cell):
            return in_quotes(cell)
        return field(cell, first=not column, keep_total=True)

    table, text = body.table, io.StringIO()
    delimiter, lines = "\t" if suffix_of(target) == ".tsv" else ",", table.grid.lines
    for row, (before, line) in enumerate(zip([lines[0], *lines], lines, strict=False)):
        new = fills.get(row, {})
        cells = (spelled(k, new.get(k, cell)) for k, cell in enumerate(table.row(row)))
        text.write("\r\n" * (line - before - 1) + delimiter.join(cells) + "\r\n")
    write_bytes(target, text.getvalue().encode("utf-8-sig"), target)
    note = "converted to text: the values of one sheet, without formats or formulas"
    return Written(sum(map(len, fills.values())), (note,))


def _write_matrix(matrix: Matrix, target: Path, filled: np.ndarray) -> Written:
    values = matrix.values
    labels = matrix.row_labels, matrix.column_labels
    write_table(target, filled.astype(values.dtype), *labels, overwrite=True)
    note = "converted to text: the matrix and its labels, and nothing else of the file"
    return Written(int(np.isnan(values).sum() - np.isnan(filled).sum()), (note,))
