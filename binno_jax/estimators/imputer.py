"""`fill` as a scikit-learn transformer."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from binno_jax._core.types import MatrixLike
from binno_jax.filling import containers, learn


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each row's missing cells from its others, by what `fit` learnt of the columns.

    `transform` gives a DataFrame for a DataFrame, with its columns of text as they were, and
    otherwise an array. A column that `fit` saw no cell of stays missing.

    Args:
        n_components, clip: `fill`'s rank and clip.
        random_state: a seed, a NumPy `RandomState`, or None for NumPy's global one.

    Attributes:
        n_components_: how many components stand above the noise.
        error_, baseline_error_: the root mean square miss on cells hidden in the pattern of
            X's holes, in column standard deviations: of this imputer, and of the column means.

    >>> table = np.outer(np.arange(30.0), [1.0, 2.0, 3.0, 4.0])
    >>> LowRankImputer().fit(table).transform([[10.0, np.nan, 30.0, 40.0]]).round().tolist()
    [[10.0, 20.0, 30.0, 40.0]]
    """

    def __init__(
        self, n_components: int | None = None, *, clip: bool = True, random_state: Any = 0
    ) -> None:
        self.n_components = n_components
        self.clip = clip
        self.random_state = random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Learn the columns' covariance, and measure the error to expect."""
        key = self.random_state
        if not isinstance(key, numbers.Integral):
            key = check_random_state(key).randint(2**31 - 1)
        values = self._opened(X, reset=True)[0]
        self._imputer = found = learn.learn(values, self.n_components, bool(self.clip), int(key))
        self.n_components_, self.error_ = found.rank, found.error
        self.baseline_error_ = found.baseline_error
        return self

    def transform(self, X: MatrixLike) -> Any:
        """A copy of X with its missing cells filled in."""
        check_is_fitted(self, "_imputer")
        values, rebuilt = self._opened(X, reset=False)
        if values.shape[1] != len(self._imputer.used):
            raise ValueError(
                f"X has {values.shape[1]} columns of numbers, but fit saw {len(self._imputer.used)}"
            )
        return rebuilt(self._imputer.filled(values))

    def _opened(self, X: MatrixLike, reset: bool) -> containers.Opened:
        if hasattr(X, "columns") or np.ma.isMaskedArray(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            floats = np.float64, np.float32
            X = validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")
        return containers.opened(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
