"""`factorize` and `fill` as scikit-learn transformers."""

from binno_jax.estimators.factors import SparseLowRank
from binno_jax.estimators.imputer import LowRankImputer

__all__ = ["LowRankImputer", "SparseLowRank"]
