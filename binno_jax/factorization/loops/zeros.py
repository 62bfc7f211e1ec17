"""The rounds in which a signed fit learns its exact zeros."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, stacks
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.priors import gaussians
from binno_jax.factorization.priors.gaussians import Posterior, Side
from binno_jax.factorization.priors.spike_slab import Scores, SpikeAndSlab, update

_MOST_ROUNDS = 5
_CALM = 0.05  # while the added noise falls, it keeps the moves to about this
_COOLING = 0.3, 0.85  # the least and the most that a round leaves of it
_SETTLED = 0.02  # a round's mean squared move, in each entry's own variance


class _Progress(NamedTuple):
    x: Posterior
    y: Posterior
    for_x: SpikeAndSlab
    for_y: SpikeAndSlab
    least_noise: Array
    rounds: Array  # those at the data's own noise
    settled: Array
    done: Array


def sparsified(
    estimate: Estimate, seen: Observations, alive: Array, least_noise: Array
) -> tuple[Estimate, SpikeAndSlab]:
    """Rounds until the factors settle, then one that cuts unlikely entries; and X's prior.

    Args:
        estimate: the shrunk fit, in its sparsest orientation.
        seen: the data.
        alive: 1 for each component that is fitted.
        least_noise: the least that the noise's variance is taken to be at first, which covers the
            error of the orientation. The rounds remove that error, and the bound falls with it.
    """
    rows, columns = seen.rows, seen.columns
    entries = jnp.maximum(alive.sum(), 1) * (rows.total + columns.total)
    own = estimate.variance.max()

    def round_(old: _Progress) -> _Progress:
        precisions = 1 / jnp.maximum(estimate.variance, old.least_noise)
        about_x, sharp = seen.about_x(old.y, precisions), old.least_noise <= own
        x, for_x = update(about_x, old.x, old.for_x, rows, alive, old.settled, scores)
        about_y = seen.about_y(x, precisions)
        y, for_y = update(about_y, old.y, old.for_y, columns, alive, old.settled)
        moved = gaussians.movement(about_x, x.mean - old.x.mean)
        moved = (moved + gaussians.movement(about_y, y.mean - old.y.mean)) / entries
        rounds = old.rounds + sharp.astype(old.rounds.dtype)
        settled = sharp & ((moved <= _SETTLED) | (rounds + 1 >= _MOST_ROUNDS))
        # A NaN is neither above nor below, and must end the loop too.
        settled |= ~jnp.isfinite(moved + old.least_noise + own)
        done = old.settled | (settled & ~(for_x.has_spike() | for_y.has_spike()))
        cooled = old.least_noise * jnp.clip(moved / _CALM, *_COOLING)
        return _Progress(_averaged(x, rows), y, for_x, for_y, cooled, rounds, settled, done)

    x, y, no = _averaged(estimate.x, rows), estimate.y, jnp.asarray(False)
    scores = Scores(stacks.diagonals(x.covariance), bool(columns.first))
    priors = SpikeAndSlab.undecided(x.mean), SpikeAndSlab.undecided(y.mean)
    start = _Progress(x, y, *priors, least_noise, jnp.int32(0), no, no)
    end = batching.while_loop(lambda progress: ~progress.done, round_, start)
    return estimate._replace(x=end.x, y=end.y), end.for_x


def _averaged(posterior: Posterior, side: Side) -> Posterior:
    return posterior._replace(covariance=side.average(posterior.covariance)[:, :, None])
