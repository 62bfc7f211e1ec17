"""Vector arithmetic on pytrees."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from binno_jax._core.linalg import mm
from binno_jax._core.types import PyTree, Scalar


def _sum(leaf: Array) -> Array:
    if _is_mid_sized(leaf):
        return mm(leaf, jnp.ones(leaf.shape[1], leaf.dtype)).sum()
    return jnp.sum(leaf)


def _is_mid_sized(leaf: Array) -> bool:
    """Whether it is a factor in cache, which a CPU sums faster by a product with ones."""
    wide = jnp.ndim(leaf) == 2 and leaf.shape[0] <= leaf.shape[1]
    return wide and 1 << 11 <= leaf.size <= 1 << 18 and jnp.issubdtype(leaf.dtype, jnp.floating)


def total(tree: PyTree) -> Array:
    """The sum of all entries."""
    sums = [_sum(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.add, sums) if sums else jnp.asarray(0.0)


def dot(a: PyTree, b: PyTree) -> Array:
    """The inner product."""
    return total(jax.tree.map(jnp.multiply, a, b))


def norm(tree: PyTree) -> Array:
    """The Euclidean norm of all entries, even where their squares would overflow or vanish."""
    tops = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    if not tops:
        return jnp.asarray(0.0)
    top = functools.reduce(jnp.maximum, tops)
    shrunk = jax.tree.map(lambda leaf: leaf / jnp.where(top > 0, top, 1), tree)
    return top * jnp.sqrt(dot(shrunk, shrunk))


def subtract(a: PyTree, b: PyTree) -> PyTree:
    """a − b."""
    return jax.tree.map(jnp.subtract, a, b)


def add_scaled(a: PyTree, scale: Scalar, b: PyTree) -> PyTree:
    """a + scale·b."""
    return jax.tree.map(lambda u, v: u + scale * v, a, b)


def mix(weight: Scalar, a: PyTree, b: PyTree) -> PyTree:
    """weight·a + (1 − weight)·b."""
    return jax.tree.map(lambda u, v: weight * u + (1 - weight) * v, a, b)


def select(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """a where the condition holds, else b."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def size(tree: PyTree) -> int:
    """The number of entries."""
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def layout(tree: PyTree) -> list[tuple]:
    """Each leaf's path, shape and type."""
    return [(path, leaf.shape, leaf.dtype) for path, leaf in jax.tree.leaves_with_path(tree)]


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Every floating-point leaf in one type."""

    def convert(leaf: PyTree) -> PyTree:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)
