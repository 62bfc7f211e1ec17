"""Small dense products and eigenproblems."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._core import batching, platforms, versions

_BLOCK = 1024
#: Beyond this many numbers, XLA's sum along any axis but the last is up to 20 times too slow.
CACHED = 20_000

T = TypeVar("T")


def mm(a: Array, b: Array) -> Array:
    """a·b at full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """a·bᵀ: the inner products of the rows of a with the rows of b."""
    blocks = a.shape[1] // _BLOCK
    # Two long, thin operands go several times faster in blocks that fit a CPU's cache. With
    # several devices the long side may be sharded, and slicing it would gather it.
    if blocks < 16 or max(len(a), len(b)) > 96 or jax.devices()[1:]:
        return _inner(a, b)

    def in_blocks(a: Array, b: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            parts = (lax.dynamic_slice_in_dim(f, i * _BLOCK, _BLOCK, 1) for f in (a, b))
            return total + _inner(*parts)

        rest = _inner(a[:, blocks * _BLOCK :], b[:, blocks * _BLOCK :])
        return batching.fori_loop(0, blocks, add, rest)

    return platforms.either(a, b, cpu=in_blocks, default=_inner)


def _inner(a: Array, b: Array) -> Array:
    return lax.dot_general(a, b, (((1,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def summed_rows(a: Array) -> Array:
    """The sum of a few long rows."""
    return jnp.sum(a, axis=0) if a.size <= CACHED else mm(jnp.ones(len(a), a.dtype), a)


def diagonal(square: Array) -> Array:
    """The diagonal. `jnp.diagonal` compiles a kernel of its own; this fuses with its users."""
    return jnp.sum(jnp.where(jnp.eye(len(square), dtype=bool), square, 0), axis=1)


def row_norms(a: Array) -> Array:
    """The length of each of a few long rows."""
    return jnp.sqrt(diagonal(inner(a, a)))


def finite(a: Array) -> Array:
    """NaN and Inf replaced by zero, because LAPACK can hang on them."""
    return jnp.where(jnp.isfinite(a), a, 0)


def divide(a: Array | float, b: Array) -> Array:
    """a / b, with value and derivative zero where b is zero."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _one_by_one(decompose: Callable[[Array], T], a: Array) -> T:
    # A batched LAPACK call waits on XLA's own thread pool, so two at once can deadlock two cores.
    in_turn = jax.custom_batching.sequential_vmap(decompose)
    return platforms.either(finite(a), cpu=in_turn, default=decompose)


def svd(a: Array, vectors: bool = True) -> Any:
    """The thin SVD (U, σ, Vᵀ), or σ alone, largest first."""
    return _one_by_one(
        functools.partial(lax.linalg.svd, full_matrices=False, compute_uv=vectors), a
    )


def eigh(gram: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors (columns) of a symmetric matrix."""
    vectors, values = _one_by_one(functools.partial(lax.linalg.eigh, symmetrize_input=False), gram)
    return values, vectors


@jax.custom_jvp
def eigenvalues(gram: Array) -> Array:
    """Ascending eigenvalues. JAX's `eigvalsh` computes the vectors too, at 2-4 times the cost."""
    if not versions.HAS_VALUES_ONLY:
        return eigh(gram)[0]
    return lax.platform_dependent(gram, cpu=_lapack_values, default=lambda g: eigh(g)[0])


def _lapack_values(gram: Array) -> Array:
    from jaxlib import lapack

    shapes = (
        jax.ShapeDtypeStruct(gram.shape, gram.dtype),
        jax.ShapeDtypeStruct(gram.shape[:1], gram.dtype),
        jax.ShapeDtypeStruct((), jnp.int32),
    )
    target = lapack.prepare_lapack_call("syevd_ffi", gram.dtype)
    call = jax.ffi.ffi_call(target, shapes, vmap_method="sequential", input_output_aliases={0: 0})
    values = call(finite(gram), mode=np.uint8(ord("N")), uplo=np.uint8(ord("L")))[1]
    return batching.varying_like(values, lambda: gram)


@eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    return values, jnp.sum(vectors * mm(tangents[0], vectors), axis=0)
