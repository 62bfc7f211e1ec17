"""`nonzeros=`: the nearest product whose factors have no more than so many nonzeros."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.linalg import diagonal, divide, inner, mm, row_norms
from binno_jax._core.spectral import polar
from binno_jax._core.stacks import inverse
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import balanced, sweep
from binno_jax.factorization.common.formulations import Formulation
from binno_jax.factorization.common.results import conclude
from binno_jax.factorization.request.plan import Outcome
from binno_jax.solvers.base import evaluate

# Dropping a few entries at a time lets the others take over their work first.
_FALLING_ROUNDS, _LEVEL_ROUNDS = 60, 20
_INCUMBENCY = 2.0  # a swap for a small gain would trade the components' independence for it
_CLEARLY = 1.001  # the first start is preferred, since its components have their learnt zeros
_SAME = 0.95  # the cosine between two versions of one component


class _Block(NamedTuple):
    """One factor's part of the task."""

    start: Array
    rival: Array  # a second start
    limit: Array | None
    towards: Callable[[Array], Array]  # the other factor times the matrix that is to be fitted
    known: int = 0  # the first rows, which stay


def _strongest(worth: Array, count: Array) -> Array:
    """True for the `count` largest positive entries. Bisection is far quicker than a sort."""
    bits = lax.bitcast_convert_type(worth.astype(jnp.float32), jnp.int32)  # ordered like the values

    def refine(k: Array, bound: Array) -> Array:
        higher = bound + (jnp.int32(1) << (30 - k))
        return jnp.where(jnp.sum(bits >= higher, dtype=jnp.int32) >= count, higher, bound)

    bound = batching.fori_loop(jnp.int32(0), jnp.int32(31), refine, jnp.int32(0))
    above, tied = bits > bound, (bits == bound) & (bits > 0)
    place = jnp.cumsum(tied.ravel(), dtype=jnp.int32).reshape(tied.shape)
    return above | (tied & (place <= count - above.sum(dtype=jnp.int32)))


def _support(worth: Array, block: _Block, done: Array) -> Array:
    """The worthiest entries: as many as there were nonzeros at first, and the limit when done."""
    start, limit = block.start, block.limit
    assert limit is not None
    first = jnp.maximum(jnp.sum(start != 0, dtype=jnp.int32), limit).astype(done.dtype)
    allowed = first * (limit.astype(done.dtype) / first) ** done
    return _strongest(worth, jnp.where(done < 1, allowed.astype(jnp.int32), limit))


def _progress(k: Array, like: Array) -> Array:
    return jnp.minimum((k + 1).astype(like.dtype) / _FALLING_ROUNDS, 1)


def _distinct(factor: Array, free: _Block) -> Array:
    """The variance along each component that the others do not share, summed."""
    scores = free.towards(factor * divide(1, row_norms(factor))[:, None])
    gram = inner(scores, scores)
    empty = diagonal(gram) == 0
    gram += jnp.diag(empty.astype(gram.dtype))
    return jnp.sum(jnp.where(empty, 0, 1 / diagonal(inverse(gram[:, :, None])[:, :, 0])))


def _thinned(limited: _Block, free: _Block) -> Factors:
    """The two factors after thinning one against an orthonormal copy of the other.

    An entry's worth then does not depend on the others, and components cannot double each other.
    """

    def thin(first: Array, other: Array) -> Factors:
        def round_(k: Array, carry: Factors) -> Factors:
            basis = polar(free.towards(carry[0]))
            pull = limited.towards(basis)
            kept = _support(pull**2, limited._replace(start=first), _progress(k, pull))
            return jnp.where(kept, pull, 0), basis

        start, rounds = (first * row_norms(other)[:, None], other), _FALLING_ROUNDS + _LEVEL_ROUNDS
        return batching.fori_loop(jnp.int32(0), jnp.int32(rounds), round_, start)

    thinned, bases = jax.vmap(thin)(*(jnp.stack([b.start, b.rival]) for b in (limited, free)))
    explained = jax.vmap(lambda factor: _distinct(factor, free))(thinned)
    better = explained[1] > _CLEARLY * explained[0]
    return trees.select(better, (thinned[1], bases[1]), (thinned[0], bases[0]))


def _refit(factors: Factors, block: _Block, allowed: Array, done: Array, positive: bool) -> Array:
    """The first factor refitted to the second, on a support that it can afford."""
    factor, other = factors
    gram, goal = inner(other, other), block.towards(other)
    fixed = jnp.arange(len(factor))[:, None] < block.known
    if block.limit is not None:
        curvature = diagonal(gram)[:, None]
        pull = goal - mm(gram, factor) + curvature * factor
        worth = divide((jnp.maximum(pull, 0) if positive else pull) ** 2, curvature)
        worth *= jnp.where(factor != 0, _INCUMBENCY, 1)
        worth = jnp.where(fixed, jnp.where(factor != 0, jnp.inf, 0), jnp.where(allowed, worth, 0))
        allowed = _support(worth, block, done)

    def keep(pull: Array, j: Array) -> Array:
        kept = lax.dynamic_index_in_dim(allowed, j, 0, False)
        pull = jnp.where(kept & (pull > 0) if positive else kept, pull, 0)
        return jnp.where(j < block.known, factor[j] * gram[j, j], pull)

    return sweep(jnp.where(allowed | fixed, factor, 0), (gram, goal), keep, 2)


def _allowed(blocks: tuple[_Block, _Block], factors: Factors) -> list[Array]:
    """The zeros that the data showed stay, unless their component has turned into another."""
    pairs = list(zip(factors, blocks, strict=True))
    same = [
        jnp.abs(jnp.sum(f * b.start, axis=1)) >= _SAME * row_norms(f) * row_norms(b.start)
        for f, b in pairs
    ]
    moved = ~(same[0] | same[1])[:, None]
    return [(b.start != 0) | moved | ((f != 0) & (b.limit is not None)) for f, b in pairs]


def _fitted(for_x: _Block, for_y: _Block, form: Formulation) -> Factors:
    start, first = (for_x.start, for_y.start), 0
    turns = not (form.nonnegative or for_y.known)
    if turns and for_y.limit is None:
        start, first = _thinned(for_x, for_y), _FALLING_ROUNDS
    elif turns and for_x.limit is None:
        start, first = _thinned(for_y, for_x)[::-1], _FALLING_ROUNDS
    allowed = _allowed((for_x, for_y), start)

    def round_(k: Array, current: Factors) -> Factors:
        done = _progress(k, current[0])
        x = _refit(current, for_x, allowed[0], done, form.nonnegative)
        y = _refit((current[1], x), for_y, allowed[1], done, form.nonnegative)
        return balanced(x, y, form.ratio())

    last = jnp.int32(_FALLING_ROUNDS + _LEVEL_ROUNDS)
    return batching.fori_loop(jnp.int32(first), last, round_, start)


def capped(outcome: Outcome, is_learnt: bool) -> Outcome:
    """The outcome itself if it is within the limits."""
    inputs, found, result = outcome[:3]
    if inputs.nonzeros is None:
        return outcome
    given, data = (result.x, result.y), inputs.coupling.data
    # Aiming at the fitted product keeps what the weights, a mask or a robust loss made of M.
    start = rival = x, y = given
    towards = (lambda f: mm(inner(f, y), x)), (lambda f: mm(inner(f, x), y))
    if is_learnt and found is not None and inputs.form.rotates:
        # Here the user's limit, not the noise, decides which components are worth their entries.
        rival = found.spectrum.factors()
        start = trees.select(~jnp.any(x != 0, 1, keepdims=True), rival, given)
        towards = data.towards_x, data.towards_y
    for_x, for_y = map(_Block, start, rival, inputs.nonzeros, towards, (0, inputs.known_count))
    pairs = zip(given, inputs.nonzeros, strict=True)
    over = [jnp.sum(f != 0, dtype=jnp.int32) > limit for f, limit in pairs if limit is not None]
    factors = trees.select(jnp.stack(over).any(), _fitted(for_x, for_y, inputs.form), given)
    point = evaluate(inputs.form.problem(inputs.coupling), *factors)
    return outcome._replace(result=conclude(result, point, inputs.known_count), coder=None)
