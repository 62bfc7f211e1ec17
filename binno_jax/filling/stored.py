"""What the third release's pickles hold of an imputer, as today's."""

from typing import Any

import numpy as np

from binno_jax.filling import learn
from binno_jax.filling.coding import Coding
from binno_jax.filling.skew import Bends


class Imputer:
    """Pickles call this by name. It knew only numbers, with no bends and no fences."""

    def __new__(
        cls, model: Any, used: Any, centres: Any, spreads: Any, bounds: Any, *_: Any
    ) -> Any:
        owners, zeros = np.flatnonzero(used), np.zeros(used.sum())
        coding = Coding(
            levels=np.zeros(len(used), int),
            usual=centres,
            owners=owners,
            marks=np.full(len(owners), -1),
            bends=Bends(zeros, zeros),
            centres=centres[used],
            spreads=spreads[used],
            fences=np.array([zeros - np.inf, zeros + np.inf]),
        )
        return learn.Imputer(coding, model, bounds=bounds and (bounds[0][used], bounds[1][used]))
