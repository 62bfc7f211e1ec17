"""Writing a matrix as CSV."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.io.atomic import atomic_path
from binno_jax.io.formats import packer_for, suffix_of
from binno_jax.io.tables.labels import CORNERS, field, names_axis, names_identifier
from binno_jax.io.tables.numbers import TEXT, is_number, parse


def write_table(
    path: str | os.PathLike[str],
    values: MatrixLike,
    row_labels: Iterable[object] | None = None,
    column_labels: Iterable[object] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a matrix as UTF-8 CSV from which `read_matrix` recovers every value exactly.

    float32 values have float32's digits, so they are exact once cast back to that type.
    A name ending in .tsv gives tabs, and one ending in .gz, .bz2 or .xz is compressed. A label
    that a spreadsheet would run as a formula gets a leading quote, which `read_matrix` takes off.
    If only one axis has labels and they could pass for data, the other axis is numbered from 1.

    Args:
        path: the file to write.
        values: the matrix.
        row_labels, column_labels: a label for each row and each column, or None.
        overwrite: replace the file if it exists.
    """
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.ndim != 2 or array.size == 0 or np.iscomplexobj(array):
        raise ValueError(f"values must be a real matrix, not {array.dtype} of shape {array.shape}")
    rows = _strings(row_labels, array.shape[0], "row")
    columns = _strings(column_labels, array.shape[1], "column")
    if not _plainly_labels(rows or columns or []):
        rows = rows or [str(number + 1) for number in range(array.shape[0])]
        columns = columns or [str(number + 1) for number in range(array.shape[1])]

    delimiter = "\t" if suffix_of(Path(path)) in (".tsv", ".tab") else ","
    opener = packer.open if (packer := packer_for(Path(path))) else open
    # Excel takes a file without a byte-order mark to be in the local code page.
    encoding = "utf-8" if "".join([*(rows or []), *(columns or [])]).isascii() else "utf-8-sig"
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        opener(temporary, "wt", encoding=encoding, newline="") as file,
    ):
        if columns:
            corner = [CORNERS[any(parse(row, ".")[0] % 1 > 0 for row in rows)]] if rows else []
            names = (field(name, first=not k) for k, name in enumerate(corner + columns))
            file.write(delimiter.join(names) + "\n")
        for index, row in enumerate(array):
            # Always with a point, so that no row of whole numbers can pass for a header.
            cells = delimiter.join(map(repr, shortest(row).tolist()))
            file.write((field(rows[index], first=True) + delimiter if rows else "") + cells + "\n")


def shortest(values: np.ndarray) -> np.ndarray:
    """As float64, each float32 replaced by the shortest decimal that stands for it.

    >>> shortest(np.float32([0.1, 1 / 3])).tolist()
    [0.1, 0.33333334]
    """
    return (values.astype("S16") if values.dtype == np.float32 else values).astype(float)


def _strings(labels: Iterable[object] | None, count: int, axis: str) -> list[str] | None:
    if labels is None:
        return None
    strings = [str(label) for label in labels]
    if len(strings) != count:
        raise ValueError(f"{len(strings)} {axis} labels for {count} {axis}s")
    return strings


def _plainly_labels(labels: list[str]) -> bool:
    if labels and (any(map(names_identifier, labels)) or names_axis(labels[0])):
        return False
    return all(
        parse(label, ".")[1] == TEXT
        and not is_number(label)
        and not label.startswith(("#", "sep="))
        for label in labels
    )
