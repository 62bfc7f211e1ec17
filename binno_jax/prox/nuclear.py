"""The nuclear norm."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import spectral
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide
from binno_jax._core.trees import dot, total
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import check_scalar
from binno_jax.prox.base import WeightedPenalty, over_leaves


def wide(a: Array, name: str = "the nuclear norm") -> Array:
    """The matrix or its transpose, whichever has no more rows than columns."""
    if a.ndim != 2:
        raise ValueError(f"{name} needs a 2-D matrix, got shape {a.shape}")
    return a.T if a.shape[0] > a.shape[1] else a


def like(turned: Array, a: Array) -> Array:
    """The inverse of `wide`."""
    return turned if turned.shape == a.shape else turned.T


def _norm(a: Array) -> Array:
    # The decomposition is shielded from NaN and Inf, so they are put back.
    return spectral.nuclear_norm(wide(a)) + 0 * jax.lax.stop_gradient(dot(a, a))


class Nuclear(WeightedPenalty):
    """f(x) = weight·Σσ_i(x). The prox soft-thresholds the singular values.

    Both have derivatives that stay finite at repeated and zero singular values.

    >>> Nuclear(1.0).prox(jnp.diag(jnp.array([4.0, 0.5])), 1.0).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    def __post_init__(self) -> None:
        check_scalar("the weight of Nuclear", self.weight)

    def value(self, x: PyTree) -> Array:
        return self.weight * total(over_leaves(_norm, x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda a: self._threshold(a, step).value, v)

    def subgradient(self, x: PyTree) -> PyTree:
        return over_leaves(lambda a: self.weight * like(spectral.polar(wide(a)), a), x)

    def _threshold(self, a: Array, step: ArrayLike) -> Block:
        out, gram, squares = spectral.svt(wide(a), jnp.asarray(step * self.weight, a.dtype))
        # A square matrix has two Gram matrices, and only the coupling knows which it wants.
        return Block(like(out, a), None if a.shape[0] == a.shape[1] else gram, squares)

    def _bounds(self, size: Scalar) -> Pair:
        return 2 * self.weight, self.weight

    def _value_of(self, block: Block, beside: Array) -> Array:
        a, gram, squares = block
        if gram is None or squares is None or a.shape[0] == a.shape[1]:
            return self.value(a)
        return self.weight * spectral.nuclear_norm(
            wide(a), gram, squares, divide(beside, self.weight)
        )

    def _prox_block(self, v: PyTree, step: Array) -> Block:
        return self._threshold(v, step) if isinstance(v, Array) else Block(self.prox(v, step))
