"""Which singular values stand above noise that has one variance."""

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core.linalg import divide
from binno_jax._core.spectral import significant
from binno_jax._core.types import Pair
from binno_jax.factorization.spectrum.weighting import FAINTEST

_TRACY_WIDOM = 3.0  # pure noise passes this point of that law about twice in a thousand
#: A variance so many times another is not the same noise.
MANIFOLD = 4
_CLOSELY = 0.85  # of a value that passed. The next then need only pass the edge itself


def remainders(values: Array, tail: Array, count: Array | int, sides: Pair) -> Array:
    """The variance that j components leave, from j = 0, given the `tail` that `count` leave."""
    before = jnp.arange(len(values) + 1, dtype=values.dtype)
    squares = jnp.append(values**2, 0 * tail)
    more = lax.cumsum(jnp.where(before < count, squares, 0), reverse=True)
    less = jnp.cumsum(jnp.roll(jnp.where(before < count, 0, squares), 1))
    left = jnp.maximum(tail + more - less, 8 * jnp.finfo(values.dtype).eps * tail)
    return divide(left, jnp.maximum(sides[0] - before, 0) * jnp.maximum(sides[1] - before, 0))


def standing(values: Array, left: Array, sides: Pair) -> Array:
    """How many values pass, each against the noise that it and all later ones would amount to.

    Equal components hide the first, so all before one that passes count (Kritchman and Nadler
    2008). That holds for half of the spectrum: its far end shows near dependence, not components.
    """
    places = jnp.arange(len(values), dtype=values.dtype)
    m, n = (jnp.sqrt(jnp.maximum(side - places, 1)) for side in sides)
    # In a tiny matrix a component is most of the variance, and could never stand out from it.
    null = jnp.minimum(left[:-1], MANIFOLD * left[1:])
    values = significant(values, FAINTEST)
    passes = values**2 > null * (m + n + _TRACY_WIDOM / 2 * jnp.cbrt(1 / m + 1 / n)) ** 2
    last = jnp.max(jnp.where(passes & (places < jnp.minimum(*sides) / 2), places, -1))
    # Weak components take the top of the noise with them, and push each other down.
    follows = (places > 0) & (values > _CLOSELY * jnp.roll(values, 1))
    passes |= follows & (values**2 > null * (m + n) ** 2)
    return jnp.min(jnp.where((places > last) & ~passes, places, len(values))).astype(jnp.int32)
