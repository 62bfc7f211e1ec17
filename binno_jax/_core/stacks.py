"""Stacks of small matrices, one for each vector along the last axis, or one that all share."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import CACHED, inner, mm

_GUARD = 256  # in units of rounding, which a long sum exceeds many times


def diagonals(matrices: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    size = len(matrices)
    return lax.slice_in_dim(matrices.reshape(size * size, matrices.shape[2]), 0, None, size + 1)


def on_diagonals(values: Array) -> Array:
    """The stack of diagonal matrices with these diagonals."""
    return jnp.where(jnp.eye(len(values), dtype=bool)[:, :, None], values[:, None], 0)


def times(matrices: Array, vectors: Array) -> Array:
    """Each vector's matrix times its vector."""
    if matrices.shape[2] == 1:
        return mm(matrices[:, :, 0], vectors)
    if matrices.size <= CACHED:
        return jnp.sum(matrices * vectors[None], axis=1)
    return functools.reduce(jnp.add, (matrices[:, k] * row[None] for k, row in enumerate(vectors)))


def packed(vectors: Array, covariance: Array | None = None) -> Array:
    """Each vector's second moments; of a symmetric matrix, half is enough."""
    i, j = np.triu_indices(len(vectors))
    products = vectors[i] * vectors[j]
    return products if covariance is None else products + covariance[i, j]


def unpacked(halves: Array) -> Array:
    """The stack of symmetric matrices that is `packed` so."""
    size = int(np.sqrt(2 * len(halves)))
    place = np.zeros((size, size), np.int32)
    place[np.triu_indices(size)] = np.arange(len(halves))
    return halves[np.maximum(place, place.T)]


def inverse(matrices: Array) -> Array:
    """The inverses of a stack of positive definite matrices, by Gauss–Jordan sweeps.

    LAPACK would take them one at a time. With a unit diagonal, a sweep is one rank-one update.
    The diagonal gains a little, so that a matrix singular to rounding has a positive inverse too.
    """
    size, eps = len(matrices), jnp.finfo(matrices.dtype).eps
    scale = lax.rsqrt(diagonals(matrices))
    outer = scale[:, None] * scale[None]

    def pivot(k: Array, a: Array) -> Array:
        column = lax.dynamic_index_in_dim(a, k, 0, False)
        own = jnp.maximum(lax.dynamic_index_in_dim(column, k), eps)
        u = jnp.where(jnp.arange(size)[:, None] == k, own - 1, column)
        return a - u[:, None] * (u / own)[None]

    eye = jnp.eye(size, dtype=matrices.dtype)[:, :, None]
    swept = batching.fori_loop(0, size, pivot, matrices * outer + _GUARD * eps * eye)
    return (2 * eye - swept) * outer


def regression_of(new: Array, old: Array) -> Array:
    """The matrix A with new = A·old. Rows of zeros in `old` get none of it."""
    gram = inner(old, old)[:, :, None]
    solve = inverse(gram + on_diagonals(1.0 * (diagonals(gram) == 0)))[:, :, 0]
    first = mm(inner(new, old), solve)
    return first + mm(inner(new - mm(first, old), old), solve)
