"""A complete matrix's components above the noise, with each column weighted by its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum import rule, variances
from binno_jax.factorization.spectrum.significance import remainders
from binno_jax.factorization.spectrum.svd import Spectrum
from binno_jax.factorization.spectrum.weighting import Given, Weighted
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_PASSES = 3  # from the rule's vectors, whose weights were nearly these


class Evened(NamedTuple):
    """The spectrum of M·diag(gains)."""

    gains: Array
    spectrum: Spectrum
    variance: Array  # of what the `kept` components leave


def evened(
    data: Data,
    given: Given,
    plain: Spectrum,
    tail: Array,
    verdict: rule.Verdict,
    rank: Rank,
    kept: Array,
    floor: Array,
) -> Evened:
    """`plain` and `tail` are as the rule had them.

    The gains are 1 unless what is left is noise, and clearly differs between the columns. If
    components are left, M's own units say which of them matter most.
    """
    sides, (rows, columns) = given.sides(data), data.live()
    level = jnp.maximum(remainders(plain.values, tail, rank.real, sides)[kept], floor)
    unweighted = Evened(jnp.ones_like(columns), plain, level)

    def weighted() -> Evened:
        spreads, count = variances.spreads_of(data), jnp.minimum(verdict.components, kept)
        freedom = jnp.maximum(
            (sides[0] - count.astype(data.dtype)) * verdict.weighted.unfitted(count)[1], 1
        )
        noise = adjusted.column_squares(verdict.weighted.misses(data, count)) / freedom
        noise = variances.moderated(jnp.maximum(noise, floor), freedom, columns).values
        noise = variances.bounded(noise, spreads, sides[0])
        noise = variances.in_units_of_m(noise, 1 - divide(noise, spreads), level, data)
        gains = jnp.ones_like(rows), jnp.sqrt(variances.geometric_mean(noise * columns) / noise)

        def refine(_: Array, old: Weighted) -> Weighted:
            return old.refined(data, given, gains, rule.one_more(rank), 0 * plain.y)

        found = batching.fori_loop(0, _PASSES, refine, verdict.weighted)
        left = jnp.sum(adjusted.column_squares(found.misses(data, kept)) * gains[1] ** 2)
        variance = remainders(found.spectrum.values, left, kept, sides)[kept]
        return Evened(gains[1], found.spectrum, jnp.maximum(variance, floor))

    if len(given.y):  # a row's offset is the same in every column, so they share a unit
        return unweighted._replace(spectrum=plain.first(rank))
    differs = (verdict.unevenness > variances.CLEARLY) & (level > floor)
    differs &= verdict.components > 0
    found = batching.rarely(differs & verdict.leaves_noise(rank), weighted, unweighted)
    return found._replace(spectrum=found.spectrum.first(rank))
