"""Penalties that are not convex. Each prox is a global minimiser; a solver's result is local."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import spectral
from binno_jax._core.linalg import divide, inner, mm, svd
from binno_jax._core.struct import static
from binno_jax._core.trees import total
from binno_jax._core.types import PyTree
from binno_jax._core.validate import check_count, check_nonnegative, check_scalar, is_traced
from binno_jax.prox.base import WeightedPenalty, over_leaves, spread
from binno_jax.prox.constraints import Constraint, outside
from binno_jax.prox.norms import soft_threshold
from binno_jax.prox.nuclear import like, wide
from binno_jax.prox.sets import flattened


class _AtMost(Constraint):
    _convex: ClassVar[bool] = False
    _cone: ClassVar[bool] = True
    k: Any

    def __post_init__(self) -> None:
        if not is_traced(self.k):
            object.__setattr__(self, "k", check_count(f"k of {type(self).__name__}", self.k, 0))

    def _count(self) -> Array:
        return jnp.asarray(self.k, jnp.int32)

    def _is_valid(self) -> Array:
        return self._count() >= 0


class TopK(_AtMost):
    """The constraint that at most k entries are nonzero.

    >>> TopK(2).project(jnp.array([1.0, -3.0, 2.0])).tolist()
    [0.0, -3.0, 2.0]
    """

    def value(self, x: PyTree) -> Array:
        return jnp.where(
            jnp.sum(flattened(x)[0] != 0, dtype=jnp.int32) > self._count(), jnp.inf, 0.0
        )

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        flat, unravel = flattened(v)
        places = jnp.argsort(jnp.argsort(-jnp.abs(flat))).astype(jnp.int32)
        return unravel(jnp.where(places < self._count(), flat, 0) + 0 * flat)


@jax.custom_jvp
def _truncated(a: Array, kept: Array) -> Array:
    """A wide matrix without some singular values. `kept` is 0 or 1 for each, least first."""
    vectors = spectral.left_svd(a)[1]
    return mm(vectors * kept[None], mm(vectors.T, a))


@_truncated.defjvp
def _truncated_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # Only pairs of a kept and a dropped value count, so equal values on one side do no harm.
    (a, kept), (values, vectors) = primals, spectral.left_svd(primals[0])
    rows, drows = mm(vectors.T, a), mm(vectors.T, tangents[0])
    turns = divide(kept[:, None] - kept[None], values[:, None] ** 2 - values[None] ** 2)
    turns *= inner(drows, rows) + inner(rows, drows)
    return mm(vectors, kept[:, None] * rows), mm(vectors, kept[:, None] * drows + mm(turns, rows))


class Rank(_AtMost):
    """The constraint that each matrix has rank at most k.

    >>> Rank(1).project(jnp.diag(jnp.array([4.0, 0.5]))).tolist()
    [[4.0, 0.0], [0.0, 0.0]]
    """

    def value(self, x: PyTree) -> Array:
        def of_matrix(a: Array) -> Array:
            values = svd(jax.lax.stop_gradient(wide(a, "Rank")), vectors=False)
            dropped = jnp.arange(len(values), dtype=jnp.int32) >= self._count()
            return outside(jnp.where(dropped, values, 0), values[0])

        return total(over_leaves(of_matrix, x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        def of_matrix(a: Array) -> Array:
            kept = jnp.arange(min(wide(a, "Rank").shape), dtype=jnp.int32)[::-1] < self._count()
            return like(_truncated(wide(a, "Rank"), kept.astype(a.dtype)), a)

        return over_leaves(of_matrix, v)


class Sphere(Constraint):
    """The constraint ‖x‖₂ = radius: over all entries, or along `axis` of each array.

    >>> Sphere(2.0, axis=1).project(jnp.array([[0.0, 4.0], [-0.5, 0.0]])).tolist()
    [[0.0, 2.0], [-2.0, 0.0]]
    """

    _convex: ClassVar[bool] = False
    radius: Any = 1.0
    axis: int | None = static(default=None)

    def __post_init__(self) -> None:
        check_scalar("the radius of Sphere", self.radius)

    def _norms(self, v: Array) -> Array:
        return jnp.sqrt(jnp.sum(v * v, axis=self.axis, keepdims=True))

    def value(self, x: PyTree) -> Array:
        def of_array(v: Array) -> Array:
            return outside(jnp.abs(self._norms(v) - spread(self.radius, v)), self._norms(v))

        return total(over_leaves(of_array, flattened(x)[0] if self.axis is None else x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        def of_array(u: Array) -> Array:
            top = jax.lax.stop_gradient(jnp.abs(u).max(axis=self.axis, keepdims=True))
            u = jnp.where(top == 0, 1, divide(u, top))  # from the centre, any point is nearest
            return u * (spread(self.radius, u) / self._norms(u))

        if self.axis is not None:
            return over_leaves(of_array, v)
        flat, unravel = flattened(v)
        return unravel(of_array(flat))

    def _is_valid(self) -> Array:
        return jnp.asarray(self.radius) >= 0


class MCP(WeightedPenalty):
    """f(x) = Σ weight·|x_i| − x_i²/(2·gamma), level from |x_i| = gamma·weight on.

    This minimax concave penalty sets small entries to zero as L1 does, but leaves large ones
    unshrunk (Zhang 2010).

    >>> MCP(1.0, 2.0).prox(jnp.array([0.5, 1.5, 3.0]), 1.0).tolist()
    [0.0, 1.0, 3.0]
    """

    _convex: ClassVar[bool] = False
    gamma: Any = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_nonnegative("gamma of MCP", self.gamma)
        if not is_traced(self.gamma) and not np.all(self.gamma):
            raise ValueError("gamma of MCP must be positive, got 0")

    def value(self, x: PyTree) -> Array:
        def of_array(v: Array) -> Array:
            weight, gamma = spread(self.weight, v), spread(self.gamma, v)
            size = jnp.minimum(v * jnp.sign(v), gamma * weight)
            return weight * size - size * size / (2 * gamma)

        return total(over_leaves(of_array, x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        def of_array(u: Array) -> Array:
            weight, gamma, t = (spread(p, u) for p in (self.weight, self.gamma, step))
            # From a step of gamma on, the problem is concave between zero and the level part.
            firm = divide(soft_threshold(u, t * weight), jnp.maximum(1 - t / gamma, 0))
            return jnp.where(
                jnp.abs(u) <= weight * jnp.sqrt(gamma * jnp.maximum(gamma, t)), firm, u
            )

        return over_leaves(of_array, v)

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.all(jnp.asarray(self.gamma) > 0)
