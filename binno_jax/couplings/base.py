"""What solvers ask of a coupling."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.struct import Struct
from binno_jax._core.types import Pair, PyTree


class Slope(NamedTuple):
    """H near a point, as a function of one block."""

    gradient: PyTree
    lipschitz: Array | None  # None asks for backtracking
    product: PyTree = None  # kept for `trial`; for the y block it is linear in x


class Move(NamedTuple):
    """A trial from (x, y) to (new_x, new_y), with the slopes' products at (x, y) and (new_x, y)."""

    x: Block
    y: Block
    new_x: Block
    new_y: Block
    product_x: PyTree
    product_y: PyTree


class BaseCoupling(Struct):
    """H(x, y). Only `value` is required; the other methods are short cuts."""

    #: True if `trial` adds up differences, whose sum drifts from the value.
    incremental: ClassVar[bool] = False

    def value(self, x: PyTree, y: PyTree) -> Array:
        """H(x, y)."""
        raise NotImplementedError

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        return self.value(x, y)

    def describe_x(self, x: Block) -> Block:
        """The block with whatever this coupling wants to know about it."""
        return Block(x.value)

    def describe_y(self, y: Block) -> Block:
        """Like `describe_x`."""
        return Block(y.value)

    def slope_x(self, x: Block, y: Block) -> Slope:
        """∇_x H and its Lipschitz constant."""
        return Slope(jax.grad(self.value, 0)(x.value, y.value), None)

    def slope_y(self, x: Block, y: Block) -> Slope:
        """∇_y H and its Lipschitz constant."""
        return Slope(jax.grad(self.value, 1)(x.value, y.value), None)

    def slopes_y(self, xs: tuple[Block, ...], y: Block) -> tuple[Slope, ...]:
        """`slope_y` at several x, which may share one pass over the data."""
        return tuple(self.slope_y(x, y) for x in xs)

    def trial(self, before: Array, move: Move) -> tuple[Array, Array]:
        """H after a move and its change, given H before it."""
        after = self.value(move.new_x.value, move.new_y.value)
        return after, after - before

    def magnitude(self, value: Array) -> Array:
        """The size that rounding in a change of H is relative to."""
        return jnp.abs(value)

    def sizes(self, x: PyTree, y: PyTree) -> Pair:
        """The number of free entries in each block, which padding does not count towards."""
        return trees.size(x), trees.size(y)

    def slopes(self, x: PyTree, y: PyTree) -> tuple[Slope, Slope]:
        """Both slopes at a plain point."""
        blocks = self.describe_x(Block(x)), self.describe_y(Block(y))
        return self.slope_x(*blocks), self.slope_y(*blocks)


class NoCoupling(BaseCoupling):
    """H = 0, for levels that are their penalties alone."""

    def value(self, x: PyTree, y: PyTree) -> Array:
        return jnp.zeros((), jnp.result_type(float, *jax.tree.leaves((x, y))))
