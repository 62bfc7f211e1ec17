"""Losses with one kink in each entry, to be composed with a model's predictions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.trees import total
from binno_jax._core.types import PyTree
from binno_jax._core.validate import check_nonnegative, is_traced
from binno_jax.prox.base import Penalty, WeightedPenalty, over_leaves, spread


def past_kink(u: Array, step: ArrayLike, left: Array, right: Array, kink: Array) -> Array:
    """The prox of a function with these slopes on either side of a kink."""
    return jnp.clip(kink, u - step * right, u - step * left)


class _Kinked(Penalty):
    constrained: ClassVar[bool] = False
    _entrywise: ClassVar[bool] = True

    def _shape(self, like: Array) -> tuple[Array, Array, Array]:
        """The slopes to the left and to the right, and the kink."""
        raise NotImplementedError

    def value(self, x: PyTree) -> Array:
        slopes = self.subgradient(x)
        return total(
            jax.tree.map(
                lambda s, v: s * (v - self._shape(s)[2]), slopes, over_leaves(lambda v: v, x)
            )
        )

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: past_kink(u, step, *self._shape(u)), v)

    def subgradient(self, x: PyTree) -> PyTree:
        def of_array(v: Array) -> Array:
            left, right, kink = self._shape(v)
            return jnp.where(v < kink, left, jnp.where(v > kink, right, 0))

        return over_leaves(of_array, x)


class Hinge(_Kinked, WeightedPenalty):
    """f(v) = Σ weight·max(1 − v_i, 0).

    >>> Hinge(1.0).prox(jnp.array([-1.0, 0.75, 2.0]), 0.5).tolist()
    [-0.5, 1.0, 2.0]
    """

    def _shape(self, like: Array) -> tuple[Array, Array, Array]:
        return -spread(self.weight, like), spread(0, like), spread(1, like)


class Quantile(_Kinked):
    """f(v) = Σ weight·max(level·v_i, (level − 1)·v_i), for v = observed − predicted.

    >>> float(Quantile(0.75).value(jnp.array([4.0, -4.0])))
    4.0
    """

    level: Any
    weight: Any = 1.0

    def __post_init__(self) -> None:
        check_nonnegative("the level of Quantile", self.level)
        check_nonnegative("the weight of Quantile", self.weight)
        if not is_traced(self.level) and np.any(np.asarray(self.level) > 1):
            raise ValueError(f"the level of Quantile must be from 0 to 1, got {self.level}")

    def _shape(self, like: Array) -> tuple[Array, Array, Array]:
        level, weight = spread(self.level, like), spread(self.weight, like)
        return weight * (level - 1), weight * level, spread(0, like)

    def _is_valid(self) -> Array:
        level = jnp.asarray(self.level)
        return jnp.all((level >= 0) & (level <= 1)) & jnp.all(jnp.asarray(self.weight) >= 0)
