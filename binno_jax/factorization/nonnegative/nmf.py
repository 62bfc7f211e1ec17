"""The stages of the default nonnegative fit."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import CellLoss
from binno_jax.factorization.common.known import fixed_rows, in_place_of_the_nearest
from binno_jax.factorization.common.results import canonical
from binno_jax.factorization.nonnegative import start
from binno_jax.factorization.nonnegative.descent import Descent
from binno_jax.factorization.nonnegative.priors import margins_of
from binno_jax.factorization.request.plan import Inputs, Outcome, Plan, Units
from binno_jax.factorization.request.units import rescaled_columns
from binno_jax.factorization.signed.product import best_product
from binno_jax.matrices import adjusted
from binno_jax.matrices.adjusted import Adjusted
from binno_jax.solvers import driver
from binno_jax.solvers.driver import Options

_PROBES = 2  # searches of the residual, each with both signs: often only one has a nonnegative part
_ROUNDS, _ROUGHLY = 50, 1e-5  # of the signed fit that a start is made from
_MOST_GAIN = 4  # a column that is fitted exactly, such as a unanimous vote, must not rule the fit
_OUTLYING = 3  # in Huber thresholds: four standard deviations


def run(inputs: Inputs, plan: Plan, units: Units | None) -> Outcome:
    """The weights only price the result, as ψ1 and ψ2.

    They do not depend on `init`, so the members of a sweep can be compared.
    """
    if inputs.state is not None and not inputs.state.memory:  # a closed form's
        raise ValueError("state was left by a fit with another model, or without nonnegative=True")
    coupling, rank = inputs.coupling, inputs.rank(plan)
    draws = start.random_rows(coupling.data, rank, inputs.key)
    assert units is not None
    if coupling.by_cell or plan.scale:
        inputs, units, rough = _after_a_signed_fit(inputs, plan, units, draws)
        coupling = inputs.coupling
    else:
        rough = start.sketch(coupling.for_iteration().data, rank, draws)
    # Cells that are all of one sign have a mean to fit, however few they are.
    values = coupling.data.values
    one_sign = (jnp.min(values, initial=0) >= 0) & (jnp.max(values, initial=0) > 0)
    rough = rough._replace(shown=jnp.maximum(rough.shown, one_sign))
    form = trees.cast(inputs.form.filled(rough.scales), coupling.data.dtype)
    inputs = inputs._replace(coupling=coupling, form=form)

    solver = Descent(
        margins=margins_of(coupling.data),
        components=rank.live(),
        fixed=fixed_rows(inputs.known, plan.rank),
        shown=rough.shown,
        probes=jnp.concatenate([draws[:_PROBES], -draws[:_PROBES]]),
        first_noise=rough.scales.noise**2,
        floor=start.least_noise(coupling.data, rough.spectrum.values),
        mass=adjusted.column_sums(coupling.data).sum(),
        trust=rough.trust,
        tol=inputs.tol,
    )
    first = inputs.state or _start(inputs, plan, rough)
    problem = form.problem(coupling.for_iteration())
    result = driver.run(solver, problem, first, inputs.tol, plan.options)
    x, y = canonical((result.x, result.y), inputs.known_count)
    return Outcome(inputs, None, result.replace(x=x, y=y), units=units)


def _after_a_signed_fit(
    inputs: Inputs, plan: Plan, units: Units, draws: Array
) -> tuple[Inputs, Units, start.Sketch]:
    """With that fit's Huber threshold and column noise; and the sketch of M as it fills it."""
    rounds = plan._replace(options=Options("auto", _ROUNDS, history=False))
    signed = inputs._replace(state=None, known=None, tol=jnp.full_like(inputs.tol, _ROUGHLY))
    found = best_product(signed, rounds, units)
    x, y, variance = found.estimate.x.mean, found.estimate.y.mean, found.estimate.variance
    level = found.seen.columns.average(variance)
    if plan.scale:  # a column that is noisier than the rest would draw a component to itself
        gains = jnp.sqrt(level / jnp.maximum(variance, level / _MOST_GAIN**2))
        (inputs, units), y = rescaled_columns(inputs, units, gains), y * gains[None]
    delta = found.noise.threshold(level)
    coupling, data = inputs.coupling.with_threshold(delta), inputs.coupling.data
    completed, observed = data, data.cells() / (data.sides[0] * data.sides[1])
    if coupling.by_cell:
        assert isinstance(coupling, CellLoss)
        shares = coupling.with_threshold(_OUTLYING * delta).weights(x, y)
        misses = jnp.minimum(shares, 1) * data.residual(x, y)
        completed = adjusted.minus(Adjusted.of(data.holding(-misses)), -x, y)
    rough = start.sketch(completed.for_iteration(), inputs.rank(plan), draws)
    scales = rough.scales._replace(noise=jnp.sqrt(level), observed=observed)
    # Predicting hidden cells takes all the shrinkage. It is reached when a tenth are missing.
    # With stated weights, the unweighted spectrum cannot vouch for the residual.
    trust = rough.trust if data.precision is None else start.LEAST_TRUST
    trust = jnp.minimum(trust + 10 * (1 - observed), 1)
    rough = start.Sketch(rough.spectrum, scales, trust, jnp.any(y != 0, axis=1).sum())
    return inputs._replace(coupling=coupling), units, rough


def _start(inputs: Inputs, plan: Plan, rough: start.Sketch) -> Factors:
    coupling, rank = inputs.coupling, inputs.rank(plan)
    own = start.rotated(coupling.data, rough)
    if coupling.data.precision is not None:
        shown = rank._replace(real=jnp.clip(rough.shown, 1, rank.real))  # the rest would fit noise
        own = start.best_of_several(coupling, own, shown, inputs.key)
    own = start.given_or(own, inputs.start(), coupling.data, rough, rank)
    return in_place_of_the_nearest(own, inputs.known)
