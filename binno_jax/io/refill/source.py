"""Reading a file that is to be filled, and choosing how it goes back."""

import csv
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from binno_jax.io.errors import ReadError, naming
from binno_jax.io.formats import (
    DESCRIPTIONS,
    expected,
    format_named,
    format_of,
    suffix_of,
    write_bytes,
)
from binno_jax.io.matrix import read_source
from binno_jax.io.options import Options
from binno_jax.io.refill.holes import Written, holes
from binno_jax.io.refill.text import write_text
from binno_jax.io.refill.typed import write_npy, write_parquet
from binno_jax.io.refill.xlsx import is_xlsx, write_xlsx
from binno_jax.io.result import Matrix
from binno_jax.io.storage import stored_as
from binno_jax.io.tables.grid import Cell
from binno_jax.io.tables.labels import inert
from binno_jax.io.tables.numbers import is_number
from binno_jax.io.tables.wide import Body
from binno_jax.io.tables.write import write_table

_Writer: TypeAlias = Callable[[Path, np.ndarray], Written]
_CONVERTED = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


class Source(NamedTuple):
    """A dense matrix, and the function that writes its file again from a filled copy of it."""

    matrix: Matrix
    write: _Writer


def open_source(path: Path, out: Path, fields: list[str], options: Options) -> Source:
    """Only the name of `out` is used: a format that cannot be written is refused before the fit."""
    kind = format_of(path)
    with naming(path, expected(path, kind)):
        matrix, body = read_source(path, kind, fields, options)
        if matrix.frame_shape:
            raise ReadError("holds frames, not a table; save them as a 2-D array to fill them")
        matrix = stored_as(matrix, options)
        writer = _writer(path, kind, out, matrix, body, options)

    def write(target: Path, filled: np.ndarray) -> Written:
        try:
            return writer(target, filled)
        except ReadError as error:
            raise ValueError(f"{path}: {error}") from None

    return Source(matrix, write)


def _writer(
    path: Path, kind: str, out: Path, matrix: Matrix, body: Body | None, options: Options
) -> _Writer:
    suffix, converted = out.suffix.lower(), out.name.lower().endswith(_CONVERTED)
    if kind == "text" and body:
        if format_named(suffix_of(out)) not in ("text", None):
            raise ReadError(f"a text table comes back as text, so --out cannot end in {suffix}")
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


def _write_sheet(body: Body, target: Path, filled: np.ndarray) -> Written:
    def field(cell: Cell) -> str:
        if isinstance(cell, str):
            return cell if is_number(cell) else inert(cell)
        return repr(cell).removesuffix(".0")

    table, fills, text = body.table, dict(holes(body, filled)), io.StringIO()
    rows = csv.writer(text, delimiter="\t" if suffix_of(target) == ".tsv" else ",")
    lines = table.grid.lines
    for row, (before, line) in enumerate(zip([lines[0], *lines], lines, strict=False)):
        rows.writerows([[]] * (line - before - 1))
        new = fills.get(row, {})
        rows.writerow(field(new.get(column, cell)) for column, cell in enumerate(table.row(row)))
    write_bytes(target, text.getvalue().encode("utf-8-sig"), target)
    note = "converted to text: the values of one sheet, without formats or formulas"
    return Written(sum(map(len, fills.values())), (note,))


def _write_matrix(matrix: Matrix, target: Path, filled: np.ndarray) -> Written:
    values = matrix.values
    write_table(target, filled.astype(values.dtype), matrix.row_labels, matrix.column_labels)
    note = "converted to text: the matrix and its labels, and nothing else of the file"
    return Written(int(np.isnan(values).sum() - np.isnan(filled).sum()), (note,))
