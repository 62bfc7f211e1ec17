"""Penalties that are finite everywhere and act on entries or groups of entries."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.linalg import divide
from binno_jax._core.struct import static
from binno_jax._core.trees import total
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import check_nonnegative
from binno_jax.prox.base import Penalty, WeightedPenalty, over_leaves, spread


def soft_threshold(v: Array, threshold: ArrayLike) -> Array:
    """sign(v)·max(|v| − threshold, 0)."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - threshold * jnp.sign(v))


class Zero(Penalty):
    """No penalty: f(x) = 0."""

    _indicator: ClassVar[bool] = True
    _entrywise: ClassVar[bool] = True
    constrained: ClassVar[bool] = False

    def value(self, x: PyTree) -> Array:
        return jnp.asarray(0.0)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return v


class L1(WeightedPenalty):
    """f(x) = Σ weight·|x_i|. The weight may be an array that broadcasts against x.

    >>> L1(2.0).prox(jnp.array([3.0, -0.5]), 0.5).tolist()
    [2.0, 0.0]
    """

    _entrywise: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        # v·sign(v) differentiates to 0 at the kink; jnp.abs gives 1 there.
        return total(over_leaves(lambda v: spread(self.weight, v) * (v * jnp.sign(v)), x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: soft_threshold(u, step * spread(self.weight, u)), v)

    def subgradient(self, x: PyTree) -> PyTree:
        return over_leaves(lambda v: spread(self.weight, v) * jnp.sign(v), x)

    def _bounds(self, size: Scalar) -> Pair:
        bound = jnp.max(self.weight) * size**0.5
        return bound, bound


class SquaredL2(WeightedPenalty):
    """f(x) = (weight/2)·‖x‖²."""

    _entrywise: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        return total(over_leaves(lambda v: spread(self.weight, v) * v * v / 2, x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: u / (1 + step * spread(self.weight, u)), v)

    def subgradient(self, x: PyTree) -> PyTree:
        return over_leaves(lambda v: spread(self.weight, v) * v, x)


class ElasticNet(Penalty):
    """f(x) = l1·‖x‖₁ + (l2/2)·‖x‖²."""

    _entrywise: ClassVar[bool] = True
    constrained: ClassVar[bool] = False
    l1: Any = 1.0
    l2: Any = 1.0

    def __post_init__(self) -> None:
        check_nonnegative("the weight l1 of ElasticNet", self.l1)
        check_nonnegative("the weight l2 of ElasticNet", self.l2)

    def value(self, x: PyTree) -> Array:
        return L1(self.l1).value(x) + SquaredL2(self.l2).value(x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return SquaredL2(self.l2).prox(L1(self.l1).prox(v, step), step)

    def _is_valid(self) -> Array:
        return L1(self.l1)._is_valid() & SquaredL2(self.l2)._is_valid()


class GroupL21(WeightedPenalty):
    """f(x) = weight·Σ‖group‖₂, with norms taken along `axis`: by default each row is a group.

    >>> GroupL21(1.0).prox(jnp.array([[0.0, 4.0], [0.3, 0.4]]), 1.0).tolist()
    [[0.0, 3.0], [0.0, 0.0]]
    """

    axis: int = static(default=-1)

    def _norms(self, v: Array) -> Array:
        squares = jnp.sum(v * v, axis=self.axis, keepdims=True)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def value(self, x: PyTree) -> Array:
        return total(over_leaves(lambda v: spread(self.weight, v) * self._norms(v), x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        def shrink(u: Array) -> Array:
            return u * jnp.maximum(1 - divide(spread(self.weight, u) * step, self._norms(u)), 0)

        return over_leaves(shrink, v)

    def subgradient(self, x: PyTree) -> PyTree:
        return over_leaves(lambda v: spread(self.weight, v) * divide(v, self._norms(v)), x)
