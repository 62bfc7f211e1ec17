"""The losses by name."""

import jax
import numpy as np
from jax.typing import ArrayLike

from binno_jax._core.validate import check_choice, is_traced
from binno_jax.couplings.factors import FactorCoupling, coupling_for
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.matrices.base import Data

NAMES = ("squared", "huber", "poisson")


def loss_for(data: Data, name: str, delta: ArrayLike | None = None) -> FactorCoupling:
    """The loss of that name on checked data."""
    check_choice("loss", name, NAMES)
    if name != "poisson" or delta is not None:
        return coupling_for(data, name == "huber", delta)
    with jax.ensure_compile_time_eval():
        if not is_traced(data) and data.values.size and data.values.min() < 0:
            raise ValueError(f"loss='poisson' needs counts, but {_first_negative(data)}")
    return PoissonLoss(data)


def _first_negative(data: Data) -> str:
    if data.padding.devices:
        return "the matrix has a negative cell"
    cells = data.on_host()
    rows, columns = (cells < 0).nonzero()
    value = np.asarray(cells[rows[:1], columns[:1]]).item()
    place = f"row {rows[0]}, column {columns[0]}"
    return f"the matrix holds {value:g} at {place} (negative cells: {len(rows)})"
