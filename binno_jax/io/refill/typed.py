"""Parquet tables and NumPy arrays, whose columns have a type that the fills must fit."""

import json
from pathlib import Path

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.errors import ReadError, listing
from binno_jax.io.options import Options
from binno_jax.io.parquet import open_table
from binno_jax.io.refill.holes import Written
from binno_jax.io.tables.wide import Body


def write_parquet(
    path: Path, body: Body, options: Options, target: Path, filled: np.ndarray
) -> Written:
    arrow, compute = require("pyarrow", "parquet"), require("pyarrow.compute", "parquet")
    table, widened = open_table(path, [], options), []
    found = np.isnan(body.matrix.values) & ~np.isnan(filled)
    for j in np.flatnonzero(found.any(axis=0)).tolist():
        place = body.columns[j]
        column, field = table.column(place), table.field(place)
        if not (arrow.types.is_floating(field.type) or arrow.types.is_decimal(field.type)):
            try:
                column, field = column.cast("float64"), field.with_type(arrow.float64())
            except arrow.ArrowInvalid:
                raise ReadError(
                    f"column {field.name!r} has whole numbers that floats would round; "
                    "leave it out with --drop-columns"
                ) from None
            widened.append(field.name)
        fills = arrow.array(filled[:, j], mask=~found[:, j]).cast(field.type)
        table = table.set_column(place, field, compute.if_else(found[:, j], fills, column))
    if widened and (about := table.schema.pandas_metadata):
        for each in about["columns"]:  # or pandas would make them integers again
            if each.get("field_name") in widened:
                each.update(pandas_type="float64", numpy_type="float64")
        metadata = table.schema.metadata | {b"pandas": json.dumps(about)}
        table = table.replace_schema_metadata(metadata)
    with target.open("wb") as file:
        require("pyarrow.parquet", "parquet").write_table(table, file)
    notes = [f"now float64, to hold fractions: {listing(widened)}"] * bool(widened)
    notes += ["the folder's parts are now one file"] * path.is_dir()
    return Written(int(found.sum()), tuple(notes))


def write_npy(
    path: Path, values: np.ndarray, options: Options, target: Path, filled: np.ndarray
) -> Written:
    array = np.load(path, allow_pickle=False)
    found = np.isnan(values) & ~np.isnan(filled)
    widened = array.dtype.kind != "f" and found.any()
    array, width = array.astype(float) if widened else array, array.shape[1]
    rows, columns = np.nonzero(found)
    array[rows, np.take(options.chosen(range(width), None, width), columns)] = filled[found]
    with target.open("wb") as file:
        np.save(file, array)
    return Written(len(rows), ("now float64, to hold fractions",) * bool(widened))
