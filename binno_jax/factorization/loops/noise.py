"""The variance of the noise: one for all cells, or one for each column."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide, mm
from binno_jax._core.types import Scalar
from binno_jax.couplings.factors import CellLoss, FactorCoupling
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.spectrum import variances
from binno_jax.factorization.spectrum.survey import HUBER_EFFICIENCY, ROBUST_CLIP
from binno_jax.matrices import adjusted

# Under Huber's constant pull, a spare component gains by fitting outliers, and ruins the missing
# cells. Where most cells are missing, a miss beyond this many thresholds pulls less and less. Where
# few are, that begins far later, since it would also disown a factor's rare large entries.
_GROSS = 3
_FIRST_ROUNDS, _FALLING = 12, 0.2  # the fall is in the logarithm of a variance, in a round


class Noise(NamedTuple):
    """How the noise is modelled."""

    by_column: bool
    loss: FactorCoupling  # with a threshold, if the user set one
    floor: Array  # the variance of M's own rounding: one for all columns, or one for each
    spreads: Array  # the columns' own variances
    scaled: bool  # whether M's units no longer count
    share: Array  # of the noise, that the shrinkage allows for

    @property
    def measures_columns(self) -> bool:
        """A robust variance of all cells at once would ignore a minority of larger columns."""
        return self.by_column or self.loss.robust

    def assumed(self, measured: Array, seen: Observations) -> Array:
        """The variance that the fit works with: one for each column, or their mean."""
        if len(measured) == 1 or (self.by_column and self.scaled):
            return measured
        counts = seen.counts()
        level = jnp.maximum(divide(mm(measured, counts), counts.sum()), self.floor.min())
        shared = 1 - divide(measured, self.spreads)
        if self.by_column:
            return variances.in_units_of_m(measured, shared, level, seen.data)
        return level[None]

    def tied(self, old: Array, new: Array, seen: Observations, rounds: Array) -> Array:
        """The `new` variances; in the first rounds, and if they fall fast, a power of the spreads.

        They are then mostly misfit, in which a column could hide a component for good.
        """
        if not self.by_column:
            return new
        fall = jnp.log(typical(old, seen) / typical(new, seen)) * (rounds < _FIRST_ROUNDS)
        share = jnp.clip(fall / _FALLING, 0, 1)
        return new * (variances.by_size(new, self.spreads) / new) ** share

    def threshold(self, variance: Array) -> Array:
        """The Huber threshold that goes with a variance."""
        given = self.loss.threshold
        return HUBER_EFFICIENCY * jnp.sqrt(variance) if given is None else 0 * variance + given

    def cutoff(self) -> Array:
        """`HuberLoss.cutoff`."""
        data = self.loss.data
        missing = 1 - data.cells() / (data.sides[0] * data.sides[1])
        return jnp.asarray(missing**2 / _GROSS, data.dtype)

    def reweighted(
        self, seen: Observations, x: Array, y: Array, variance: Array
    ) -> tuple[Observations, Scalar]:
        """With the loss's weights and working values at this fit; and what they were scaled by."""
        if not (self.loss.robust or self.loss.linked):
            return seen, 1.0
        loss, (x, y), data = self.loss.replace(data=seen.data), seen.factors(x, y), seen.data
        assert isinstance(loss, CellLoss)
        if loss.robust:
            loss = loss.replace(
                delta=_by_cell(seen, self.threshold(variance)), cutoff=self.cutoff()
            )
        weights, gain = loss.weights(x, y), jnp.ones((), data.dtype)
        if loss.robust:  # a small threshold changes which cells count, not how much the data knows
            gain = divide(data.cells(), divide(weights, data.weights()).sum())
        return seen.weighted(weights * gain, loss.working(x, y)), gain

    def measure(
        self, seen: Observations, x: Array, y: Array, variance: Array, fitted_freedom: Array
    ) -> tuple[Array, Array]:
        """The new variance, and the loss H. `fitted_freedom` goes by column."""
        if self.loss.linked:  # its weights are precisions already
            return variance, self.loss.value(*seen.factors(x, y))
        misses, counts = adjusted.minus(seen.data, *seen.factors(x, y)), seen.counts()
        if misses.precision is not None:
            misses = misses.holding(misses.standardised(misses.values))
        squares = adjusted.column_squares(misses)
        loss = squares.sum() / 2
        if not self.measures_columns:
            counts, fitted_freedom = counts.sum()[None], fitted_freedom.sum()[None]
        # Past half the cells, dividing by what is left would be unstable. This has the same limit.
        excess = jnp.maximum(fitted_freedom - counts / 2, 0)
        left = counts - fitted_freedom + excess
        if self.loss.robust:
            delta = _by_cell(seen, self.threshold(self.assumed(variance, seen)))
            pull = jnp.clip(misses.values, -delta, delta)
            loss = jnp.sum(pull * (misses.values - pull / 2))
            cap = _by_cell(seen, ROBUST_CLIP**2 * variance * divide(left, counts))
            squares = adjusted.column_sums(misses, jnp.minimum(misses.values**2, cap))
            squares *= 2 / ROBUST_CLIP**2
        squares = squares if self.measures_columns else squares.sum()[None]
        squares += excess * self.assumed(variance, seen)
        measured = jnp.maximum(divide(squares, left), self.floor)
        if self.measures_columns:
            # A clipped square tells a third as much about a variance.
            freedom = left / 3 if self.loss.robust else left
            measured = variances.moderated(measured, freedom, seen.columns.used).values
            measured = variances.bounded(measured, self.spreads, left)
        return measured, loss


def typical(variance: Array, seen: Observations) -> Array:
    """The geometric mean of the columns' variances, which a few noisy ones do not sway."""
    return jnp.exp(seen.columns.average(jnp.log(variance)))


def _by_cell(seen: Observations, values: Array) -> Array:
    return values[0] if len(values) == 1 else seen.data.by_column(values)
