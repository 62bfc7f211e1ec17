"""One factor's update, under a prior that each of its components learns (empirical Bayes).

Given the other factor, an entry has a least-squares value and a standard error. A Gaussian with
the component's own mean and variance shrinks that value. A mixture of a spike at zero and an
exponential slab says below which value it is more likely to be a zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide, mm
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

COLUMNS = 5
#: A row that one component fits to within this share of the noise's variance is not made of that
#: noise, however small it is, and so keeps that component.
QUIET = 0.5
_SWEEPS = 2  # a product with M costs more than a sweep, so each serves two
_EM_STEPS = 3  # an iteration; each iteration goes on from the last
_SLOPE = 4  # entries rise from the cut this steeply, which keeps the fit continuous in the data
_NARROWEST = 1e-4  # a prior's least variance, over its mean square: from zero it could not regrow
# Noise with a mean, as in data clipped at zero, shifts the zeros. The spike may widen by twice that
# shift, but not beyond these, or it would take in the low end of a dense component.
_WIDEST_SPIKE, _SPIKE_OVER_SLAB = 5.0, 0.1  # in standard errors; over the slab's mean
_LEAST_SLAB = 2.0  # in standard errors. No spike shows beside a slab as narrow, so none is cut


class Margins(NamedTuple):
    """The rows of M, or its columns. Each field is 1×length."""

    live: Array  # 0 for padding
    cells: Array  # how many are observed
    power: Array  # their mean square, weighted
    weights: Array  # the sum of their weights


class ComponentPriors(NamedTuple):
    """What a factor's components have learnt: a row each, of zeros until they have."""

    freedom: Array  # the effective number of parameters
    uncertainty: Array  # an entry's posterior variance, averaged over the observed cells
    spike: Array  # its share of the positive values, its width in standard errors, the slab's mean

    @classmethod
    def unpack(cls, table: Array) -> "ComponentPriors":
        """From the table that a state holds."""
        return cls(table[:, :1], table[:, 1:2], table[:, 2:])

    def pack(self, scale: Array) -> Array:
        """The table, of `COLUMNS` columns, for the factor times `scale`."""
        spike = self.spike[:, :2], self.spike[:, 2:] * scale
        return jnp.hstack([self.freedom, self.uncertainty * scale**2, *spike])


class Subproblem(NamedTuple):
    """What the data and the other factor say about a factor."""

    normal: tuple[Array, Array]  # see `FactorCoupling.normal_x`
    uncertainty: Array  # the other factor's
    alive: Array  # r×1: whether the other factor has the component
    noise: Array  # the variance of a cell
    shift: Array  # r×1: what the residual's mean adds to an entry, in standard errors
    fixed: Array  # r×1: whether this factor's row is known
    trust: Array  # how much of the noise the priors may allow for


def margins_of(data: Data) -> tuple[Margins, Margins]:
    """The rows and the columns."""
    counts = weights = adjusted.counts(data)
    if data.precision is not None:
        # Where a cell is more exact than most, so is the other factor.
        capped = jnp.minimum(data.weights(), 1)
        weights = adjusted.row_sums(data, capped), adjusted.column_sums(data, capped)
    cells = data.standardised(data.values) ** 2
    powers = map(
        divide, (adjusted.row_sums(data, cells), adjusted.column_sums(data, cells)), counts
    )
    rows, columns = (
        Margins(*(part[None] for part in parts))
        for parts in zip(data.live(), counts, powers, weights, strict=True)
    )
    return rows, columns


def total(a: Array) -> Array:
    """Each row's sum, as a column. A CPU takes it faster as a product."""
    return mm(a, jnp.ones((a.shape[1], 1), a.dtype))


def update(
    factor: Array, prior: ComponentPriors, problem: Subproblem, margins: Margins, cutting: Array
) -> tuple[Array, ComponentPriors]:
    """Sweeps of coordinate descent from `factor`, and the prior that they leave."""
    (gram, target), trust = problem.normal, problem.trust
    own = jnp.eye(len(gram), dtype=bool)
    own = own if gram.ndim == 2 else own[:, :, None]
    others = jnp.where(own, 0, gram)
    curvature = (
        jnp.sum(gram - others, axis=1).reshape(len(gram), -1)
        + problem.uncertainty * margins.weights
    )
    # A row's noise is no larger than its cells, if it has enough of them to tell. So a column in
    # small units is not erased for the noise of the others.
    unsure = problem.noise / jnp.maximum(margins.cells, 1) ** 2
    noise = jnp.minimum(problem.noise, margins.power + unsure)

    mean, variance = _moments(factor, prior.freedom, margins)
    ridge = trust**2 * noise * divide(1, variance)
    inverse = jnp.where(problem.alive, divide(margins.live, curvature + ridge), 0)

    def learn_cut() -> tuple[Array, Array]:
        fitted = mm(others, factor) if gram.ndim == 2 else jnp.sum(others * factor[None], axis=1)
        errors = jnp.sqrt(divide(noise, curvature))
        limit = jnp.clip(1 + 2 * problem.shift, 1, _WIDEST_SPIKE)
        spike = _learn_spike(divide(target - fitted, curvature), errors, limit, prior.spike)
        cut = trust * _cut(errors, spike)
        shrunk = jnp.where(cutting & (cut > 0), (cut * curvature + ridge * mean) * inverse, 0)
        return shrunk, jnp.where(cutting, spike, 0)

    cut, spike = batching.cond(
        batching.any_member(cutting), learn_cut, lambda: (jnp.zeros_like(factor), prior.spike)
    )
    factor = _sweep(factor, others, target + ridge * mean, inverse, cut, problem.fixed)

    def never_empty() -> Array:
        alone = divide(jnp.maximum(target, 0), curvature) * margins.live
        gains = alone * target
        most = gains.max(0, keepdims=True)
        quiet = margins.power - divide(most, margins.cells) < QUIET * problem.noise
        return jnp.where(
            quiet & (gains == most) & ~problem.fixed & ~jnp.any(factor > 0, 0)[None], alone, factor
        )

    factor = batching.rarely(cutting, never_empty, factor)
    kept = jnp.where((factor > 0) & ~problem.fixed, inverse, 0)
    uncertainty = trust**2 * total(kept * (noise * divide(margins.weights, margins.weights.sum())))
    return factor, ComponentPriors(total(kept * curvature), uncertainty, spike)


def _moments(factor: Array, freedom: Array, margins: Margins) -> tuple[Array, Array]:
    """The prior's mean, and its variance by MacKay's rule, which allows for earlier shrinkage."""
    factor = jnp.where(margins.cells > 0, factor, 0)
    count = jnp.maximum(jnp.sign(margins.cells).sum(), 1)
    mean = total(factor) / count
    spread = total(jnp.where(factor > 0, (factor - mean) ** 2, 0))
    variance = spread / jnp.where(freedom > 0, jnp.maximum(freedom, 1), count)
    return mean, jnp.where(mean > 0, jnp.maximum(variance, _NARROWEST * mean**2), 0)


def _sweep(
    factor: Array, others: Array, target: Array, inverse: Array, cut: Array, fixed: Array
) -> Array:
    rank = len(factor)

    def update_row(count: Array, factor: Array) -> Array:
        j = lax.rem(count, rank)
        row, goal, step, least, old, known = (
            lax.dynamic_index_in_dim(a, j, 0, False)
            for a in (others, target, inverse, cut, factor, fixed)
        )
        fitted = mm(row, factor) if row.ndim == 1 else jnp.sum(row * factor, axis=0)
        best = (goal - fitted) * step
        new = jnp.where(best > least, jnp.minimum(best, _SLOPE * (best - least)), 0)
        return lax.dynamic_update_index_in_dim(factor, jnp.where(known, old, new), j, 0)

    return batching.fori_loop(0, _SWEEPS * rank, update_row, factor)


def _mixture(errors: Array, spike: Array) -> tuple[Array, Array, Array]:
    """The slab's density at zero over the spike's, which is half a Gaussian; and their scales."""
    share, width, slab = jnp.split(spike, 3, axis=1)
    odds = (jnp.pi / 2) ** 0.5 * divide((1 - share) * width, share * slab) * errors
    return odds, width, slab


def _learn_spike(values: Array, errors: Array, limit: Array, spike: Array) -> Array:
    """EM steps for the mixture, on the positive least-squares `values`; `limit` is on the width."""
    seen = (values > 0) & (errors > 0)
    terms = jnp.stack([jnp.ones_like(values), values, divide(values, errors) ** 2, errors], axis=1)
    terms = jnp.where(seen[:, None], terms, 0)
    count, mass, _, spread = jnp.split(terms.sum(axis=2), 4, axis=1)
    typical = divide(spread, count)

    def improve(_: Array, old: Array) -> Array:
        odds, width, slab = _mixture(errors, old)
        exponent = terms[:, 2] * divide(0.5, width**2) - terms[:, 1] * divide(1, slab)
        null = 1 / (1 + odds * jnp.exp(jnp.clip(exponent, -40, 40)))
        # The first guess: what is small beside both the noise and the mean.
        small = terms[:, 1] < jnp.minimum(3 * limit * errors, divide(mass, count))
        null = jnp.where(slab > 0, null, small.astype(null.dtype))
        sums = jnp.einsum("ktn,kn->kt", terms, null, precision="highest")
        nulls, null_mass, null_squares, _ = jnp.split(sums, 4, axis=1)
        slab = jnp.maximum(divide(mass - null_mass, count - nulls), _LEAST_SLAB * typical)
        widest = jnp.clip(_SPIKE_OVER_SLAB * divide(slab, typical), 1, limit)
        width = jnp.clip(jnp.sqrt(divide(null_squares, nulls)), 1, widest)
        share = (nulls + 0.01) / (count + 0.02)  # never quite 0 or 1, where EM would stay
        return jnp.hstack([share, width, slab])

    return batching.fori_loop(0, _EM_STEPS, improve, spike)


def _cut(errors: Array, spike: Array) -> Array:
    """The value at which spike and slab are equally likely; 0 where the slab always is more so."""
    odds, width, slab = _mixture(errors, spike)
    lead = -jnp.log(jnp.where(odds > 0, jnp.minimum(odds, 1), 1))
    tilt = divide(width * errors, slab) * jnp.minimum(lead, 1)
    clear = jnp.clip(divide(slab, _LEAST_SLAB * errors) - 1, 0, 1)
    return clear * width * errors * (tilt + jnp.sqrt(tilt**2 + 2 * lead))
