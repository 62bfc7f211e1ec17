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
from binno_jax.couplings.losses import LOSSES
from binno_jax.estimators.migration import migrated
from binno_jax.factorization.coding import apply, edits
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.fit import coder_of
from binno_jax.factorization.models import Model
from binno_jax.factorization.request.constraints import Constraints
from binno_jax.factorization.request.options import Preference
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import aligned, is_sparse, unwrap
from binno_jax.solvers.result import Status

_FLOATS = (np.float64, np.float32)
_FOLDS = 5
_ROUTED = {"uncertainty": True}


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
        known, prefer, constraints: as in `factorize`.
        uncertainty: as in `factorize`, for the training rows. New rows get theirs from `transform`
            and `score`.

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

    # With metadata routing, a search or a pipeline hands each method its rows' uncertainties.
    __metadata_request__fit = __metadata_request__transform = __metadata_request__score = _ROUTED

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
        constraints: Constraints | None = None,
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
        self.constraints = constraints

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(migrated(state))

    def fit(self, X: MatrixLike, y: object = None, uncertainty: MatrixLike | None = None) -> Self:
        """Learn the components, in float32 for float32 X and otherwise in float64.

        `uncertainty` is that of these rows, and `y` is ignored.
        """
        known = None if self.known is None else aligned(X, self.known, "known", (1,))
        X, given = self._checked(X, self.uncertainty if uncertainty is None else uncertainty, True)
        free = self.n_components is not None and known is None
        if free and check_count("n_components", self.n_components) > min(X.shape):
            raise ValueError(
                f"n_components={self.n_components} must be at most the smaller of "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}"
            )
        if given["mask"] is not None and not given["mask"].any():
            raise ValueError("every cell of X is missing")
        self._absent = given["absent"] or "zero"
        if (
            not is_sparse(X)
            and given.pop("absent") == "missing"
            and given["mask"] is None
            and not X.all()
        ):
            message = "absent='missing' is about sparse X; the zeros of a dense one are observed"
            warnings.warn(message, UserWarning, stacklevel=2)
        settings = self.get_params(deep=False) | {"absent": None, "known": known} | given
        rank, key = settings.pop("n_components"), settings.pop("random_state")
        if not isinstance(key, numbers.Integral):
            key = check_random_state(key).randint(2**31 - 1)
        with _precision_of(X):
            fit = jax.device_get(factorize(X, rank, key=key, history=False, **settings))
            if fit.status == Status.NONFINITE:
                raise ValueError(f"the fit overflowed {X.dtype}; rescale X")
            if not len(fit.y):
                raise ValueError("no component stands above the noise; give n_components")
            self.explained_variance_ratio_ = np.array(fit.explained)
            self._coder = jax.device_get(coder_of(fit))
            if limit := self.nonzeros and self.nonzeros[0]:
                rows = apply.as_rows(
                    self._coder, X, given["mask"], given["uncertainty"], self._absent
                )
                self._coder = edits.within(self._coder, rows[1], limit, len(fit.y))
        if fit.status == Status.MAX_ITER and self.tol > 0:
            message = f"not converged after max_iter={self.max_iter} iterations"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.components_ = np.array(fit.y)
        self.mean_, self.scale_ = jax.tree.map(np.array, (fit.column_offsets, fit.column_scale))
        self.model_ = jax.tree.map(float, fit.model)
        self.error_, self.lower_gap_ = float(fit.error), float(fit.lower_gap)
        self.n_iter_, self._row_offsets = int(fit.n_iter), fit.row_offsets is not None
        self._fitted = self._terms(fit._terms()[1][len(fit.y) :][: int(self._row_offsets)])
        return self

    def fit_transform(
        self, X: MatrixLike, y: object = None, uncertainty: MatrixLike | None = None
    ) -> Any:
        """`fit`, then `transform`, both on X with its `uncertainty`. `y` is ignored."""
        stated = self.uncertainty if uncertainty is None else uncertainty
        return self.fit(X, y, stated).transform(X, stated)

    def transform(self, X: MatrixLike, uncertainty: MatrixLike | None = None) -> Any:
        """The codes of X given its `uncertainty`: a dense array with exact zeros."""
        check_is_fitted(self, "_coder")
        X, given = self._checked(X, uncertainty, False)
        with _precision_of(self._coder.noise):
            codes = np.asarray(apply.codes(*self._to_code(X, given)), X.dtype)
        return np.roll(codes, -self._row_offsets, axis=1)

    def inverse_transform(self, X: MatrixLike) -> np.ndarray:
        """The rows that the codes X stand for, with missing cells filled in."""
        check_is_fitted(self, "_coder")
        codes = check_array(_opened(X)[0], accept_sparse="csr", dtype=_FLOATS)
        if codes.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {codes.shape[1]} columns, but there are {len(self.components_)} components"
                + " and the row's offset" * self._row_offsets
            )
        terms = self._terms().astype(codes.dtype)
        with _precision_of(codes):
            rows = codes @ np.roll(terms[1:], -self._row_offsets, axis=0) + terms[0]
            return np.asarray(LOSSES[self._coder.loss].mean(rows))

    def score(
        self, X: MatrixLike, y: object = None, uncertainty: MatrixLike | None = None
    ) -> float:
        """Minus the mean squared error of predicting each cell from other cells of its row.

        Every fifth column is hidden in turn. Plain reconstruction error would always favour more
        components; this stops rising at the rank that the data have. Misses count over their
        `uncertainty`, if it is given. For counts, and for zeros and ones, it is the deviance.
        X has the rows to score, and `y` is ignored.
        """
        check_is_fitted(self, "_coder")
        X, given = self._checked(X, uncertainty, False)
        folds = np.arange(X.shape[1]) % _FOLDS
        with _precision_of(self._coder.noise):
            coder, data = self._to_code(X, given)
            total = sum(
                apply.hidden_scores(coder, data, folds == fold).sum() for fold in set(folds)
            )
        cells = np.prod(X.shape) if data.complete else np.sum(vars(data)["mask"])
        return -float(total) / max(int(cells), 1)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        """sparselowrank0, sparselowrank1, …, and sparselowrank_offset if rows have offsets.

        `input_features` is only checked against the fitted names.
        """
        names = super().get_feature_names_out(input_features)
        if self._row_offsets:
            names[-1] = f"{type(self).__name__.lower()}_offset"
        return names

    def __sklearn_tags__(self) -> Any:
        tags, kind = super().__sklearn_tags__(), LOSSES.get(self.loss, LOSSES["squared"])
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = not kind.by_cell or self.absent == "missing"
        tags.input_tags.positive_only = kind.rates
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_) + self._row_offsets

    def _terms(self, for_row_offsets: np.ndarray | None = None) -> np.ndarray:
        """The columns' offsets, then what the codes multiply, as the attributes are now."""
        y = check_array(self.components_, input_name="components_", dtype=float)
        if y.shape[1] != self.n_features_in_:
            raise ValueError(f"components_ must have {self.n_features_in_} columns, got {y.shape}")
        if for_row_offsets is None:
            for_row_offsets = self._fitted[1 : 1 + self._row_offsets]
        return np.vstack([0 * y[0] + (0 if self.mean_ is None else self.mean_), for_row_offsets, y])

    def _to_code(self, X: MatrixLike, given: dict[str, Any]) -> tuple[Coder, Data]:
        coder = edits.following(self._coder, self._fitted, self._terms())
        return apply.as_rows(
            coder, X, given["mask"], given["uncertainty"], given["absent"] or self._absent
        )

    def _checked(
        self, X: MatrixLike, uncertainty: MatrixLike | None, reset: bool
    ) -> tuple[Any, dict[str, Any]]:
        """scikit-learn's view of X, and the keywords that say which cells count, and how much."""
        if self.absent is not None:
            check_choice("absent", self.absent, ("zero", "missing"))
        stated = None if uncertainty is None else aligned(X, uncertainty, "uncertainty", (0, 1))
        cells, absent = _opened(X)
        # Turned into CSR, repeated entries would be added up before they could be refused.
        options = {
            "accept_sparse": ("csr", "coo"),
            "dtype": _FLOATS,
            "ensure_all_finite": "allow-nan",
        }
        if cells is not X and hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            cells = check_array(cells, input_name="X", **options)
        else:
            cells = validate_data(self, cells, reset=reset, **options)
        mask = None if is_sparse(cells) or (seen := ~np.isnan(cells)).all() else seen
        return cells, {"mask": mask, "uncertainty": stated, "absent": self.absent or absent}


def _precision_of(array: MatrixLike) -> contextlib.AbstractContextManager[Any]:
    return enable_x64(array.dtype == np.float64)


def _opened(X: MatrixLike) -> tuple[MatrixLike, str | None]:
    """What scikit-learn would strip of its missing cells, and what its absent entries are."""
    if isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X)):
        X = np.ma.array(X)
    kinds = getattr(X, "dtypes", ()) if hasattr(X, "columns") else ()
    sparse_columns = any(hasattr(kind, "fill_value") for kind in kinds)
    if not (np.ma.isMaskedArray(X) or sparse_columns or hasattr(X, "row_labels")):
        return X, None
    contents = unwrap(X)
    if contents.observed is None:
        return contents.values, contents.absent
    return np.where(contents.observed, contents.values, np.nan), None
