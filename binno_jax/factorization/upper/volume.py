"""Pure parts: the least volume (Leplat, Gillis and Ang 2020), from the most extreme rows."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import diagonal, divide, inner, mm
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import balanced, minimise
from binno_jax.factorization.common.formulations import Norms

_NEIGHBOURS = 0.02  # the share of rows whose mean stands for a vertex, which one row has with noise
_FLATNESS = 0.1  # δ, over the squared length of a flat part


def log_volume(y: Array, columns: Array | float) -> Array:
    """log det(YYᵀ + δI) over the living rows of y, each taken to sum to 1."""
    y = divide(y, y.sum(1, keepdims=True))
    gram = inner(y, y)
    ridge = jnp.where(diagonal(gram) > 0, _FLATNESS / columns, 1)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(gram + jnp.diag(ridge)))))


def from_extreme_rows(factors: Factors) -> Factors:
    """Successive projections (Araújo et al. 2001) on the fitted rows, each scaled to sum to 1.

    From an ordinary fit, descent on the volume would crawl.
    """
    x, y = factors
    sums = y.sum(1, keepdims=True)
    shares, y = divide(x * sums, jnp.sum(x * sums, 0, keepdims=True)), divide(y, sums)
    gram, used = inner(y, y), jnp.any(shares > 0, axis=0)
    count = jnp.maximum(_NEIGHBOURS * used.sum(dtype=x.dtype), 1).astype(jnp.int32)

    def squares(vectors: Array) -> Array:
        return jnp.sum(vectors * mm(gram, vectors), axis=0)

    def choose(k: Array, carry: Factors) -> Factors:
        rest, vertices = carry
        farthest = jnp.argmax(squares(rest))
        distances = jnp.where(used, squares(shares - shares[:, farthest, None]), jnp.inf)
        near = (distances <= jnp.sort(distances)[count - 1]).astype(x.dtype)
        vertex, direction = (mm(a, near) / jnp.maximum(near.sum(), 1) for a in (shares, rest))
        along = divide(mm(mm(direction, gram), rest), mm(direction, mm(gram, direction)))
        return rest - jnp.outer(direction, along), vertices.at[k].set(vertex)

    vertices = batching.fori_loop(0, len(y), choose, (shares, 0 * gram))[1]
    parts = mm(vertices, y) * (jnp.arange(len(y)) < jnp.sum(sums > 0))[:, None]
    normal = inner(parts, parts), mm(inner(parts, y), x * sums)
    x = batching.fori_loop(0, 20, lambda _, x: minimise(x, normal, Norms(), True), 0 * x)
    return balanced(x, parts)
