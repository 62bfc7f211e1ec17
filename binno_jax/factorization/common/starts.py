"""Random starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core.types import Factors, Scalar
from binno_jax.matrices.base import Data


class Rank(NamedTuple):
    """How many components are stored, and how many are real; the rest are zeros."""

    stored: int
    real: Array | int

    def live(self) -> Array:
        """Which components are real."""
        return jnp.arange(self.stored) < self.real


def to_key(key: Array) -> Array:
    """The JAX key for a checked seed or key."""
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.key(key)


def draws_by_place(key: Array) -> bool:
    """Whether a longer draw from this key begins with the shorter one, as JAX's default does."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    kind = jax.random.key_impl(key) if typed else jax.config.jax_default_prng_impl  # type: ignore[attr-defined]
    return kind == "threefry2x32" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


def random_start(data: Data, rank: Rank, key: Array, cells: Scalar | None = None) -> Factors:
    """Gaussian factors whose product has the size of M's `cells` observed entries.

    An entry depends only on the key and its place, so padding and sharding do not change it.
    """
    cells = data.cells() if cells is None else cells
    size = jnp.where(rank.live(), (data.energy() / cells / rank.real) ** 0.25, 0)[:, None]
    keys = jax.vmap(lambda j: jax.random.fold_in(to_key(key), j))(jnp.arange(2 * rank.stored))

    def draw(keys: Array, length: int) -> Array:
        rows = jax.vmap(lambda k: jax.random.normal(k, (length,), jnp.float32))(keys)
        return rows.astype(data.dtype) * size

    x, y = data.padding.store_rows(draw(keys[::2], data.shape[0])), draw(keys[1::2], data.shape[1])
    rows, columns = data.padding.live(data.stored_shape)
    return jnp.where(rows[None], x, 0), jnp.where(columns[None], y, 0)


def scrambled(bits: Array) -> Array:
    """MurmurHash3's finaliser of uint32 values."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
