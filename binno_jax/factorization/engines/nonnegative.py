"""The stages of the default nonnegative fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import CellLoss
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.formulations import Scales
from binno_jax.factorization.common.known import fixed_rows, in_place_of_the_nearest
from binno_jax.factorization.engines.ending import ended
from binno_jax.factorization.engines.product import OUTLYING, ROUGH_ROUNDS, ROUGH_TOL, best_product
from binno_jax.factorization.loops.descent import Descent
from binno_jax.factorization.loops.noise import typical
from binno_jax.factorization.priors.base import margins_of
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, WorkingUnits
from binno_jax.factorization.spectrum import columns, rule, variances
from binno_jax.factorization.spectrum.svd import Spectrum
from binno_jax.factorization.spectrum.weighting import Given
from binno_jax.factorization.starts import nonnegative as start
from binno_jax.factorization.starts.stated import best_of_several
from binno_jax.matrices import adjusted
from binno_jax.matrices.adjusted import Adjusted
from binno_jax.solvers import driver
from binno_jax.solvers.driver import Options

_PROBES = 2  # searches of the residual, each with both signs: often only one has a nonnegative part
_MOST_GAIN = 2  # a column that is fitted exactly, such as a unanimous vote, must not rule the fit


class _Outline(NamedTuple):
    """What is known before the first iteration, of M·diag(gains)."""

    gains: Array  # they even out the columns' noise
    spectrum: Spectrum
    variance: Array
    kept: Array  # by the rule
    only_noise: Array  # whether that many components leave nothing else
    delta: Array | None = None


def run(inputs: Inputs, plan: Plan, units: WorkingUnits | None) -> Outcome:
    """The weights only price the result, as ψ1 and ψ2.

    They do not depend on `init`, so the members of a sweep can be compared.
    """
    data, rank = inputs.coupling.data, inputs.rank(plan)
    draws, (m, n) = start.random_rows(data, rank, inputs.key), data.sides
    assert units is not None
    if inputs.coupling.by_cell or plan.scale:
        found = _from_a_signed_fit(inputs, plan, units, draws)
    else:
        found = _from_a_sketch(inputs, plan, draws)
    # Cells that are all of one sign have a mean to fit, however few they are.
    one_sign = (jnp.min(data.values, initial=0) >= 0) & (jnp.max(data.values, initial=0) > 0)
    found = found._replace(kept=jnp.maximum(found.kept, one_sign))
    gains, values = found.gains[None], found.spectrum.values
    scales = Scales(
        jnp.sqrt(found.variance),
        values.sum() / rank.real,
        data.cells() / (m * n),
        jnp.maximum(m, n),
    )
    form = trees.cast(inputs.form.filled(scales), data.dtype)
    inputs = inputs._replace(coupling=inputs.coupling.with_threshold(found.delta), form=form)
    even = inputs.coupling.replace(data=adjusted.times_columns(data, found.gains))

    solver = Descent(
        margins=margins_of(even.data),
        components=rank.live(),
        fixed=fixed_rows(inputs.known, plan.rank),
        kept=found.kept,
        probes=jnp.concatenate([draws[:_PROBES], -draws[:_PROBES]]),
        first_noise=found.variance,
        floor=start.least_noise(even.data, values),
        mass=adjusted.column_sums(even.data).sum(),
        prior_weight=jnp.where(found.only_noise, 1, variances.shrinkage(data, rank.real)),
        tol=inputs.tol,
    )
    first = inputs.state or _start(inputs._replace(coupling=even), plan, found)
    loss = even.for_iteration()
    result = driver.run(solver, form.problem(loss), first, inputs.tol, plan.options, inputs.switch)
    assert result.state is not None
    prior, variance = solver.learnt(loss, result.state)
    y, noise = result.y / gains, jnp.sqrt(variance) / found.gains * data.live()[1]
    coder = Coder.of(plan.loss, prior, y, noise)
    if loss.threshold is not None:
        coder = coder.replace(threshold=jnp.full_like(noise, loss.threshold / jnp.sqrt(variance)))
    x = coder.solved(data, result.x)
    outcome = ended(inputs, form.problem(inputs.coupling), result, (x, y), coder)
    return outcome._replace(noise=scales.noise / found.gains)


def _from_a_sketch(inputs: Inputs, plan: Plan, draws: Array) -> _Outline:
    data, rank = inputs.coupling.for_iteration().data, inputs.rank(plan)
    wider, given = start.sketch(data, rank, draws), Given.of(data, (False, False))
    values = wider.first(rank).values
    tail, floor = (
        jnp.maximum(data.energy() - jnp.sum(values**2), 0),
        start.least_noise(data, values),
    )
    verdict = rule.of_complete(data, given, wider, tail, rank, floor, inputs.key)
    counted = None if inputs.counted is None else inputs.counted + inputs.known_count
    kept = verdict.kept(rank, counted)
    even = columns.evened(data, given, wider, tail, verdict, rank, kept, floor)
    return _Outline(*even, kept, verdict.leaves_noise(rank))


def _from_a_signed_fit(inputs: Inputs, plan: Plan, units: WorkingUnits, draws: Array) -> _Outline:
    """With that fit's Huber threshold and column noise; and the sketch of M as it fills it."""
    rounds = plan._replace(options=Options("auto", ROUGH_ROUNDS, history=False))
    counted = None if inputs.counted is None else inputs.counted + inputs.known_count
    tol, rank = jnp.full_like(inputs.tol, ROUGH_TOL), inputs.rank(plan)
    signed = inputs._replace(state=None, known=None, tol=tol, counted=counted)
    found = best_product(signed, rounds, units, shrunk=True)
    data, noise, seen = inputs.coupling.data, found.noise, found.seen
    x, y, variance = found.estimate.x.mean, found.estimate.y.mean, found.estimate.variance
    level, gains = typical(variance, seen), jnp.ones_like(found.gains)
    if noise.by_column:
        variance, average = variance / found.gains**2, seen.columns.average
        usual = average(divide(variance, noise.spreads)) * noise.spreads  # in its own unit
        variance = jnp.maximum(variance, jnp.minimum(usual, average(variance)) / _MOST_GAIN**2)
        level = typical(variance, seen)
        gains = jnp.sqrt(level / variance)
    delta, y = noise.threshold(level), y * (gains / found.gains)[None]
    completed = data = adjusted.times_columns(data, gains)
    if (coupling := inputs.coupling.replace(data=data)).by_cell:
        assert isinstance(coupling, CellLoss)
        shares = coupling.with_threshold(OUTLYING * delta).weights(x, y)
        misses = jnp.minimum(shares, 1) * data.residual(x, y)
        completed = adjusted.minus(Adjusted.of(data.holding(-misses)), -x, y)
    spectrum = start.sketch(completed.for_iteration(), rank, draws).first(rank)
    only_noise = data.precision is None and found.verdict.leaves_noise(rank)
    return _Outline(gains, spectrum, level, found.kept, jnp.asarray(only_noise), delta)


def _start(inputs: Inputs, plan: Plan, found: _Outline) -> Factors:
    coupling, rank, gains = inputs.coupling, inputs.rank(plan), found.gains[None]
    own = start.rotated(found.spectrum, found.kept)
    if isinstance(coupling, CellLoss) and coupling.data.precision is not None:
        kept = rank._replace(real=jnp.clip(found.kept, 1, rank.real))
        own = best_of_several(coupling, own, kept, inputs.key, nonnegative=True)
    given = inputs.start()
    given = given and (given[0], given[1] * gains)
    own = start.given_or(own, given, coupling.data, found.spectrum, rank)
    return in_place_of_the_nearest(own, None if inputs.known is None else inputs.known * gains)
