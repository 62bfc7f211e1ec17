"""One factor's update, under a prior that each of its components learns (empirical Bayes).

Given the other factor, an entry has a least-squares value and a standard error. A Gaussian with
the component's own mean and variance shrinks that value. A mixture of a spike at zero and an
exponential slab says below which value it is more likely to be a zero.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import diagonal, divide, mm, summed_rows
from binno_jax._core.stacks import times
from binno_jax.factorization.priors.base import Margins, Prior, Rows
from binno_jax.factorization.priors.gaussians import Likelihood

COLUMNS = 5
# A row that one component fits to within this share of the noise's variance is not made of that
# noise, however small it is, and so keeps that component.
_QUIET = 0.5
_SWEEPS = 2  # a product with M costs more than a sweep, so each serves two
_FINAL_SWEEPS = 8  # from the mode, in which the others make up for the entries that are cut
_EM_STEPS = 3  # an iteration; each iteration goes on from the last
_SLOPE = 4  # entries rise from the cut this steeply, which keeps the fit continuous in the data
_NARROWEST = 1e-4  # a prior's least variance, over its mean square: from zero it could not regrow
# Noise with a mean, as in data clipped at zero, shifts the zeros. The spike may widen by twice that
# shift, but not beyond these, or it would take in the low end of a dense component.
_WIDEST_SPIKE, _SPIKE_OVER_SLAB = 5.0, 0.1  # in standard errors; over the slab's mean
_LEAST_SLAB = 2.0  # in standard errors. No spike shows beside a slab as narrow, so none is cut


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
    prior_weight: Array  # how much of the noise the priors may allow for


def total(a: Array) -> Array:
    """Each row's sum, as a column. A CPU takes it faster as a product."""
    return mm(a, jnp.ones((a.shape[1], 1), a.dtype))


def update(
    factor: Array, prior: ComponentPriors, problem: Subproblem, margins: Margins, cutting: Array
) -> tuple[Array, ComponentPriors]:
    """Sweeps of coordinate descent from `factor`, and the prior that they leave."""
    (gram, target), prior_weight = problem.normal, problem.prior_weight
    own = jnp.eye(len(gram), dtype=bool)
    own = own if gram.ndim == 2 else own[:, :, None]
    others = jnp.where(own, 0, gram)
    curvature = (
        jnp.sum(gram - others, axis=1).reshape(len(gram), -1)
        + problem.uncertainty * margins.weights
    )
    noise = margins.noise(problem.noise)
    mean, variance = _moments(factor, prior.freedom, margins)
    ridge = prior_weight**2 * noise * divide(1, variance)
    inverse = jnp.where(problem.alive, divide(margins.live, curvature + ridge), 0)

    def learn_cut() -> tuple[Array, Array]:
        fitted = mm(others, factor) if gram.ndim == 2 else times(others, factor)
        errors = jnp.sqrt(divide(noise, curvature))
        limit = jnp.clip(1 + 2 * problem.shift, 1, _WIDEST_SPIKE)
        spike = _learn_spike(divide(target - fitted, curvature), errors, limit, prior.spike)
        cut = prior_weight * _cut(errors, spike)
        shrunk = jnp.where(cutting & (cut > 0), (cut * curvature + ridge * mean) * inverse, 0)
        return shrunk, jnp.where(cutting, spike, 0)

    cut, spike = batching.cond(
        batching.any_member(cutting), learn_cut, lambda: (jnp.zeros_like(factor), prior.spike)
    )
    factor = _sweep(factor, others, target + ridge * mean, inverse, cut, problem.fixed, _SWEEPS)
    filled = functools.partial(_never_empty, factor, target, curvature, margins, problem.noise)
    factor = batching.rarely(cutting, lambda: jnp.where(problem.fixed, factor, filled()), factor)
    kept = jnp.where((factor > 0) & ~problem.fixed, inverse, 0)
    uncertainty = prior_weight**2 * total(
        kept * (noise * divide(margins.weights, margins.weights.sum()))
    )
    return factor, ComponentPriors(total(kept * curvature), uncertainty, spike)


class ExponentialSlab(Prior):
    """The table's columns are a `ComponentPriors.spike`, the share of its cut that applies, and
    the other factor's uncertainty."""

    @classmethod
    def learnt(
        cls,
        x: Array,
        for_x: ComponentPriors,
        for_y: ComponentPriors,
        margins: Margins,
        prior_weight: Array,
        noise: Array,
    ) -> Self:
        """From where a run ended."""
        mean, variance = _moments(x, for_x.freedom, margins)
        table = jnp.hstack([for_x.spike, prior_weight + 0 * mean, for_y.uncertainty / noise])
        return cls(mean, jnp.diag(divide(prior_weight**2, variance[:, 0])), table, True)

    def model(self, rows: Rows, codes: Array) -> tuple[Likelihood, Array]:
        (gram, target), noise = super().model(rows, codes)
        assert rows.margins is not None
        weights = rows.margins.weights if gram.shape[2] > 1 else rows.margins.weights.max()
        return Likelihood(gram + stacks.on_diagonals(self.table[:, 4:] * weights), target), noise

    def with_zeros(self, codes: Array, rows: Rows) -> Array:
        (gram, target), noise = self.model(rows, codes)
        assert rows.margins is not None
        curvature, ridge = stacks.diagonals(gram), noise * diagonal(self.precision)[:, None]
        others, inverse = gram - stacks.on_diagonals(curvature), divide(1, curvature + ridge)
        others = others if others.shape[2] > 1 else others[:, :, 0]
        errors = jnp.sqrt(noise * lax.stop_gradient(divide(1, curvature)))
        cut = lax.stop_gradient(self.table[:, 3:4] * _cut(errors, self.table[:, :3]))
        cut = jnp.where(cut > 0, (cut * curvature + ridge * self.centre) * inverse, 0)
        fixed, goal = self.centre < 0, target + ridge * self.centre
        codes = _sweep(codes, others, goal, inverse, cut, fixed, _FINAL_SWEEPS)
        return _never_empty(codes, target, curvature, rows.margins, 1.0)


def _never_empty(
    factor: Array, target: Array, curvature: Array, margins: Margins, noise: Array | float
) -> Array:
    alone = divide(jnp.maximum(target, 0), curvature) * margins.live
    gains = alone * target
    most = gains.max(0, keepdims=True)
    quiet = margins.power - divide(most, margins.cells) < _QUIET * noise
    return jnp.where(quiet & (gains == most) & ~jnp.any(factor > 0, 0)[None], alone, factor)


def _moments(factor: Array, freedom: Array, margins: Margins) -> tuple[Array, Array]:
    """The prior's mean, and its variance by MacKay's rule, which allows for earlier shrinkage."""
    factor = jnp.where(margins.cells > 0, factor, 0)
    count = jnp.maximum(jnp.sign(margins.cells).sum(), 1)
    mean = total(factor) / count
    spread = total(jnp.where(factor > 0, (factor - mean) ** 2, 0))
    variance = spread / jnp.where(freedom > 0, jnp.maximum(freedom, 1), count)
    return mean, jnp.where(mean > 0, jnp.maximum(variance, _NARROWEST * mean**2), 0)


def _sweep(
    factor: Array,
    others: Array,
    target: Array,
    inverse: Array,
    cut: Array,
    fixed: Array,
    sweeps: int,
) -> Array:
    rank = len(factor)

    def update_row(count: Array, factor: Array) -> Array:
        j = lax.rem(count, rank)
        row, goal, step, least, old, known = (
            lax.dynamic_index_in_dim(a, j, 0, False)
            for a in (others, target, inverse, cut, factor, fixed)
        )
        fitted = mm(row, factor) if row.ndim == 1 else summed_rows(row * factor)
        best = (goal - fitted) * step
        new = jnp.where(best > least, jnp.minimum(best, _SLOPE * (best - least)), 0)
        return lax.dynamic_update_index_in_dim(factor, jnp.where(known, old, new), j, 0)

    return batching.fori_loop(0, sweeps * rank, update_row, factor)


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
