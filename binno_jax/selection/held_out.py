"""Choosing a rank by how well it predicts cells that were left out.

The estimate depends on the data, the loss, `center` and `scale`, not on the method or the weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from binno_jax.factorization.common.starts import to_key
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.selection import blocks, cells, counts, parallel


class Suggestion(NamedTuple):
    """What the held-out cells say."""

    errors: np.ndarray | None = None
    rank: int | None = None
    too_short: bool = False  # whether a rank beyond all of the sweep's predicts better


def suggest_rank(inputs: Inputs, plan: Plan, ranks: Sequence[int]) -> Suggestion:
    """Each rank's held-out error, and the lowest rank that is about as good as the best."""
    data, (m, n) = inputs.coupling.data, inputs.coupling.data.shape
    rng = np.random.default_rng(np.asarray(jax.random.key_data(to_key(inputs.key))))
    # A look beyond the last rank tells a short range from one that ends at the right rank.
    largest = min(max(ranks) + max(2, max(ranks) // 8), m, n)
    beyond = range(max(ranks) + 1, largest + 1)
    if not inputs.coupling.quadratic:
        scores = counts.scores(inputs, plan, [*ranks, *beyond], rng)
    elif inputs.coupling.by_cell:
        scores = cells.scores(inputs, plan, largest, rng)
    else:
        scores = blocks.scores(data, plan, largest, rng)
    # A component that stands out of the noise explains more than (m + n)/(mn) of its energy.
    least_gain = (m + n) / (m * n) / 2
    rank = scores.choose(ranks, least_gain)
    # If the sweep's last rank is the choice, even a slow fall beyond it is worth a word.
    least_gain /= 4 if rank == max(ranks) else 1
    further = scores.choose([*ranks, *beyond], least_gain)
    least = parallel.significant_components(data, plan, rng)
    if rank is not None:
        rank = max(rank, min((r for r in ranks if r >= least), default=max(ranks)))
    return Suggestion(scores.errors_at(ranks), rank, max(further or 0, least) > max(ranks))
