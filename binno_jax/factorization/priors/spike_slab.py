"""Exact zeros: a spike-and-slab prior, learnt for each component of each factor.

The empirical Bayes step follows Wang and Stephens (2021). The slab here is the normal prior of the
stage before, given the vector's other coordinates, so a component that shows no spike keeps
exactly the estimate that it had.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import divide, inner, mm
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.priors import gaussians
from binno_jax.factorization.priors.gaussians import Likelihood, NormalPrior, Posterior, Side

_EM_STEPS = 3
_MOST_ROUNDS = 5
_CALM = 0.05  # while the blur falls, it keeps the moves to about this
_SHARPENING = 0.3, 0.85  # the least and the most that a round leaves of the blur
_SETTLED = 0.02  # a round's mean squared move, in each entry's own variance
# A spike's gain over the cost of its zeros. It is near 2 where heavy tails only imitate a spike,
# and then zeros worsen predictions.
_WORTHWHILE = 3.0
_SPENDABLE = 0.1  # the share of that gain which zeros may cost
_RAMP = 5.0  # entries rise from the cut with this slope: a jump would let rounding decide them


class Mixture(NamedTuple):
    """For each coordinate: the slab's share, and its variance over that of the normal prior."""

    share: Array
    widening: Array
    sparse: Array  # whether the data supports the spike


def _log_odds(z: Array, error_variance: Array, centre: Array, slab: Array, share: Array) -> Array:
    """That z, observed with `error_variance`, comes from N(centre, slab) and not from zero."""
    prior = jnp.log((share / (1 - share)) ** 2 * error_variance / (error_variance + slab))
    return (prior + z**2 / error_variance - (z - centre) ** 2 / (error_variance + slab)) / 2


def _judge(
    gaussian: Posterior, prior: NormalPrior, mixture: Mixture, side: Side
) -> tuple[Mixture, Array]:
    """The mixtures refitted, and the chance below which each coordinate is cut.

    Each coordinate is seen with the vector's others integrated out, as a fair comparison needs.
    """
    eps, centre, variances = jnp.finfo(prior.free.dtype).eps, prior.centre, prior.variances
    moving = (prior.free > 0) & ~side.fixed(len(centre))
    unsure = jnp.where(moving, stacks.diagonals(gaussian.covariance), 1)
    error_variance = 1 / jnp.maximum(1 / unsure - 1 / variances, 64 * eps / variances)
    z = centre + (gaussian.mean - centre) * error_variance / unsure

    def mean(values: Array) -> Array:
        return side.average(values)[:, None]

    def weigh(mixture: Mixture) -> tuple[Array, Array, Array]:
        slab = mixture.widening * variances
        return (
            _log_odds(z, error_variance, centre, slab, mixture.share),
            slab,
            slab / (slab + error_variance),
        )

    def refit(_: Array, mixture: Mixture) -> Mixture:
        odds, _, trust = weigh(mixture)
        chance = jax.nn.sigmoid(odds)
        share = mean(chance)
        slab = divide(mean(chance * trust * (trust * (z - centre) ** 2 + error_variance)), share)
        share = jnp.clip(share, eps, 1 - 8 * eps)
        return mixture._replace(share=share, widening=jnp.maximum(slab / variances, eps))

    mixture = batching.fori_loop(0, _EM_STEPS, refit, mixture)
    odds, slab, trust = weigh(mixture)
    chance, squares = jax.nn.sigmoid(odds), (z - centre) ** 2
    wider = jnp.log((error_variance + variances) / (error_variance + slab)) + squares / (
        error_variance + variances
    )
    support = (
        jnp.log(mixture.share)
        + jax.nn.softplus(-odds)
        + (wider - squares / (error_variance + slab)) / 2
    )
    expected = chance * (centre + trust * (z - centre))
    gain = mean((expected - gaussian.mean) ** 2 / unsure)
    cost = mean(jnp.where(chance < 0.5, expected**2 / unsure, 0))
    # The Bayesian information criterion, for the two parameters of a spike.
    sparse = (mean(support) * side.total > jnp.log(side.total)) & (gain >= _WORTHWHILE * cost)
    sparse &= (jnp.arange(len(z)) >= side.first)[:, None] & moving
    # The cost of zeros grows about as the square of the cut.
    affordable = jnp.where(cost > _SPENDABLE * gain, divide(_SPENDABLE * gain, cost), 1)
    return mixture._replace(sparse=sparse), jnp.sqrt(affordable) / 2


def _sweep(
    start: Array,
    normal: Likelihood,
    prior: NormalPrior,
    mixture: Mixture,
    cuts: Array,
    fixed: Array,
) -> tuple[Array, Array]:
    """Each coordinate's posterior mean in turn, and its chance of being nonzero."""
    eps, precision = jnp.finfo(start.dtype).eps, prior.precision[:, :, 0]
    pulled = mm(precision, prior.centre)
    sparse = mixture.sparse
    columns = jnp.concatenate([*mixture[:2], sparse.astype(start.dtype), cuts], axis=1)
    curvatures = stacks.diagonals(normal.gram)

    def update(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        means, chances = carry
        parts = normal.gram, normal.target, curvatures, precision, pulled, means, columns
        row, target, curvature, ties, pull, own, (share, widening, spiked, cut) = (
            lax.dynamic_index_in_dim(a, k, 0, False) for a in parts
        )
        variance = 1 / lax.dynamic_index_in_dim(ties, k, 0, False)
        error_variance = 1 / jnp.maximum(curvature, eps / variance)
        z = own + (target - stacks.times(row[None], means)[0]) * error_variance
        centre = own + (pull - mm(ties, means)) * variance
        slab = jnp.where(spiked > 0, widening, 1) * variance
        chance = jax.nn.sigmoid(_log_odds(z, error_variance, centre, slab, share))
        chance = jnp.where(spiked > 0, jnp.clip(_RAMP * (chance - cut), 0, chance), 1)
        new = jnp.where(
            chance > 0, chance * (z + (centre - z) * error_variance / (error_variance + slab)), 0
        )
        new = jnp.where(lax.dynamic_index_in_dim(fixed, k, 0, False), own, new)
        means = lax.dynamic_update_index_in_dim(means, new, k, 0)
        return means, lax.dynamic_update_index_in_dim(chances, chance, k, 0)

    steps = jnp.where(batching.any_member(sparse.any()), jnp.int32(len(start)), jnp.int32(0))
    return batching.fori_loop(jnp.int32(0), steps, update, (start, jnp.ones_like(start)))


def _update(
    normal: Likelihood, old: Posterior, mixture: Mixture, side: Side, alive: Array, last: Array
) -> tuple[Posterior, Mixture]:
    prior = gaussians.learn_prior(old, side, alive)
    gaussian = gaussians.updated(normal, prior, old.mean, side)
    mixture, cuts = _judge(gaussian, prior, mixture, side)
    mean, chance = _sweep(
        old.mean, normal, prior, mixture, jnp.where(last, cuts, 0), side.fixed(len(cuts))
    )
    mean = jnp.where(mixture.sparse.any(), mean, gaussian.mean)
    mean = jnp.where(prior.free * side.live[None] > 0, mean, 0)
    unsure = stacks.diagonals(gaussian.covariance)
    either = (1 - chance) * (chance * unsure + divide(mean**2, chance))
    if gaussian.covariance.shape[2] > 1:
        together = chance[:, None] * chance[None]
    else:
        together = inner(chance * side.weights[None], chance)[:, :, None]
        either = side.average(either)[:, None]
    return Posterior(mean, gaussian.covariance * together + stacks.on_diagonals(either)), mixture


class _Progress(NamedTuple):
    x: Posterior
    y: Posterior
    for_x: Mixture
    for_y: Mixture
    blur: Array
    rounds: Array  # those without blur
    settled: Array
    done: Array


def sparsified(estimate: Estimate, seen: Observations, alive: Array, blur: Array) -> Estimate:
    """Rounds until the factors settle, and then one in which unlikely entries become zero.

    At first the noise is taken to have at least the variance `blur`, which covers the error of the
    orientation. The rounds remove that error, and the blur falls with it.
    """
    rows, columns = seen.rows, seen.columns
    entries = jnp.maximum(alive.sum(), 1) * (rows.total + columns.total)
    least = estimate.variance.max()

    def round_(old: _Progress) -> _Progress:
        precisions, sharp = 1 / jnp.maximum(estimate.variance, old.blur), old.blur <= least
        about_x = seen.about_x(old.y, precisions)
        x, for_x = _update(about_x, old.x, old.for_x, rows, alive, old.settled)
        about_y = seen.about_y(x, precisions)
        y, for_y = _update(about_y, old.y, old.for_y, columns, alive, old.settled)
        moved = gaussians.movement(about_x, x.mean - old.x.mean)
        moved = (moved + gaussians.movement(about_y, y.mean - old.y.mean)) / entries
        rounds = old.rounds + sharp.astype(old.rounds.dtype)
        settled = sharp & ((moved <= _SETTLED) | (rounds + 1 >= _MOST_ROUNDS))
        # A NaN is neither sharp nor blurred, and must end the loop too.
        settled |= ~jnp.isfinite(moved + old.blur + least)
        done = old.settled | (settled & ~(for_x.sparse.any() | for_y.sparse.any()))
        blur = old.blur * jnp.clip(moved / _CALM, *_SHARPENING)
        return _Progress(_averaged(x, rows), y, for_x, for_y, blur, rounds, settled, done)

    def undecided(posterior: Posterior) -> Mixture:
        half = jnp.full((len(posterior.mean), 1), 0.5, alive.dtype)
        return Mixture(half, 1 / half, half < 0)

    x, y, no = _averaged(estimate.x, rows), estimate.y, jnp.asarray(False)
    start = _Progress(x, y, undecided(x), undecided(y), blur, jnp.int32(0), no, no)
    end = batching.while_loop(lambda progress: ~progress.done, round_, start)
    return estimate._replace(x=end.x, y=end.y)


def _averaged(posterior: Posterior, side: Side) -> Posterior:
    return posterior._replace(covariance=side.average(posterior.covariance)[:, :, None])
