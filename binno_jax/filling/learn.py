"""Filling a table with no options: a generous factor model, checked on hidden cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion
from binno_jax._core.validate import check_count
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.options import Request
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.request.units import in_working_units
from binno_jax.factorization.signed.product import best_product
from binno_jax.factorization.spectrum.svd import lapack_threads
from binno_jax.filling import gaussian, holes, limits
from binno_jax.filling.gaussian import FactorModel, FullModel, Regressions

_FIRST_RANK, _MOST_RANK, _ROUNDS = 24, 48, 100
_SHARES = 0.5, 0.95  # of the table's own covariance
_MOST_WORK = 3e10  # multiplications that a refinement may take
_FOLDS, _ENOUGH_CELLS = 10, 8000  # hidden in all

_Model = FactorModel | FullModel | Regressions


@promotion.standard
def _trace_moments(inputs: Inputs, plan: Plan) -> tuple[Array, ...]:
    """The mean of the rows, the second moments of x, y, and the columns' noise, in M's units.

    Last comes the rule's count. Of a few columns, the model keeps more components than that.
    """
    inputs, units = in_working_units(inputs, plan)
    found = best_product(inputs, plan, units)
    (x, y, noise), rows = found.estimate, found.seen.rows
    assert units.scale is not None and units.offsets[1] is not None
    gains, centre = units.unit * units.scale, rows.average(x.mean)
    spread = (x.mean - centre[:, None]) * jnp.sqrt(rows.weights)[None]
    moments = spread @ spread.T + rows.average(x.covariance)
    mean = (units.offsets[1] + y.mean[0] + centre @ y.mean[1:]) * gains + units.unit * units.levels
    # What is unsure in a column's loadings is further noise when they predict.
    noise += jnp.sum(y.covariance[1:, 1:] * moments[:, :, None], axis=(0, 1))
    return mean, moments, y.mean[1:] * gains[None], noise * gains**2, found.verdict.components


_moments = compilation.jit(_trace_moments, static="plan")


def _factor_model(table: np.ndarray, rank: int, key: int) -> tuple[FactorModel, int]:
    """The signed default before its rotation and its zeros, which are for reading, not filling;
    and how many of its components stand above the noise."""
    options = {
        "max_iter": _ROUNDS,
        "tol": 1e-5,
        "history": False,
        "center": "columns",
        "scale": True,
    }
    request = Request.of(options, key=key, mask=~np.isnan(table))
    with lapack_threads(rank):
        found = jax.device_get(_moments(*prepare(table.astype(np.float32), rank, request)))
    mean, moments, y, noise, count = (np.asarray(part, float) for part in found)
    if not all(np.isfinite(part).all() for part in found):
        raise ValueError("the fit overflowed; look for absurd values in the table")
    living = y.any(1)
    squares, axes = np.linalg.eigh(moments[np.ix_(living, living)])
    loadings = (axes * np.sqrt(squares.clip(0))).T @ y[living]
    return FactorModel(mean, loadings, noise.clip(1e-10)), min(int(count), len(loadings))


class Imputer(NamedTuple):
    """What was learnt from a table: enough to fill other rows like its own."""

    model: _Model  # of the standardised `used` columns
    used: np.ndarray  # the columns that vary
    centres: np.ndarray  # NaN for a column with no observed cell
    spreads: np.ndarray
    bounds: limits.Bounds | None
    rank: int
    error: float  # on hidden cells, in their columns' standard deviations; NaN if too few
    baseline_error: float  # that of the column means
    witnesses: limits.Witnesses | None = None  # which lift the bounds; None in older pickles

    def filled(self, values: np.ndarray) -> np.ndarray:
        """The values with their NaN replaced, and the others untouched."""
        centres, spreads = self.centres[self.used], self.spreads[self.used]
        guesses = np.tile(self.centres, (len(values), 1))
        table = (values[:, self.used] - centres) / spreads
        found = centres + spreads * self.model.filled(table)
        if self.bounds is not None:
            low, high = (bound[self.used] for bound in self.bounds)
            if self.witnesses is not None:
                low, high = self.witnesses.widened(table, low, high)
            found = found.clip(low, high)
        guesses[:, self.used] = found
        return np.where(np.isnan(values), guesses, values)


def learn(values: np.ndarray, rank: int | None, clip: bool, key: int) -> Imputer:
    """From float64 values with NaN for missing cells."""
    if np.isnan(values).all():
        raise ValueError("no cell of the table is observed, so there is nothing to fill from")
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    used, centres, spreads = highest > lowest, lowest.copy(), np.ones(len(lowest))
    sizes = np.maximum(-lowest, highest)[used]  # squares could overflow
    centres[used] = np.nanmean(values[:, used] / sizes, 0) * sizes
    spreads[used] = np.nanstd(values[:, used] / sizes, 0) * sizes
    table = (values[:, used] - centres[used]) / spreads[used]
    empty = np.isnan(table).all(1)
    table, bounds = table[~empty], (lowest, highest) if clip else None
    if rank is not None:
        check_count("rank", rank)
    if min(table.shape) < 2:
        means = FactorModel(np.zeros(used.sum()), np.zeros((0, used.sum())), np.ones(used.sum()))
        return Imputer(means, used, centres, spreads, bounds, 0, np.nan, np.nan)

    # A rank that the user set is the whole model.
    depth = _affordable_depth(table) if rank is None else 0
    room = min(table.shape) - 1
    stored = min(rank or _FIRST_RANK, room)
    model, found = _factor_model(table, stored, key)
    if rank is None and found == stored < min(room, _MOST_RANK):
        model, found = _factor_model(table, stored := min(room, _MOST_RANK), key)
    *errors, baseline = _held_out_errors(table, stored, depth, clip, key)
    best = int(np.argmin(np.nan_to_num(errors)))
    chosen = _candidates(model, table, depth)[best]
    # Rows with no observed cell get the means.
    blank = empty.sum() * table.shape[1]
    share = blank / max(blank + np.isnan(table).sum(), 1)
    error = float(np.sqrt((1 - share) * errors[best] ** 2 + share * baseline**2))
    witnesses = limits.witnesses(table) if clip else None
    return Imputer(chosen, used, centres, spreads, bounds, found, error, baseline, witnesses)


def _affordable_depth(table: np.ndarray) -> int:
    """0 for the factor model alone, 1 for a full covariance too, 2 for regressions too."""
    (m, n), missing = table.shape, np.isnan(table).sum(1) + table.shape[1] / _FOLDS
    # Many small inverses run far below the speed of one large product.
    full = 15 * (np.sum(missing**3) + (m + n) * n**2.0)
    return int(full <= _MOST_WORK) + int(full + (m + 10 * n) * n**3.0 <= _MOST_WORK)


def _candidates(model: FactorModel, table: np.ndarray, depth: int) -> list[_Model]:
    factors = [model, gaussian.refitted(model, table)]
    full = [gaussian.refined(model, table, share) for share in _SHARES if depth]
    if depth < 2:
        return [*factors, *full]
    regressed = gaussian.regressions(full[0], table)
    return [*factors, *full, regressed._replace(share=0.5), regressed]


def _held_out_errors(table: np.ndarray, rank: int, depth: int, clip: bool, key: int) -> list[float]:
    """For each candidate, and last for the column means. A column counts as often as its holes."""
    missing, rng = np.isnan(table), np.random.default_rng([key, 1])
    squares, counts = np.zeros((2 * depth + 3, table.shape[1])), np.zeros(table.shape[1])
    for _ in range(min(int(np.ceil(_ENOUGH_CELLS / (holes.SHARE * np.sum(~missing)))), _FOLDS)):
        hidden = holes.like_holes(missing, rng)
        hidden &= ~(hidden | missing).all(0)
        if not hidden.any():
            continue
        rest = np.where(hidden, np.nan, table)
        models = _candidates(_factor_model(rest, rank, key)[0], rest, depth)
        bounds: tuple = None, np.inf
        if clip:
            ranges = np.fmin.reduce(rest), np.fmax.reduce(rest)
            bounds = limits.witnesses(rest).widened(rest, *ranges)
        guesses = [*(each.filled(rest).clip(*bounds) for each in models), np.nanmean(rest, 0)]
        squares += [np.sum((guess - table) ** 2, 0, where=hidden) for guess in guesses]
        counts += hidden.sum(0)
    if not counts.any():
        return [np.nan] * len(squares)
    weights = missing.sum(0) * (counts > 0) if missing.any() else counts
    return np.sqrt(squares / np.maximum(counts, 1) @ weights / weights.sum()).tolist()


class Completion(NamedTuple):
    """A filled table, and what to expect of it."""

    values: np.ndarray
    rank: int
    error: float
    baseline_error: float

    @property
    def is_poor(self) -> bool:
        return bool(self.error > 0.95 * self.baseline_error)

    def __str__(self) -> str:
        found = f"{self.rank} component{'s' * (self.rank != 1)} above the noise."
        if np.isnan(self.error):
            return f"{found} There is too little to measure the error to expect."
        verdict = " The fills are little better than those means." * self.is_poor
        return (
            f"{found} On hidden cells the error was {self.error:.3g} column standard deviations, "
            f"against {self.baseline_error:.3g} for the column means.{verdict}"
        )


def complete(
    values: np.ndarray, *, rank: int | None = None, clip: bool = True, key: int = 0
) -> Completion:
    """Float64 values with their NaN filled in. A column with no observed cell stays NaN."""
    imputer = learn(values, rank, clip, key)
    return Completion(imputer.filled(values), imputer.rank, imputer.error, imputer.baseline_error)
