"""A matrix with a few components taken off. A sparse one stays sparse."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, inner, mm, summed_rows
from binno_jax._core.types import Offsets, Pair
from binno_jax.matrices.base import Data
from binno_jax.matrices.dense import Dense


class Adjusted(Data):
    """M − leftᵀ·right, behind its products. Cells that M hides count as zeros of M."""

    has_cells: ClassVar[bool] = False

    base: Data
    left: Array
    right: Array

    @classmethod
    def of(cls, data: Data) -> "Adjusted":
        """The matrix itself, ready to be adjusted."""
        if isinstance(data, Adjusted):
            return data
        m, n = data.stored_shape
        none = jnp.zeros((0, m), data.dtype), jnp.zeros((0, n), data.dtype)
        return cls(data.values, data, *none, padding=data.padding)

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.base.stored_shape

    def for_iteration(self) -> Self:
        return self.replace(base=self.base.for_iteration())

    def whole(self) -> tuple[Array, bool] | None:
        found = self.base.whole()
        if found is None:
            return None
        if found[1]:
            return found[0] - mm(self.right.T, self.left), True
        return found[0] - mm(self.left.T, self.right), False

    def footprint(self) -> tuple[int, int]:
        return self.base.footprint()

    def towards_x(self, y: Array) -> Array:
        return self.base.towards_x(y) - mm(inner(y, self.right), self.left)

    def towards_y(self, x: Array) -> Array:
        return self.base.towards_y(x) - mm(inner(x, self.left), self.right)

    def energy(self) -> Array:
        return column_squares(self).sum()

    def misfit(self, x: Array, y: Array) -> Array:
        return minus(self, x, y).energy()


class Transposed(Data):
    """Mᵀ, behind its products."""

    has_cells: ClassVar[bool] = False

    base: Data

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.base.stored_shape[::-1]

    @property
    def sides(self) -> Pair:
        return self.base.sides[::-1]

    def live(self) -> tuple[Array, Array]:
        return self.base.live()[::-1]

    def for_iteration(self) -> Self:
        return self.replace(base=self.base.for_iteration())

    def towards_x(self, y: Array) -> Array:
        return self.base.towards_y(y)

    def towards_y(self, x: Array) -> Array:
        return self.base.towards_x(x)

    def energy(self) -> Array:
        return self.base.energy()


class Scaled(Data):
    """M·diag(gains), behind its products, which spares a copy of M."""

    has_cells: ClassVar[bool] = False

    base: Data
    gains: Array

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.base.stored_shape

    def towards_x(self, y: Array) -> Array:
        return self.base.towards_x(y * self.gains[None])

    def towards_y(self, x: Array) -> Array:
        return self.base.towards_y(x) * self.gains[None]


def minus(data: Data, left: Array, right: Array) -> Data:
    """M − leftᵀ·right, in the observed cells."""
    if data.has_cells:
        return data.minus(left, right)
    view = Adjusted.of(data)
    return view.replace(
        left=jnp.concatenate([view.left, left]), right=jnp.concatenate([view.right, right])
    )


def plus(data: Data, left: Array, right: Array) -> Data:
    """The complete matrix M + leftᵀ·right, where M is zero in its hidden cells."""
    if isinstance(data, Dense):
        return Dense(data.values + data.fitted(left, right), padding=data.padding)
    return minus(Adjusted.of(data), -left, right)


def less_offsets(data: Data, rows: Array | None, columns: Array | None) -> Data:
    """M with a number taken off each row, and off each column."""
    live = data.live()
    if rows is not None:
        data = minus(data, rows[None], live[1][None])
    return data if columns is None else minus(data, live[0][None], columns[None])


def times_columns(data: Data, gain: Array) -> Data:
    """M·diag(gain)."""
    if isinstance(data, Adjusted):
        base = times_columns(data.base, gain)
        return data.replace(values=base.values, base=base, right=data.right * gain[None])
    return data.mapped(jnp.multiply, gain)


def row_sums(data: Data, values: Array | None = None) -> Array:
    """Each row's sum: of M, or of other `values` in its places."""
    data = data if values is None else data.holding(values)
    return data.towards_x(data.live()[1][None])[0]


def column_sums(data: Data, values: Array | None = None) -> Array:
    """Like `row_sums`."""
    data = data if values is None else data.holding(values)
    return data.towards_y(data.live()[0][None])[0]


def column_squares(data: Data, weights: Array | None = None) -> Array:
    """Each column's sum of squares, with a weight for each row if they are given."""
    return _squares(data, data.live()[0] if weights is None else weights, by_row=False)


def row_squares(data: Data, weights: Array) -> Array:
    """Like `column_squares`."""
    return _squares(data, weights, by_row=True)


def _squares(data: Data, weights: Array, by_row: bool) -> Array:
    view = Adjusted.of(data)
    base, squared = view.base, view.base.mapped(jnp.square)
    own, other = (view.left, view.right) if by_row else (view.right, view.left)
    total = (squared.towards_x if by_row else squared.towards_y)(weights[None])[0]
    if not len(own):
        return total
    weighted = other * weights[None]
    products = (base.towards_x if by_row else base.towards_y)(weighted)
    cross = mm(inner(weighted, other), own) - 2 * products
    return jnp.maximum(total + summed_rows(cross * own), 0)


def stated_share(part: Data, data: Data, offsets: Offsets) -> Array:
    """`part`'s sum of squares over M's, with each cell over its stated σ.

    On a side that has `offsets`, M's is about the means under the same weights.
    """
    weights, (rows, columns) = data.weights(), offsets
    if columns is not None:
        means = divide(column_sums(data, weights * data.values), column_sums(data, weights))
        data = less_offsets(data, None, means)
    if rows is not None:
        means = divide(row_sums(data, weights * data.values), row_sums(data, weights))
        data = less_offsets(data, means, None)
    return divide(*(jnp.sum(weights * each.values**2) for each in (part, data)))


def counts(data: Data) -> tuple[Array, Array]:
    """How many cells are observed in each row, and in each column."""
    if data.complete:
        (rows, columns), (m, n) = data.live(), data.sides
        return rows * n, columns * m
    observed = data.observed().astype(data.dtype)
    return row_sums(data, observed), column_sums(data, observed)


def column_nonzeros(data: Data) -> Array:
    """How many cells of each column are not zero."""
    return column_sums(data.mapped(lambda values: (values != 0).astype(values.dtype)))


def nonzeros_less(data: Data, columns: Array) -> Data:
    """M with a number taken off each column's cells, except its zeros."""
    return data.mapped(lambda values, mean: jnp.where(values != 0, values - mean, 0), columns)


def column_moments(data: Data) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, accurate whatever its size and its offset."""
    count = counts(data)[1]
    zeros = count - column_nonzeros(data)
    mean = divide(column_sums(data), count)
    # A second pass removes the rounding of the first, so a constant column's mean is exact.
    mean += divide(column_sums(nonzeros_less(data, mean)) - zeros * mean, count)
    about = nonzeros_less(data, mean)
    size = divide(column_sums(about.mapped(jnp.abs)) + zeros * jnp.abs(mean), count)
    relative = times_columns(about, divide(1, size))
    squares = column_squares(relative) + zeros * divide(mean, size) ** 2
    return mean, size * jnp.sqrt(divide(squares, count))
