"""How many components stand above the noise: the one rule, for every loss.

It is the least k for which at most k singular values pass the edge of pure noise, once the rows
and columns are scaled so that what k components leave has the same variance along each
(biwhitening: Landa, Zhang and Kluger 2022). The search rises from zero, since a component too
many would copy a noisy line, and then find no noise there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum.evening import Columns, measured, shared_sizes
from binno_jax.factorization.spectrum.krylov import uniform_draws
from binno_jax.factorization.spectrum.significance import MANIFOLD, remainders, standing
from binno_jax.factorization.spectrum.svd import Spectrum
from binno_jax.factorization.spectrum.variances import CLEARLY
from binno_jax.factorization.spectrum.weighting import Given, Weighted
from binno_jax.matrices.base import Data

_GAP = 2.0  # between the last component and the noise, for a given rank to be cut there
_COPIED = 0.02  # 1 − leverage of a column that the fit reproduces, noise and all
_FEWEST_LEFT = 8  # dimensions. Fewer cannot show that their singular values are those of noise
_SETTLING, _MOST_ROUNDS = 5, 30  # at one k: for the weights, and for a value that still grows


class Verdict(NamedTuple):
    """What the rule finds."""

    components: Array  # it looks for one more than the rank
    conclusive: Array  # whether enough is left to show that the rest is noise
    apart: Array  # whether the components stand clear of it, so that none can be hiding there
    unevenness: Array  # of the columns' noise, in standard errors
    weighted: Weighted

    def leaves_noise(self, rank: Rank) -> Array:
        """Whether a fit of that rank is shown to leave nothing else."""
        return self.conclusive & (self.components <= rank.real)

    def kept(self, rank: Rank, counted: Array | None = None) -> Array:
        """How many of the components that were asked for stay; those `counted`, if any were."""
        found = jnp.where(self.conclusive & self.apart, self.components, rank.real)
        return jnp.minimum(found if counted is None else counted, rank.real)


def one_more(rank: Rank) -> Rank:
    """The singular triples that the rule needs. The last shows whether the rank is enough."""
    return Rank(rank.stored + 1, rank.real + 1)


def of_complete(
    data: Data, given: Given, spectrum: Spectrum, tail: Array, rank: Rank, floor: Array, key: Array
) -> Verdict:
    """From M's plain spectrum, with room for `one_more`, and the `tail` that the rank leaves."""
    plain = Weighted.plain(data, given, spectrum)
    return _verdict(lambda _: data, given, plain, tail, rank, floor, key, exact=True)


def of_fit(
    completed: Callable[[Array], Data],
    given: Given,
    factors: Factors,
    variance: Array,
    rank: Rank,
    floor: Array,
    key: Array,
) -> Verdict:
    """For cells with holes or weights, from a fit that is principal over its columns' `variance`.

    `completed(k)` is that fit's first k components, plus their weighted misses.
    """
    data, (x, y) = completed(jnp.int32(0)), factors
    gains = jnp.ones_like(x[0]), lax.rsqrt(variance) * jnp.ones_like(y[0])
    lengths = row_norms(x)[:, None], row_norms(y := y * gains[1][None])[:, None]
    fit = Spectrum(divide(x, lengths[0]), (lengths[0] * lengths[1])[:, 0], divide(y, lengths[1]))
    plain = Weighted.plain(data, given, fit.first(one_more(rank)))._replace(gains=gains)
    m, n = (jnp.maximum(side - rank.real, 0) for side in given.sides(data))
    return _verdict(completed, given, plain, (m * n).astype(x.dtype), rank, floor, key, exact=False)


def _verdict(
    matrix: Callable[[Array], Data],
    given: Given,
    plain: Weighted,
    tail: Array,
    rank: Rank,
    floor: Array,
    key: Array,
    exact: bool,
) -> Verdict:
    """`plain` is a fit that does not even the rows, and `tail` what it leaves.

    If it is `exact`, an SVD, and finds the noise even as it is, there is nothing to search for.
    """
    whole, sizes = matrix(jnp.int32(0)), plain.spectrum.values
    sides, columns = given.sides(whole), Columns.of(whole, floor)
    short = jnp.asarray(jnp.minimum(*sides), whole.dtype)
    left = jnp.maximum(remainders(sizes, tail, rank.real, sides), floor if exact else 1)
    count = standing(sizes, left, sides)
    # Only those well beyond the rest: a fit of more would leave just the quietest lines' noise.
    strong = standing(sizes, _GAP**2 * jnp.append(left[1:], left[-1]), sides)
    fitted = jnp.minimum(jnp.minimum(strong, rank.real), (short / 2).astype(count.dtype))
    noise = measured(matrix(fitted), given, plain, fitted, columns)
    shared = shared_sizes(plain, fitted, noise)
    clear = standing(shared, jnp.full_like(left, _GAP**2), sides)
    # A copy of a line can be spread over several components, which then all seem shared.
    clear -= jnp.minimum(clear, jnp.sum(plain.unfitted(clear)[1] < _COPIED, dtype=clear.dtype))
    # A noisy line that has a component to itself leaves ordinary misses, but shares nothing.
    uneven = jnp.maximum(noise.rows.unevenness, noise.columns.unevenness) > CLEARLY / 2
    uneven = (uneven | (clear < fitted)) & (left[fitted] > floor)
    searched = uneven | (fitted < jnp.minimum(count, rank.real)) | (not exact)
    start = _Search(searched, 0 * count, 0 * count, count, 0 * tail, plain)
    end = _search(matrix, given, start, rank, columns, key)

    values = end.weighted.spectrum.values
    places = jnp.stack([end.found - 1, end.found, clear - 1])
    last, following, evened = jnp.take(values, places, mode="clip")
    # Evening can take a component that lives in a few lines for their noise, and mute it.
    muted = searched & (clear > 0) & (_GAP * evened < shared[clear - 1])
    count = jnp.where(muted, jnp.maximum(end.found, clear), end.found)
    apart = ~searched | (count == 0) | (~muted & (last > _GAP * following))
    # What holds most of the error stays, even if it is confined to a line or a cell.
    apart &= left[jnp.minimum(count, rank.real)] < MANIFOLD * left[rank.real]
    # In a narrow table the weights can leave a component just under the test.
    room = short - count.astype(whole.dtype)
    edge = sum(jnp.sqrt(jnp.maximum(side - short + room, 1)) for side in sides)
    conclusive = room >= jnp.where(searched & (following > edge), 2 * _FEWEST_LEFT, _FEWEST_LEFT)
    # Weights must not trade a strong component that lives in one line for a faint one.
    safe_to_weight = ~muted & ((clear >= fitted) | (last > _GAP * edge))
    return Verdict(
        count, conclusive, apart, jnp.where(safe_to_weight, end.unevenness, 0), end.weighted
    )


class _Search(NamedTuple):
    going: Array
    assumed: Array  # k
    rounds: Array  # at that k
    found: Array
    unevenness: Array
    weighted: Weighted


def _search(
    matrix: Callable[[Array], Data],
    given: Given,
    start: _Search,
    rank: Rank,
    columns: Columns,
    key: Array,
) -> _Search:
    whole, (_, sizes, vectors) = matrix(start.assumed), start.weighted.spectrum
    sides, live, wider = given.sides(whole), whole.live(), one_more(rank)
    draws = uniform_draws((len(vectors), len(live[1])), key).astype(whole.dtype) * live[1][None]
    draws = jnp.where(sizes[:, None] > 0, vectors, draws)
    # Beside many other lines, a few components too many cannot copy one.
    stride = jnp.maximum(jnp.minimum(*sides) / (2 * _FEWEST_LEFT), 1).astype(jnp.int32)

    def round_(old: _Search) -> _Search:
        data, k = matrix(old.assumed), old.assumed
        found = measured(data, given, old.weighted, k, columns)
        level = jnp.sum(live[0] * found.rows.values) / whole.sides[0]
        gains = jnp.sqrt(level / found.rows.values), lax.rsqrt(level * found.columns.values)
        weighted = old.weighted.refined(data, given, gains, wider, draws)
        values = weighted.spectrum.values
        left = remainders(values, found.tail, k, sides)
        count, rounds = standing(values, left, sides), old.rounds + 1
        # Until the weights have settled, only a value that would pass far more noise is sure.
        settled = rounds >= jnp.where(stride > 1, _SETTLING // 2, _SETTLING - 1)
        proposed = jnp.where(settled, count, standing(values, MANIFOLD * left, sides))
        rising, k = proposed > k, jnp.clip(proposed, k, k + stride)
        ahead = values + _SETTLING * jnp.maximum(values - old.weighted.spectrum.values, 0)
        growing = (standing(ahead, left, sides) > k) & (rounds < _MOST_ROUNDS)
        going = jnp.where(rising, k <= rank.real, growing | (rounds < _SETTLING))
        rounds = jnp.where(rising, 0, rounds)
        return _Search(going, k, rounds, count, found.columns.unevenness, weighted)

    return batching.while_loop(lambda search: search.going, round_, start)
