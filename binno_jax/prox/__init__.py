"""Convex penalties. Each is a value and a proximal map, and acts on arrays or pytrees."""

from binno_jax.prox.base import Penalty
from binno_jax.prox.constraints import Box, NonNegative, NonNegativeL1, Simplex
from binno_jax.prox.norms import L1, ElasticNet, GroupL21, SquaredL2, Zero
from binno_jax.prox.nuclear import Nuclear

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupL21",
    "NonNegative",
    "NonNegativeL1",
    "Nuclear",
    "Penalty",
    "Simplex",
    "SquaredL2",
    "Zero",
]
