"""The rule's count, checked on cells that were left out.

The choice depends on the data, the loss, `center` and `scale`, not on the method or the weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.starts import to_key
from binno_jax.factorization.rank import blocks, cells, learn, rows
from binno_jax.factorization.rank.scores import Scores
from binno_jax.factorization.request.plan import Inputs, Plan

_ENOUGH_COUNTS = 4  # positive cells a parameter. With fewer, maximum likelihood overfits
_FURTHER = 8  # ranks to try, where holes leave the rule too few cells to tell


class Suggestion(NamedTuple):
    """What a sweep is told."""

    errors: np.ndarray | None = None
    rank: int | None = None
    too_short: bool = False  # whether a rank beyond all of the sweep's would be chosen


def learnt_rank(inputs: Inputs, plan: Plan, most: int) -> learn.Count:
    """The rule's, unless it has a rival that predicts held-out cells clearly better."""
    found, known = learn.counted(inputs, plan, most), inputs.known_count
    ranks = [known + count for count in _rivals(found, inputs.coupling, most - known)]
    if len(ranks) < 2 or inputs.coupling.data.padding.devices:
        return found
    gain = _least_gain(inputs.coupling.data.shape)
    rank = _scores(inputs, plan, ranks).choose(ranks, ranks[0], gain)
    if rank is None or rank == ranks[0]:
        return found
    return found._replace(components=rank - known, capped=False)


def _rivals(found: learn.Count, loss: FactorCoupling, most: int) -> Sequence[int]:
    """That count, and the others that may serve better."""
    count, data = found.components, loss.data
    if loss.rates:  # it has no shrinkage, so weak components can harm it
        few = np.count_nonzero(data.values) < _ENOUGH_COUNTS * count * sum(data.shape)
        return [count >> halvings for halvings in range(count.bit_length() * few)]
    if found.conclusive or found.redundant or not count or data.complete:
        return [count]
    return range(count, min(count + _FURTHER, min(data.shape) - 1, most) + 1)


def suggest_rank(inputs: Inputs, plan: Plan, ranks: Sequence[int]) -> Suggestion:
    """Each rank's held-out error, and the rule's rank unless another predicts clearly better."""
    shape, top = inputs.coupling.data.shape, max(ranks)
    # A look beyond the last rank tells a short range from one that ends at the right rank.
    further = [*ranks, *range(top + 1, min(top + max(2, top // 8), *shape) + 1)]
    scores = _scores(inputs, plan, further)
    found = learn.counted(inputs, plan, max(further))
    count = inputs.known_count + found.components

    def chosen(among: Sequence[int]) -> int | None:
        nearest = min((rank for rank in among if rank >= count), default=max(among))
        # Where the rest is shown to be noise, a higher rank only fits that, or its repeats.
        settled = found.conclusive or found.redundant
        among = [rank for rank in among if rank <= nearest or not settled]
        return scores.choose(among, nearest, _least_gain(shape))

    return Suggestion(scores.errors_at(ranks), chosen(ranks), (chosen(further) or 0) > top)


def _least_gain(shape: tuple[int, int]) -> float:
    """A component that stands out of the noise explains more than (m + n)/(mn) of its energy."""
    return sum(shape) / (shape[0] * shape[1]) / 2


def _scores(inputs: Inputs, plan: Plan, ranks: Sequence[int]) -> Scores:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(to_key(inputs.key))))
    if not inputs.coupling.quadratic:
        return rows.scores(inputs, plan, ranks, rng)
    if inputs.coupling.by_cell:
        return cells.scores(inputs, plan, max(ranks), rng)
    return blocks.scores(inputs.coupling.data, plan, max(ranks), rng)
