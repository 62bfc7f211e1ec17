"""Figures of results. Each function returns a matplotlib figure, which `save` writes."""

from binno_jax.plot.factors import biplot, loadings, scores
from binno_jax.plot.figure import save
from binno_jax.plot.fits import fit
from binno_jax.plot.separations import separation
from binno_jax.plot.sweeps import sweep

__all__ = ["biplot", "fit", "loadings", "save", "scores", "separation", "sweep"]
