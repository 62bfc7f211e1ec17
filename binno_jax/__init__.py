"""Bi-level nonconvex nonsmooth optimisation in JAX."""

import importlib as _importlib
import typing as _typing

from binno_jax import _moved
from binno_jax._core import forks as _forks
from binno_jax._version import __version__

if _typing.TYPE_CHECKING:
    from binno_jax import methods, metrics, prox, theory
    from binno_jax.checks.descent import descent_products
    from binno_jax.checks.gradients import check_gradients, check_prox
    from binno_jax.couplings.functions import Coupling
    from binno_jax.factorization.constrained.ranges import ambiguity
    from binno_jax.factorization.factorize import factorize
    from binno_jax.factorization.fit import Fit
    from binno_jax.factorization.models import RMC, SLRF
    from binno_jax.filling.fill import fill
    from binno_jax.matrices.sharding import shard_rows
    from binno_jax.problem import Problem
    from binno_jax.selection.sweep import rank_sweep
    from binno_jax.selection.tune import tune
    from binno_jax.solvers.nested import solve_nested
    from binno_jax.solvers.result import Result, Status
    from binno_jax.solvers.solve import solve
    from binno_jax.video import separate

__all__ = [
    "RMC",
    "SLRF",
    "Coupling",
    "Fit",
    "Problem",
    "Result",
    "Status",
    "__version__",
    "ambiguity",
    "check_gradients",
    "check_prox",
    "descent_products",
    "factorize",
    "fill",
    "methods",
    "metrics",
    "prox",
    "rank_sweep",
    "separate",
    "shard_rows",
    "solve",
    "solve_nested",
    "theory",
    "tune",
]

_HOMES = {
    "Coupling": "couplings.functions",
    "Fit": "factorization.fit",
    "Problem": "problem",
    "RMC": "factorization.models",
    "Result": "solvers.result",
    "SLRF": "factorization.models",
    "Status": "solvers.result",
    "ambiguity": "factorization.constrained.ranges",
    "check_gradients": "checks.gradients",
    "check_prox": "checks.gradients",
    "descent_products": "checks.descent",
    "factorize": "factorization.factorize",
    "fill": "filling.fill",
    "rank_sweep": "selection.sweep",
    "separate": "video",
    "shard_rows": "matrices.sharding",
    "solve": "solvers.solve",
    "solve_nested": "solvers.nested",
    "tune": "selection.tune",
}
_MODULES = ("baselines", "datasets", "io", "methods", "metrics", "plot", "prox", "theory")


def __getattr__(name: str) -> _typing.Any:
    """Exports load on first use, so that the command can answer --help without importing JAX."""
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})


_moved.install()
_forks.watch()
