"""Starts for the Poisson loss, from squared-loss fits of M with its margins evened out."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import SquaredLoss
from binno_jax.factorization.common.coordinate import alternate
from binno_jax.factorization.common.formulations import Norms
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.starts import nonnegative as start
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_ITERATIONS = 15
_LIFT = 0.02  # of the model of independence; a multiplicative update cannot move a zero


def margins(data: Data) -> Factors:
    """The mean of each row, and of each column."""
    by_row, by_column = adjusted.counts(data)
    return divide(adjusted.row_sums(data), by_row), divide(adjusted.column_sums(data), by_column)


def evened(data: Data) -> Data:
    """M over the roots of its margins, which makes the Poisson noise about equal in all cells."""
    rows, columns = (divide(1, jnp.sqrt(means)) for means in margins(data))
    return data.holding(data.values * data.by_row(rows) * data.by_column(columns))


def from_squares(data: Data, rank: Rank, key: Array, power: Array) -> Factors:
    """The NMF of the evened matrix to this power, taken back to counts."""
    even = evened(data)
    even = even.holding(jnp.where(power == 1, even.values, jnp.sqrt(even.values))).for_iteration()
    rough = start.sketch(even, rank, start.random_rows(data, rank, key)).first(rank)
    coupling, plain = SquaredLoss.on(even), (Norms(), Norms())
    x, y = batching.fori_loop(
        0,
        _ITERATIONS,
        lambda _, pair: alternate(coupling, *pair, plain, True)[:2],
        start.rotated(rough, rank.real),
    )
    rows, columns = (jnp.sqrt(means)[None] for means in margins(data))
    return jnp.where(power == 1, x, x * x) * rows, jnp.where(power == 1, y, y * y) * columns


def lifted(data: Data, factors: Factors, rank: Rank) -> Factors:
    """Positive wherever a row or column has counts, with each row of y summing to 1."""
    (x, y), (rows, columns) = factors, margins(data)
    sums, live = y.sum(1, keepdims=True), rank.live()[:, None]
    x = x * sums
    x = divide(x, x.sum(0, keepdims=True)) + _LIFT / rank.real
    y = divide(y, sums) + _LIFT * divide(columns, columns.sum())[None]
    return live * x * rows[None] * data.sides[1], live * divide(y, y.sum(1, keepdims=True))
