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

_LAZY = {
    "check_gradients": "checks.gradients",
    "descent_products": "checks.descent",
    "tune": "factorization.tune",
    "rank_sweep": "factorization.sweep",
    "separate": "video",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _LAZY:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"binno_jax.{_LAZY[name]}"), name)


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
