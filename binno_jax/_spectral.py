"""Singular values of a wide matrix from its Gram matrix.

Only products along the long side touch the matrix, so it can be sharded along that side. The Gram
matrix squares the condition number; a second pass restores full accuracy when that matters.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._batching import rarely
from binno_jax._linalg import divide, eigh, finite, inner, mm


def condition_limit(dtype: jnp.dtype) -> float:
    """The largest σ_max/σ_min left to a single pass, which loses about that factor in accuracy."""
    return 32.0 if dtype == jnp.float32 else 512.0


def _screen(gram: Array, squares: Array, keep: int | None = None) -> tuple[Array, Array]:
    """Ascending singular values, and whether the largest `keep` need the second pass."""
    size = len(squares)
    # Rows of exact zeros (padding, dropped components) give exact zeros, not ill-conditioning.
    zeros = jnp.sum(jnp.where(jnp.eye(size, dtype=bool), gram == 0, False))
    counted = jnp.arange(size) >= zeros
    watched = counted & (jnp.arange(size) >= size - (keep or size))
    poor = jnp.any(watched & (squares * condition_limit(gram.dtype) ** 2 < squares[-1]))
    return jnp.sqrt(jnp.where(counted, jnp.maximum(squares, 0), 0)), poor


def _second_pass(a: Array, squares: Array, vectors: Array) -> tuple[Array, Array]:
    # Whitening what the first pass resolved leaves a Gram matrix that resolves the rest.
    info = jnp.finfo(a.dtype)
    scale = jnp.sqrt(jnp.maximum(squares, jnp.maximum(info.eps * squares[-1], info.tiny)))
    whitened = mm(vectors.T / scale[:, None], a)
    rest, turn = eigh(inner(whitened, whitened))
    small = mm(vectors * scale, turn * jnp.sqrt(jnp.maximum(rest, 0)))
    left, values, _ = lax.linalg.svd(finite(small))
    return values[::-1], left[:, ::-1]


def left_svd(a: Array, keep: int | None = None) -> tuple[Array, Array]:
    """Ascending singular values and left vectors of a wide matrix.

    The largest `keep` (default: all) are accurate to a small multiple of eps·σ_max.
    """
    gram = inner(a, a)
    squares, vectors = eigh(gram)
    values, poor = _screen(gram, squares, keep)
    return rarely(poor, lambda: _second_pass(a, squares, vectors), (values, vectors))


def significant(values: Array) -> Array:
    """Singular values with those at rounding level set to zero."""
    return jnp.where(values > 32 * jnp.finfo(values.dtype).eps * jnp.max(values), values, 0)


@jax.custom_jvp
def nuclear_norm(a: Array, gram: Array, squares: Array) -> Array:
    """‖a‖_* of a wide matrix, given its Gram matrix and that matrix's eigenvalues."""
    values, poor = _screen(gram, squares)
    return rarely(poor, lambda: _second_pass(a, *eigh(gram))[0].sum(), values.sum())


@nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, ...]:
    return nuclear_norm(*primals), jnp.sum(polar(primals[0]) * tangents[0])


def polar(a: Array) -> Array:
    """UVᵀ over the nonzero singular values: the least-norm subgradient of ‖a‖_*."""
    values, vectors = left_svd(a)
    return mm(vectors * divide(1, significant(values)), mm(vectors.T, a))


def _shrinkage(a: Array, threshold: Array) -> tuple[Array, Array, Array, Array]:
    values, vectors = left_svd(a)
    kept = (values > threshold) | (threshold == 0)
    factors = jnp.where(kept, 1 - divide(threshold, values), 0)
    return values, vectors, kept, factors


@jax.custom_jvp
def svt(a: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """Singular value thresholding of a wide matrix, with the result's Gram matrix and its spectrum.

    SVT(a) = W·a, where W = U·diag(max(1 − threshold/σ, 0))·Uᵀ.
    """
    values, vectors, _, factors = _shrinkage(a, threshold)
    squares = (values * factors) ** 2
    return mm(inner(vectors * factors, vectors), a), inner(vectors * squares, vectors), squares


@svt.defjvp
def _svt_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    # W is a spectral function of a·aᵀ. Its divided differences have closed forms that stay
    # finite at repeated and zero singular values, where the SVD's own derivative does not.
    (a, threshold), (da, dthreshold) = primals, tangents
    values, vectors, kept, factors = _shrinkage(a, threshold)
    s, t = values[:, None], values[None, :]
    both = divide(divide(threshold, s), t * (s + t))
    one = divide(factors[:, None] - factors[None, :], (s - t) * (s + t))
    differences = jnp.where(kept[:, None] & kept[None, :], both, one)

    rows, drows = mm(vectors.T, a), mm(vectors.T, da)
    dgram = inner(drows, rows) + inner(rows, drows)
    dfactors = differences * dgram - jnp.diag(jnp.where(kept, divide(1, values), 0) * dthreshold)
    dout = mm(vectors, factors[:, None] * drows + mm(dfactors, rows))
    out = mm(vectors, factors[:, None] * rows)
    dsquares = factors * jnp.diagonal(dgram) - 2 * values * factors * dthreshold
    primal = out, inner(out, out), (values * factors) ** 2
    return primal, (dout, inner(dout, out) + inner(out, dout), dsquares)
