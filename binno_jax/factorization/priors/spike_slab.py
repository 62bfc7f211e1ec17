"""Exact zeros: a spike-and-slab prior, learnt for each component of each factor.

The empirical Bayes step follows Wang and Stephens (2021). The slab here is the normal prior of the
stage before, given the vector's other coordinates, so a component that shows no spike keeps
exactly the estimate that it had.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import divide, inner, mm
from binno_jax.factorization.priors import gaussians
from binno_jax.factorization.priors.base import Prior, Rows
from binno_jax.factorization.priors.gaussians import Likelihood, NormalPrior, Posterior, Side

_EM_STEPS = 3
_SWEEPS = 4  # of a row from its mode; only the last one cuts
# A spike's gain over the cost of its zeros. It is near 2 where heavy tails only imitate a spike,
# and then zeros worsen predictions.
_WORTHWHILE = 3.0
_SPENDABLE = 0.1  # the share of that gain which zeros may cost
_RAMP = 5.0  # entries rise from the cut with this slope: a jump would let rounding decide them
# `_is_skewed` multiplies three shares. With noise from 0.02 to 0.6 of a cell's signal, the product
# is typically 0.1 to 0.25 for log-normal scores, and under 0.05 for sparse positive ones.
_SKEWED = 0.07
_NARROWEST = 0.9  # a true spike's mean square in standard errors; the slab takes its tails
# With centred columns any cluster can be put at zero, so a spike at one end needs this many times
# the evidence. A cultivar among 178 wines has 6 or 7.
_ANYWHERE = 8


class Mixture(NamedTuple):
    """For each coordinate: the slab's share, and its variance over that of the normal prior."""

    share: Array
    widening: Array
    sparse: Array  # whether the data supports the spike


class Scores(NamedTuple):
    """What tells skewed scores from sparse ones."""

    unsure: Array  # each coordinate's posterior variance, if all that the fit leaves is noise
    centred: bool  # whether the columns' offsets can make up for a shift


class SpikeAndSlab(Prior):
    """The table's columns are those of a `Mixture`, and the chance below which a code is cut."""

    @classmethod
    def undecided(cls, like: Array) -> Self:
        """Before anything is learnt.

        Args:
            like: a factor, with a row for each coordinate.
        """
        first = jnp.array([0.5, 2, 0, 0], like.dtype)
        return cls.flat(like, False, jnp.broadcast_to(first, (len(like), len(first))))

    def has_spike(self) -> Array:
        """Whether any code can be cut."""
        return self.table[:, 2].any()

    def with_zeros(self, codes: Array, rows: Rows) -> Array:
        """The codes with their exact zeros.

        Args:
            codes: each row's mode under the normal prior.
            rows: what they were found for.
        """
        normal = rows.likelihood(codes)

        def sweep(count: Array, codes: Array) -> Array:
            table = self.table.at[:, 3].multiply(count == _SWEEPS - 1)
            return _sweep(codes, normal, self.replace(table=table), table[:, :1] < 0)[0]

        swept = functools.partial(batching.fori_loop, 0, _SWEEPS, sweep, codes)
        return batching.rarely(self.has_spike(), swept, codes)


def _log_odds(z: Array, error_variance: Array, centre: Array, slab: Array, share: Array) -> Array:
    """That z, observed with `error_variance`, comes from N(centre, slab) and not from zero."""
    prior = jnp.log((share / (1 - share)) ** 2 * error_variance / (error_variance + slab))
    return (prior + z**2 / error_variance - (z - centre) ** 2 / (error_variance + slab)) / 2


def _means(side: Side, *terms: Array) -> list[Array]:
    """A column for each term. Stacked first, they would be computed without vector instructions."""
    return [side.average(term)[:, None] for term in terms]


def _error_variance(unsure: Array, variances: Array) -> Array:
    """Of a measurement that takes the prior's `variances` down to the posterior's."""
    eps = jnp.finfo(unsure.dtype).eps
    return 1 / jnp.maximum(1 / unsure - 1 / variances, 64 * eps / variances)


def _is_skewed(errors: Array, chance: Array, share: Array, evidence: Array, side: Side) -> Array:
    """Whether the spike only imitates the crowded end of a skewed score, such as a size.

    Its slab then lies to one side. And either that runs with no gap into a spike that is wider than
    the noise, or the `evidence` is short of 1. `errors` are the entries in standard errors.
    """
    slab, spike = chance * errors, 1 - chance
    terms = slab, jnp.abs(slab), chance * spike, spike * (errors**2 - _NARROWEST)
    lean, size, doubt, widening = _means(side, *terms)
    crowding = doubt * widening / (share * (1 - share) ** 2)
    return jnp.abs(lean) * jnp.maximum(crowding / _SKEWED, 1 / evidence) > size


def _refitted(
    mixture: Mixture, z: Array, error_variance: Array, prior: NormalPrior, side: Side
) -> tuple[Mixture, Array]:
    """After a few steps of EM; and under it, each entry's log-odds of being nonzero."""
    eps, centre, variances = jnp.finfo(z.dtype).eps, prior.centre, prior.variances

    def refit(_: Array, carry: tuple[Mixture, Mixture, Array]) -> tuple[Mixture, Mixture, Array]:
        old = carry[0]
        slab = old.widening * variances
        odds = _log_odds(z, error_variance, centre, slab, old.share)
        chance, shrinkage = jax.nn.sigmoid(odds), slab / (slab + error_variance)
        squares = chance * shrinkage * (shrinkage * (z - centre) ** 2 + error_variance)
        share, squares = _means(side, chance, squares)
        widening = jnp.maximum(divide(squares, share) / variances, eps)
        return Mixture(jnp.clip(share, eps, 1 - 8 * eps), widening, old.sparse), old, odds

    # One pass more gives the last odds, which would otherwise be compiled again.
    return batching.fori_loop(0, _EM_STEPS + 1, refit, (mixture, mixture, z))[1:]


def _judge(
    gaussian: Posterior, prior: NormalPrior, mixture: Mixture, side: Side, scores: Scores | None
) -> tuple[Mixture, Array, Array | None]:
    """The mixtures refitted, the chance below which each coordinate is cut, and which are skewed.

    Each coordinate is seen with the vector's others integrated out, as a fair comparison needs.
    """
    centre, variances = prior.centre, prior.variances
    moving = (prior.free > 0) & ~side.fixed(len(centre))
    unsure = jnp.where(moving, stacks.diagonals(gaussian.covariance), 1)
    error_variance = _error_variance(unsure, variances)
    z = centre + (gaussian.mean - centre) * error_variance / unsure
    if scores is not None:
        # A spike is as wide as all that the fit leaves, of which only a part may count as noise.
        typical = side.average(error_variance)[:, None]
        counted = jnp.minimum(typical / _error_variance(scores.unsure, variances), 1)
        error_variance /= counted
    mixture, odds = _refitted(mixture, z, error_variance, prior, side)
    chance, slab = jax.nn.sigmoid(odds), mixture.widening * variances
    plain, wide = error_variance + variances, error_variance + slab
    wider = jnp.log(plain / wide) + (z - centre) ** 2 * (1 / plain - 1 / wide)
    expected = chance * (centre + slab / wide * (z - centre))
    support, gain, cost = _means(
        side,
        jnp.log(mixture.share) + jax.nn.softplus(-odds) + wider / 2,
        (expected - gaussian.mean) ** 2 / unsure,
        jnp.where(chance < 0.5, expected**2 / unsure, 0),
    )
    # The Bayesian information criterion, for the two parameters of a spike.
    evidence = support * side.total / jnp.log(side.total)
    sparse = (evidence > 1) & (gain >= _WORTHWHILE * cost)
    sparse &= (jnp.arange(len(z)) >= side.first)[:, None] & moving
    # The cost of zeros grows about as the square of the cut.
    affordable = jnp.where(cost > _SPENDABLE * gain, divide(_SPENDABLE * gain, cost), 1)
    skewed = None
    if scores is not None:
        evidence *= counted / _ANYWHERE if scores.centred else counted
        skewed = _is_skewed(z * lax.rsqrt(error_variance), chance, mixture.share, evidence, side)
    return mixture._replace(sparse=sparse), jnp.sqrt(affordable) / 2, skewed


def _sweep(
    start: Array, normal: Likelihood, prior: Prior, fixed: Array, steps: Array | None = None
) -> tuple[Array, Array]:
    """Each coordinate's posterior mean in turn, and its chance of being nonzero."""
    eps, precision, columns = jnp.finfo(start.dtype).eps, prior.precision, prior.table
    pulled = mm(precision, prior.centre)
    curvatures = stacks.diagonals(normal.gram)

    def update(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        means, chances = carry
        take = functools.partial(
            lax.dynamic_index_in_dim, index=k, keepdims=False, allow_negative_indices=False
        )
        put = functools.partial(
            lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
        )
        parts = normal.gram, normal.target, curvatures, precision, pulled, means, columns
        row, target, curvature, ties, pull, own, (share, widening, spiked, cut) = map(take, parts)
        variance = 1 / take(ties)
        share = jnp.where(spiked > 0, share, 0.5)
        error_variance = 1 / jnp.maximum(curvature, eps / variance)
        z = own + (target - stacks.times(row[None], means)[0]) * error_variance
        centre = own + (pull - mm(ties, means)) * variance
        slab = jnp.where(spiked > 0, widening, 1) * variance
        chance = jax.nn.sigmoid(_log_odds(z, error_variance, centre, slab, share))
        chance = jnp.where(spiked > 0, jnp.clip(_RAMP * (chance - cut), 0, chance), 1)
        new = jnp.where(
            chance > 0, chance * (z + (centre - z) * error_variance / (error_variance + slab)), 0
        )
        return put(means, jnp.where(take(fixed), own, new)), put(chances, chance)

    last = len(start) if steps is None else steps
    return batching.fori_loop(0 * last, last, update, (start, jnp.ones_like(start)))


def update(
    normal: Likelihood,
    old: Posterior,
    learnt: SpikeAndSlab,
    side: Side,
    alive: Array,
    last: Array,
    scores: Scores | None = None,
) -> tuple[Posterior, SpikeAndSlab]:
    """One side's posterior, and the prior that it was found under.

    Args:
        normal: each vector's likelihood.
        old, learnt: the posterior and the prior of the round before.
        side: the rows or the columns.
        alive: 1 for each component that is fitted.
        last: whether this is the update that cuts.
        scores: given for X, whose skewed components are then left without zeros.
    """
    prior = gaussians.learn_prior(old, side, alive)
    gaussian = gaussians.updated(normal, prior, old.mean, side)
    begun = Mixture(learnt.table[:, :1], learnt.table[:, 1:2], learnt.table[:, 2:3] > 0)
    mixture, cuts, skewed = _judge(gaussian, prior, begun, side, scores)
    if skewed is not None:  # a true spike looks wide too, until the rounds have centred it
        mixture = mixture._replace(sparse=mixture.sparse & ~(skewed & last))
    table = jnp.hstack([*mixture, jnp.where(last, cuts, 0)])
    learnt = SpikeAndSlab(prior.mean, prior.precision[:, :, 0], table)
    steps = jnp.where(batching.any_member(mixture.sparse.any()), jnp.int32(len(cuts)), 0)
    mean, chance = _sweep(
        old.mean, normal, learnt.replace(centre=prior.centre), side.fixed(len(cuts)), steps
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
    return Posterior(mean, gaussian.covariance * together + stacks.on_diagonals(either)), learnt
