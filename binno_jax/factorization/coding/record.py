"""What a fit has learnt, as far as coding a row needs it. A default fit's own X comes from this."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, mm
from binno_jax._core.struct import Struct, static
from binno_jax.couplings.losses import LOSSES
from binno_jax.factorization.priors.base import Prior, Rows, margins_of, with_ones
from binno_jax.factorization.spectrum.variances import FEWEST_CELLS
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.matrices.padding import Excluding
from binno_jax.prox.base import Penalty

_SMALL = 1 << 15  # entries


class Coder(Struct):
    """(row − levels)/noise ≈ [1, codes]·terms, and the fit's X is basis·[1, codes].

    The codes keep the order and scale that they were learnt in, so that whatever happens to X
    afterwards changes only `basis`. A row's offset, if it has one, is its first code.
    """

    prior: Prior
    terms: Array
    noise: Array  # 0 for a column that is left out
    basis: Array
    loss: str = static()
    covariance: Array | None = None  # of the terms, for each column or for all
    levels: Array | None = None  # if the columns are centred, and the loss has no link
    threshold: Array | None = None  # Huber's, by column
    cutoff: Array | None = None  # `HuberLoss.cutoff`
    # Only after a fit with uncertainties, by column: the σ that `noise` stands for, and the σ of a
    # cell that comes without one.
    stated: Array | None = None
    unstated: Array | None = None
    # What `ambiguity` has to keep: the sets on X and on Y, and how many rows of Y were given.
    constraints: tuple[Penalty | None, Penalty | None] | None = None
    known: int = static(default=0)

    @classmethod
    def of(
        cls,
        loss: str,
        prior: Prior,
        y: Array,
        noise: Array,
        offsets: Array | None = None,
        **more: Any,
    ) -> Self:
        """For codes that multiply y, which is in the units of the data and of its `noise`."""
        first = jnp.zeros_like(y[:1]) if offsets is None else offsets[None]
        basis = jnp.eye(len(y), len(y) + 1, 1, y.dtype)
        return cls(
            prior, divide(jnp.concatenate([first, y]), noise[None]), noise, basis, loss, **more
        )

    def turned(self, matrix: Array) -> Self:
        """For matrix·X, where X is the last of the codes."""
        kept, last = jnp.split(self.basis, [len(self.basis) - matrix.shape[1]])
        return self.replace(basis=jnp.concatenate([kept, mm(matrix, last)]))

    def beside(self, offsets: Array | None) -> Self:
        """With further offsets for the columns."""
        if offsets is None:
            return self
        return self.replace(terms=self.terms.at[0].add(divide(offsets, self.noise)))

    def solved(self, data: Data, start: Array | None = None) -> Array:
        """The codes, k×m, of rows that are less their levels, under the weights that they have.

        A `start` near them spares a large fit most of this. A small one goes the way of new rows,
        which also settles codes that the cells leave open.
        """
        start = start if data.values.size > _SMALL else None
        kind, gains = LOSSES[self.loss], divide(1, self.noise)
        if kind.quadratic and data.complete and not (kind.by_cell or self.prior.nonnegative):
            data = adjusted.Scaled(data.values, data, gains, padding=data.padding)
        else:
            data = adjusted.times_columns(data, gains)
        loss = kind.on(data).for_iteration()
        if self.threshold is not None:
            loss = loss.replace(delta=data.by_column(self.threshold), cutoff=self.cutoff)
        margins = margins_of(data)[0] if self.prior.nonnegative else None
        rows = Rows(loss, self.terms, self.covariance, margins)
        if kind.quadratic and not kind.robust:
            blank = jnp.zeros((len(self.basis), data.stored_shape[0]), data.dtype)
            rows = rows._replace(fixed=rows.likelihood(blank))
        return jnp.where(data.live()[0] > 0, self.prior.codes(rows, start), 0)

    def admitted(self, data: Data) -> Data:
        """New rows as `solved` takes them. As in a fit, a row of zeros needs no components."""
        rows, columns = data.live()[0] > 0, self.noise > 0
        if self.levels is None and not LOSSES[self.loss].linked and self.prior.keeps_blank_rows:
            rows &= ~blank_rows(data)
        sides = rows.sum(dtype=data.dtype), columns.sum(dtype=data.dtype)
        data = data.excluding(Excluding(data.padding, (rows, columns), sides))
        if self.levels is not None:
            data = adjusted.less_offsets(data, None, self.levels * columns)
        return self.weighted(data)

    def weighted(self, data: Data) -> Data:
        """With each cell's weight relative to its column's `noise`."""
        if data.precision is None and self.unstated is None:
            return data
        stated = self.noise if self.stated is None else self.stated
        if data.precision is not None:
            return data.replace(precision=data.precision * data.by_column(stated) ** 2)
        assert self.unstated is not None
        weights = data.by_column(divide(stated, self.unstated) ** 2) + 0 * data.values
        return data.only(data.observed()).replace(precision=weights)

    def in_basis(self, codes: Array, data: Data) -> Array:
        """As the fit shows them, with NaN for a row that the loss would have refused."""
        unfit = ~(jnp.isfinite(data.values) & LOSSES[self.loss].admits(data.values))
        refused = adjusted.row_sums(data, unfit.astype(data.dtype)) > 0
        return jnp.where(refused, jnp.nan, mm(self.basis, with_ones(codes)) + 0.0)


def blank_rows(data: Data) -> Array:
    """Those that are all zero, in enough cells to tell."""
    enough = adjusted.counts(data)[0] >= jnp.minimum(FEWEST_CELLS, data.sides[1])
    return enough & (adjusted.row_sums(data.mapped(jnp.abs)) == 0)
