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
    def curvature(predictor: Array) -> Array:
        """Jaakkola and Jordan's (2000) bound. Newton's weights vanish where votes are separable."""
        half = jnp.maximum(jnp.abs(predictor) / 2, jnp.finfo(predictor.dtype).eps)
        return jnp.tanh(half) / half / 4
