"""Moves that coordinate descent cannot make: merging components, and bringing in new ones.

`critical` is the squared error that a component fitted to pure noise would remove.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import diagonal, divide, inner, mm, row_norms, summed_rows
from binno_jax._core.types import Factors, Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.coordinate import sweep

_CONE_SWEEPS = 10
_SIGNED_PASSES, _PROBE_PASSES = 3, 6  # clipped from the first, a search ends on the nearest part
_ROUNDING = 1e-4  # of the largest variation: what exact data leaves in a constant column
_STEADY = 0.2  # a constant's standard deviation over its mean, at most, where it fits noise
# From noise a nonnegative component removes half of what a signed one does; this lies between.
_NONNEGATIVE_REACH = 0.7

#: Factors, and whether they were changed.
Moved = tuple[Factors, Array]
_Carry = tuple[Array, Array, Factors]  # whether to go on, whether they were changed, the factors


def dead(factors: Factors) -> Array:
    """An iteration leaves a dead component zero in both factors, so one tells."""
    return ~jnp.any(factors[1] > 0, axis=1)


def _observed(coupling: FactorCoupling) -> Scalar:
    m, n = coupling.data.sides
    return coupling.data.cells() / (m * n)


def _nearest_mixtures(gram: Array, barred: Array) -> tuple[Array, Array]:
    """Column k mixes the other rows, but no `barred` one, to come nearest row k; and how far."""
    places = jnp.arange(len(gram))

    def allowed(pull: Array, j: Array) -> Array:
        return jnp.where((places == j) | barred[j], 0, jnp.maximum(pull, 0))

    mixtures = sweep(jnp.zeros_like(gram), (gram, gram), allowed, _CONE_SWEEPS)
    return mixtures, diagonal(gram) + jnp.sum(mixtures * (mm(gram, mixtures) - 2 * gram), axis=0)


def merged(
    coupling: FactorCoupling, factors: Factors, kept: Array, fixed: Array, critical: Array
) -> Moved:
    """Without the components that the others can stand in for, at a cost below `critical`.

    That is a question of cones, not of subspaces: nonnegative parts can outnumber M's rank.
    So many as are `kept` stay.
    """
    places = jnp.arange(len(factors[0]))

    def merge(carry: _Carry) -> _Carry:
        _, merges, (x, y) = carry
        grams = jnp.stack([inner(x, x), inner(y, y)])
        mixtures, distances = jax.vmap(_nearest_mixtures)(grams, jnp.stack([fixed, fixed & False]))
        squares = jax.vmap(diagonal)(grams)
        living = (squares[0] > 0) & (squares[1] > 0)
        costs = (distances - 8 * jnp.finfo(x.dtype).eps * squares) * squares[::-1]
        costs = jnp.where((living & ~fixed)[None], costs * _observed(coupling), jnp.inf)
        cheap = (costs.min() < critical) & (living.sum() > jnp.maximum(kept, 1))
        side, k = jnp.divmod(jnp.argmin(costs), len(x))
        shares, gone = mixtures[side, :, k][:, None], (cheap & (places == k))[:, None]
        x = jnp.where(gone, 0, x + jnp.where(cheap & (side == 1), shares, 0) * x[k][None])
        y = jnp.where(gone, 0, y + jnp.where(cheap & (side == 0), shares, 0) * y[k][None])
        if coupling.data.precision is not None:  # `costs` takes all cells as equally weighted
            cheap &= 2 * (coupling.value(x, y) - coupling.value(*carry[2])) < critical
            x, y = trees.select(cheap, (x, y), carry[2])
        return cheap, merges | cheap, (x, y)

    return _repeated(merge, critical > -jnp.inf, factors)


def _repeated(move: Callable[[_Carry], _Carry], wanted: Array, factors: Factors) -> Moved:
    _, moved, factors = batching.while_loop(lambda c: c[0], move, (wanted, wanted & False, factors))
    return factors, moved


def _strongest_part(
    coupling: FactorCoupling, factors: Factors, probes: Array
) -> tuple[Array, Array]:
    """A unit row for x and a row for y, nonnegative, whose product fits the residual best."""
    (x, y), data = factors, coupling.data
    if coupling.by_cell:
        data = data.holding(-coupling.influence(data.residual(x, y))).for_iteration()
        x, y = x[:0], y[:0]

    def refine(passes: Array, pair: Factors) -> Factors:
        least = jnp.where(passes < _SIGNED_PASSES, -jnp.inf, 0)
        right = pair[1] * divide(1, row_norms(pair[1]))[:, None]
        left = jnp.maximum(data.towards_x(right) - mm(inner(right, y), x), least)
        left *= divide(1, row_norms(left))[:, None]
        return left, jnp.maximum(data.towards_y(left) - mm(inner(left, x), y), least)

    blank = jnp.zeros((len(probes), x.shape[1]), x.dtype)
    left, right = batching.fori_loop(0, _PROBE_PASSES, refine, (blank, probes))
    best = jnp.argmax(row_norms(right))
    return left[best], right[best]


def _placed(factors: Factors, free: Array, part: tuple[Array, Array]) -> Factors:
    """With `part` in the first free place, if there is one."""
    place = (free & (jnp.arange(len(free)) == jnp.argmax(free)))[:, None]
    return jnp.where(place, part[0][None], factors[0]), jnp.where(place, part[1][None], factors[1])


def revived(
    coupling: FactorCoupling,
    factors: Factors,
    allowed: Array,
    probes: Array,
    critical: Array,
    kept: Array,
) -> Moved:
    """With parts of the residual in the `allowed` dead places, while any is significant.

    Up to the number that is `kept`, they need not be.
    """
    observed = _observed(coupling)

    def revive(carry: _Carry) -> _Carry:
        _, grown, old = carry
        left, right = _strongest_part(coupling, old, probes)
        gain, free = jnp.sum(right**2) / observed, allowed & dead(old)
        worthy = gain > jnp.where(jnp.sum(~dead(old)) < kept, 0, _NONNEGATIVE_REACH * critical)
        size = (gain / observed) ** 0.25
        new = _placed(old, free & worthy, (left * size, divide(right / observed, size)))
        return worthy & (free.sum() > 1), grown | worthy, new

    return _repeated(revive, jnp.any(allowed & dead(factors)), factors)


def with_background(
    factors: Factors, rows: Array, allowed: Array, noise: Array, critical: Array
) -> Moved:
    """With the columns whose fit is constant gathered in one component, if a place is free.

    Components that add up to a constant can share such a background in any proportion at no cost
    in error, so descent leaves a ghost of it in each. `rows` is 1 for M's real rows.
    """
    (x, y), count = factors, rows.sum()
    means = x.sum(axis=1, keepdims=True) / count
    centred = (x - means) * rows
    scatter, levels = inner(centred, centred), means * y
    spread, constant = diagonal(scatter), count * means[:, 0] ** 2
    variation = summed_rows(y * mm(scatter, y))
    # Noise gives a χ² with a degree of freedom for each component, which stays well below this.
    by_noise = noise * (3 * jnp.sum(constant > 0, dtype=x.dtype) + 10)
    # Where ghosts cancel, their own errors remain: far less than the ghosts, and than the noise.
    by_ghosts = jnp.minimum(_STEADY**2 * mm(spread, y**2), count * noise)
    flat = (variation < by_noise + by_ghosts + _ROUNDING * variation.max())[None]
    # A component that matters to no other column joins the background, if it is all but constant
    # or the ghosts cancel it.
    elsewhere = spread * jnp.sum(jnp.where(flat, 0, y**2), axis=1)
    cancelled = spread * jnp.sum(y**2, axis=1) > 4 * jnp.sum(jnp.where(flat[0], variation, 0))
    varying = ((elsewhere > critical) | ((spread > _STEADY**2 * constant) & ~cancelled))[:, None]
    ghosts = jnp.where(flat & varying, levels, 0)
    shares = mm(ghosts, ghosts.sum(axis=0))
    background = jnp.where(varying, ghosts, levels).sum(axis=0)
    size, free = divide(jnp.sum(background**2), count) ** 0.25, allowed & ~varying[:, 0]
    shared = shares.max() < 0.6 * shares.sum()  # what one component mostly holds is its own
    wanted = free.any() & shared & (count * shares.sum() > critical)
    rest = jnp.where(wanted & ~varying, 0, x), jnp.where(wanted & (flat | ~varying), 0, y)
    return _placed(rest, free & wanted, (rows[0] * size, divide(background, size))), wanted
