"""From users' rows to their codes. Eager calls go in batches of a few fixed sizes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion, trees
from binno_jax._core.types import AnyArray, MatrixLike, operand
from binno_jax.couplings.losses import LOSSES, loss_for
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.priors.base import with_ones
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import is_sparse, unwrap
from binno_jax.matrices.convert import as_data
from binno_jax.matrices.dense import Dense
from binno_jax.matrices.padding import Excluding, Margin
from binno_jax.matrices.subsets import rows_of

_NUMBERS, _MOST_ROWS = 1 << 22, 4096  # in a batch: cells, or entries of Gram matrices; and rows
_LADDER = 16  # a batch is padded to the largest size over a power of this
_BRIEF = 1 << 14  # numbers, up to which optimising a program would not show


def as_rows(
    coder: Coder,
    rows: MatrixLike,
    mask: MatrixLike | None,
    uncertainty: MatrixLike | None,
    absent: str | None,
) -> tuple[Coder, Data]:
    """Checked rows, and the coder for them. `absent` applies if they are sparse."""
    kind, cells = LOSSES[coder.loss], unwrap(rows, dense=mask is not None).values
    if uncertainty is not None and "uncertainty" in kind.refusals:
        reason = kind.refusals["uncertainty"]
        raise ValueError(f"uncertainty cannot go with loss={coder.loss!r}: {reason}")
    sparse = is_sparse(cells)
    if len(np.shape(cells)) != 2 or np.shape(cells)[1] != len(coder.noise):
        raise ValueError(
            f"rows must be a matrix with the fit's {len(coder.noise)} columns, got shape "
            f"{np.shape(cells)}" + "; for one row, pass row[None]" * (np.ndim(cells) == 1)
        )
    if sparse and not absent:
        raise ValueError(
            "this fit does not show what a sparse row's cells without an entry are; "
            "pass absent='zero' or absent='missing'"
        )
    data = as_data(rows, mask, absent if sparse else None, uncertainty, cells_needed=False)
    if coder.levels is not None and _has_more_digits(cells, coder):
        # Taken off before rounding, a large level costs no digits.
        values = np.where(getattr(data, "mask", True), cells - np.asarray(coder.levels), 0)
        data, coder = (
            data.holding(operand(values)),
            coder.replace(levels=0 * np.asarray(coder.levels)),
        )
    if data.has_cells or not kind.by_cell:
        loss_for(data, coder.loss)
    return coder, data


def _has_more_digits(cells: MatrixLike, coder: Coder) -> bool:
    wider = isinstance(cells, np.ndarray) and cells.dtype == np.float64 != coder.noise.dtype
    return wider and compilation.is_eager(coder)


def _opened(coder: Coder, data: Data) -> tuple[Coder, Data]:
    """In one type, and with every cell if the loss or a weight needs that."""
    coder, data = trees.cast((coder, data), jax.dtypes.canonicalize_dtype(coder.noise.dtype))
    if not data.has_cells and (LOSSES[coder.loss].by_cell or coder.unstated is not None):
        cells = data.towards_x(jnp.eye(len(coder.noise), dtype=data.dtype)).T
        data = Dense(cells, padding=data.padding)
    return coder, data


@promotion.standard
def _trace_codes(coder: Coder, data: Data) -> Array:
    coder, data = _opened(coder, data)
    admitted = coder.admitted(data)
    return (coder.in_basis(coder.solved(admitted), data) * admitted.live()[0] + 0.0).T


@promotion.standard
def _trace_scores(coder: Coder, data: Data, hidden: Array) -> Array:
    coder, data = _opened(coder, data)
    blind = coder.replace(noise=jnp.where(hidden, 0, coder.noise), terms=coder.terms * ~hidden)
    codes, terms = with_ones(blind.solved(blind.admitted(data))), coder.terms * coder.noise
    if coder.levels is not None:
        terms = terms.at[0].add(coder.levels)
    live, sides = data.live()[0] > 0, data.sides
    loss = LOSSES[coder.loss].on(data.excluding(Excluding(data.padding, (live, hidden), sides)))
    return loss.row_scores(codes, terms)


def _compiled(function: Callable[..., Array]) -> dict[bool, Callable[..., Array]]:
    return {brief: compilation.jit(function, brief=brief) for brief in (False, True)}


_CODES, _SCORES = _compiled(_trace_codes), _compiled(_trace_scores)


def codes(coder: Coder, data: Data) -> AnyArray:
    """A row for each row. Its offset, if it has one, comes first."""
    return _in_batches(_CODES, coder, data)


def hidden_scores(coder: Coder, data: Data, hidden: np.ndarray) -> AnyArray:
    """Each row's squared misses, or deviance, in the `hidden` columns, given its others."""
    return _in_batches(_SCORES, coder, data, hidden)


def _in_batches(
    programs: dict[bool, Callable[..., Array]], coder: Coder, data: Data, *more: Any
) -> AnyArray:
    both = coder, data
    if not (compilation.is_eager(both) and compilation.is_ordinary(both)) or data.padding.devices:
        return data.padding.true_rows(programs[False](coder, data, *more))
    dense = isinstance(data, Dense) or LOSSES[coder.loss].by_cell
    width = max(len(coder.terms) ** 2, data.shape[1] * dense)
    most = min(1 << max(_NUMBERS // width, 1).bit_length() - 1, _MOST_ROWS)
    found = []
    for first in range(0, data.shape[0], most):
        part = data if data.shape[0] <= most else rows_of(data, slice(first, first + most))
        (m, n), size = part.shape, most
        while size // _LADDER >= max(m, 2):
            size //= _LADDER
        entries = (
            0 if isinstance(part, Dense) else 4 ** ((part.values.size | 255).bit_length() + 1 >> 1)
        )
        program = programs[max(size * width, entries) <= _BRIEF]
        found.append(
            np.asarray(program(coder, part.padded_to((size, n), Margin.of(part), entries), *more))[
                :m
            ]
        )
    return np.concatenate(found)
