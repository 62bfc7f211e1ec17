"""Held-out deviance: Y is fitted to most rows, and predicts part of each other from its rest."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from binno_jax._core.types import operand
from binno_jax.factorization import pipeline
from binno_jax.factorization.coding import apply
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.rank.scores import Scores
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices import adjusted
from binno_jax.matrices.subsets import rows_of
from binno_jax.solvers.driver import Options

_FOLDS = 4
_ENOUGH_ROWS = 400  # held out in all
_ITERATIONS, _FLOOR = 300, 1e-3


def scores(inputs: Inputs, plan: Plan, ranks: Sequence[int], rng: np.random.Generator) -> Scores:
    """Relative to the deviance of the column means' profile. Ranks that are not listed get NaN."""
    loss, data, (m, n) = inputs.coupling, inputs.coupling.data, inputs.coupling.data.shape
    options = Options("auto", _ITERATIONS, history=False)
    algorithm = "counts" if loss.rates else "signed"
    plan = Plan(max(ranks), options, algorithm, False, plan.center, loss=plan.loss)
    folds, losses = rng.permutation(m) % _FOLDS, []
    for fold in range(min(-(-_ENOUGH_ROWS * _FOLDS // m), _FOLDS, m) if m > 1 else 0):
        # Every fold shares one program: its rows are hidden, or zeros where that leaves them out.
        kept = data.by_row(operand(folds != fold))
        training = data.holding(data.values * kept)
        training = training if data.complete and loss.rates else training.only(kept)
        coders = []
        for rank in ranks:
            coupling = loss.replace(data=training, rank=operand(np.int32(rank)))
            coders.append(
                pipeline.fit(inputs._replace(coupling=coupling, nonzeros=None), plan).coder
            )
        coders.insert(0, _profile(coders[0], adjusted.column_sums(coupling.as_quadratic().data)))
        rows = np.flatnonzero(folds == fold)[: 2 * _ENOUGH_ROWS]
        groups = rng.permutation(n) % _FOLDS
        for group in range(min(_FOLDS, len(rows))):
            held, hidden = rows_of(data, rows[group::_FOLDS]), groups == group
            losses.append(np.column_stack([apply.hidden_scores(c, held, hidden) for c in coders]))
    if not losses:
        return Scores(np.zeros(0), np.zeros((1, 0)), _FLOOR)
    found = np.concatenate(losses).astype(float)
    table = np.full((len(found), max(ranks)), np.nan)
    table[:, np.array(ranks) - 1] = found[:, 1:] / (found[:, 0].sum() or 1)
    return Scores(table.sum(0), table, _FLOOR)


def _profile(like: Coder, sums: Array) -> Coder:
    """One component, in proportion to the columns' sums, under the same compiled program."""
    terms = np.zeros(like.terms.shape, like.terms.dtype)
    terms[1] = np.asarray(sums) / (np.abs(sums).max() or 1)
    flat = jax.tree.map(np.zeros_like, like)
    return flat.replace(terms=terms, noise=np.ones_like(terms[1]))
