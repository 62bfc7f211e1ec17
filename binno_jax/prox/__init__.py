"""Penalties and constraints. Each is a value and a proximal map, and acts on arrays or pytrees."""

from binno_jax.prox.base import Penalty
from binno_jax.prox.composed import Composed, TotalVariation
from binno_jax.prox.constraints import Box, NonNegative, NonNegativeL1, Simplex
from binno_jax.prox.losses import Hinge, Quantile
from binno_jax.prox.nonconvex import MCP, Rank, Sphere, TopK
from binno_jax.prox.norms import L1, ElasticNet, GroupL21, SquaredL2, Zero
from binno_jax.prox.nuclear import Nuclear
from binno_jax.prox.sets import Affine, HalfSpace, L1Ball, L2Ball, Projection
from binno_jax.prox.shapes import Monotone, Support, Unimodal
from binno_jax.prox.sums import Sum

__all__ = [
    "L1",
    "MCP",
    "Affine",
    "Box",
    "Composed",
    "ElasticNet",
    "GroupL21",
    "HalfSpace",
    "Hinge",
    "L1Ball",
    "L2Ball",
    "Monotone",
    "NonNegative",
    "NonNegativeL1",
    "Nuclear",
    "Penalty",
    "Projection",
    "Quantile",
    "Rank",
    "Simplex",
    "Sphere",
    "SquaredL2",
    "Sum",
    "Support",
    "TopK",
    "TotalVariation",
    "Unimodal",
    "Zero",
]
