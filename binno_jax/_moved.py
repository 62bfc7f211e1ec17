"""The modules that released pickles name, which have moved since."""

import importlib
import sys
import types

_HOMES = {
    "baselines._nmfls": "baselines.multiplicative",
    "baselines._nsa": "baselines.splitting",
    "couplings.data": "matrices.dense",
    "couplings.sparse": "matrices.compress",
    "factorization.codes": "estimators.migration",
    "factorization.coding.coder": "estimators.migration",
    "factorization.coding.counts": "estimators.migration",
    "factorization.coding.rows": "estimators.migration",
    "factorization.sweep_result": "selection.result",
    "factorization.sweep_starts": "selection.starts",
    "factorization.tune": "selection.tune",
    "io._result": "io.result",
    "matrices.lines": "matrices.csr",
    "selection.fill": "filling.fill",
    "selection.filling": "filling.stored",
    "selection.gaussian": "filling.gaussian",
    "video._separate": "video.separation",
}
_RENAMED = {"Lines": "Csr", "Prior": "CodePrior", "Sparse": "Coordinates"}


class _Forward(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # asked by tools that walk all modules; must import nothing
            raise AttributeError(name)
        home = _HOMES[self.__name__.removeprefix("binno_jax.")]
        return getattr(importlib.import_module(f"binno_jax.{home}"), _RENAMED.get(name, name))


def install() -> None:
    """Let `pickle` find classes under their old module names."""
    for old in _HOMES:
        sys.modules.setdefault(f"binno_jax.{old}", _Forward(f"binno_jax.{old}"))
