"""Parquet tables, wide or long. Their columns have names and types, so less is guessed."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.entries import from_entries
from binno_jax.io.errors import ReadError, check_size, flag, listing
from binno_jax.io.formats import parquet_parts
from binno_jax.io.frames import natural_key
from binno_jax.io.options import Options, find_column
from binno_jax.io.result import Matrix
from binno_jax.io.tables.grid import Cell, Coded, Grid
from binno_jax.io.tables.labels import as_labels
from binno_jax.io.tables.levels import Header
from binno_jax.io.tables.numbers import MISSING, NUMBER, TEXT
from binno_jax.io.tables.table import Table
from binno_jax.io.tables.wide import Body, find_body

#: A column, a table or a dataset of pyarrow; the package has no types.
Arrow: TypeAlias = Any


class _Columns(Grid):
    """A grid that leaves its cells in Arrow's arrays until one is asked for."""

    typed = True

    def __init__(self, arrays: list[Arrow]) -> None:
        super().__init__([], range(1, len(arrays[0]) + 1))
        self.arrays, self.width = arrays, len(arrays)

    def row(self, index: int, most: int = -1) -> list[Cell]:
        return [self.cell(index, column) for column in range(self.width)]

    def cell(self, row: int, column: int) -> Cell:
        return _cell(self.arrays[column][row].as_py())

    def column(self, column: int, rows: range) -> list[Cell]:
        return [*map(_cell, self.arrays[column][rows.start : rows.stop].to_pylist())]


def open_table(path: Path, fields: Sequence[str], options: Options) -> Arrow:
    """The table in a file or a folder of parts: all of it, or the columns that `fields` name."""
    parquet = require("pyarrow.parquet", "parquet")
    with ExitStack() as files:
        if path.is_dir():
            parts = _dataset(path)
            count, stored, read = parts.count_rows(), parts.schema.names, parts.to_table
        else:
            file = parquet.ParquetFile(files.enter_context(path.open("rb")))
            count, stored, read = file.metadata.num_rows, file.schema_arrow.names, file.read
        if not count or not stored:
            raise ReadError("the table is empty")
        if not fields:
            check_size((count, len(stored)), options.max_cells)
            return read()
        check_size([count], options.max_cells, "entries")
        known = f"the columns are {listing(stored, 20)}"
        names = [stored[find_column(field, stored, known)] for field in fields]
        return read(columns=sorted(set(names))).select(names)


def _dataset(folder: Path) -> Arrow:
    """Folders named like year=2020 become columns of labels."""
    arrow = require("pyarrow.dataset", "parquet")
    files = sorted(map(str, parquet_parts(folder)), key=natural_key)
    keys = arrow.HivePartitioning.discover(infer_dictionary=True)
    parts = arrow.dataset(files, partitioning=keys, partition_base_dir=str(folder))
    if len({frozenset(part.physical_schema.names) for part in parts.get_fragments()}) > 1:
        raise ReadError("its Parquet files have different columns; name one of them")
    return parts


def wide_body(whole: Arrow, options: Options) -> Body:
    """The body's columns are counted as `whole` counts them."""
    stored, shape = whole.column_names, whole.shape
    # pandas stores its index last, or only describes it if it is a range.
    index = (whole.schema.pandas_metadata or {}).get("index_columns", [])
    keys = [stored.index(name) for name in index if name in stored]
    order = [*keys, *(column for column in range(len(stored)) if column not in keys)]
    arrays = [whole.column(column) for column in order]
    values, kinds = np.full(shape, np.nan, order="F"), np.empty(shape, np.int8, order="F")
    for column, array in enumerate(arrays):
        if (numbers := _numbers(array)) is None:
            kinds[:, column] = TEXT
        else:
            kinds[:, column] = np.where(np.isnan(numbers), MISSING, NUMBER)
            options.hide(numbers)
            values[:, column] = numbers
    if not (kinds == NUMBER).any():
        raise ReadError(f"no column holds numbers; the columns are {listing(stored)}")
    names = as_labels(["" if stored[c].startswith("__index_level_") else stored[c] for c in order])
    header = Header(range(0), names, tuple(range(len(keys))))
    body = find_body(Table(_Columns(arrays), ".", values, kinds), header, range(shape[0]), options)
    matrix = body.matrix
    if matrix.row_labels is None and options.row_labels is not False:
        matrix = replace(matrix, row_labels=_range_labels(index, shape[0]))
    return body._replace(matrix=matrix, columns=[order[column] for column in body.columns])


def _range_labels(index: list[Any], count: int) -> tuple[str, ...] | None:
    """The labels of a RangeIndex, unless it is the count from 0 that every frame starts with."""
    for about in index:
        if isinstance(about, dict) and about.get("kind") == "range":
            numbers = range(about["start"], about["stop"], about["step"])
            if len(numbers) == count and (about.get("name") or numbers != range(count)):
                return tuple(map(str, numbers))
    return None


def long_parquet(path: Path, fields: Sequence[str], options: Options) -> Matrix:
    rows, columns, *given = open_table(path, fields, options).columns
    amounts = None
    if given:
        if (amounts := _numbers(given[0])) is None:
            raise ReadError(f"{flag('values', fields[2])} holds {given[0].type}, not numbers")
        options.hide(amounts)
    return from_entries(_keys(rows), _keys(columns), amounts, [], options)


def _keys(array: Arrow) -> Coded:
    coded = array.dictionary_encode().combine_chunks()
    cells = [*map(_cell, coded.dictionary.to_pylist()), ""]
    return Coded(coded.indices.cast("int32").fill_null(len(cells) - 1).to_numpy(), cells)


def _numbers(array: Arrow) -> np.ndarray | None:
    """Floats keep their type, in which `na_values` must be compared."""
    types, kind = require("pyarrow", "parquet").types, array.type
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    if not any(test(kind) for test in tests):
        return None
    if types.is_decimal(kind):
        array = array.cast("string")  # Arrow's direct cast does not round to the nearest float
    floats = array if types.is_floating(kind) else array.cast("float64", safe=False)
    return floats.to_numpy().copy()


def _cell(value: object) -> Cell:
    """As text, since a float would round a long identifier."""
    return "" if value is None else str(value).removesuffix(" 00:00:00")
