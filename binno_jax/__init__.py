"""Bi-level nonconvex nonsmooth optimisation in JAX."""

from binno_jax import metrics, prox, theory
from binno_jax._version import __version__
from binno_jax.couplings.functions import Coupling
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import RMC, SLRF
from binno_jax.problem import Problem
from binno_jax.solvers.result import Result, Status
from binno_jax.solvers.solve import solve

__all__ = [
    "RMC",
    "SLRF",
    "Coupling",
    "Fit",
    "Problem",
    "Result",
    "Status",
    "__version__",
    "factorize",
    "metrics",
    "prox",
    "solve",
    "theory",
]
