"""Random starts and the truncated SVD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._linalg import divide, inner, mm, row_norms
from binno_jax._spectral import left_svd, significant
from binno_jax.couplings.data import Data, Dense

#: Up to this length of the short side, the SVD of a dense matrix is direct.
DIRECT_SIDE = 512
_MAX_PASSES = 30


class Rank(NamedTuple):
    """How many components are stored, and how many are real; the rest are zeros."""

    stored: int
    real: Any

    def live(self) -> Array:
        """Which components are real."""
        return jnp.arange(self.stored) < self.real


class Spectrum(NamedTuple):
    """M ≈ xᵀ·diag(values)·y with orthonormal or zero rows, largest value first."""

    x: Array
    values: Array
    y: Array

    def factors(self, values: Array | None = None, ratio: Any = 1.0) -> tuple[Array, Array]:
        """Factors with these singular values, and with ‖x_j‖/‖y_j‖ = ratio."""
        roots = jnp.sqrt(self.values if values is None else values)[:, None]
        return self.x * (roots * ratio**0.5), self.y * (roots / ratio**0.5)


def to_key(key: Any) -> Array:
    """The JAX key for a checked seed or key."""
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.key(key)


def random_start(data: Data, rank: Rank, key: Array, cells: Any) -> tuple[Array, Array]:
    """Gaussian factors whose product has the size of M's `cells` observed entries.

    An entry depends only on the key and its place, so padding and sharding do not change it.
    """
    size = jnp.where(rank.live(), (data.energy() / cells / rank.real) ** 0.25, 0)[:, None]
    keys = jax.vmap(lambda j: jax.random.fold_in(to_key(key), j))(jnp.arange(2 * rank.stored))

    def draw(keys: Array, length: int) -> Array:
        rows = jax.vmap(lambda k: jax.random.normal(k, (length,), jnp.float32))(keys)
        return rows.astype(data.dtype) * size

    return data.store_rows(draw(keys[::2], data.shape[0])), draw(keys[1::2], data.shape[1])


def _leading(a: Array, count: int) -> tuple[Array, Array, Array]:
    """The largest singular values of a wide matrix, with their left and right vectors as rows."""
    values, vectors = left_svd(a, count)
    values, left = significant(values[::-1][:count]), vectors.T[::-1][:count]
    return left, values, mm(left, a) * divide(1, values)[:, None]


def _subspace_iteration(data: Data, count: int, key: Array) -> Spectrum:
    """Block power iteration until the captured energy stops growing (Halko et al. 2011)."""
    width, n = min(2 * count + 10, *data.shape), data.shape[1]
    eps, energy = jnp.finfo(data.dtype).eps, data.energy()

    def refine(carry: tuple[Array, Array, Spectrum]) -> tuple[Array, Array, Spectrum]:
        passes, _, old = carry
        image = data.towards_x(old.y)
        # With unit rows the Gram matrix nears the identity, whatever M's condition number.
        image *= divide(1, row_norms(image))[:, None]
        basis = _leading(image, width)[2]
        turn, values, y = _leading(data.towards_y(basis), width)
        captured, before = (jnp.sum(v[:count] ** 2) for v in (values, old.values))
        growing = captured - before > 1e-9 * (energy - captured) + 2 * eps * captured
        return passes + 1, growing, Spectrum(mm(turn, basis), values, y)

    sketch = jax.random.uniform(to_key(key), (width, n), jnp.float32, -1, 1).astype(data.dtype)
    blank = jnp.zeros((width, data.stored_rows), data.dtype)
    start = jnp.int32(0), jnp.asarray(True), Spectrum(blank, blank[:, 0], sketch)
    found = lax.while_loop(lambda c: c[1] & (c[0] < _MAX_PASSES), refine, start)[2]
    return Spectrum(*(part[:count] for part in found))


def truncated_svd(data: Data, rank: Rank, key: Array) -> Spectrum:
    """The leading singular triples: direct for a short side, else randomized."""
    m, n = data.shape
    # The Gram matrix of a wide matrix's rows would gather them if they are sharded.
    direct = min(m, n) <= max(DIRECT_SIDE, 4 * rank.stored)
    if isinstance(data, Dense) and direct and n <= m:
        y, values, x = _leading(data.values.T, rank.stored)
    elif type(data) is Dense and direct and jax.typeof(data.values).sharding.mesh.size <= 1:
        x, values, y = _leading(data.values, rank.stored)
    else:
        x, values, y = _subspace_iteration(data, rank.stored, key)
    return Spectrum(x, jnp.where(rank.live(), values, 0), y)


def product_svd(x: Array, y: Array) -> Spectrum:
    """The SVD of xᵀy, without forming it."""
    (x_turn, x_values, x_basis), (y_turn, y_values, y_basis) = (_leading(f, len(f)) for f in (x, y))
    core = x_values[:, None] * inner(x_turn, y_turn) * y_values
    left, values, right = _leading(core, len(core))
    return Spectrum(mm(left, x_basis), values, mm(right, y_basis))
