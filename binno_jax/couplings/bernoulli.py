"""The loss for zeros and ones."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core.types import AnyArray
from binno_jax.couplings.linked import LinkedLoss


class BernoulliLoss(LinkedLoss):
    """XY is the log-odds of a one."""

    takes: ClassVar[str] = "zeros and ones"

    @staticmethod
    def admits(cells: AnyArray) -> AnyArray:
        return (cells == 0) | (cells == 1)

    @staticmethod
    def mean(predictor: AnyArray) -> AnyArray:
        return jax.nn.sigmoid(predictor)

    @staticmethod
    def link(mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)

    @staticmethod
    def cell_loss(predictor: Array, cells: Array) -> Array:
        return jax.nn.softplus(predictor) - cells * predictor

    @staticmethod
    def curvature(predictor: Array, cells: Array) -> Array:
        """Newton's; for a cell on the wrong side, more, or its step would have no bound."""
        half = jnp.maximum(jnp.abs(predictor) / 2, jnp.finfo(predictor.dtype).eps)
        other = jax.nn.sigmoid(jnp.where(cells > 0, -predictor, predictor))
        return other * jnp.maximum(1 - other, jnp.tanh(half) / half / 2)
