"""`factorize` as a scikit-learn transformer."""

import contextlib
import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import check_choice, check_count
from binno_jax._core.versions import enable_x64
from binno_jax.estimators.rows import distinct, opened
from binno_jax.factorization.coding import edits, learn
from binno_jax.factorization.coding.coder import Coder
from binno_jax.factorization.coding.counts import CountCoder
from binno_jax.factorization.coding.rows import Stated, column_counts, squared_misses
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import Model
from binno_jax.factorization.request.options import Preference
from binno_jax.matrices.containers import aligned, is_sparse
from binno_jax.matrices.uncertainty import with_uncertainty
from binno_jax.solvers.result import Status

_FLOATS = (np.float64, np.float32)
_FOLDS = 5
# What an estimator that was pickled without these parameters, or attributes, stood for.
_LATER_PARAMETERS: dict[str, object] = {
    "center": None,
    "scale": False,
    "nonzeros": None,
    "absent": None,
}
_LATER_PARAMETERS |= {"uncertainty": None, "known": None, "prefer": "sparse"}
_LATER_ATTRIBUTES = {"mean_": None, "scale_": None, "_row_offsets": False}


class SparseLowRank(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """X ≈ codes @ components_ + mean_, with both factors sparse.

    `fit` runs `factorize` and keeps its Y. `transform` codes each row on its own, with the
    shrinkage and the zeros of the fit. NaN, or a masked array's mask, marks a missing cell; a
    sparse X is never made dense.

    Args:
        n_components: the rank, at most min(n_samples, n_features); None learns it.
        model, method, slack, loss, huber_delta, nonnegative, max_iter, tol: as in `factorize`.
        random_state: a seed, a NumPy `RandomState`, or None for NumPy's global one.
        center, scale, nonzeros, absent: as in `factorize`. With center="rows" or "both", the
            codes have one more column, the row's offset.
        known, prefer: as in `factorize`.
        uncertainty: as in `factorize`, for dense X. One for each cell is better given to `fit` and
            `transform`, beside the rows that it belongs to.

    Attributes:
        components_: Y, of shape (n_components, n_features), in X's units. It may be edited.
        mean_, scale_: each column's offset and unit, if it has them.
        explained_variance_ratio_: each component's share, as `Fit.explained` has it.
        error_: the relative error of the factorization, over the observed training cells.
        lower_gap_, model_, n_iter_: the fit's certificate, weights and iterations.

    >>> rows = np.outer([1.0, 0.0, 2.0, 3.0], [3.0, 0.0, 6.0])
    >>> estimator = SparseLowRank(1).fit(rows)
    >>> (estimator.components_ != 0).tolist(), estimator.transform(rows).shape
    ([[True, False, True]], (4, 1))
    """

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        model: Model | None = None,
        method: str = "auto",
        slack: float | None = None,
        loss: str = "squared",
        huber_delta: float | None = None,
        nonnegative: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Any = 0,
        center: str | None = None,
        scale: bool = False,
        nonzeros: tuple[int | None, int | None] | None = None,
        absent: str | None = None,
        uncertainty: MatrixLike | None = None,
        known: MatrixLike | None = None,
        prefer: Preference = "sparse",
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.method = method
        self.slack = slack
        self.loss = loss
        self.huber_delta = huber_delta
        self.nonnegative = nonnegative
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.center = center
        self.scale = scale
        self.nonzeros = nonzeros
        self.absent = absent
        self.uncertainty = uncertainty
        self.known = known
        self.prefer = prefer

    def __setstate__(self, state: dict[str, object]) -> None:
        fitted = _LATER_ATTRIBUTES if "components_" in state else {}
        super().__setstate__(_LATER_PARAMETERS | fitted | state)

    def fit(self, X: MatrixLike, y: object = None, uncertainty: MatrixLike | None = None) -> Self:
        """Learn the components, in float32 for float32 X and otherwise in float64."""
        stated = self._stated(X, uncertainty)
        known = None if self.known is None else aligned(X, self.known, "known", (1,))
        X, missing = self._checked(X, reset=True)
        X = _hiding(X, stated)
        free = self.n_components is not None and known is None
        if free and check_count("n_components", self.n_components) > min(X.shape):
            raise ValueError(
                f"n_components={self.n_components} must be at most the smaller of "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}"
            )
        with enable_x64() if X.dtype == np.float64 else contextlib.nullcontext():
            fit = self._factorize(X, missing, uncertainty=stated, known=known)
            self.explained_variance_ratio_ = np.array(fit.explained)
        self.components_ = np.array(fit.y)
        self.mean_, self.scale_ = jax.tree.map(np.array, (fit.column_offsets, fit.column_scale))
        self.model_ = jax.tree.map(float, fit.model)
        self.error_, self.lower_gap_ = float(fit.error), float(fit.lower_gap)
        self.n_iter_ = int(fit.n_iter)
        self._row_offsets = fit.row_offsets is not None
        self._coder = self._coder_like(fit, self._weighted(X, stated), missing)
        return self

    def fit_transform(
        self, X: MatrixLike, y: object = None, uncertainty: MatrixLike | None = None
    ) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, y, uncertainty).transform(X, uncertainty)

    def transform(self, X: MatrixLike, uncertainty: MatrixLike | None = None) -> Any:
        """The codes: a dense (n_samples, n_components) array with exact zeros."""
        given, (X, coder, factors) = X, self._to_code(X)
        # The estimator's own uncertainties can be for its training rows alone.
        own: Any = self.uncertainty
        if uncertainty is not None or np.shape(own)[:-1] in ((), (1,), X.shape[:1]):
            stated = self._stated(given, uncertainty)
            rows = self._weighted(_hiding(X, stated), stated)
        else:
            rows = X
        if self.loss == "huber" and is_sparse(X) and not coder.missing:
            raise ValueError(
                "loss='huber' needs every cell's residual, so it needs a dense X "
                "or absent='missing'"
            )
        return (coder.encode(rows) / factors + 0.0).astype(X.dtype, copy=False)

    def inverse_transform(self, X: MatrixLike) -> np.ndarray:
        """The rows that the codes X stand for, with missing cells filled in."""
        check_is_fitted(self, "_coder")
        codes = check_array(opened(X)[0], accept_sparse="csr", dtype=_FLOATS)
        if codes.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {codes.shape[1]} columns, but there are {len(self.components_)} components"
                + " and the row's offset" * self._row_offsets
            )
        rows = codes @ self._terms().astype(codes.dtype)
        return rows if self.mean_ is None else rows + np.asarray(self.mean_, codes.dtype)

    def score(self, X: MatrixLike, y: object = None) -> float:
        """Minus the mean squared error of predicting each cell from other cells of its row.

        Every fifth column is hidden in turn. Plain reconstruction error would always favour more
        components; this stops rising at the rank that the data have. For counts it is the deviance.
        """
        X, coder, _ = self._to_code(X)
        n, total = X.shape[1], 0.0
        for fold in range(min(_FOLDS, n)):
            hidden = np.arange(n) % _FOLDS == fold
            if isinstance(coder, CountCoder):
                total += coder.deviance(X, hidden, np.ones(n)).sum()
                continue
            offsets = np.zeros(n) if coder.columns is None else coder.columns.offsets
            codes, part = coder.encode(X, hidden), coder.y[:, hidden]
            total += squared_misses(X[:, hidden], codes, part, offsets[hidden], coder.missing)
        return -total / max(int(column_counts(X, coder.missing).sum()), 1)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        """sparselowrank0, sparselowrank1, …, and sparselowrank_offset if rows have offsets."""
        names = super().get_feature_names_out(input_features)
        if self._row_offsets:
            names[-1] = f"{type(self).__name__.lower()}_offset"
        return names

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self.loss != "huber" or self.absent == "missing"
        tags.input_tags.positive_only = self.loss == "poisson"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_) + self._row_offsets

    def _terms(self) -> np.ndarray:
        """What the codes multiply."""
        y = check_array(self.components_, input_name="components_", dtype=float)
        if y.shape[1] != self.n_features_in_:
            raise ValueError(f"components_ must have {self.n_features_in_} columns, got {y.shape}")
        return np.vstack([y, self._coder.y[-1]]) if self._row_offsets else y

    def _to_code(self, X: MatrixLike) -> tuple[Any, Coder | CountCoder, np.ndarray]:
        """Checked rows, and `edits.following` for the attributes as they are now."""
        check_is_fitted(self, "_coder")
        X, missing = self._checked(X, reset=False)
        coder = self._coder._replace(missing=missing)
        if isinstance(coder, CountCoder):
            return X, coder._replace(y=self._terms()), np.ones(len(self.components_))
        if coder.columns is not None:
            offsets = np.zeros(X.shape[1]) + (0 if self.mean_ is None else self.mean_)
            coder = coder._replace(columns=coder.columns._replace(offsets=offsets))
        return X, *edits.following(coder, self._terms())

    def _checked(self, X: MatrixLike, reset: bool) -> tuple[Any, bool]:
        """An array with NaN for missing cells, or CSR; and whether absent entries are missing."""
        if self.absent is not None:
            check_choice("absent", self.absent, ("zero", "missing"))
        cells, absent = opened(X)
        absent = self.absent or absent
        missing = absent == "missing" if absent or reset else self._coder.missing
        # A repeated entry is refused if it is an observation, but CSR would add it to the first.
        repeats = missing and getattr(cells, "format", None) in ("coo", "csr", "csc")
        entries = cells.nnz if repeats else 0
        options = {"accept_sparse": "csr", "dtype": _FLOATS, "ensure_all_finite": "allow-nan"}
        if cells is not X and hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            cells = check_array(cells, input_name="X", **options)
        else:
            cells = validate_data(self, cells, reset=reset, **options)
        return (distinct(cells, missing, entries) if is_sparse(cells) else cells), missing

    def _stated(self, X: MatrixLike, uncertainty: MatrixLike | None) -> np.ndarray | None:
        """The call's uncertainties, or else the estimator's, in X's order."""
        stated = self.uncertainty if uncertainty is None else uncertainty
        if stated is not None and is_sparse(X):
            raise ValueError("here uncertainty needs a dense X; factorize also takes a sparse one")
        return None if stated is None else np.asarray(aligned(X, stated, "uncertainty", (0, 1)))

    def _weighted(self, X: MatrixLike, stated: np.ndarray | None) -> MatrixLike:
        if stated is None:
            return X
        if self.loss == "poisson" or self.scale or self.scale_ is None:
            raise ValueError("uncertainty needs an estimator that was fitted with uncertainties")
        data = with_uncertainty(X, ~np.isnan(X), None, stated / self.scale_)
        return Stated(X, np.asarray(data.precision, float))

    def _factorize(self, X: MatrixLike, missing: bool, **aligned_with_x: MatrixLike) -> Fit:
        settings = self.get_params(deep=False) | aligned_with_x
        rank, key = settings.pop("n_components"), settings.pop("random_state")
        if not isinstance(key, numbers.Integral):
            key = check_random_state(key).randint(2**31 - 1)
        observed, dense = column_counts(X, missing).sum(), not is_sparse(X)
        if not observed:
            raise ValueError("every cell of X is missing")
        mask = ~np.isnan(X) if dense and observed < X.size else None
        if dense and missing and mask is None and not X.all():
            message = "absent='missing' is about sparse X; the zeros of a dense one are observed"
            warnings.warn(message, UserWarning, stacklevel=3)
        settings["absent"] = "missing" if missing and not dense else None
        fit = jax.device_get(factorize(X, rank, mask=mask, key=key, history=False, **settings))
        if fit.status == Status.NONFINITE:
            raise ValueError(f"the fit overflowed {X.dtype}; rescale X")
        if fit.status == Status.MAX_ITER and self.tol > 0:
            message = f"not converged after max_iter={self.max_iter} iterations"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return fit

    def _coder_like(self, fit: Fit, X: MatrixLike, missing: bool) -> Any:
        if self.loss == "poisson":
            return CountCoder(np.asarray(fit.y, float), missing)
        if not len(fit.y):
            raise ValueError("no component stands above the noise; give n_components")
        nonnegative, limit = bool(self.nonnegative), self.nonzeros and self.nonzeros[0]
        # Only a fit with given weights, and no offsets or scales, reports no column errors.
        if fit.column_error is None and isinstance(X, Stated):
            raise ValueError("here uncertainty needs the default method, without weights or slack")
        if fit.column_error is None and not (limit or (missing and is_sparse(X))):
            return learn.plain_coder(fit, X, nonnegative)._replace(missing=missing)
        coder = learn.shrinking_coder(fit, X, nonnegative, missing)
        return learn.within(coder, X, limit, len(fit.y)) if limit else coder


def _hiding(X: MatrixLike, stated: np.ndarray | None) -> MatrixLike:
    """X with NaN where its uncertainty is infinite."""
    return X if stated is None else np.where(stated == np.inf, X.dtype.type(np.nan), X)
