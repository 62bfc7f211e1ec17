"""`fill` as a scikit-learn transformer."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from binno_jax._core.types import MatrixLike
from binno_jax.filling import containers
from binno_jax.filling.kinds import Kind
from binno_jax.filling.learn import learn


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each row's missing cells from its others, by what `fit` learnt of the columns.

    Each column keeps the kind that `fit` found: a number, a category, or free text. Fitted on a
    DataFrame, `transform` gives one for a DataFrame; otherwise it gives an array.

    Args:
        n_components, clip, categories: `fill`'s rank, clip and categories.
        keep_empty_features: what becomes of a column of numbers that `fit` saw no cell of. As in
            scikit-learn's imputers, True fills it with zeros and False drops it. With None its
            holes stay.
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
        self,
        n_components: int | None = None,
        *,
        clip: bool = True,
        categories: bool = True,
        keep_empty_features: bool | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.clip = clip
        self.categories = categories
        self.keep_empty_features = keep_empty_features
        self.random_state = random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Learn how the columns of X relate, and measure the error to expect. `y` is ignored."""
        key = self.random_state
        if not isinstance(key, numbers.Integral):
            key = check_random_state(key).randint(2**31 - 1)
        given = containers.opened(self._checked(X, reset=True), bool(self.categories))
        lesson = learn(given.values, given.levels, self.n_components, bool(self.clip), int(key))
        given.warn_of(lesson.wild)
        self._imputer, self._from_frame = lesson.imputer, hasattr(X, "columns")
        self._kinds: tuple[Kind, ...] | None = given.kinds
        self.n_components_, self.error_, self.baseline_error_ = lesson.counted()[:3]
        return self

    def transform(self, X: MatrixLike) -> Any:
        """A copy of X with its missing cells filled in."""
        check_is_fitted(self, "_imputer")
        X = self._checked(X, reset=False)
        given = containers.opened(X, False, self._kinds or self._numbers_of(X))
        filled, wild = self._imputer.filled(given.values)
        given.warn_of(wild)
        if self.keep_empty_features:
            filled[np.isnan(filled)] = 0
        out, kept = given.rebuilt(filled), self._kept()
        if hasattr(out, "iloc"):
            out = _plain(out)
        if not kept.all():
            out = (out.iloc if hasattr(out, "iloc") else out)[:, np.flatnonzero(kept)]
        return out if self._from_frame or not hasattr(out, "columns") else out.to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives, from `input_features` or the fit's."""
        return super().get_feature_names_out(input_features)[self._kept()]

    def _kept(self) -> np.ndarray:
        kept = np.ones(self.n_features_in_, bool)
        if self.keep_empty_features is not None and not self.keep_empty_features and self._kinds:
            kept[[kind.place for kind in self._kinds]] = ~np.isnan(self._imputer.coding.usual)
        return kept

    def _checked(self, X: MatrixLike, reset: bool) -> MatrixLike:
        if hasattr(X, "columns") or np.ma.isMaskedArray(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        floats = np.float64, np.float32
        return validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")

    def _numbers_of(self, X: MatrixLike) -> tuple[Kind, ...]:
        """An imputer that the third release stored knows how many columns it used, not which."""
        count, columns = len(self._imputer.coding.levels), containers.columns_of(X) or []
        sorts = [column.sort() for column in columns] or ["number"] * self.n_features_in_
        used = "number", "boolean" if hasattr(X, "iloc") else "number"
        kinds = [Kind(j, (), sort != "boolean") for j, sort in enumerate(sorts) if sort in used]
        if len(kinds) != count:
            raise ValueError(f"X has {len(kinds)} columns of numbers, but fit saw {count}")
        return tuple(kinds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {
            "categories": False,
            "keep_empty_features": None,
            "_kinds": None,
            "_from_frame": True,
        }
        super().__setstate__(state if "categories" in state else older | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _plain(frame: MatrixLike) -> MatrixLike:
    """Numbers alone go on as floats, since nullable ones would be stacked as objects."""
    columns = containers.columns_of(frame) or []
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in frame.dtypes)
    if is_plain or not all(c.sort() == "number" and c.fits_floats() for c in columns):
        return frame
    cells = np.column_stack([column.numbers() for column in columns])
    return type(frame)(cells, frame.index, frame.columns)
