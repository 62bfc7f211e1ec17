"""Parquet tables, wide or long. Their columns have names and types, so less is guessed."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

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

_CELL_BYTES, _ENTRY_BYTES = 32, 80  # as Arrow holds one, and in the arrays made from it
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Columns(Grid):
    """A grid that leaves its cells in Arrow's arrays until one is asked for."""

    typed = True

    def __init__(self, whole: Arrow, order: list[int]) -> None:
        super().__init__([], range(1, len(whole) + 1))
        self.whole, self.order, self.width = whole, order, len(order)
        self.arrays = [whole.column(column) for column in order]
        # Parquet keeps a dictionary only of text, so pandas notes its other categories.
        about = (whole.schema.pandas_metadata or {}).get("columns", [])
        named = {c.get("field_name") for c in about if c.get("pandas_type") == "categorical"}
        fields = enumerate(map(whole.field, order))
        self.declared = [k for k, f in fields if f.name in named or hasattr(f.type, "index_type")]

    def nulls(self, column: int) -> np.ndarray:
        return self.arrays[column].is_null().to_numpy()

    def row(self, index: int, most: int = -1) -> list[Cell]:
        return [self.cell(index, column) for column in range(self.width)]

    def cell(self, row: int, column: int) -> Cell:
        return _cell(self.arrays[column][row].as_py())

    def column(self, column: int, rows: range) -> list[Cell]:
        return [*map(_cell, self.arrays[column][rows.start : rows.stop].to_pylist())]


def parts_of(path: Path) -> list[Path]:
    return (
        sorted(parquet_parts(path), key=lambda f: natural_key(str(f))) if path.is_dir() else [path]
    )


def open_table(path: Path, fields: Sequence[str], options: Options) -> Arrow:
    """The table in a file or a folder of parts: all of it, or the columns that `fields` name."""
    arrow, files = require("pyarrow", "parquet"), parts_of(path)
    footers = [footer(file) for file in files]
    keys = _partitions([file.relative_to(path).parts[:-1] for file in files])
    stored, count = footers[0].schema.to_arrow_schema().names, sum(f.num_rows for f in footers)
    if len({frozenset(each.schema.to_arrow_schema().names) for each in footers}) > 1:
        raise ReadError("its Parquet files have different columns; name one of them")
    keys = {name: values for name, values in keys.items() if name not in stored}
    stored = [*stored, *keys]
    if not count or not stored:
        raise ReadError("the table is empty")
    known = f"the columns are {listing(stored, 20)}"
    names = [stored[find_column(field, stored, known)] for field in fields]
    if fields:
        check_size([count], options.max_cells, "entries", _ENTRY_BYTES)
    else:
        check_size((count, len(stored)), options.max_cells, each=_CELL_BYTES)
    parts = [_part(file, sorted({*names} - {*keys}) if names else None) for file in files]
    try:
        table = arrow.concat_tables(parts, promote_options="permissive") if parts[1:] else parts[0]
    except (arrow.ArrowInvalid, arrow.ArrowTypeError) as error:
        raise ReadError(f"no type holds a column of all its Parquet files ({error})") from None
    sizes = [each.num_rows for each in footers]
    for name, values in keys.items():
        owners = np.repeat(np.arange(len(files)), sizes)
        table = table.append_column(name, arrow.array(values).dictionary_encode().take(owners))
    return table.select(names) if names else table


def footer(file: Path) -> Arrow:
    with file.open("rb") as opened:
        return require("pyarrow.parquet", "parquet").read_metadata(opened)


def _part(file: Path, columns: list[str] | None) -> Arrow:
    """Spark's times reach the year 9999, where a count of nanoseconds wraps round."""
    parquet = require("pyarrow.parquet", "parquet")
    with file.open("rb") as opened:
        table = (fine := parquet.ParquetFile(opened)).read(columns)
        if all(column.physical_type != "INT96" for column in fine.schema):
            return table
        coarse = parquet.ParquetFile(opened, coerce_int96_timestamp_unit="us").read(columns)
    for place, field in enumerate(coarse.schema):
        if not table.column(place).cast(field.type, safe=False).equals(coarse.column(place)):
            table = table.set_column(place, field, coarse.column(place))
    return table


def _partitions(folders: list[tuple[str, ...]]) -> dict[str, list[Any]]:
    """Folders named like year=2020 become columns of labels: numbers, if that loses no digit."""
    split = [[name.partition("=") for name in names if "=" in name] for names in folders]
    pairs = [{unquote(key): unquote(value) for key, _, value in each} for each in split]
    keys: dict[str, list[Any]] = {}
    for name in dict.fromkeys(name for each in pairs for name in each):
        words = [None if each.get(name) == _NO_KEY else each.get(name) for each in pairs]
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", word or "0") for word in words)
        keys[name] = [int(word) if word and whole else word for word in words]
    return keys


def wide_body(whole: Arrow, options: Options) -> Body:
    stored, shape = whole.column_names, whole.shape
    # pandas stores its index last, or only describes it if it is a range.
    index = (whole.schema.pandas_metadata or {}).get("index_columns", [])
    keys = [stored.index(name) for name in index if name in stored]
    order = [*keys, *(column for column in range(len(stored)) if column not in keys)]
    grid = Columns(whole, order)
    values, kinds = np.full(shape, np.nan, order="F"), np.empty(shape, np.int8, order="F")
    for column, array in enumerate(grid.arrays):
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
    body = find_body(Table(grid, ".", values, kinds), header, range(shape[0]), options)
    matrix = body.matrix
    if matrix.row_labels is None and options.row_labels is not False:
        matrix = replace(matrix, row_labels=_range_labels(index, shape[0]))
    return body._replace(matrix=matrix)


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
