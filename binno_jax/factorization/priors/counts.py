"""Codes of counts: maximum likelihood, by multiplicative steps on the nonzeros."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide, summed_rows
from binno_jax._core.types import Scalar
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.factorization.priors.base import Prior, Rows, settled
from binno_jax.matrices import adjusted

_MOST_ITERATIONS = 500
_FEW, _AFFORDABLE = 4, 2_000_000  # from a fit's own X: iterations, or those times the entries
_LONGEST_LEAP = 1.0  # in the logarithm


def ahead(new: Array, old: Array, momentum: Array) -> Array:
    """Extrapolated in the logarithms."""
    leap = jnp.log(jnp.where((new > 0) & (old > 0), divide(new, old), 1))
    return new * jnp.exp(momentum * jnp.clip(leap, -_LONGEST_LEAP, _LONGEST_LEAP))


def pruned(factor: Array, pull: Array, exposure: Array, least: Array, rank: Array) -> Array:
    """Without the entries that account for next to none of the counts.

    An entry accounts for itself times its pull. Some component takes 1/r of each count, so none
    that is `least` or more is left with a rate of zero.
    """
    return jnp.where(
        (factor * pull < least / (10 * jnp.maximum(rank, 1))) & (exposure > 0), 0, factor
    )


def smoothed(
    factor: Array, average: Array, exposure: Array, least: Array, cells: Array, length: Scalar
) -> Array:
    """With half a count more in each line that has a hole, spread as in an `average` one.

    Maximum likelihood gives a rate of zero to what it has not seen, though the hole may hold it.
    Half a count is Jeffreys's prior.
    """
    size = divide(least / 2, summed_rows(average * exposure))
    return factor + average * jnp.where((cells < length) & (cells > 0), size, 0)[None]


class Counts(Prior):
    """The table's columns are the average code, and the least count."""

    def _parts(self, rows: Rows) -> tuple[PoissonLoss, Array, Array]:
        assert isinstance(rows.loss, PoissonLoss)
        return rows.loss, rows.terms[1:], rows.loss.exposure_x(rows.terms[1:])

    def pull(self, rows: Rows, codes: Array) -> Array:
        loss, y, exposure = self._parts(rows)
        return loss.ratios(codes, y).towards_x(y) - exposure

    def mode(self, rows: Rows, start: Array | None) -> Array:
        loss, y, exposure = self._parts(rows)

        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, old, point, run, moving = carry
            pull = loss.ratios(point, y).towards_x(y)
            new = jnp.where(moving, point * divide(pull, exposure), old)
            # Momentum is dropped where the update turns against it.
            run = jnp.where(summed_rows((pull - exposure) * (new - old)) < 0, 0, run + 1)
            moving &= summed_rows((pull - exposure) * (new - point)) > settled(y) * least
            return count + 1, new, ahead(new, old, run / (run + 3)), run, moving

        totals = adjusted.row_sums(loss.data)
        first = divide(totals / jnp.maximum(jnp.sum(exposure > 0, 0, dtype=y.dtype), 1), exposure)
        first, least = first if start is None else start, self._least(loss)
        most = (
            _MOST_ITERATIONS if start is None else max(_FEW, _AFFORDABLE // loss.data.values.size)
        )
        begun: tuple[Array, ...] = jnp.int32(0), first, first, 0 * totals, totals > 0
        end = batching.while_loop(lambda c: c[4].any() & (c[0] < most), advance, begun)
        return end[1]

    def _least(self, loss: PoissonLoss) -> Array:
        """The fit's least count, unless a row's own are smaller."""
        data = loss.data
        mean = divide(adjusted.row_sums(data), adjusted.row_sums(data, jnp.sign(data.values)))
        return jnp.where(
            mean > 0, jnp.minimum(mean, self.table[:, 1].max()), self.table[:, 1].max()
        )

    def with_zeros(self, codes: Array, rows: Rows) -> Array:
        loss, y, exposure = self._parts(rows)
        data, least, rank = loss.data, self._least(loss), y.any(1).sum(dtype=y.dtype)
        codes = pruned(codes, loss.ratios(codes, y).towards_x(y), exposure, least, rank)
        if data.complete:
            return codes
        cells = adjusted.counts(data)[0]
        return smoothed(codes, self.table[:, :1], exposure, least, cells, data.sides[1])
