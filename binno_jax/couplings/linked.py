"""Losses of an exponential family under its canonical link, as in a generalised linear model."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide
from binno_jax._core.types import Offsets
from binno_jax.couplings.factors import CellLoss, FactorCoupling, SquaredLoss
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data


class LinkedLoss(CellLoss):
    """XY plus the offsets is a linear predictor, and M's expected value is its `mean`.

    A subclass gives `takes`, `admits`, `mean`, `link`, `cell_loss` and `curvature`.
    """

    quadratic: ClassVar[bool] = False
    linked: ClassVar[bool] = True
    refusals: ClassVar[dict[str, str]] = {
        "scale": "a scaled cell is no longer of this distribution",
        "uncertainty": "a cell's variance follows from its mean",
        "nonnegative": "the predictor takes both signs, which nonnegative factors cannot give",
    }

    offsets: Offsets = (None, None)

    @staticmethod
    def link(mean: Array) -> Array:
        """The inverse of `mean`."""
        raise NotImplementedError

    @staticmethod
    def cell_loss(predictor: Array, cells: Array) -> Array:
        """Half the deviance. Its slope is mean(predictor) − cells."""
        raise NotImplementedError

    @staticmethod
    def curvature(predictor: Array, cells: Array) -> Array:
        """The weight of a cell in reweighted least squares; at most 1."""
        raise NotImplementedError

    def _predictor(self, x: Array, y: Array) -> Array:
        (rows, columns), data = self.offsets, self.data
        predictor = data.fitted(x, y)
        predictor = predictor if rows is None else predictor + data.by_row(rows)
        return predictor if columns is None else predictor + data.by_column(columns)

    def _observed(self, cells: Array) -> Data:
        return self.data.holding(jnp.where(self.data.observed(), cells, 0))

    def less_offsets(self, rows: Array | None, columns: Array | None) -> Self:
        pairs = zip(self.offsets, (rows, columns), strict=True)
        a, b = (new if old is None else old if new is None else old + new for old, new in pairs)
        return self.replace(offsets=(a, b))

    def margins(self, rows: bool, columns: bool) -> Offsets:
        """Offsets that fit each line's mean. One more cell, at the middle, keeps them finite."""
        (by_row, by_column), middle = adjusted.counts(self.data), self.mean(jnp.zeros(()))
        sums, live = adjusted.row_sums(self.data), self.data.live()
        for_rows = self.link((sums + middle) / (by_row + 1))
        for_rows -= self.link((sums.sum() + middle) / (by_row.sum() + 1)) * columns
        for_columns = self.link((adjusted.column_sums(self.data) + middle) / (by_column + 1))
        return for_rows * live[0] if rows else None, for_columns * live[1] if columns else None

    def misses(self, x: Array, y: Array) -> Data:
        return self._observed(self.data.values - self.mean(self._predictor(x, y)))

    def value(self, x: Array, y: Array) -> Array:
        return self.row_scores(self.rows(x), y).sum() / 2

    def row_scores(self, x: Array, y: Array) -> Array:
        cells = self.cell_loss(self._predictor(x, y), self.data.values)
        return 2 * adjusted.row_sums(self._observed(cells))

    def cell_slopes(self, x: Array, y: Array) -> Array:
        return -self.misses(x, y).values

    def weights(self, x: Array, y: Array) -> Array:
        return self._observed(self.curvature(self._predictor(x, y), self.data.values)).values

    def working(self, x: Array, y: Array) -> Array:
        step = divide(self.misses(x, y).values, self.weights(x, y))
        return self._observed(self.data.fitted(x, y) + step).values

    def as_quadratic(self) -> FactorCoupling:
        x, y = (jnp.zeros((0, side), self.data.dtype) for side in self.data.stored_shape)
        return SquaredLoss.on(self.data.holding(self.working(x, y))).replace(rank=self.rank)
