"""Trading lower-level optimality for a better upper level, within a budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.linalg import diagonal, divide, inner, mm, row_norms
from binno_jax._core.types import Factors, Pair, Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.coordinate import alternate, equalising, sweep
from binno_jax.factorization.common.formulations import Formulation, Level, Scales
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.factorization.upper import gauge
from binno_jax.problem import Problem
from binno_jax.solvers.base import Point, evaluate

Attempt = Callable[[Array], Factors]
Budget = Callable[[Point, Array], Array]

_LASSO_SWEEPS, _REFIT_SWEEPS = 4, 8
_REFIT_SLOPE = 3
_BLEND_ROUNDS = 30
_ERROR_GROWTH = 1.1
_EXPLAINED_LOSS = 0.25
_NOISE_MARGIN = 1.6
_SEPARATION = 6.0
_BISECTIONS = 2


class _Search(NamedTuple):
    weakest: float  # the last attempt is at strength 2**-weakest
    widest: float  # bisection goes on while the exponent is known less well than this


_BRIEF = _Search(16.0, math.inf)
# Weights far too large for the budget must end where weights that just fit it would.
_THOROUGH = _Search(128.0, 0.5)


def relaxed(
    problem: Problem, form: Formulation, found: Survey, factors: Factors, slack: Array | None
) -> Point:
    """The lower-level solution `factors`, moved as far towards the upper level as is allowed."""
    strict, sizes = evaluate(problem, *factors), problem.coupling.sizes(*factors)
    if form.sparse_below:
        if slack is None:
            return strict
        attempt = blender(problem.coupling, factors, form)
        return strongest(problem, strict, attempt, within_slack(strict, slack), slack > 0)
    sparsify = sparsifier(factors, form, found.scales, sizes)
    if slack is None:
        budget = within_noise(strict, found.spectrum.values, found.scales, sizes)
        # Shearing costs the error nothing, so only a budget on ψ2 has to ration it.
        return strongest(
            problem, strict, lambda s: sparsify(s, jnp.ones_like(s)), budget, True, _THOROUGH
        )
    budget = within_slack(strict, slack)
    return strongest(problem, strict, lambda s: sparsify(s, s), budget, slack > 0)


def within_slack(strict: Point, slack: Array) -> Budget:
    """ψ1 does not rise, and ψ2 ≤ (1 + slack)·its strict value."""
    limits = strict.objectives * jnp.stack([jnp.ones_like(slack), 1 + slack])
    return lambda point, _: jnp.all(point.objectives <= limits)


def within_noise(strict: Point, values: Array, scales: Scales, sizes: Pair) -> Budget:
    """The error grows by at most a tenth, or at full strength by what the zeros hid of noise.

    Zeroing an entry that is truly zero raises H by σ²/2 on average; a real one costs more. That
    test presumes a residual of plain noise, so it applies only if the singular `values` end well
    above what noise gives. Those of real data seldom do: they decay into the residual.
    """
    edge = scales.noise_edge()
    # ψ1 must not rise either, but what zeros gain can be less than the rounding of a sparse H.
    highest = strict.objectives[0] + 8 * jnp.finfo(values.dtype).eps * jnp.sum(values**2)
    # Where the fit explains little of M, a tenth more error would be all of it.
    dearest = jnp.minimum(
        _ERROR_GROWTH**2 * strict.coupling,
        strict.coupling + _EXPLAINED_LOSS * scales.observed * jnp.sum(values**2) / 2,
    )
    separated = jnp.all((values > _SEPARATION * edge) | (values < edge / 10))

    def budget(point: Point, strength: Array) -> Array:
        kept = trees.total([block.value != 0 for block in (point.x, point.y)])
        explained = _NOISE_MARGIN * scales.noise**2 / 2 * (sizes[0] + sizes[1] - kept)
        by_noise = separated & (strength == 1) & (point.coupling - strict.coupling <= explained)
        return (by_noise | (point.coupling <= dearest)) & (point.objectives[0] <= highest)

    return budget


def strongest(
    problem: Problem,
    strict: Point,
    attempt: Attempt,
    budget: Budget,
    wanted: Array | bool,
    search: _Search = _BRIEF,
) -> Point:
    """The strongest attempt that is within budget; `strict` if there is none.

    Strength is 2**-e for e = 0, 1, 2, 4, … until one passes, then bisected.
    """

    def try_next(carry: tuple) -> tuple:
        going, best, exponent, failed, passed, bisections = carry
        strength = 2**-exponent
        point = evaluate(problem, *attempt(strength))
        good = going & budget(point, strength)
        bisections += jnp.isfinite(passed)
        failed, passed = jnp.where(good, failed, exponent), jnp.where(good, exponent, passed)
        found = jnp.isfinite(passed)
        coarse = (bisections < _BISECTIONS) | (passed - failed > search.widest)
        going &= jnp.where(found, (passed > 0) & coarse, failed < search.weakest)
        exponent = jnp.where(found, (failed + passed) / 2, jnp.maximum(2 * failed, 1))
        return going, trees.select(good, point, best), exponent, failed, passed, bisections

    zero = jnp.zeros_like(strict.coupling)
    start = jnp.asarray(wanted), strict, zero, zero, zero + jnp.inf, jnp.int32(0)
    return batching.while_loop(lambda carry: batching.any_member(carry[0]), try_next, start)[1]


def _threshold(
    factor: Array, other: Array, target: Factors, weight: Array, slope: Array, nonnegative: bool
) -> Array:
    """A sweep on `factor` towards the product of `target`, zeroing weak entries.

    Entries rise from the cut with this `slope` until they reach their unshrunk value: 1 is the
    lasso. Unlike a jump at the cut, that keeps the result continuous in the data.
    """
    gram = inner(other, other)
    norms = jnp.sqrt(diagonal(gram))
    # In proportion to its partner's norm, every component is cut at the same significance.
    cuts = (
        weight * norms * jnp.sqrt(divide(jnp.sum(norms > 0, dtype=norms.dtype), jnp.sum(norms**2)))
    )

    def shrink(pull: Array, j: Array) -> Array:
        cut = lax.dynamic_index_in_dim(cuts, j, 0, False)
        size = pull if nonnegative else jnp.abs(pull)
        return jnp.where(size > cut, jnp.sign(pull) * jnp.minimum(size, slope * (size - cut)), 0)

    return sweep(factor, (gram, mm(inner(other, target[1]), target[0])), shrink)


def sparsifier(
    strict: Factors, form: Formulation, scales: Scales, sizes: Pair
) -> Callable[[Array, Array], Factors]:
    """SLRF's attempts: shear, find the support by the lasso, refit on it. None touches M."""
    ratio, nonnegative, model = form.ratio(), form.nonnegative, form.model
    sheared = strict
    if not nonnegative:
        # Smoothing finer than the noise in the factors' entries gains nothing.
        noise = divide(scales.noise_edge(), scales.strength)
        sheared = gauge.shear(strict, form.levels()[0], sizes, jnp.clip(noise, 1e-5, 0.02), ratio)

    def attempt(strength: Array, shearing: Array) -> Factors:
        weights = [strength * w / scales.observed for w in (model.lambda1, model.lambda2)]

        def both(k: Array, factors: Factors) -> Factors:
            (x, y), slope = factors, jnp.where(k < _LASSO_SWEEPS, 1, _REFIT_SLOPE)
            x = _threshold(x, y, strict, weights[0], slope, nonnegative)
            y = _threshold(y, x, strict[::-1], weights[1], slope, nonnegative)
            scale = equalising(row_norms(x), ratio * row_norms(y))
            return x * scale, y / scale

        start = trees.mix(shearing, sheared, strict)
        return batching.fori_loop(0, _LASSO_SWEEPS + _REFIT_SWEEPS, both, start)

    return attempt


def blender(coupling: FactorCoupling, strict: Factors, form: Formulation) -> Attempt:
    """RMC's attempts: descend on strength·ψ1 + (1 − strength)·ψ2, the budget's Lagrangian."""
    sizes, nonnegative = coupling.sizes(*strict), form.nonnegative

    def attempt(strength: Array) -> Factors:
        def blend(upper: Scalar | None, lower: Scalar | None) -> Scalar | None:
            terms = [(strength, upper), (1 - strength, lower)]
            parts = [share * weight for share, weight in terms if weight is not None]
            return sum(parts) if parts else None

        level: Level = jax.tree.map(blend, *form.levels(), is_leaf=lambda w: w is None)
        start = strict if nonnegative else gauge.shear(strict, level, sizes, 0.003)
        return batching.fori_loop(
            0,
            _BLEND_ROUNDS,
            lambda _, f: alternate(coupling, f[0], f[1], level, nonnegative)[:2],
            start,
        )

    return attempt
