"""A fit as CSV files: its factors, loadings, offsets and scales."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from binno_jax.factorization.fit import Fit

#: The last three are written only if the fit has them.
FILES = (
    "x.csv",
    "y.csv",
    "loadings.csv",
    "row_offsets.csv",
    "column_offsets.csv",
    "column_scale.csv",
)


def write_factors(folder: Path, fit: "Fit") -> None:
    """Offsets and scales lie as the factor of their side does, so that they line up with it."""
    import numpy as np

    from binno_jax.factorization.report import factors
    from binno_jax.io import write_table
    from binno_jax.io.factors import component_names

    names, rows, columns = component_names(len(fit.y)), fit.row_labels, fit.column_labels
    if names:
        write_table(folder / "x.csv", fit.x, rows, names)
        write_table(folder / "y.csv", fit.y, names, columns)
    if len((found := factors.of(fit)).shares):
        table = np.c_[found.loadings, found.communalities][found.order].astype(fit.y.dtype)
        labels = [j if columns is None else columns[j] for j in found.order]
        write_table(folder / "loadings.csv", table, labels, [*found.names, "communality"])
    if fit.row_offsets is not None:
        offsets = np.asarray(fit.row_offsets)[:, None]
        write_table(folder / "row_offsets.csv", offsets, rows, ["offset"])
    for name, values in (("offset", fit.column_offsets), ("scale", fit.column_scale)):
        if values is not None:
            file = "column_offsets.csv" if name == "offset" else "column_scale.csv"
            write_table(folder / file, np.asarray(values)[None], [name], columns)
