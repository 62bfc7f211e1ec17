"""Held-out errors by rank, and the rank that they suggest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_CLEARLY = 0.05  # of the loss. Fits to fewer cells favour lower ranks by about that much


class Scores(NamedTuple):
    """The last axis is the rank, from 1 to the highest that could be tested."""

    errors: np.ndarray  # relative, in M's units
    losses: np.ndarray  # a row for each line: its relative squared misses, evened for noise
    floor: float  # relative errors below this count as equal

    def errors_at(self, ranks: Sequence[int]) -> np.ndarray:
        """NaN for a rank that was not tested."""
        return np.append(self.errors, np.nan)[np.minimum(np.array(ranks) - 1, len(self.errors))]

    def choose(self, ranks: Sequence[int], proposed: int, least_gain: float) -> int | None:
        """The `proposed` rank, unless it is clearly worse than the best; else the lowest rank
        that is not measurably so.

        The best must lead by a share of its loss, and by the lead's standard error over lines.
        """
        tested = np.array(sorted(rank for rank in ranks if rank <= len(self.errors)))
        if not len(tested):
            return None
        losses = self.losses[:, tested - 1]
        totals = losses.sum(0)
        errors = np.std(losses - losses[:, [totals.argmin()]], axis=0) * len(losses) ** 0.5
        gains = np.where(tested == proposed, max(_CLEARLY, least_gain), least_gain)
        enough = totals.min() + np.maximum(gains * totals.min(), errors)
        good = tested[totals <= np.maximum(enough, self.floor**2)]
        return proposed if proposed in good else int(good[0])
