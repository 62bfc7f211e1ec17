"""Nonnegative matrix factorization by multiplicative updates."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from binno_jax._core import batching, compilation, promotion
from binno_jax._core.linalg import divide, mm, svd
from binno_jax._core.pickling import portable
from binno_jax._core.validate import as_matrix, check_count, check_rank, check_scalar
from binno_jax.baselines.scaling import to_unit


class NonnegativeFit(NamedTuple):
    """Factors `x` (m, r) and `y` (r, n), both nonnegative; the nonzero rows of `y` have norm 1."""

    x: jax.Array
    y: jax.Array
    n_iter: jax.Array
    converged: jax.Array

    def reconstruct(self) -> jax.Array:
        """The approximation XY."""
        return mm(self.x, self.y)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), portable(tuple(self))

    def __copy__(self) -> Self:
        return self  # by `__reduce__` it would hold what only `pickle` can read


def nmfls(
    matrix: ArrayLike, rank: int, *, max_iter: int = 1000, tol: float = 0.0
) -> NonnegativeFit:
    """Minimise ‖XY − M‖_F over X, Y ≥ 0 by Lee and Seung's updates,

        Y ← Y ∘ (XᵀM)₊ / (XᵀX Y),    X ← X ∘ (M Yᵀ)₊ / (X YYᵀ),

    from the NNDSVD start (Boutsidis and Gallopoulos) plus the mean of M₊. The positive parts
    matter only for signed data: the error still never rises, but negative entries cannot be fitted.

    It stops once an iteration changes both factors by less than `tol`, relatively, so the default
    runs all `max_iter` iterations. Under `jax.jit`, `rank` and `max_iter` are static, and a
    matrix with NaN or Inf gives factors of NaN.

    >>> matrix = jnp.outer(jnp.array([1.0, 2.0]), jnp.array([3.0, 4.0]))
    >>> fit = nmfls(matrix, 1)
    >>> print(fit.x.T.round(3), fit.y.round(3))
    [[ 5. 10.]] [[0.6 0.8]]
    """
    values = as_matrix(matrix)
    rank = check_rank(rank, values.shape)
    max_iter = check_count("max_iter", max_iter)
    check_scalar("tol", tol)
    return _solve(values, rank, max_iter, tol)


@partial(compilation.jit, static="rank")
@promotion.standard
def _solve(matrix: jax.Array, rank: int, max_iter: int, tol: float) -> NonnegativeFit:
    matrix, scale = to_unit(matrix)

    def step(fit: NonnegativeFit) -> NonnegativeFit:
        x, y = fit.x, fit.y
        y = _rescale(y, mm(x.T, matrix), mm(mm(x.T, x), y))
        x = _rescale(x, mm(matrix, y.T), mm(x, mm(y, y.T)))
        x, y = _unit_rows(x, y)
        settled = [
            jnp.linalg.norm(new - old) < tol * jnp.linalg.norm(old)
            for new, old in ((x, fit.x), (y, fit.y))
        ]
        return NonnegativeFit(x, y, fit.n_iter + 1, settled[0] & settled[1])

    x, y = _nndsvd(matrix, rank)
    # A multiplicative update cannot move a zero.
    lift = jnp.maximum(matrix, 0).mean()
    start = NonnegativeFit(*_unit_rows(x + lift, y + lift), jnp.int32(0), jnp.bool_(False))
    fit = batching.while_loop(lambda fit: (fit.n_iter < max_iter) & ~fit.converged, step, start)
    return fit._replace(x=fit.x * scale, y=jnp.where(jnp.isnan(scale), jnp.nan, fit.y))


def _nndsvd(matrix: jax.Array, rank: int) -> tuple[jax.Array, jax.Array]:
    """For each singular triple s u vᵀ, the larger of s u₊v₊ᵀ and s u₋v₋ᵀ, in balanced factors."""
    u, s, vt = svd(matrix)
    u, s, v = u[:, :rank], s[:rank], vt[:rank].T

    def size(vectors: jax.Array) -> jax.Array:
        return jnp.linalg.norm(jnp.maximum(vectors, 0), axis=0)

    sign = jnp.where(size(u) * size(v) >= size(-u) * size(-v), 1, -1)
    u, v = jnp.maximum(sign * u, 0), jnp.maximum(sign * v, 0)
    x = u * jnp.sqrt(s * divide(size(v), size(u)))
    y = v * jnp.sqrt(s * divide(size(u), size(v)))
    return x, y.T


def _rescale(factor: jax.Array, target: jax.Array, current: jax.Array) -> jax.Array:
    # factor / current is bounded by a Gram diagonal's reciprocal; target / current is not.
    return divide(factor, current) * jnp.maximum(target, 0)


def _unit_rows(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    norms = jnp.linalg.norm(y, axis=1)
    return x * norms, divide(y, norms[:, None])
