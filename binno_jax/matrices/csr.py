"""The compressed rows (or columns) of a sparse matrix, and their product with a dense one."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental import sparse

from binno_jax._core import batching, platforms
from binno_jax._core.struct import Struct
from binno_jax.matrices.padding import enlarged

#: Entries a step: all at once, the gathered factor rows would take nnz×k memory.
CHUNK = 1 << 13
# The kernel adds eight numbers at once; any left over take longer than all the rest.
_LANES = 8
# It reads the dense operand at random, so a wide one goes in slabs that stay in a CPU's last cache.
_CACHED_BYTES, _WIDEST = 10_000_000, 64


class Csr(Struct):
    """Row i holds entries starts[i] to starts[i + 1]. Entries after the last row are padding."""

    starts: Array
    places: Array  # the column of each entry

    @property
    def count(self) -> int:
        return self.starts.shape[0] - 1

    def owners(self) -> Array:
        """The row of each entry; `count` for padding."""
        steps = jnp.zeros(self.places.shape, jnp.int32).at[self.starts[1:]].add(1, mode="drop")
        return jnp.cumsum(steps, dtype=jnp.int32)

    def padded(self, count: int, entries: int) -> "Csr":
        """With empty rows and unused entries after the real ones. On the host."""
        starts = np.pad(self.starts, (0, count - self.count), "edge")
        return self.replace(starts=starts, places=enlarged(self.places, (entries,)))

    def times(self, values: Array, factor: Array) -> Array:
        """For each row of `factor`, its inner product with each of these rows: k×count."""
        dtype = jnp.result_type(values, factor)
        if not len(values):
            return jnp.zeros((len(factor), self.count), dtype)
        product = functools.partial(
            platforms.either, cpu=_native if _has_kernel() else _portable, default=_portable
        )
        # The copy is free when compiled. Nested vmaps fail on a batch that is still NumPy's.
        return product(self, jnp.asarray(values, dtype), jnp.array(factor, dtype))


@functools.cache
def _has_kernel() -> bool:
    """Without jaxlib's CPU kernel, JAX's own sparse product would take nnz×k memory."""
    return bool(importlib.util.find_spec("jaxlib.cpu_sparse"))


def _portable(csr: Csr, values: Array, factor: Array) -> Array:
    count, owners, table = len(values), csr.owners(), factor.T
    chunk = min(CHUNK, count)

    @jax.checkpoint
    def add(i: Array, out: Array) -> Array:
        # The last chunk is moved back to fit, so it skips what the one before has added.
        start = jnp.minimum(i * chunk, count - chunk)
        part, read, write = (
            lax.dynamic_slice_in_dim(a, start, chunk) for a in (values, csr.places, owners)
        )
        part = jnp.where(start + jnp.arange(chunk) >= i * chunk, part, 0)
        return out.at[write].add(part[:, None] * table.at[read].get(mode="clip"), mode="drop")

    blank = jnp.zeros((csr.count, table.shape[1]), table.dtype)
    return batching.fori_loop(0, -(-count // chunk), add, blank).T


def _slab(csr: Csr, values: Array, factor: Array) -> Array:
    # The barriers stop XLA from folding the transposes into the products around this one.
    table = lax.optimization_barrier(jnp.pad(factor, ((0, -len(factor) % _LANES), (0, 0)))).T
    matrix = sparse.BCSR((values, csr.places, csr.starts), shape=(csr.count, len(table)))
    out = sparse.bcsr_dot_general(matrix, table, dimension_numbers=(((1,), (0,)), ((), ())))
    return lax.optimization_barrier(out.T)[: len(factor)]


@jax.custom_batching.custom_vmap
def _kernel(csr: Csr, values: Array, factor: Array) -> Array:
    rows, fitting = len(factor), _CACHED_BYTES // (factor.shape[1] * factor.dtype.itemsize)
    if rows <= min(max(fitting, 3 * _LANES), _WIDEST):
        return _slab(csr, values, factor)
    width = min(max(fitting // 16, 1) * 16, _WIDEST)  # whole cache lines
    slabs = -(-rows // width)
    width = -(-rows // (slabs * _LANES)) * _LANES

    def fill(i: Array, out: Array) -> Array:
        start = jnp.minimum(i * width, rows - width)  # the last slab is moved back to fit
        part = _slab(csr, values, lax.dynamic_slice_in_dim(factor, start, width))
        return lax.dynamic_update_slice_in_dim(out, part, start, 0)

    return batching.fori_loop(0, slabs, fill, jnp.zeros((rows, csr.count), factor.dtype))


@_kernel.def_vmap
def _kernel_over_batch(
    size: int, batched: list, csr: Csr, values: Array, factor: Array
) -> tuple[Array, bool]:
    """JAX's rule would leave the kernel. Factors are stacked, matrices go one by one."""
    if not any(jax.tree.leaves(batched[:2])):
        stacked = _kernel(csr, values, factor.reshape(-1, factor.shape[2]))
        return stacked.reshape(size, -1, csr.count), True

    def member(i: Array) -> Array:
        given = [csr, values, factor]
        return _kernel(*jax.tree.map(lambda a, many: a[i] if many else a, given, list(batched)))

    return lax.map(member, jnp.arange(size)), True


@jax.custom_jvp
def _native(csr: Csr, values: Array, factor: Array) -> Array:
    return _kernel(csr, values, factor)


@functools.partial(_native.defjvp, symbolic_zeros=True)
def _native_jvp(primals: tuple[Csr, Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # JAX cannot transpose a function with a batching rule of its own, so tangents go the plain way.
    (csr, values, factor), (_, dvalues, dfactor) = primals, tangents
    out = _native(csr, values, factor)
    change = jnp.zeros_like(out)
    if not isinstance(dvalues, SymbolicZero):
        change += jax.jvp(lambda v: _portable(csr, v, factor), (values,), (dvalues,))[1]
    if not isinstance(dfactor, SymbolicZero):
        change += jax.jvp(lambda f: _portable(csr, values, f), (factor,), (dfactor,))[1]
    return out, change


def take(table: Array, indices: Array) -> Array:
    """`table[indices]`, for indices that are known to be valid."""
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
