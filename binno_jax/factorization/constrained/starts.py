"""Where the constrained loop begins: the default fit's product, split in several ways.

No descent changes which component is which, or a sign, so those are chosen here.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks, trees
from binno_jax._core.linalg import divide, inner, mm, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.known import in_place_of_the_nearest
from binno_jax.factorization.common.starts import to_key
from binno_jax.factorization.constrained.setting import Setting, inverse, power_of_two
from binno_jax.factorization.priors.sets import Region
from binno_jax.factorization.upper.volume import from_extreme_rows
from binno_jax.matrices.base import Data
from binno_jax.prox.intersection import Intersection, tied_axes
from binno_jax.prox.shapes import Support
from binno_jax.prox.structure import is_cone

_SCALINGS = 40
_INSISTENCE = 1e4  # the weight of a zero; a stray hundredth of a peak counts as the peak does
_LIFT = 1e-3  # of a component's mean, added to it, so that no count starts with a rate of zero


def candidates(setting: Setting, factors: Factors, known: Array | None, key: Array) -> Factors:
    """Stacked: the default's own, then, if they are nonnegative, its purest parts, then others.

    `known` is in working units.
    """
    rank, keys = setting.rank, jax.random.split(to_key(key), 4)
    own = _revived(setting, factors, keys[0])
    if setting.nonnegative:
        found = [own, from_extreme_rows(own), from_extreme_rows(own[::-1])[::-1]]
    else:
        turn = jax.random.normal(keys[1], (rank, rank), jnp.float32).astype(own[0].dtype)
        found = [own, _beside(mm(turn, own[0]), own)]
    # A pattern of zeros, or bounds, may outline the components by themselves.
    for side, region in enumerate(setting.regions):
        if len(region.sets.parts) > setting.nonnegative:
            like = factors[side]
            even = 1 + jax.random.uniform(keys[2 + side], like.shape, jnp.float32) / 2
            even = even.astype(like.dtype) * jnp.abs(like).mean(1, keepdims=True).max()
            pair = _beside(_projected(region, even)[:rank], (own[side], own[1 - side]))
            found.append((pair[side], pair[1 - side]))

    def prepared(start: Factors) -> Factors:
        x, y = (jnp.maximum(f, 0) if setting.nonnegative else f for f in start)
        lifts = (_LIFT * setting.nonnegative * f.mean(1, keepdims=True) for f in (x, y))
        x, y = balanced(x + next(lifts), y + next(lifts))
        x, y = trees.select(jnp.any(y != 0, 1, keepdims=True), (x, y), own)
        x, y = _matched(setting, in_place_of_the_nearest((x, y), known))
        if known is not None:
            scale = divide(row_norms(y[: len(known)]), row_norms(known))[:, None]
            x, y = x.at[: len(known)].multiply(scale), y.at[: len(known)].set(known)
        x, y = _scaled(setting, (x, y))
        lives = setting.loss.data.live()
        return factors[0].at[:rank].set(x * lives[0][None]), factors[1].at[:rank].set(y)

    return lax.map(prepared, jax.tree.map(lambda *each: jnp.stack(each), *found))


def rebalanced(setting: Setting, factors: Factors) -> tuple[Setting, Factors]:
    """The same factors in the user's units, held at equal sizes."""
    (x, y), rank = factors, setting.rank
    tops = (jnp.sqrt(jnp.abs(f[:rank]).max(1, keepdims=True)) for f in factors)
    scale = power_of_two(divide(*tops))
    held = x.at[:rank].divide(scale), y.at[:rank].multiply(scale)
    return setting.resized(setting.regions[0].sizes * scale), held


def strongest(data: Data, count: int, key: Array, steps: int = 8) -> Array:
    """Rows of length 1 that lean towards the matrix's first right singular vector."""

    def step(_: Array, rows: Array) -> Array:
        for product in (data.towards_x, data.towards_y):
            rows = product(rows)
            rows = divide(rows, row_norms(rows)[:, None])
        return rows

    drawn = jax.random.normal(to_key(key), (count, data.stored_shape[1]), jnp.float32)
    return batching.fori_loop(0, steps, step, drawn.astype(data.dtype))


def _revived(setting: Setting, factors: Factors, key: Array) -> Factors:
    """The components, with a part of the residual for each that the default took for noise."""
    misses, (x, y) = setting.loss.misses(*factors), (f[: setting.rank] for f in factors)
    new = strongest(misses, len(y), key, 2)
    beside = misses.towards_x(new)
    fresh = (jnp.abs(beside), jnp.abs(new)) if setting.nonnegative else (beside, new)
    alive = jnp.any(y != 0, 1, keepdims=True)
    return trees.select(alive, (x, y), balanced(*fresh))


def _beside(new: Array, factors: Factors) -> Factors:
    """`new` in place of the first factor, and the second that comes nearest to their product."""
    return new, mm(mm(inverse(inner(new, new)), inner(new, factors[0])), factors[1])


def _projected(region: Region, factor: Array) -> Array:
    for projector in region.projectors(factor):
        factor = projector.project(factor)
    return factor


def _steering(region: Region, factor: Array) -> Array | None:
    """For each place, from a curve's products with the components to the nearest mixture of them
    that has the place's zeros (Malinowski 1992). The components themselves are too impure to tell.
    """
    patterns = tuple(part for part in region.sets.parts if isinstance(part, Support))
    if not patterns:
        return None
    allowed = _projected(region._replace(sets=Intersection(patterns)), jnp.ones_like(factor))
    weights = 1 + _INSISTENCE * (allowed == 0).astype(factor.dtype)
    grams = stacks.unpacked(inner(stacks.packed(factor), weights))
    return stacks.inverse(grams + stacks.on_diagonals(1.0 * (stacks.diagonals(grams) == 0)))


def _matched(setting: Setting, factors: Factors) -> Factors:
    """In the order, and with the signs, that put the components' shapes nearest to their sets."""
    from optax.assignment import hungarian_algorithm  # on use, since optax takes long to load

    rank, dtype = setting.rank, factors[0].dtype
    signs = jnp.array([1.0] if setting.nonnegative else [1.0, -1.0], dtype)
    regions = [
        # A set across the components, such as closure, says nothing of one alone.
        r._replace(sets=Intersection(tuple(p for p in r.sets.parts if tied_axes(p) != (axis,))))
        for r, axis in zip(setting.regions, (1, 0), strict=True)
    ]

    steerings = list(map(_steering, regions, factors))

    def misses(trial: Array) -> Array:
        total = jnp.zeros(rank, dtype)
        for region, factor, steering in zip(regions, factors, steerings, strict=True):
            moved = near = signs[trial // rank] * jnp.roll(factor, -trial, 0)
            if steering is not None:
                near = mm(stacks.times(steering, inner(factor, moved)).T, factor)
            near = _projected(region, near)
            cosines = divide(jnp.sum(near * moved, 1), row_norms(near) * row_norms(moved))
            total += 1 - cosines
        return total

    places = jnp.arange(rank, dtype=jnp.int32)
    table = lax.map(misses, jnp.arange(len(signs) * rank, dtype=jnp.int32)).reshape(-1, rank, rank)
    # By sign, place and component. Near ties keep what is there.
    costs = table[:, (places[None] - places[:, None]) % rank, places[:, None]]
    moves, fixed = places[None] != places[:, None], setting.regions[1].fixed[:rank]
    costs += 1e-5 * (signs < 0)[:, None, None] + 1e-5 * moves[None]
    barred = (fixed | fixed.T)[None] & (moves[None] | (signs < 0)[:, None, None])
    costs = jnp.where(barred | jnp.isnan(costs), 8.0 * rank, costs)
    slots, chosen = hungarian_algorithm(costs.min(0))
    order = places.at[slots].set(chosen.astype(jnp.int32))
    sign = signs[costs.argmin(0)[places, order]][:, None]
    return sign * factors[0][order], sign * factors[1][order]


def _scaled(setting: Setting, factors: Factors) -> Factors:
    """Each component divided between X and Y as the sets ask, such as X's rows summing to 1."""
    fixed = setting.regions[1].fixed[: setting.rank]
    regions = [
        r._replace(sets=Intersection(tuple(p for p in r.sets.parts if not is_cone(p))))
        for r in setting.regions
    ]
    if not any(region.sets.parts for region in regions):
        return factors

    def growth(region: Region, factor: Array) -> Array:
        """1 for a cone, wherever the factor lies."""
        near = _projected(region, factor)
        unit = jnp.abs(near).max(1, keepdims=True)
        near, factor = divide(near, unit), divide(factor, unit)
        ratio = divide(jnp.sum(near**2, 1), jnp.sum(near * factor, 1))[:, None]
        return jnp.where(ratio > 0, ratio, 1)

    def rescale(_: Array, factors: Factors) -> Factors:
        for_x, for_y = map(growth, regions, factors)
        both = all(region.sets.parts for region in regions)
        scale = jnp.where(fixed, 1, (for_x / for_y) ** (0.5 if both else 1))
        return factors[0] * scale, factors[1] / scale

    return batching.fori_loop(0, _SCALINGS, rescale, factors)
