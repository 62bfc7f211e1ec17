"""Clipping outliers, so that they cannot steer a mean, a scale or an SVD."""

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_CLIP = 4  # in mean absolute deviations: 3.2 standard deviations of normal data
_MOST_CLIPPINGS = 50

_Carry = tuple[Array, Array, Array, Array]  # rounds; by column: unsettled, centre, bound


def winsorised(data: Data, by_column: bool) -> Data:
    """M clipped around its columns' centres, at a bound for each column or one for all.

    Cells that equal their column's centre, such as the zeros of a sparse column, say nothing of
    its scale. Counted, they would shrink the bound until all the other cells were outliers.
    """
    observed, count = data.observed(), adjusted.counts(data)[1]

    def sums(values: Array) -> Array:
        return adjusted.column_sums(data, jnp.where(observed, values, 0).astype(data.dtype))

    def clipped(centre: Array, bound: Array) -> Array:
        limit = data.by_column(bound)
        return jnp.clip(data.values - data.by_column(centre), -limit, limit)

    mode, ties = _majority(data, count)
    differing = count - ties

    def tighten(carry: _Carry) -> _Carry:
        rounds, unsettled, centre, bound = carry
        deviations = clipped(centre, bound)
        size = sums(jnp.abs(deviations))
        typical = divide(size, differing) if by_column else divide(size.sum(), differing.sum())
        new = jnp.where(unsettled | (not by_column), _CLIP * typical, bound)
        centre += jnp.where(unsettled & (ties == 0), divide(sums(deviations), count), 0)
        return rounds + 1, new < 0.9 * bound, centre, new

    centre = jnp.where(ties > 0, mode, divide(sums(data.values), count))
    start = jnp.int32(0), count >= 0, centre, jnp.full_like(count, jnp.inf)
    *_, centre, bound = batching.while_loop(
        lambda c: c[1].any() & (c[0] < _MOST_CLIPPINGS), tighten, start
    )
    lowest, highest = data.by_column(centre - bound), data.by_column(centre + bound)
    return data.holding(jnp.where(observed, jnp.clip(data.values, lowest, highest), 0))


def _majority(data: Data, count: Array) -> tuple[Array, Array]:
    """The value that over half of a column's cells share, and how many do; 0 if there is none.

    Each of its bits is the one that most cells have, so sums find it, and no sort.
    """
    bits = jax.lax.bitcast_convert_type(data.values.astype(jnp.float32) + 0.0, jnp.uint32)

    def cells(chosen: Array) -> Array:
        return adjusted.column_sums(data, (chosen & data.observed()).astype(data.dtype))

    def vote(place: Array, word: Array) -> Array:
        bit = jnp.uint32(1) << place.astype(jnp.uint32)
        return jnp.where(cells(bits & bit > 0) > count / 2, word | bit, word)

    word = batching.fori_loop(0, 32, vote, jnp.zeros(len(count), jnp.uint32))
    ties = cells(bits == data.by_column(word))
    mode = jax.lax.bitcast_convert_type(word, jnp.float32).astype(data.dtype)
    return mode, jnp.where(ties > count / 2, ties, 0)
