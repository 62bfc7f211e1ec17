"""Held-out errors from scattered cells, since blocks cannot have holes or outliers.

One fit, with room for the highest rank and a noise level for each column, serves every rank: its
principal components are added one at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion
from binno_jax.factorization.engines import product
from binno_jax.factorization.models import SLRF, formulate
from binno_jax.factorization.rank.scores import Scores
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.request.units import in_working_units
from binno_jax.solvers.driver import Options

_FOLDS = 8
_ENOUGH_CELLS = 3000  # held out in all; they measure an error to about 1%
_ROUNDS, _TOL = 100, 1e-5
# Exact data gets this much noise, relative to a column's spread. Surplus components then die
# soon, and the columns' precisions stay within float32's reach.
_DITHER = 1e-3
_FLOOR = 2e-3  # below this relative error, the dither decides the order of ranks


@promotion.standard
def _trace_fit(inputs: Inputs, hidden: Array, heads: Array, plan: Plan) -> tuple[Array, ...]:
    """x, y and the offsets in working units, then each column's unit and its noise in that unit.

    The state holds every component of the fit, significant or not.
    """
    inputs, working = in_working_units(
        inputs._replace(coupling=inputs.coupling.only(~hidden)), plan
    )
    coupling, data = inputs.coupling, inputs.coupling.data
    dither = jnp.where(data.observed(), jnp.where(heads, _DITHER, -_DITHER), 0).astype(data.dtype)
    inputs = inputs._replace(coupling=coupling.replace(data=data.holding(data.values + dither)))
    state = product.best_product(inputs, plan, working).result.state
    assert state is not None and working.scale is not None
    a, b = (
        jnp.zeros_like(factor[0]) if base is None else base + state.memory[name]
        for base, name, factor in zip(
            working.offsets, ("x_offsets", "y_offsets"), (state.x, state.y), strict=True
        )
    )
    return (
        state.x,
        state.y,
        a,
        b + working.levels / working.scale,
        working.unit * working.scale,
        state.memory["variances"] ** 0.5,
    )


_fit = compilation.jit(_trace_fit, static="plan")


def scores(inputs: Inputs, plan: Plan, largest: int, rng: np.random.Generator) -> Scores:
    """Of ranks 1 to `largest`. Outliers would swamp squares, so Huber's errors are absolute."""
    data, robust = inputs.coupling.data, inputs.coupling.robust
    plan = Plan(
        largest, Options("auto", _ROUNDS, history=False), "signed", False, plan.center, True
    )
    coupling, tol = inputs.coupling.with_threshold(None), jax.device_put(data.dtype.type(_TOL))
    inputs = jax.device_put(Inputs(coupling, formulate(SLRF()), inputs.key, tol))
    observed, power = np.asarray(getattr(data, "mask", True)), 1 if robust else 2
    folds = rng.integers(_FOLDS, size=data.values.shape, dtype=np.uint8)
    heads = rng.integers(2, size=folds.shape, dtype=bool)
    count = np.broadcast_to(observed, folds.shape).sum()
    plain, losses = np.zeros(largest + 2), np.zeros((max(data.shape), largest + 1))
    for fold in range(int(np.clip(_ENOUGH_CELLS * _FOLDS / count, 1, _FOLDS))):
        hidden = (folds == fold) & observed
        found = [np.asarray(part, float) for part in _fit(inputs, hidden, heads, plan)]
        if not all(np.isfinite(part).all() for part in found):
            continue
        x, y, a, b, units, noise = found
        (i, j), values = data.places(hidden), np.asarray(data.values)[hidden].astype(float)
        stated = (
            np.ones(len(j))
            if data.precision is None
            else np.asarray(data.precision, float)[hidden] ** 0.5
        )
        exact = stated / np.sqrt(np.bincount(j, stated**2)[j] / np.bincount(j)[j])
        x, y, a, b = _principal(x, y, a, b, noise, plan)
        misses, lines = values / units[j] - a[i] - b[j], i if len(a) >= len(b) else j
        plain[0] += np.sum(np.abs(values * stated) ** power)
        for k in range(largest + 1):
            misses = misses - x[k - 1, i] * y[k - 1, j] if k else misses
            plain[k + 1] += np.sum(np.abs(misses * units[j] * stated) ** power)
            losses[:, k] += np.bincount(
                lines, np.abs(misses * exact / noise[j]) ** power, len(losses)
            )
    if not plain[0]:
        return Scores(np.zeros(0), np.zeros((1, 0)), _FLOOR)
    losses = losses[:, 1:] / (losses[:, 0].sum() or 1)
    # To first order, the square of a sum of absolute errors.
    losses = losses * losses.sum(0) if robust else losses
    return Scores((plain[2:] / plain[0]) ** (1 / power), losses, _FLOOR)


def _principal(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, noise: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The same fit in components of falling size over the noise, with their means in a and b."""
    if plan.centres_columns:
        x, b = x - x.mean(1, keepdims=True), b + x.mean(1) @ y
    if plan.centres_rows:
        means = np.average(y, axis=1, weights=noise**-2)
        y, a = y - means[:, None], a + means @ x
    basis, mix = np.linalg.qr(x.T)
    turn, values, y = np.linalg.svd(mix @ y / noise, full_matrices=False)
    return (basis @ turn * values).T, y * noise, a, b
