"""Isotonic regression of each row, by pooling adjacent violators, in linear time.

Every prefix of a row is fitted on the way, so all places of a peak can be tried (Stout 2008).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide

_AT_ONCE = 128  # prefixes that pool side by side; one at a time, the loop's own cost would rule


class _Blocks(NamedTuple):
    """The last level stretch in the fit of each prefix."""

    before: Array  # the place before it, or −1
    mean: Array
    error: Array  # its sum of squared misses


def _at(table: Array, places: Array) -> Array:
    return jnp.take_along_axis(table, places, 1, mode="clip")


def _last_blocks(rows: Array) -> _Blocks:
    count, width = rows.shape[1], min(rows.shape[1], _AT_ONCE)
    places = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), rows.shape)

    def pool(carry: tuple[Array, _Blocks]) -> tuple[Array, _Blocks]:
        done, blocks = carry
        first = jnp.minimum(done, count - width)
        own = _Blocks(*(lax.dynamic_slice_in_dim(a, first, width, 1) for a in blocks))
        left = _Blocks(*(_at(a, jnp.maximum(own.before, 0)) for a in blocks))
        size = (places[:, :width] + first - own.before).astype(rows.dtype)
        added = (own.before - left.before).astype(rows.dtype)
        gap, share = left.mean - own.mean, added / (size + added)
        pooled = left.before, own.mean + share * gap, own.error + left.error + size * share * gap**2
        violated = (own.before >= 0) & (gap > 0)
        new = (
            lax.dynamic_update_slice_in_dim(whole, jnp.where(violated, joined, old), first, 1)
            for whole, joined, old in zip(blocks, pooled, own, strict=True)
        )
        return done + width * (~batching.any_member(violated.any())).astype(jnp.int32), _Blocks(
            *new
        )

    start = jnp.int32(0), _Blocks(places - 1, rows, jnp.zeros_like(rows))
    return batching.while_loop(lambda carry: carry[0] < count, pool, start)[1]


def _errors(blocks: _Blocks) -> Array:
    """Of each prefix's whole fit: the sum along its chain of blocks, by doubling."""

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (before, error), places = carry, jnp.maximum(carry[0], 0)
        more = jnp.where(before >= 0, _at(error, places), 0)
        return jnp.where(before >= 0, _at(before, places), before), error + more

    rounds = blocks.mean.shape[1].bit_length()
    return batching.fori_loop(0, rounds, double, (blocks.before, blocks.error))[1]


def _in_units(rows: Array) -> tuple[Array, Array]:
    """Near 1, by a power of two, so that no square overflows and nothing is rounded."""
    most = jnp.finfo(rows.dtype).maxexp - 2
    power = jnp.clip(jnp.frexp(jnp.abs(rows).max(1, keepdims=True))[1], -most, most)
    unit = jnp.ldexp(jnp.ones_like(rows[:, :1]), power)
    return rows / unit, unit


@jax.custom_jvp
def _pooled(rows: Array, fitted: Array) -> Array:
    """`fitted`, with the derivative of a mean over each stretch that was pooled."""
    return fitted


@_pooled.defjvp
def _pooled_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    rows, fitted = primals
    begins = jnp.pad(jnp.diff(fitted) != 0, ((0, 0), (1, 0)), constant_values=True)
    block = jnp.cumsum(begins.ravel(), dtype=jnp.int32) - 1
    sums, sizes = (
        jax.ops.segment_sum(a.ravel(), block, rows.size) for a in (tangents[0], jnp.ones_like(rows))
    )
    return _pooled(rows, fitted), divide(sums, sizes)[block].reshape(rows.shape)


def rising(rows: Array) -> Array:
    """The nearest rows that never fall."""
    scaled, unit = _in_units(lax.stop_gradient(rows))
    return _pooled(rows, unit * lax.cummin(_last_blocks(scaled).mean, 1, reverse=True))


def peaked(rows: Array) -> tuple[Array, Array]:
    """The nearest rows with one peak, and True before each peak."""
    scaled, unit = _in_units(lax.stop_gradient(rows))
    blocks = _last_blocks(jnp.concatenate([scaled, scaled[:, ::-1]]))
    (up, down), (left, right) = jnp.split(blocks.mean, 2), jnp.split(_errors(blocks), 2)
    total = jnp.pad(left[:, :-1], ((0, 0), (1, 0))) + right[:, ::-1]
    turn = jnp.argmin(total, 1)[:, None]
    before = jnp.arange(rows.shape[1], dtype=turn.dtype)[None] < turn
    rise = lax.cummin(jnp.where(before, up, jnp.inf), 1, reverse=True)
    fall = lax.cummin(jnp.where(before, jnp.inf, down[:, ::-1]), 1)
    return _pooled(rows, unit * jnp.where(before, rise, fall)), before
