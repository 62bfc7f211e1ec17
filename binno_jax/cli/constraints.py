"""The flags for the usual constraints, and the sets that they stand for."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from binno_jax.factorization.request.constraints import Constraints
    from binno_jax.io.result import Matrix

FLAGS: dict[str, dict[str, Any]] = {
    "closure": {
        "nargs": "?",
        "const": "x",
        "choices": ("x", "y"),
        "help": "each row of X (or of Y) is nonnegative and sums to 1",
    },
    "unimodal": {
        "nargs": "?",
        "const": "x",
        "choices": ("x", "y", "both"),
        "help": "each component has one peak, down the rows in X (or along the columns in Y)",
    },
    "monotone": {
        "nargs": "?",
        "const": "rising",
        "choices": ("rising", "falling"),
        "help": "each component of X only rises (or only falls) down the rows",
    },
}


def of(args: argparse.Namespace, allowed: Any = True) -> Constraints | None:
    """`allowed` stands for the table that --support names, until that is read."""
    from binno_jax import prox

    closure, unimodal, monotone, support = (vars(args).get(name) for name in (*FLAGS, "support"))
    sets: dict[str, list[prox.Penalty]] = {"x": [], "y": []}
    if closure:
        sets[closure].append(prox.Simplex(axis=1))
    for axis, side in enumerate(sets):
        if unimodal in (side, "both"):
            sets[side].append(prox.Unimodal(axis))
    if monotone:
        sets["x"].append(prox.Monotone(0, monotone == "rising"))
    if support:
        sets["x"].append(prox.Support(allowed))
    on_x, on_y = (sum(parts[1:], parts[0]) if parts else None for parts in sets.values())
    return (on_x, on_y) if on_x or on_y else None


def with_support(args: argparse.Namespace, pattern: Matrix, matrix: Matrix) -> Constraints | None:
    """With the pattern's rows in the matrix's order."""
    import numpy as np

    from binno_jax.matrices.containers import aligned, unwrap

    allowed = np.asarray(unwrap(aligned(matrix, pattern, "support", (0,)), dense=True).values)
    if len(allowed) != matrix.values.shape[0] or not np.isin(allowed, (0, 1)).all():
        raise ValueError(
            f"{args.support} must have the matrix's {matrix.values.shape[0]} rows, and a column "
            "for each component, with 1 where it may be present and 0 where it is absent"
        )
    return of(args, allowed)
