"""The result of a factorization."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import promotion
from binno_jax._core.compilation import is_eager, is_ordinary
from binno_jax._core.linalg import mm
from binno_jax._core.struct import static
from binno_jax._core.types import AnyArray, Labels, MatrixLike
from binno_jax._core.validate import as_float, check_count, check_positions, is_traced
from binno_jax.couplings.losses import kind_of
from binno_jax.factorization.coding import apply, inferred
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.models import Model
from binno_jax.factorization.report import factors, lookup, summary, variance
from binno_jax.matrices.containers import unwrap
from binno_jax.matrices.subsets import with_columns
from binno_jax.solvers.result import Result, Status

if TYPE_CHECKING:
    from pandas import DataFrame

_CELLS_AT_ONCE = 1 << 16
_QUICK_PRODUCT = 1 << 25  # multiplications that NumPy ends before JAX would have compiled them


def _optional() -> Any:
    """A field that not every fit has."""
    return dataclasses.field(default=None, kw_only=True)


class Fit(Result):
    """M ≈ x·y plus offsets, with x of shape (m, rank) and y of shape (rank, n).

    Under the Bernoulli loss that sum is the log-odds, and M is about the probabilities.

    Beyond the fields of `Result`:

    Attributes:
        model: the model, with the weights that ψ1 and ψ2 are measured by.
        lower_gap: (ψ2 − global optimum)/global optimum; NaN where no optimum is known.
        error: ‖M − reconstruct()‖/‖M‖ over the observed cells. Large means make it small, so
            judge a signed fit by `explained`.
        loss, nonnegative: as they were given. The loss is None if an older fit does not show it.
        absent: what `transform` takes a sparse row's empty cells for; None if it has to be told.
        coder: what `transform` holds of all that was learnt. Its fields are not public.
        huber_delta: the Huber threshold that was used; None for the squared loss.
        row_labels, column_labels: those of a DataFrame or a labelled file, else None.
        row_offsets, column_offsets: what `center=` fitted, else None. With `scale=True` a row's
            offset counts `column_scale` times in each column.
        column_scale: with `scale=True`, the unit of each column, else None.
        column_error: the root mean square of each column's misses, in M's units.
        unexplained: the share of the centred, scaled sum of squares that the components leave;
            with `uncertainty`, each cell counts over its own.
        unobserved: how many rows, and how many columns, had no observed cell.
        constant_columns: True for each column that was left out, since it is zero or, with
            centred columns, constant. Rows' offsets do not apply there.

    The last four can be None where weights, `slack` or a first-order method are given.
    `column_noise` is the standard deviation that a default fit took each column's noise to have,
    in M's units; None for counts and votes, and if every component is known.
    `preference` is the value of `prefer=`'s function, or for "pure" the log-volume; else None.
    """

    model: Model
    lower_gap: Array
    error: Array
    huber_delta: Array | None = None
    row_labels: Labels = static(default=None)
    column_labels: Labels = static(default=None)
    row_offsets: Array | None = _optional()
    column_offsets: Array | None = _optional()
    column_scale: Array | None = _optional()
    column_error: Array | None = _optional()
    unexplained: Array | None = _optional()
    unobserved: Array | None = _optional()
    constant_columns: Array | None = _optional()
    preference: Array | None = _optional()
    column_noise: Array | None = _optional()
    coder: Coder | None = _optional()  # None where the rows of x were not found one by one
    loss: str | None = static(default=None, kw_only=True)
    nonnegative: bool = static(default=False, kw_only=True)
    absent: str | None = static(default=None, kw_only=True)

    def _mean(self, predictor: Any) -> Any:
        return kind_of(self.loss or "squared").mean(predictor)

    def _terms(self) -> tuple[AnyArray, AnyArray]:
        """x and y, with a further component for each kind of offset."""
        xp = jnp if is_traced(self) else np
        x, y = [xp.asarray(self.x)], [xp.asarray(self.y)]
        if self.row_offsets is not None:
            units = (
                xp.ones(y[0].shape[:-2] + y[0].shape[-1:], y[0].dtype)
                if self.column_scale is None
                else self.column_scale
            )
            if self.constant_columns is not None:
                units = xp.where(xp.asarray(self.constant_columns), 0, xp.asarray(units))
            x.append(xp.asarray(self.row_offsets)[..., None])
            y.append(xp.asarray(units)[..., None, :])
        if self.column_offsets is not None:
            x.append(xp.ones((*x[0].shape[:-1], 1), x[0].dtype))
            y.append(xp.asarray(self.column_offsets)[..., None, :])
        return xp.concatenate(x, -1), xp.concatenate(y, -2)

    @promotion.standard
    def reconstruct(self) -> Array:
        """The fitted matrix in M's units: x·y, plus the offsets if there are any."""
        plain = self.row_offsets is None and self.column_offsets is None
        x, y = (self.x, self.y) if plain else self._terms()
        if is_eager((x, y)) and is_ordinary((x, y)) and x.size * y.shape[-1] <= _QUICK_PRODUCT:
            with np.errstate(all="ignore"):
                return jax.device_put(self._mean(np.asarray(x) @ np.asarray(y)))
        return self._mean(mm(jnp.asarray(x), jnp.asarray(y)))

    @promotion.standard
    def transform(
        self,
        rows: MatrixLike,
        mask: MatrixLike | None = None,
        uncertainty: MatrixLike | None = None,
        *,
        absent: str | None = None,
        loss: str | None = None,
    ) -> Array:
        """The codes of new rows: X's own update, with all else that the fit learnt held.

        It works under `jit`, `vmap` and `grad`, and a row's codes do not depend on the others.
        If the fit has row offsets, a row's offset is one more column, the last.

        Args:
            rows: in M's units, in any container that `factorize` takes. Labelled columns are
                matched by name.
            mask, uncertainty, absent: as in `factorize`, for these rows. Without `uncertainty`, a
                cell is as uncertain as the average one of its column was.
            loss: only for a fit of an older release that does not show its own.

        >>> from binno_jax import factorize
        >>> fit = factorize(np.outer([1.0, 2.0, 4.0], [3.0, 0.0, 6.0]), 1)
        >>> fit.inverse_transform(fit.transform([[30.0, 0.0, 60.0]])).round().tolist()
        [[30.0, 0.0, 60.0]]
        """
        if np.ndim(self.y) != 2:
            raise ValueError("this is a batch of fits; use jax.vmap, or take one from it first")
        if (name := self.loss or loss) is None or loss not in (None, name):
            raise ValueError(
                f"this fit was made with loss={name!r}, not {loss!r}"
                if name
                else "this older fit does not show its loss: pass loss='squared' or loss='poisson'"
            )
        rows, mask, uncertainty, told = with_columns(self.column_labels, rows, mask, uncertainty)
        if not len(self.y):
            raise ValueError("this fit has no component to code rows with")
        coder = coder_of(self.replace(loss=name))
        codes = apply.codes(
            *apply.as_rows(coder, rows, mask, uncertainty, absent or told or self.absent)
        )
        roll = np.roll if isinstance(codes, np.ndarray) else jnp.roll
        return jax.device_put(codes if self.row_offsets is None else roll(codes, -1, 1))

    @promotion.standard
    def inverse_transform(self, codes: MatrixLike) -> Array:
        """The rows in M's units that these codes stand for, with every cell filled in.

        Args:
            codes: a row for each row, as `transform` returns them.
        """
        codes, rank = as_float(unwrap(codes).values, "codes", self.y.dtype), self.y.shape[-2]
        has_offsets = self.row_offsets is not None
        if codes.ndim != 2 or codes.shape[1] != rank + has_offsets:
            raise ValueError(
                f"codes must have a column for each of the {rank} components"
                + " and one for the row's offset" * has_offsets
                + f", got shape {codes.shape}"
            )
        offsets = codes[:, -1] if has_offsets else None
        return self.replace(x=codes[:, :rank], row_offsets=offsets).reconstruct()

    @promotion.standard
    def predict(self, rows: Any, columns: Any, *, by: str | None = None) -> Array:
        """`reconstruct()[rows, columns]`, for those cells alone.

        Args:
            rows, columns: positions, which broadcast against each other. Under `jit`, where it
                cannot raise, a position outside the matrix gives NaN.
            by: "position", or "label" if they are labels; a number then matches the text that
                spells it. It is required if the fit has labels that are integers other than their
                positions.
        """
        if lookup.by_label(by, self.row_labels, self.column_labels):
            rows = lookup.positions("rows", rows, self.row_labels)
            columns = lookup.positions("columns", columns, self.column_labels)
        x, y = self._terms()
        y = y.swapaxes(-1, -2)
        i = check_positions("rows", rows, x.shape[-2])
        j = check_positions("columns", columns, y.shape[-2])
        try:
            shape = np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"rows and columns name cells pair by pair, but have shapes {i.shape} and {j.shape}"
            ) from None
        if is_traced((x, i, j)):
            i, j = jnp.broadcast_arrays(i, j)
            return self._mean(jnp.sum(jnp.take(x, i, axis=-2) * jnp.take(y, j, axis=-2), axis=-1))
        i, j = (np.broadcast_to(index, shape).ravel() for index in (i, j))
        cells, y = np.empty((*x.shape[:-2], i.size), x.dtype), np.ascontiguousarray(y)
        for start in range(0, i.size, _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            cells[..., part] = np.einsum("...k,...k", x.take(i[part], -2), y.take(j[part], -2))
        return jax.device_put(self._mean(cells.reshape(x.shape[:-2] + shape)))

    def recommend(
        self, rows: Any, count: int = 10, *, exclude: MatrixLike | None, by: str | None = None
    ) -> lookup.Recommendations:
        """For each of `rows`, the `count` columns with the highest fitted values, and those values.

        Args:
            rows: positions, or labels.
            count: how many columns to return for each row.
            exclude: a matrix like M. What a row has there is left out: a sparse matrix's entries,
                or a dense one's cells other than NaN (without NaN, other than 0 or False). None
                leaves out nothing.
            by: "position", or "label" for `rows` and for the columns that come back. It is
                required where `predict` requires it.
        """
        if is_traced((self, rows)) or np.ndim(self.x) != 2:
            raise ValueError("recommend serves one fit, outside jit; take one from a batch first")
        x, y = map(np.asarray, self._terms())
        shape, labels = (len(x), y.shape[1]), (self.row_labels, self.column_labels)
        by_label = lookup.by_label(by, *labels)
        rows = lookup.positions("rows", rows, self.row_labels) if by_label else rows
        rows, count = (
            check_positions("rows", rows, len(x)),
            min(check_count("count", count), shape[1]),
        )
        seen = None if exclude is None else lookup.already_seen(exclude, shape, labels)
        found = lookup.best_columns(x, y, rows, count, seen)
        found = found._replace(values=np.asarray(self._mean(found.values)))
        if not by_label or self.column_labels is None:
            return found
        names = np.fromiter([*self.column_labels, None], object)
        return found._replace(columns=names[found.columns])

    @property
    @promotion.standard
    def explained(self) -> Array:
        """Each component's share of the variance, less what earlier components explain.

        It is the variance about the columns' means, whether or not the fit is centred, and with
        `scale` that of the scaled matrix. Nonnegative parts share out the sum of squares instead.
        """
        return jax.device_put(variance.explained(self))

    def loadings(self) -> "DataFrame":
        """The table of standardised loadings L, with a row for each column of M. It needs pandas.

        A factor is a component, turned so that its loadings are mostly positive. Factors come in
        order of their share, and a name such as "factor_1 (-component_3)" says that the first is
        `-fit.x[:, 2]` and `-fit.y[2]`, up to scale; so do `attrs["components"]` and
        `attrs["signs"]`. Rows are sorted by their leading factor, and indexed by label or position.

        The last column is the communality, the share of that column's variance which the factors
        account for. The rest is its uniqueness, and L·`correlations`·Lᵀ + diag(uniqueness) is the
        fit's matrix of correlations between M's columns.
        """
        return factors.loadings_table(factors.of(self), self.column_labels)

    @property
    def correlations(self) -> "DataFrame":
        """The correlations between the factors' scores, in the order and signs of `loadings`."""
        return factors.correlations_table(factors.of(self))

    def summary(self, top: int = 5) -> str:
        """The factors of `loadings` in brief: shares, nonzeros, leading values and correlations.

        Args:
            top: how many columns, and how many rows, to name for each factor.
        """
        return summary.table(self, check_count("top", top))

    def _words(self, status: Status, far: bool) -> str:
        if status == Status.INFEASIBLE:
            return "the constraints cannot hold together: no factors were found within all of them"
        kept = "" if status == Status.NONFINITE else summary.kept(np.asarray(self.y))
        return "; ".join(filter(None, (super()._words(status, far), kept)))

    def _summary(self) -> dict[str, Any]:
        figures = {"error": self.error} | super()._summary() | {"lower_gap": self.lower_gap}
        if is_traced(self) or np.ndim(self.y) != 2 or not hasattr(self.y, "__array__"):
            return figures
        living = int(np.asarray(self.y).any(1).sum())
        fewer = {"components": summary.Text(f"{living} of {len(self.y)}")}
        return fewer | figures if living < len(self.y) else figures


def coder_of(fit: Fit) -> Coder:
    """The fit's own, or else the one that its factors show.

    Args:
        fit: one that names its loss.
    """
    if fit.coder is not None:
        return fit.coder
    return inferred.coder(
        fit.replace(state=None, history=None, row_labels=None, column_labels=None)
    )
