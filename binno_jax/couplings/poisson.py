"""The loss for counts."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, summed_rows
from binno_jax._core.types import AnyArray
from binno_jax.couplings.base import Slope
from binno_jax.couplings.factors import FactorCoupling, SquaredLoss
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

#: Added to the rate of every positive cell, as a share of that cell, so that H is finite at zero.
LEAST_RATE = 1e-10
_BACKGROUND = 0.01  # the share of a predicted rate that is spread over all columns


class PoissonLoss(FactorCoupling):
    """H = Σ μ − M + M·log(M/μ) over the observed cells, with μ = XY: half the Poisson deviance.

    It needs μ only where M is positive, so a sparse matrix stays sparse. Its gradient has no
    Lipschitz constant, so first-order methods backtrack.
    """

    quadratic: ClassVar[bool] = False
    rates: ClassVar[bool] = True
    takes: ClassVar[str] = "counts"
    refusals: ClassVar[dict[str, str]] = {
        "center": "rates are nonnegative, and offsets need not be",
        "scale": "scaled counts are not counts",
        "uncertainty": "a count's variance is its rate",
        "nonzeros": "a limit could leave a count with a rate of zero",
    }

    @staticmethod
    def admits(cells: AnyArray) -> AnyArray:
        return cells >= 0

    def for_iteration(self) -> Self:
        return self.replace(data=self.data.for_fitted())

    def describe_x(self, x: Block) -> Block:
        return Block(x.value)

    def describe_y(self, y: Block) -> Block:
        return Block(y.value)

    def as_quadratic(self) -> FactorCoupling:
        return SquaredLoss.on(self.data).replace(rank=self.rank)

    def only(self, kept: Array) -> Self:
        return self.replace(data=self.data.only(kept))

    def ratios(self, x: Array, y: Array) -> Data:
        """M/μ."""
        return self.data.holding(self._over(self.data.fitted(x, y)))

    def _over(self, rates: Array) -> Array:
        values = self.data.values
        return divide(values, jnp.maximum(rates, 0) + LEAST_RATE * values)

    def exposure_x(self, y: Array) -> Array:
        """The slope of Σμ in x: y summed over each row's observed cells."""
        if self.data.complete:
            return y.sum(1, keepdims=True) * self.data.live()[0][None]
        return self.data.holding(self.data.weights()).towards_x(y)

    def exposure_y(self, x: Array) -> Array:
        """Like `exposure_x`."""
        if self.data.complete:
            return x.sum(1, keepdims=True) * self.data.live()[1][None]
        return self.data.holding(self.data.weights()).towards_y(x)

    def value_and_ratios(self, x: Array, y: Array) -> tuple[Array, Data]:
        """H and M/μ from one pass. It is summed cell by cell, since its three sums would cancel."""
        data, rates = self.data, self.data.fitted(x, y)
        positive, ratios = data.values > 0, self._over(rates)
        terms = rates - data.values + data.values * jnp.log(jnp.where(positive, ratios, 1))
        if data.has_cells:
            return jnp.sum(jnp.where(data.observed(), terms, 0)), data.holding(ratios)
        at_zeros = jnp.sum(x.sum(1) * y.sum(1)) - jnp.sum(jnp.where(positive, rates, 0))
        return jnp.sum(jnp.where(positive, terms, 0)) + at_zeros, data.holding(ratios)

    def value(self, x: Array, y: Array) -> Array:
        return self.value_and_ratios(self.rows(x), y)[0]

    def row_scores(self, x: Array, y: Array) -> Array:
        # A rate of zero would make it infinite. So a little of each goes to every column, half of
        # it evenly, and a row with no count elsewhere is expected to have half of one.
        data, sums = self.data, y.sum(1, keepdims=True)
        flat = (divide(divide(y, sums).sum(0), jnp.sign(sums).sum()) + 1 / y.shape[1]) / 2
        x = x + divide(jnp.sign(sums), 2 * sums.sum())
        y = (y + _BACKGROUND * (sums * flat - y)) * data.live()[1]
        logs = jnp.log(jnp.where(data.values > 0, self.ratios(x, y).values, 1))
        at_counts = adjusted.row_sums(data, data.values * (logs - 1))
        return 2 * (at_counts + summed_rows(x * self.exposure_x(y)))

    def _pulls(self, x: Array, y: Array) -> Data:
        """−∂H/∂μ + 1."""
        rates = self.data.fitted(x, y)
        return self.data.holding(jnp.where(rates < 0, 0, self._over(rates)))

    def slope_x(self, x: Block, y: Block) -> Slope:
        pulls = self._pulls(self.rows(x.value), y.value).towards_x(y.value)
        return Slope(self.rows(self.exposure_x(y.value) - pulls), None)

    def slope_y(self, x: Block, y: Block) -> Slope:
        rows = self.rows(x.value)
        return Slope(self.exposure_y(rows) - self._pulls(rows, y.value).towards_y(rows), None)

    def magnitude(self, value: Array) -> Array:
        return jnp.abs(value) + self.data.values.sum()

    def normal_x(self, x: Array, y: Array, covariance: Array | None = None) -> tuple[Array, Array]:
        return _diagonal_model(x, self.exposure_x(y), self.ratios(x, y).towards_x(y))

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        return _diagonal_model(y, self.exposure_y(x), self.ratios(x, y).towards_y(x))


def _diagonal_model(factor: Array, exposure: Array, pull: Array) -> tuple[Array, Array]:
    """The quadratic whose minimiser is the multiplicative update, but lets a zero grow."""
    curvature = divide(exposure, jnp.maximum(factor, 1e-3 * factor.mean(1, keepdims=True)))
    gram = jnp.eye(len(factor), dtype=factor.dtype)[:, :, None] * curvature[None]
    return gram, curvature * factor + pull - exposure
