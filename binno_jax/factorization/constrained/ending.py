"""The constrained factors as a `Fit`: exactly within the sets, with their figures and coder."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import divide, row_norms
from binno_jax._core.types import Factors
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.coordinate import balanced
from binno_jax.factorization.common.results import ending_at
from binno_jax.factorization.constrained.setting import Setting, power_of_two
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import formulate
from binno_jax.factorization.priors.sets import Constrained
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.upper.volume import log_volume
from binno_jax.matrices import adjusted
from binno_jax.prox.constraints import NonNegative
from binno_jax.prox.structure import is_valid
from binno_jax.solvers.base import evaluate
from binno_jax.solvers.result import Status


def norms(rows: Array) -> Array:
    """Each row's length, even where its squares would overflow."""
    top = jnp.abs(rows).max(1)
    return top * row_norms(divide(rows, top[:, None]))


def rescaled(setting: Setting, shown: Factors, scale: Array) -> Factors:
    """With X's columns times `scale`, and Y's rows over it; known rows stay."""
    scale = jnp.where(setting.regions[1].fixed[: setting.rank, 0] | (scale == 0), 1, scale)
    return shown[0] * scale[None], shown[1] / scale[:, None]


def if_allowed(setting: Setting, wanted: Factors, shown: Factors) -> Factors:
    """`wanted`, unless the sets fix what it changes."""
    return trees.select(setting.holds(wanted), wanted, shown)


def _as_prefer_sees(setting: Setting, shown: Factors) -> Factors:
    x, y = shown
    scale = y.sum(1) if setting.nonnegative else divide(len(x) ** 0.5, norms(x.T))
    return rescaled(setting, shown, scale)


def preference(setting: Setting, plan: Plan, shown: Factors) -> Array:
    """The value of the upper level that the plan names."""
    if callable(plan.prefer):
        return plan.prefer(*_as_prefer_sees(setting, shown)).astype(shown[0].dtype)
    return log_volume(shown[1] / setting.regions[1].units, setting.loss.data.sides[1])


def _arranged(setting: Setting, shown: Factors, plan: Plan) -> Factors:
    """In the scale and the order of other fits, as far as the sets leave those free."""
    if plan.prefer != "sparse":
        shown = if_allowed(setting, _as_prefer_sees(setting, shown), shown)
    else:
        scale = divide(jnp.sqrt(norms(shown[1])), jnp.sqrt(norms(shown[0].T)))
        shown = if_allowed(setting, rescaled(setting, shown, scale), shown)
    if callable(plan.prefer):
        return shown
    (x, y), fixed = shown, setting.regions[1].fixed[: setting.rank, 0]
    order = jnp.argsort(jnp.where(fixed, -jnp.inf, -norms(x.T) * norms(y)))
    return if_allowed(setting, (x[:, order], y[order]), shown)


def ended(
    fit: Fit, inputs: Inputs, plan: Plan, setting: Setting, factors: Factors, settled: Array
) -> Fit:
    """`fit` is the one that the setting was reopened from."""
    assert fit.coder is not None
    shown, rank, noise = setting.shown(factors), setting.rank, fit.coder.noise
    finite = jnp.isfinite(trees.total(factors)) & (fit.status != Status.NONFINITE)
    x, y = _arranged(setting, setting.entered(shown, inputs.known), plan)
    tops = jnp.abs(x).max(0), jnp.abs(y / noise[None]).max(1)
    setting = setting.resized(power_of_two(divide(*map(jnp.sqrt, tops)))[:, None])
    held = setting.regions[0].taken(x, factors[0]), setting.regions[1].taken(y, factors[1])

    for part in (part for region in setting.regions for part in region.sets.parts):
        finite &= is_valid(part)
    status = jnp.where(settled, Status.CONVERGED, Status.MAX_ITER)
    status = jnp.where(setting.holds((x, y)), status, Status.INFEASIBLE)
    value = None if plan.prefer == "sparse" else preference(setting, plan, (x, y))
    finite &= value is None or jnp.isfinite(value)
    new = fit.replace(
        x=x + 0.0,
        y=y + 0.0,
        preference=value,
        status=jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32),
    )
    if fit.row_offsets is not None:
        units = jnp.abs(fit._terms()[1][rank] / noise).max()
        rows = held[0][rank] * divide(jnp.abs(held[1][rank]).max(), units)
        new = new.replace(row_offsets=setting.loss.data.padding.true_rows(rows))
    if fit.column_offsets is not None:
        new = new.replace(
            column_offsets=fit.column_offsets + held[0][-1].max() * held[1][-1] * noise
        )
    new = _priced(_measured(new, setting, held, inputs), setting, held, inputs)
    return new.replace(coder=_coder(new, setting, held, inputs))


def _measured(fit: Fit, setting: Setting, held: Factors, inputs: Inputs) -> Fit:
    """With its own errors, in place of those of the fit that it started from."""
    assert fit.column_error is not None and fit.unexplained is not None
    data, noise = inputs.coupling.data, setting.regions[1].units[0]
    count = adjusted.counts(data)[1]
    misses = setting.loss.misses(*held)
    errors = jnp.sqrt(divide(adjusted.column_squares(misses), count)) * noise
    means, spreads = adjusted.column_moments(data)
    means += 0 if inputs.levels is None else inputs.levels

    def size(by_column: Array) -> Array:
        return trees.norm(by_column * jnp.sqrt(count))

    error = divide(size(errors), size(jnp.hypot(means, spreads)))
    scale = 1 if fit.column_scale is None else fit.column_scale
    growth = divide(size(errors / scale), size(fit.column_error / scale))
    left = jnp.where(fit.unexplained > 0, fit.unexplained * growth**2, error**2)
    if data.precision is not None:
        offsets = fit.row_offsets, fit.column_offsets
        left = adjusted.stated_share(misses, setting.loss.data, offsets)
    return fit.replace(error=error, column_error=errors, unexplained=left)


def _priced(fit: Fit, setting: Setting, held: Factors, inputs: Inputs) -> Fit:
    """With ψ1 and ψ2 of balanced components, under the weights of the fit that it started from."""
    assert fit.coder is not None
    scale = jnp.ones_like(fit.coder.noise) if fit.column_scale is None else fit.column_scale
    data, gains = setting.loss.data, fit.coder.noise / scale
    loss = setting.loss.replace(data=adjusted.times_columns(data, gains))
    if data.precision is not None and fit.coder.stated is not None:
        precision = data.precision * data.by_column(divide(scale, fit.coder.stated) ** 2)
        loss = loss.replace(data=loss.data.replace(precision=precision))
    (x, y), rank = (held[0], held[1] * gains[None]), setting.rank
    for k in range(rank, len(y)):
        is_columns = k == len(y) - 1 and fit.column_offsets is not None
        offsets = (None, y[k] * x[k].max()) if is_columns else (x[k] * y[k].max(), None)
        loss = loss.less_offsets(*offsets)
    problem = formulate(fit.model, fit.nonnegative).problem(loss.with_threshold(fit.huber_delta))
    priced = ending_at(fit, evaluate(problem, *balanced(x[:rank], y[:rank])))
    gap = priced.psi2 / fit.psi2 * (1 + fit.lower_gap) - 1
    # In M's own units they may overflow, which harms nothing.
    psi1, psi2 = (jnp.where(jnp.isnan(psi), jnp.inf, psi) for psi in (priced.psi1, priced.psi2))
    return fit.replace(psi1=psi1, psi2=psi2, history=priced.history, lower_gap=gap)


def _coder(fit: Fit, setting: Setting, held: Factors, inputs: Inputs) -> Coder:
    assert fit.coder is not None and inputs.constraints is not None
    (centre, precision), rank = setting.shrinkages(held)[0], setting.rank
    order = np.r_[rank : rank + (fit.row_offsets is not None), :rank]  # the row's offset first
    sizes, y, noise = setting.regions[0].sizes, held[1][order], fit.coder.noise
    sets = inputs.constraints.by_row + (NonNegative(),) * fit.nonnegative
    prior = Constrained(centre[order], precision[order][:, order], sizes, fit.nonnegative, sets)
    first, levels = jnp.zeros_like(noise), fit.column_offsets
    if levels is not None and setting.loss.linked:
        first, levels = levels / noise, None
    if fit.row_offsets is not None:
        units = jnp.abs(fit._terms()[1][rank] / noise).max()
        sizes = jnp.concatenate([divide(jnp.abs(y[:1]).max(keepdims=True), units), sizes])
    return fit.coder.replace(
        prior=prior,
        terms=jnp.concatenate([first[None], y]),
        basis=jnp.eye(len(y), len(y) + 1, 1, y.dtype) * sizes,
        levels=levels,
        covariance=None,
        cutoff=None,
    )
