"""Components that the user fixed. They are the first rows of y, and are free only in scale."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide, inner, row_norms
from binno_jax._core.types import Factors


def fixed_rows(known: Array | None, rank: int) -> Array:
    """A column with True for each component that is known."""
    return jnp.arange(rank)[:, None] < (0 if known is None else len(known))


def in_place_of_the_nearest(factors: Factors, known: Array | None) -> Factors:
    """A start in which each known row has replaced the component that was most like it."""
    if known is None:
        return factors
    (x, y), count = factors, len(known)
    lengths, norms = row_norms(known), row_norms(y)
    cosines = divide(inner(known, y), jnp.outer(lengths, norms))
    # Padding is last, so among dead components the first is taken.
    cosines = jnp.where(norms[None] > 0, cosines, -2)

    def pair(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, places = carry
        row, component = jnp.divmod(jnp.argmax(left), len(y))
        left = left.at[row].set(-jnp.inf).at[:, component].set(-jnp.inf)
        return left, places.at[component].set(row.astype(places.dtype))

    start = cosines, count + jnp.arange(len(y), dtype=jnp.int32)
    order = jnp.argsort(batching.fori_loop(0, count, pair, start)[1])
    x, y, norms = x[order], y[order], norms[order][:count]
    sizes = jnp.where(norms > 0, norms, norms.max() + (norms.max() == 0))
    return x, y.at[:count].set(known * divide(sizes, lengths)[:, None])


def as_given(factors: Factors, known: Array | None) -> Factors:
    """The same product, with the known rows exactly as they were given."""
    if known is None:
        return factors
    (x, y), count = factors, len(known)
    largest = jnp.abs(known).max(1, keepdims=True)  # its square could overflow
    unit = divide(known, largest)
    scale = divide(jnp.sum(y[:count] * unit, 1, keepdims=True), jnp.sum(unit**2, 1, keepdims=True))
    return x.at[:count].multiply(divide(scale, largest)), y.at[:count].set(known)
