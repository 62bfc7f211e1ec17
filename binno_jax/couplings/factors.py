"""Couplings that compare a product of two factors with a matrix."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import stacks, trees
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, eigenvalues, inner, mm
from binno_jax._core.struct import static
from binno_jax._core.types import AnyArray, Pair, operand
from binno_jax._core.validate import check_scalar, is_traced
from binno_jax.couplings.base import BaseCoupling, Move, Slope
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

NO_THRESHOLD = "huber_delta needs loss='huber': no other loss has a threshold"


class FactorCoupling(BaseCoupling):
    """A loss between XY and M."""

    #: Whether it is a loss on XY − M with at most the squared loss's curvature, and its units.
    quadratic: ClassVar[bool] = True
    #: Whether it weighs cells one by one, so that no SVD minimises it.
    by_cell: ClassVar[bool] = False
    #: Whether it has a threshold, `delta`, beyond which a miss counts for less.
    robust: ClassVar[bool] = False
    #: Whether M's expected value is a function of XY, `mean`, and not XY itself.
    linked: ClassVar[bool] = False
    #: Whether XY holds rates: nonnegative, and fitted by multiplicative steps on M's nonzeros.
    rates: ClassVar[bool] = False
    #: The cells that it `admits`, in words.
    takes: ClassVar[str] = "numbers"
    #: The options that it cannot go with, and why.
    refusals: ClassVar[dict[str, str]] = {}

    data: Data
    rank: Array | None = None  # the true rank, where the factors are padded with zeros
    as_rows: bool = static(default=True)  # x is Xᵀ, not X

    @classmethod
    def on(cls, data: Data) -> "FactorCoupling":
        """This loss, in the form that suits the data."""
        return cls(data)

    @staticmethod
    def admits(cells: AnyArray) -> AnyArray | bool:
        """True for a cell that the loss is defined for."""
        return True

    @staticmethod
    def mean(predictor: AnyArray) -> AnyArray:
        """From XY plus the offsets to M's units."""
        return predictor

    def check(self, name: str, delta: ArrayLike | None) -> None:
        """Raise for data or a threshold that the loss of this name does not take."""
        data = self.data
        if delta is not None:
            check_scalar("huber_delta", delta)
            if not self.robust:
                raise ValueError(NO_THRESHOLD)
            if not is_traced(delta) and delta == 0:
                raise ValueError("huber_delta must be positive, got 0")
        if self.by_cell and not data.has_cells:
            raise ValueError(
                f"loss={name!r} has a term for every cell, so it needs a dense matrix, or "
                "absent='missing'"
            )
        with jax.ensure_compile_time_eval():
            if is_traced(data) or (admitted := self.admits(data.values)) is True or admitted.all():  # type: ignore[union-attr]
                return
        if data.padding.devices:  # its place may be known to another process alone
            found = f"holds {float(jnp.where(admitted, jnp.inf, data.values).min()):g}"
        else:
            first = int(np.argmin(admitted))
            row, column = (
                np.broadcast_to(by(operand(np.arange(side))), data.values.shape).flat[first]
                for by, side in zip((data.by_row, data.by_column), data.shape, strict=True)
            )
            found = f"holds {data.values.ravel()[first]:g} at row {row}, column {column}"
            found += f" (such cells: {np.sum(~np.asarray(admitted))})"
        raise ValueError(f"loss={name!r} needs {self.takes}, but the matrix {found}")

    @property
    def threshold(self) -> Array | None:
        """A robust loss's threshold, once it is set."""
        return None

    def with_threshold(self, delta: Array | None) -> Self:
        """The loss with that threshold, if it is of a kind that has one."""
        return self

    def for_iteration(self) -> Self:
        """The same loss, laid out for many slopes."""
        return self

    def less_offsets(self, rows: Array | None, columns: Array | None) -> Self:
        """The loss on what XY has to fit beside these offsets."""
        return self.replace(data=adjusted.less_offsets(self.data, rows, columns))

    def misses(self, x: Array, y: Array) -> Data:
        """M less what the factors make of it, in the observed cells."""
        return adjusted.minus(self.data, x, y)

    def row_scores(self, x: Array, y: Array) -> Array:
        """How badly each row is predicted: its squared misses, or its deviance."""
        misses, columns = self.misses(x, y * self.data.live()[1]), self.data.live()[1]
        if misses.precision is not None:
            misses = misses.holding(misses.standardised(misses.values))
        return adjusted.row_squares(misses, columns)

    def as_quadratic(self) -> "FactorCoupling":
        """Itself, or the squared loss on the same cells: what starts and weights are made from."""
        return self

    def influence(self, residual: Array) -> Array:
        """The loss's slope in each cell."""
        return residual

    def only(self, kept: Array) -> "FactorCoupling":
        """The same loss on those of its cells that are `kept`."""
        return CellLoss(self.data.only(kept), self.rank)

    def rows(self, x: Array) -> Array:
        """The x block as r×m, or back."""
        return x if self.as_rows else x.T

    def describe_x(self, x: Block) -> Block:
        return _describe(x, self.rows(x.value))

    def describe_y(self, y: Block) -> Block:
        return _describe(y, y.value)

    def sizes(self, x: Array, y: Array) -> Pair:
        rank = len(y) if self.rank is None else jnp.asarray(self.rank, y.dtype)
        return rank * self.data.sides[0], rank * self.data.sides[1]

    def normal_x(self, x: Array, y: Array, covariance: Array | None = None) -> tuple[Array, Array]:
        """G and b such that ½xᵀGx − bᵀx, summed over the columns of x (r×m), majorises H.

        G is r×r, or r×r×m where every column has its own. With y's `covariance`, for each
        of its columns or for all, G is the expected one.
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

    @classmethod
    def on(cls, data: Data) -> FactorCoupling:
        return cls(data) if data.complete else CellLoss(data)

    def for_iteration(self) -> Self:
        return self.replace(data=self.data.for_iteration())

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

    def normal_x(self, x: Array, y: Array, covariance: Array | None = None) -> tuple[Array, Array]:
        spread, live = jnp.zeros((), y.dtype), self.data.live()[1]
        if covariance is not None:  # one for each column, or one that all share
            spread = mm(covariance, live if covariance.shape[2] > 1 else live.sum(keepdims=True))
        return inner(y, y) + spread, self.data.towards_x(y)

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        return inner(x, x), self.data.towards_y(x)


def _quadratic_change(old: Array, new: Array, gram: Array, product: Array) -> Array:
    """A quadratic's change is its gradient at the midpoint, times the step."""
    return trees.dot((mm(gram, old) + mm(gram, new)) / 2 - product, new - old)


class CellLoss(FactorCoupling):
    """H = Σ ρ((XY − M)/σ) over the observed cells. Here ρ is t²/2; σ is 1 unless stated."""

    by_cell: ClassVar[bool] = True

    def weights(self, x: Array, y: Array) -> Array:
        """ρ'(t)/t, which makes weighted least squares a majoriser; zero in hidden cells."""
        return self.data.weights()

    def working(self, x: Array, y: Array) -> Array:
        """The cells that weighted least squares fits, with `weights`, to lower the loss."""
        return self.data.values

    def cell_slopes(self, x: Array, y: Array) -> Array:
        """The loss's slope in each cell."""
        return self.influence(self.data.residual(x, y))

    def only(self, kept: Array) -> Self:
        return self.replace(data=self.data.only(kept))

    def value(self, x: Array, y: Array) -> Array:
        residual = self.data.residual(self.rows(x), y)
        residual = self.data.standardised(residual)
        pull = self.bounded(residual)
        return jnp.sum(pull * (residual - pull / 2))

    def bounded(self, standardised: Array) -> Array:
        """ρ'."""
        return standardised

    def influence(self, residual: Array) -> Array:
        return self.data.standardised(self.bounded(self.data.standardised(residual)))

    def _steepest(self) -> Array | float:
        return 1.0 if self.data.precision is None else self.data.weights().max()

    def _pull(self, x: Block, y: Block) -> Data:
        return self.data.holding(self.cell_slopes(self.rows(x.value), y.value))

    def slope_x(self, x: Block, y: Block) -> Slope:
        return Slope(
            self.rows(self._pull(x, y).towards_x(y.value)), _known(y)[1] * self._steepest()
        )

    def slope_y(self, x: Block, y: Block) -> Slope:
        return Slope(
            self._pull(x, y).towards_y(self.rows(x.value)), _known(x)[1] * self._steepest()
        )

    def magnitude(self, value: Array) -> Array:
        # Each residual carries the rounding of M's entry, not of its own size.
        m, n = self.data.sides
        return value + jnp.sqrt(
            2 * value * jnp.sum(self.data.standardised(self.data.values) ** 2) / (m * n)
        )

    def _weighted(self, x: Array, y: Array) -> tuple[Data, Data]:
        weights = self.weights(x, y)
        return self.data.holding(weights), self.data.holding(weights * self.working(x, y))

    def normal_x(self, x: Array, y: Array, covariance: Array | None = None) -> tuple[Array, Array]:
        weights, values = self._weighted(x, y)
        return stacks.unpacked(weights.towards_x(stacks.packed(y, covariance))), values.towards_x(y)

    def normal_y(self, x: Array, y: Array) -> tuple[Array, Array]:
        weights, values = self._weighted(x, y)
        return stacks.unpacked(weights.towards_y(stacks.packed(x))), values.towards_y(x)


class HuberLoss(CellLoss):
    """ρ is t²/2 up to `delta`, and linear beyond. None leaves `delta` for the data to set."""

    robust: ClassVar[bool] = True

    delta: Array | None = None
    # In `weights` alone: a miss beyond `delta` over this pulls less and less.
    cutoff: Array | None = None

    @property
    def threshold(self) -> Array | None:
        return self.delta

    def with_threshold(self, delta: Array | None) -> Self:
        return self.replace(delta=delta)

    def bounded(self, standardised: Array) -> Array:
        assert self.delta is not None
        return jnp.clip(standardised, -self.delta, self.delta)

    def weights(self, x: Array, y: Array) -> Array:
        assert self.delta is not None
        size = jnp.abs(self.data.standardised(self.data.residual(x, y)))
        excess = jnp.maximum(divide(size, self.delta), 1)
        if self.cutoff is not None:
            excess *= jnp.maximum(self.cutoff * excess, 1)
        return super().weights(x, y) / excess
