"""The flags for reading a matrix, and what they stand for."""

import argparse
import csv
import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import constraints
from binno_jax.cli.flags import add_flags, at_least, given
from binno_jax.cli.terminal import working

if TYPE_CHECKING:
    from binno_jax.io import Matrix
    from binno_jax.io.refill.source import Source


def _words(text: str) -> list[str]:
    """Separated by commas; double quotes keep a comma within a word."""
    return next(csv.reader([text], skipinitialspace=True), [])


_LIST: dict[str, Any] = {"action": "extend", "type": _words, "metavar": "A,B"}
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
READING: dict[str, dict[str, Any]] = {
    "header": {**_SWITCH, "help": "whether the first row names the columns"},
    "header_rows": {"type": at_least(1), "metavar": "N", "help": "a header of several rows"},
    "row_labels": {**_SWITCH, "help": "whether the first column names the rows"},
    "use_columns": {**_LIST, "help": "the only columns of data, by name or number from 1"},
    "drop_columns": {**_LIST, "help": "columns to ignore"},
    "keep_columns": {**_LIST, "help": "data, though they look like identifiers or mix units"},
    "na_values": {**_LIST, "help": "further words or numbers that mean missing"},
    "delimiter": {"metavar": "CHAR", "help": "such as ';', '::', 'tab' or 'space'"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "'.' or ','"},
    "encoding": {"metavar": "NAME", "help": "such as cp1251"},
    "skip_rows": {"type": at_least(0), "metavar": "N", "help": "lines to ignore at the top"},
    "keep_totals": {"action": "store_true", "help": "keep a row or column of totals"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, by name or number from 1"},
    "variable": {"metavar": "NAME", "help": "the array in a .mat, .npz, HDF5 or netCDF file"},
    "rows": {"metavar": "COLUMN", "help": "long table (one entry a line): the row key"},
    "columns": {"metavar": "COLUMN", "help": "long table: the column key"},
    "values": {"metavar": "COLUMN", "help": "long table: the amounts (default: count lines)"},
    "absent": {"choices": ("zero", "missing"), "help": "a pair with no line, or a cell not stored"},
    "repeats": {"choices": ("sum", "mean"), "help": "a pair with several lines"},
    "feature_type": {"metavar": "NAME", "help": "single-cell counts: such as 'Gene Expression'"},
    "sparse": {**_SWITCH, "help": "hold the matrix as sparse, or as dense"},
    "max_cells": {"type": at_least(1), "metavar": "N", "help": "refuse a larger file"},
}


def add_reader_arguments(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    """The positional FILE, and a flag for each keyword of `read_matrix`."""
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, workbook, Parquet, .npy, .npz, .mat, .mtx, HDF5, .h5ad, 10x, video or images",
    )
    add_flags(
        parser.add_argument_group("reading (by default, worked out from the file)"),
        READING,
        without,
    )


def read_input(args: argparse.Namespace) -> "Matrix":
    """The `Matrix` that the reader's flags name."""
    from binno_jax.io import read_matrix
    from binno_jax.io.entries import MOST_DENSE
    from binno_jax.io.errors import MAX_CELLS
    from binno_jax.io.storage import as_dense

    options = given(args, READING)
    # No code looks at the values here, so ratings turn sparse at the same size as counts.
    by_size = "rows" in options and options.get("absent") == "missing" and "sparse" not in options
    if by_size:
        options["sparse"] = True
    with working("reading"):
        matrix = read_matrix(args.file, **options)
        limit = min(MOST_DENSE, options.get("max_cells", MAX_CELLS))
        if by_size and math.prod(matrix.values.shape) <= limit:
            matrix = as_dense(matrix, limit)
        _refuse_infinity(args.file, matrix)
    if vars(args).get("float64"):  # frames and float32 files would otherwise stay float32
        return dataclasses.replace(matrix, values=matrix.values.astype(float, copy=False))
    return matrix


def with_tables(
    args: argparse.Namespace, options: dict[str, Any], matrix: "Matrix"
) -> dict[str, Any]:
    """The options with the tables that they name read in. Uncertainties are laid out like FILE."""
    from binno_jax.io import read_matrix
    from binno_jax.io.entries import REPEATS

    spelling = given(args, ("delimiter", "decimal", "encoding"))
    layout = given(args, READING.keys() - {"sheet", "variable", "absent", "repeats", "sparse"})
    if "rows" in layout:  # with the mean, a repeated pair shows in the notes
        layout |= {"absent": "zero", "repeats": "mean"}
    flags = {"uncertainty": layout, "known": spelling}
    with working("reading"):
        read = {n: read_matrix(options[n], **flags[n]) for n in flags if n in options}
        pattern = vars(args).get("support") and read_matrix(args.support, **spelling)
    if "uncertainty" in read and REPEATS in read["uncertainty"].notes:
        raise ValueError(
            f"{args.uncertainty}: some pairs have several lines, and standard deviations are "
            "neither summed nor averaged; give each cell one"
        )
    if pattern is not None:
        options = options | {"constraints": constraints.with_support(args, pattern, matrix)}
    return options | read


def read_to_fill(args: argparse.Namespace) -> "Source":
    """The dense matrix that the reader's flags name, and a writer for `args.out`."""
    from binno_jax.io.matrix import long_fields
    from binno_jax.io.options import Options, as_words
    from binno_jax.io.refill.source import open_source

    flags = given(args, READING)
    rows, columns, values = (flags.pop(name, None) for name in ("rows", "columns", "values"))
    flags |= {name: as_words(words) for name, words in flags.items() if isinstance(words, list)}
    options = Options(**flags, sparse=False, in_place=True)
    with working("reading"):
        fields = long_fields(rows, columns, values, options)
        source = open_source(args.file, args.out, fields, options, not args.no_categories)
        _refuse_infinity(args.file, source.matrix)
    return source


def _refuse_infinity(path: Path, matrix: "Matrix") -> None:
    """`factorize` would too, but counting from 0 and without the file's labels."""
    import numpy as np

    if isinstance(matrix.values, np.ndarray) and (infinite := np.isinf(matrix.values)).any():
        place = np.unravel_index(infinite.argmax(), infinite.shape)
        axes = zip(place, (matrix.row_labels, matrix.column_labels), strict=True)
        row, column = (repr(labels[i]) if labels else i + 1 for i, labels in axes)
        raise ValueError(
            f"{path}: the cell in row {row}, column {column} is infinite (Inf); "
            "correct it, or make it empty or NaN if it is missing"
        )
