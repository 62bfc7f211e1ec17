"""The methods that `solve`, `factorize` and `rank_sweep` take, and parts for one of your own."""

from binno_jax.solvers.methods import PALM, AcceleratedBinno, Auto, BiGSAM, Binno, MidpointBinno
from binno_jax.solvers.own import Method, proposals

__all__ = [
    "PALM",
    "AcceleratedBinno",
    "Auto",
    "BiGSAM",
    "Binno",
    "Method",
    "MidpointBinno",
    "proposals",
]
