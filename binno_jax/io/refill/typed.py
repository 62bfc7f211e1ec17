"""Parquet tables and NumPy arrays, whose columns have a type that the fills must fit."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io import parquet
from binno_jax.io.errors import ReadError, listing
from binno_jax.io.options import Options
from binno_jax.io.parquet import Arrow
from binno_jax.io.refill.holes import Fills, Like, Written, changed
from binno_jax.io.tables.wide import Body

_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_CODECS = {"UNCOMPRESSED": "none", "LZ4_RAW": "lz4"}  # as the footer and the writer name them


def write_parquet(path: Path, body: Body, options: Options, target: Path, fills: Fills) -> Written:
    grid = body.table.grid
    assert isinstance(grid, parquet.Columns)
    table, holes = grid.whole, {}
    for column in sorted({column for cells in fills.values() for column in cells}):
        new = {row: cells[column] for row, cells in fills.items() if column in cells}
        place = grid.order[column]
        filled, holes[place] = _filled(table.column(place), table.field(place), new), [*new]
        table = table.set_column(place, table.field(place).with_type(filled.type), filled)
    widened = [a.name for a, b in zip(table.schema, grid.whole.schema, strict=True) if a != b]
    _write(_described(table, widened), parquet.parts_of(path), target)
    _check(grid.whole, parquet.open_table(target, [], options), holes)
    notes = [f"now float64, to hold fractions: {listing(widened)}"] * bool(widened)
    notes += ["the folder's parts are now one file"] * path.is_dir()
    return Written(sum(map(len, holes.values())), tuple(notes))


def _filled(column: Arrow, field: Arrow, fills: dict[int, float | Like]) -> Arrow:
    arrow, sources = require("pyarrow", "parquet"), np.arange(len(column))
    if levels := [fill.row for fill in fills.values() if isinstance(fill, Like)]:
        sources[[*fills]] = levels
        return column.take(sources)
    numbers = np.array([*fills.values()], float)
    if not (arrow.types.is_floating(field.type) or arrow.types.is_decimal(field.type)):
        try:
            column = column.cast("float64")
        except arrow.ArrowInvalid:  # floats would round it, so it stays whole
            numbers = np.array([*map(round, numbers.tolist())], object)
    sources[[*fills]] = len(column) + np.arange(len(fills))
    return arrow.chunked_array([*column.chunks, arrow.array(numbers).cast(column.type)]).take(
        sources
    )


def _described(table: Arrow, widened: list[str]) -> Arrow:
    """With true notes for pandas and Spark, which would else take those columns for integers."""
    metadata = dict(table.schema.metadata or {})
    for key, listed, name, change in (
        (b"pandas", "columns", "field_name", {"pandas_type": "float64", "numpy_type": "float64"}),
        (_SPARK, "fields", "name", {"type": "double"}),
    ):
        if widened and key in metadata:
            about = json.loads(metadata[key])
            about[listed] = [c | change if c.get(name) in widened else c for c in about[listed]]
            metadata[key] = json.dumps(about)
    return table.replace_schema_metadata(metadata)


def _write(table: Arrow, sources: list[Path], target: Path) -> None:
    """With the sources' codec, row groups and way of storing times."""
    footers = [*map(parquet.footer, sources)]
    groups = [each.row_group(k) for each in footers for k in range(each.num_row_groups)]
    codec = groups[0].column(0).compression
    stored = [column.physical_type for column in footers[0].schema]
    times = sum(str(kind).startswith("timestamp") for kind in table.schema.types)
    settings = {
        "compression": _CODECS.get(codec, codec),
        "use_deprecated_int96_timestamps": 0 < times <= stored.count("INT96"),
    }
    writer = require("pyarrow.parquet", "parquet").ParquetWriter
    with target.open("wb") as file, writer(file, table.schema, **settings) as out:
        for start, stop in pairwise(np.cumsum([0, *(group.num_rows for group in groups)])):
            out.write_table(table[start:stop], max(stop - start, 1))


def _check(before: Arrow, after: Arrow, holes: dict[int, list[int]]) -> None:
    for place, name in enumerate(before.column_names):
        rest = np.delete(np.arange(len(before)), holes.get(place, []))
        old, new = (table.column(place).take(rest) for table in (before, after))
        kind = old.type.value_type if hasattr(old.type, "index_type") else old.type
        old, new = old.cast(kind), new.cast(kind)
        # Arrow calls no NaN equal to another.
        if not (old.equals(new) or repr(old.to_pylist()) == repr(new.to_pylist())):
            raise changed(f"column {name!r}")


def write_npy(
    path: Path, values: np.ndarray, options: Options, target: Path, filled: np.ndarray
) -> Written:
    array = np.load(path, allow_pickle=False)
    found = np.isnan(values) & ~np.isnan(filled)
    widened = array.dtype.kind != "f" and found.any()
    if widened and np.abs(array.astype(float)).max() >= 2**53:
        raise ReadError("it has whole numbers that floats would round")
    array, width = array.astype(float) if widened else array, array.shape[1]
    rows, columns = np.nonzero(found)
    array[rows, np.take(options.chosen(range(width), None, width), columns)] = filled[found]
    with target.open("wb") as file:
        np.save(file, array)
    return Written(len(rows), ("now float64, to hold fractions",) * bool(widened))
