"""`--ambiguity`: each component's range, as files and as a part of the report."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import shared, wording

if TYPE_CHECKING:
    from binno_jax.factorization.constrained.ranges import Ranges
    from binno_jax.factorization.fit import Fit
    from binno_jax.io.result import Matrix

FILES = ("ranges.csv", "x_low.csv", "x_high.csv", "y_low.csv", "y_high.csv")
_COLUMNS = ("share", "low", "high")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ambiguity",
        action="store_true",
        help="find each component's range among the fits that are as good; with --out, "
        "write ranges.csv and the factors' envelopes, and draw them in fit.png",
    )


def found(matrix: Matrix, fit: Fit, options: dict[str, Any]) -> Ranges | None:
    """None if there is no component."""
    from binno_jax import ambiguity

    if not len(fit.y):
        return None
    with wording.naming_flags(), shared.working("finding ranges"):
        return ambiguity(matrix, fit, uncertainty=options.get("uncertainty"))


def write(folder: Path, fit: Fit, ranges: Ranges) -> None:
    """The envelopes are laid out like x.csv and y.csv."""
    import numpy as np

    from binno_jax.io import write_table
    from binno_jax.io.factors import component_names

    names = component_names(len(fit.y))
    shares = np.column_stack([getattr(ranges, name) for name in _COLUMNS])
    write_table(folder / FILES[0], shares, names, _COLUMNS)
    for file in FILES[1:]:
        labels = (fit.row_labels, names) if file.startswith("x") else (names, fit.column_labels)
        write_table(folder / file, getattr(ranges, Path(file).stem), *labels)


def facts(ranges: Ranges) -> dict[str, Any]:
    """For the JSON report."""
    import numpy as np

    return {name: np.asarray(getattr(ranges, name)) for name in _COLUMNS}


def lines(ranges: Ranges) -> list[str]:
    title = "Shares among the fits that are as good (a local search: the true range may be wider)"
    return [title, str(ranges), ""]
