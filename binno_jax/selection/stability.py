"""How well the starts of one rank agree."""

import math
from collections.abc import Sequence

import numpy as np

_MOST_PAIRS = 200


def agreement(parts: Sequence[np.ndarray]) -> float:
    """The mean |cosine| between the rows of two starts' Y under their best pairing, over pairs.

    A component that only one of the two has counts as 0. NaN with under two finite starts.
    """
    from scipy.optimize import linear_sum_assignment

    living = [y[y.any(1)].astype(float) for y in parts if np.isfinite(y).all()]
    units = [y / np.linalg.norm(y, axis=1, keepdims=True) for y in living]
    count, found = math.comb(len(units), 2), []
    for pair in range(0, count, count // _MOST_PAIRS + 1):
        later = (1 + math.isqrt(1 + 8 * pair)) // 2
        cosines = np.abs(units[pair - math.comb(later, 2)] @ units[later].T)
        matched = cosines[linear_sum_assignment(-cosines)].sum()
        found.append(matched / max(cosines.shape) if max(cosines.shape) else 1.0)
    return min(float(np.mean(found)), 1.0) if found else np.nan
