"""Checks on `constraints`, and which of them hold row by row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import batching
from binno_jax._core.types import PyTree
from binno_jax._core.validate import is_traced
from binno_jax.matrices.base import Data
from binno_jax.prox.base import Penalty
from binno_jax.prox.intersection import EachRow, summands, tied_axes
from binno_jax.prox.shapes import Support
from binno_jax.prox.structure import is_graded, pieces

#: The sets for X and for Y.
Constraints = tuple[Penalty | None, Penalty | None]


class Sets(NamedTuple):
    """Checked constraints."""

    on_x: Penalty | None
    on_y: Penalty | None
    by_row: tuple[Penalty, ...] = ()  # the parts of `on_x` that hold for any new row


def check(constraints: object) -> None:
    """Raise for what is wrong whatever the matrix holds."""
    pair = isinstance(constraints, (tuple, list)) and len(constraints) == 2
    if not pair or not all(side is None or isinstance(side, Penalty) for side in constraints):  # type: ignore[attr-defined]
        raise TypeError(
            "constraints must be a pair, for X and for Y, each a set of prox or None, such as "
            f"(prox.Unimodal(axis=0), None); got {constraints!r}"
        )
    for part in (part for side in constraints for part in summands(side)):  # type: ignore[attr-defined]
        if any(map(is_graded, pieces(part))):
            raise ValueError(
                f"constraints takes sets, but {part!r} is a penalty, which a factor could escape "
                "by leaving its scale to the other; use a ball such as prox.L1Ball, or prefer="
            )


def stated_rank(constraints: Constraints | None) -> int | None:
    """The number of components that a pattern of zeros is for."""
    for side, axis in zip(constraints or (), (-1, -2), strict=False):
        for part in summands(side):
            shape = np.shape(part.allowed) if isinstance(part, Support) else ()
            if len(shape) >= -axis and shape[axis] > 1:
                return shape[axis]
    return None


def as_sets(constraints: Constraints, data: Data, rank: int) -> Sets:
    """Once each is seen to take its factor."""
    (m, n), dtype = data.shape, data.dtype
    for name, side, shape in zip("XY", constraints, ((m, rank), (rank, n)), strict=True):
        for part in summands(side):
            if (reason := _misfit(part, shape, dtype)) is not None:
                raise ValueError(f"{part!r} does not suit {name}, of shape {shape}: {reason}")
    by_row = (_by_row(part, (m, rank), dtype) for part in summands(constraints[0]))
    return Sets(*constraints, tuple(part for part in by_row if part is not None))


def _misfit(part: Penalty, shape: tuple[int, int], dtype: np.dtype) -> str | None:
    def both(x: Array) -> PyTree:
        return part.value(x), part.project(x) if part._has_prox() else x

    try:
        found = jax.eval_shape(both, jax.ShapeDtypeStruct(shape, dtype))[1].shape
    except (ValueError, TypeError, IndexError) as error:
        return str(error)
    return None if found == shape else f"its projection has shape {found}"


def _by_row(part: Penalty, shape: tuple[int, int], dtype: np.dtype) -> Penalty | None:
    """The set for rows in any number, if it treats every row alike and on its own."""
    if _misfit(part, (1, shape[1]), dtype) is not None:
        return None
    if 0 not in tied_axes(part):
        return part
    if type(part).__name__ != "Projection" and type(part).__module__.startswith("binno_jax."):
        return None
    if is_traced(part):
        return None
    # Only a trial can tell for a user's own. Its rows are of many sizes, to lie in and out of it.
    rng = np.random.default_rng(0)
    trial = (rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, (shape[0], 1))).astype(dtype)
    with batching.folding_constants(part):
        whole, each = (p.project(jnp.asarray(trial)) for p in (part, EachRow(part)))
        alike = not is_traced(whole) and np.allclose(whole, each, rtol=1e-3, atol=1e-6)
    return EachRow(part) if alike else None
