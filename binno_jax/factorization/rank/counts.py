"""Held-out deviance: Y is fitted to most rows, and predicts part of each other from its rest."""

from collections.abc import Sequence

import numpy as np

from binno_jax._core.types import operand
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.factorization import pipeline
from binno_jax.factorization.coding.counts import CountCoder
from binno_jax.factorization.rank.scores import Scores
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices import adjusted
from binno_jax.solvers.driver import Options

_FOLDS = 4
_ENOUGH_ROWS = 400  # held out in all
_ITERATIONS, _FLOOR = 300, 1e-3


def scores(inputs: Inputs, plan: Plan, ranks: Sequence[int], rng: np.random.Generator) -> Scores:
    """Relative to the deviance of the column means' profile. Ranks that are not listed get NaN."""
    data, (m, n) = inputs.coupling.data, inputs.coupling.data.shape
    cells = data.on_host()
    if isinstance(cells, np.ndarray) and not data.complete:
        cells = np.where(data.observed(), cells, np.nan)
    plan = Plan(max(ranks), Options("auto", _ITERATIONS, history=False), "counts", certify=False)
    folds, losses = rng.permutation(m) % _FOLDS, []
    for fold in range(min(-(-_ENOUGH_ROWS * _FOLDS // m), _FOLDS, m) if m > 1 else 0):
        kept = operand(folds != fold)
        # A row of zeros is left out of a fit, and every fold then shares one program.
        training = data.holding(data.values * data.by_row(kept))
        if not data.complete:
            training = training.only(training.by_row(kept))
        flat = np.asarray(adjusted.column_sums(training), float) + 0.5
        parts = [flat[None]]
        for rank in ranks:
            loss = PoissonLoss(training, operand(np.int32(rank)))
            fit = pipeline.fit(inputs._replace(coupling=loss), plan)
            parts.append(np.asarray(fit.y, float)[:rank])
        rows, groups = (
            np.flatnonzero(folds == fold)[: 2 * _ENOUGH_ROWS],
            rng.permutation(n) % _FOLDS,
        )
        for group in range(min(_FOLDS, len(rows))):
            held, hidden = cells[rows[group::_FOLDS]], groups == group
            coders = (CountCoder(y, not data.complete) for y in parts)
            losses.append(np.column_stack([c.deviance(held, hidden, flat) for c in coders]))
    if not losses:
        return Scores(np.zeros(0), np.zeros((1, 0)), _FLOOR)
    found = np.concatenate(losses)
    table = np.full((len(found), max(ranks)), np.nan)
    table[:, np.array(ranks) - 1] = found[:, 1:] / (found[:, 0].sum() or 1)
    return Scores(table.sum(0), table, _FLOOR)
