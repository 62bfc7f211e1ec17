"""The single-level methods that the paper compares Binno with."""

from binno_jax.baselines._nmfls import nmfls
from binno_jax.baselines._nsa import nsa

__all__ = ["nmfls", "nsa"]
