"""Figures of results. Each function returns a matplotlib figure, which `save` writes."""

from binno_jax.plot._figure import save
from binno_jax.plot._fit import fit
from binno_jax.plot._separation import separation
from binno_jax.plot._sweep import sweep

__all__ = ["fit", "save", "separation", "sweep"]
