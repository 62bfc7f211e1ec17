"""Couplings that compare a product of two factors with a matrix."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from binno_jax import _tree
from binno_jax._block import Block
from binno_jax._linalg import divide, eigenvalues, inner, mm
from binno_jax._struct import static
from binno_jax.couplings.base import BaseCoupling, Move, Slope
from binno_jax.couplings.data import Data, Dense


class FactorCoupling(BaseCoupling):
    """A loss on XY − M whose curvature is at most that of the squared loss."""

    data: Data
    rank: Any = None  # the true rank, where the factors are padded with zeros
    as_rows: bool = static(default=True)  # x is Xᵀ, not X

    def rows(self, x: Array) -> Array:
        """The x block as r×m, or back."""
        return x if self.as_rows else x.T

    def describe_x(self, x: Block) -> Block:
        return _describe(x, self.rows(x.value))

    def describe_y(self, y: Block) -> Block:
        return _describe(y, y.value)

    def sizes(self, x: Array, y: Array) -> tuple[Any, Any]:
        rank = len(y) if self.rank is None else jnp.asarray(self.rank, y.dtype)
        return rank * self.data.shape[0], rank * self.data.shape[1]

    def misfit(self, x: Array, y: Array) -> Array:
        """‖xᵀy − M‖² over the observed cells."""
        return self.data.misfit(x, y)

    def normal_x(self, x: Array, y: Array) -> tuple[Array, Array]:
        """G and b such that ½xᵀGx − bᵀx, summed over the columns of x (r×m), majorises H.

        G is r×r, or r×r×m where every column has its own.
        """
        raise NotImplementedError

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Like `normal_x`, for y."""
        raise NotImplementedError


def _describe(block: Block, rows: Array) -> Block:
    gram = inner(rows, rows) if block.gram is None else block.gram
    values = eigenvalues(gram) if block.eigenvalues is None else block.eigenvalues
    return Block(block.value, gram, values)


def _known(block: Block) -> tuple[Array, Array]:
    """A described block's Gram matrix and that matrix's norm."""
    assert block.gram is not None and block.eigenvalues is not None
    return block.gram, block.eigenvalues[-1]


class SquaredLoss(FactorCoupling):
    """H = ½‖XY − M‖². Slopes and trials use Gram matrices, never the residual."""

    incremental: ClassVar[bool] = True

    def value(self, x: Array, y: Array) -> Array:
        return self.data.misfit(self.rows(x), y) / 2

    def slope_x(self, x: Block, y: Block) -> Slope:
        gram, norm = _known(y)
        product = self.data.towards_x(y.value)
        return Slope(self.rows(mm(gram, self.rows(x.value)) - product), norm, product)

    def slope_y(self, x: Block, y: Block) -> Slope:
        return self.slopes_y((x,), y)[0]

    def slopes_y(self, xs: tuple[Block, ...], y: Block) -> tuple[Slope, ...]:
        products = self.data.each_towards_y([self.rows(x.value) for x in xs])
        pairs = zip(map(_known, xs), products, strict=True)
        return tuple(Slope(mm(gram, y.value) - part, norm, part) for (gram, norm), part in pairs)

    def trial(self, before: Array, move: Move) -> tuple[Array, Array]:
        # Expanding H itself cancels badly in float32 when the fit is good; its change does not.
        x, new_x = self.rows(move.x.value), self.rows(move.new_x.value)
        change = _quadratic_change(x, new_x, _known(move.y)[0], move.product_x)
        change += _quadratic_change(
            move.y.value, move.new_y.value, _known(move.new_x)[0], move.product_y
        )
        return before + change, change

    def normal_x(self, x: Array, y: Array) -> tuple[Array, Array]:
        return inner(y, y), self.data.towards_x(y)

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        return inner(x, x), self.data.towards_y(x)


def _quadratic_change(old: Array, new: Array, gram: Array, product: Array) -> Array:
    """A quadratic's change is its gradient at the midpoint, times the step."""
    return _tree.dot((mm(gram, old) + mm(gram, new)) / 2 - product, new - old)


class CellLoss(FactorCoupling):
    """H = Σ ρ(XY − M) over the observed cells; ρ is t²/2, or Huber's with threshold `delta`."""

    data: Dense  # zero in hidden cells
    mask: Array | None = None
    delta: Array | None = None

    def residual(self, x: Array, y: Array) -> Array:
        """xᵀy − M in observed cells, zero in the others."""
        residual = self.data.residual(x, y)
        return residual if self.mask is None else jnp.where(self.mask, residual, 0)

    def misfit(self, x: Array, y: Array) -> Array:
        return jnp.sum(self.residual(x, y) ** 2)

    def _influence(self, residual: Array) -> Array:
        """ρ'."""
        return residual if self.delta is None else jnp.clip(residual, -self.delta, self.delta)

    def value(self, x: Array, y: Array) -> Array:
        residual = self.residual(self.rows(x), y)
        influence = self._influence(residual)
        return jnp.sum(influence * (residual - influence / 2))

    def slope_x(self, x: Block, y: Block) -> Slope:
        influence = self._influence(self.residual(self.rows(x.value), y.value))
        return Slope(self.rows(inner(y.value, influence)), _known(y)[1])

    def slope_y(self, x: Block, y: Block) -> Slope:
        rows = self.rows(x.value)
        return Slope(mm(rows, self._influence(self.residual(rows, y.value))), _known(x)[1])

    def magnitude(self, value: Array) -> Array:
        # Each residual carries the rounding of M's entry, not of its own size.
        return value + jnp.sqrt(2 * value * self.data.energy() / self.data.values.size)

    def _cell_weights(self, x: Array, y: Array) -> Array:
        """ρ'(t)/t, which makes weighted least squares a majoriser."""
        weights = jnp.ones_like(self.data.values)
        if self.delta is not None:
            size = jnp.abs(self.data.residual(x, y))
            weights = jnp.where(size > self.delta, divide(self.delta, size), 1)
        return weights if self.mask is None else jnp.where(self.mask, weights, 0)

    def normal_x(self, x: Array, y: Array) -> tuple[Array, Array]:
        weights = self._cell_weights(x, y)
        grams = inner(_pairs(y), weights).reshape(len(y), len(y), -1)
        return grams, inner(y, weights * self.data.values)

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        weights = self._cell_weights(x, y)
        grams = mm(_pairs(x), weights).reshape(len(x), len(x), -1)
        return grams, mm(x, weights * self.data.values)


def _pairs(rows: Array) -> Array:
    return (rows[:, None] * rows[None]).reshape(len(rows) ** 2, -1)
