"""The best fit that knows its own uncertainty: variational Bayes with normal priors.

Lim and Teh (2007) and Ilin and Raiko (2010) give the rounds, and Nakajima et al. (2013) the
closed form for a complete matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import stacks
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide, eigenvalues, inner, mm, summed_rows
from binno_jax.factorization.common.results import Unvalued
from binno_jax.factorization.loops.noise import Noise
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.priors import gaussians
from binno_jax.factorization.priors.gaussians import Likelihood, Posterior, Side
from binno_jax.factorization.spectrum.svd import Spectrum
from binno_jax.matrices import adjusted
from binno_jax.problem import Problem
from binno_jax.prox import Zero
from binno_jax.solvers import driver
from binno_jax.solvers.base import Memory, Point, Solver, Step
from binno_jax.solvers.driver import Options
from binno_jax.solvers.result import Result, State

MEMORY_AXES = {
    "x_covariance": "rr_",
    "y_covariance": "rrn",
    "x_offsets": "m",
    "y_offsets": "n",
    "y_offset_variance": "n",
    "x_offset_covariance": "r_",
    "y_offset_covariance": "rn",
    "variances": "n",
}
_LEAST_KEPT = 0.25  # of a component that is to stay, though it is no larger than the noise
_JITTER = 1024  # rounding alone moves a fit by up to this many times the variance of M's rounding


class Estimate(NamedTuple):
    """The posteriors of both factors, and the noise's variance: one number, or one a column."""

    x: Posterior
    y: Posterior
    variance: Array


def from_spectrum(
    spectrum: Spectrum, values: Array, uncertainties: Array, variance: Array, seen: Observations
) -> Estimate:
    """Balanced factors with these singular values; `uncertainties` are their variances."""

    def posterior(factor: Array, side: Side) -> Posterior:
        unsure = side.with_offset(jnp.zeros((), uncertainties.dtype), uncertainties)[:, None]
        mean = side.with_offset(0 * side.live, factor * side.live[None])
        return Posterior(mean, stacks.on_diagonals(unsure))

    x, y = spectrum.factors(values)
    return Estimate(posterior(x, seen.rows), posterior(y, seen.columns), variance)


def closed_form(spectrum: Spectrum, kept: Array, variance: Array, seen: Observations) -> Estimate:
    """For a complete matrix and one noise level, in its first `kept` components."""
    values, (m, n) = spectrum.values, seen.sides()
    before = jnp.arange(len(values), dtype=values.dtype)
    share = divide(variance, values**2)
    half = (1 - (m + n - 2 * before) * share) / 2
    root = jnp.sqrt(jnp.maximum(half**2 - (m - before) * (n - before) * share**2, 0))
    shrunk = jnp.where(before < kept, values * jnp.maximum(half + root, _LEAST_KEPT), 0)
    uncertainties = jnp.where(before < kept, jnp.minimum(share, 1 / jnp.maximum(m, n)) * values, 0)
    return from_spectrum(spectrum, shrunk, uncertainties, variance[None], seen)


class _Rounds(Solver):
    """Update x, then y, then the noise."""

    seen: Observations
    noise: Noise
    alive: Array

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        rows, columns, noise = self.seen.rows, self.seen.columns, self.noise
        old = _recalled(point.x.value, point.y.value, memory, self.seen, noise)
        assumed = noise.assumed(old.variance, self.seen)
        seen = noise.reweighted(self.seen, old.x.mean, old.y.mean, assumed)[0]
        precisions = 1 / (assumed * noise.share)

        def update(normal: Likelihood, posterior: Posterior, side: Side) -> Posterior:
            prior = gaussians.learn_prior(posterior, side, self.alive)
            return gaussians.updated(normal, prior, posterior.mean, side)

        about_x = seen.about_x(old.y, precisions)
        x = update(about_x, old.x, rows)
        about_y = seen.about_y(x, precisions)
        y = update(about_y, old.y, columns)
        fitted_freedom = _fitted_freedom(Estimate(x, y, 1 / precisions), about_x, about_y, seen)
        variance, loss = noise.measure(self.seen, x.mean, y.mean, old.variance, fitted_freedom)
        variance = noise.tied(old.variance, variance, self.seen, k)

        moved = gaussians.movement(about_x, x.mean - old.x.mean)
        moved += gaussians.movement(about_y, y.mean - old.y.mean)
        counts = seen.counts()
        weights = counts if seen.weights is None else adjusted.column_sums(seen.weights)
        moved = divide(moved - _JITTER * jnp.sum(noise.floor * weights * precisions), counts.sum())
        # While the noise still falls, a fit that stands still has not arrived.
        fall = jnp.max(jnp.log(assumed / noise.assumed(variance, seen))) / 4
        change = jnp.maximum(jnp.maximum(moved, fall**2 * jnp.sign(fall)), 0)
        new_x, new_y, memory = _stored(Estimate(x, y, variance), self.seen)
        point = Point(Block(new_x), Block(new_y), loss, point.penalties)
        return Step(point, change[None], (0.0, 0.0, jnp.nan, jnp.nan), memory)

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        # The cube of the move in standard deviations: the default tolerance stops at a hundredth.
        return step.change[0] ** 1.5


def _fitted_freedom(
    estimate: Estimate, about_x: Likelihood, about_y: Likelihood, seen: Observations
) -> Array:
    """The degrees of freedom that the fit takes from each column."""
    (x, y, variance), rows, columns = estimate, seen.rows, seen.columns

    def by_vector(normal: Likelihood, posterior: Posterior, side: Side) -> Array:
        trace = summed_rows(lax.collapse(normal.gram * posterior.covariance, 0, 2))
        return jnp.clip(trace, 0, len(posterior.mean)) * side.used

    by_x, by_y = by_vector(about_x, x, rows).sum(), by_vector(about_y, y, columns)
    # The rows' share falls on each column as far as that column sways their coordinates.
    covariance_of_x, weights = rows.average(x.covariance), seen.counts() / variance
    terms = rows.with_offset(columns.live, y.mean[columns.first :])
    sway = weights * jnp.abs(summed_rows(terms * mm(covariance_of_x, terms)))
    covariance_of_x = covariance_of_x[rows.first :, rows.first :, None]
    twice = weights * jnp.sum(
        covariance_of_x * y.covariance[columns.first :, columns.first :], axis=(0, 1)
    )
    return by_y + sway * divide(by_x, jnp.sum(sway + jnp.abs(twice)))


def _norms(problem: Problem, x: Array, y: Array) -> tuple[Array, Array]:
    """The L1 and the nuclear norms, for `priced`."""
    squares = jnp.concatenate([eigenvalues(inner(f, f)) for f in (x, y)])
    return jnp.abs(x).sum() + jnp.abs(y).sum(), jnp.sqrt(jnp.maximum(squares, 0)).sum()


def _stored(estimate: Estimate, seen: Observations) -> tuple[Array, Array, Memory]:
    """The factors and the rest, in parts whose axes are the rank, the rows or the columns."""
    x = estimate.x._replace(covariance=seen.rows.average(estimate.x.covariance)[:, :, None])
    y = estimate.y
    shape = *y.covariance.shape[:2], y.mean.shape[1]
    y = y._replace(covariance=jnp.broadcast_to(y.covariance, shape))
    memory, factors = {"variances": jnp.broadcast_to(estimate.variance, shape[2:])}, []
    for name, (mean, covariance), side in (("x", x, seen.rows), ("y", y, seen.columns)):
        factors.append(mean[side.first :])
        memory[f"{name}_covariance"] = covariance[side.first :, side.first :]
        if side.first:
            memory[f"{name}_offsets"], memory[f"{name}_offset_variance"] = mean[0], covariance[0, 0]
            memory[f"{name}_offset_covariance"] = covariance[0, 1:]
    return factors[0], factors[1], memory


def _recalled(x: Array, y: Array, memory: Memory, seen: Observations, noise: Noise) -> Estimate:
    def posterior(name: str, factor: Array, side: Side) -> Posterior:
        covariance = memory[f"{name}_covariance"]
        if not side.first:
            return Posterior(factor, covariance)
        cross = memory[f"{name}_offset_covariance"]
        top = side.with_offset(memory[f"{name}_offset_variance"], cross)
        covariance = side.with_offset(top, jnp.concatenate([cross[:, None], covariance], axis=1))
        return Posterior(side.with_offset(memory[f"{name}_offsets"], factor), covariance)

    variance = memory["variances"] if noise.measures_columns else memory["variances"][:1]
    variance = jnp.where(variance > 0, variance, 1)  # padding comes back as zeros
    return Estimate(posterior("x", x, seen.rows), posterior("y", y, seen.columns), variance)


def iterate(
    start: Estimate,
    state: State | None,
    seen: Observations,
    noise: Noise,
    alive: Array,
    tol: Array,
    options: Options,
    switch: Array | None = None,
) -> tuple[Estimate, Result]:
    """Rounds from `start`, or from where an earlier run stopped."""
    x, y, memory = _stored(start, seen)
    if state is None:
        state = State(x, y, jnp.int32(0), jnp.full_like(tol, jnp.inf), memory, options.method)
    if set(state.memory) != set(memory):
        raise ValueError("state was left by a fit with another model, mask, loss, center or scale")
    problem = Problem(Unvalued(), (Zero(), Zero()), (Zero(), Zero()))
    options = options._replace(record=_norms if options.history else None)
    result = driver.run(_Rounds(seen, noise, alive), problem, state, tol, options, switch)
    assert result.state is not None
    found = _recalled(result.x, result.y, result.state.memory, seen, noise)
    return found._replace(variance=noise.assumed(found.variance, seen)), result


def priced(result: Result, upper: Array, lower: Array) -> Result:
    """The history as ψ1 and ψ2 under these weights, which were not known during the rounds."""
    history = result.history
    if history is None or history.records is None:
        return result
    l1, nuclear = history.records
    psi1, psi2 = history.psi1 + upper * l1, history.psi2 + lower * nuclear
    return result.replace(history=history.replace(psi1=psi1, psi2=psi2, records=None))
