"""A fit as CSV files: its factors, its offsets and scales, and the table filled in."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from binno_jax.factorization.fit import Fit
    from binno_jax.io import Matrix

#: The last three are written only if the fit has them.
FILES = ("x.csv", "y.csv", "row_offsets.csv", "column_offsets.csv", "column_scale.csv")
FILLED = "filled.csv"
_BYTES_A_CELL = 10


def write_factors(folder: Path, fit: "Fit") -> None:
    """Offsets and scales lie as the factor of their side does, so that they line up with it."""
    import numpy as np

    from binno_jax.io import write_table
    from binno_jax.io.factors import component_names

    names, rows, columns = component_names(len(fit.y)), fit.row_labels, fit.column_labels
    if names:
        write_table(folder / "x.csv", fit.x, rows, names)
        write_table(folder / "y.csv", fit.y, names, columns)
    if fit.row_offsets is not None:
        offsets = np.asarray(fit.row_offsets)[:, None]
        write_table(folder / "row_offsets.csv", offsets, rows, ["offset"])
    for name, values in (("offset", fit.column_offsets), ("scale", fit.column_scale)):
        if values is not None:
            file = "column_offsets.csv" if name == "offset" else "column_scale.csv"
            write_table(folder / file, np.asarray(values)[None], [name], columns)


def check_fill(matrix: "Matrix", max_cells: int | None) -> None:
    """Refuse, before the fit, to make a huge table of a sparse one."""
    from binno_jax.io.entries import MOST_DENSE
    from binno_jax.io.result import missing_cells
    from binno_jax.matrices.containers import is_sparse

    cells, sparse = math.prod(map(int, matrix.values.shape)), is_sparse(matrix.values)
    if sparse and cells > (max_cells or MOST_DENSE):
        raise ValueError(
            f"--fill would write {cells:,} cells, about {cells * _BYTES_A_CELL / 1e9:.2g} GB. "
            f"Allow that with --max-cells {cells}, or leave --fill out and ask fit.npz for the "
            "cells you need: load_fit(path).predict(rows, columns)"
        )
    if not missing_cells(matrix):
        warnings.warn(
            f"no cell is missing, so {FILLED} is a copy; if pairs without an entry are missing, "
            "give --absent missing",
            stacklevel=2,
        )


def write_filled(folder: Path, fit: "Fit", matrix: "Matrix") -> None:
    """The observed cells as they were read, and the others with the digits of the fit's type."""
    import numpy as np

    from binno_jax.io import write_table
    from binno_jax.io.storage import as_dense
    from binno_jax.io.tables.write import shortest
    from binno_jax.matrices.containers import is_sparse

    if is_sparse(matrix.values):
        matrix = as_dense(matrix, math.prod(map(int, matrix.values.shape)))
    values = np.array(matrix.values)
    step = max(1, (1 << 20) // values.shape[1])
    for start in range(0, len(values), step):
        part = values[start : start + step]
        rows, columns = np.nonzero(np.isnan(part))
        if len(rows):
            part[rows, columns] = shortest(np.asarray(fit.predict(rows + start, columns)))
    write_table(folder / FILLED, values, matrix.row_labels, matrix.column_labels)
