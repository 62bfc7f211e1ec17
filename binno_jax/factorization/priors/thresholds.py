"""Hard zeros, for codes whose prior was read off a finished X."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import diagonal, divide
from binno_jax._core.types import Factors
from binno_jax.factorization.common.coordinate import sweep
from binno_jax.factorization.priors.base import Prior, Rows

_FREE_ROUNDS, _ROUNDS = 10, 13
_SWEEPS = 6  # of a round, in which the other codes make up for those that were dropped


class Thresholds(Prior):
    """A code stays if it has enough evidence and size, given the others.

    The table's columns are 1 where the rule applies; the least evidence; and the least size.
    """

    def with_zeros(self, codes: Array, rows: Rows) -> Array:
        (gram, target), noise = self.model(rows, codes)
        gram = gram + self.precision[:, :, None] * noise[None]
        target = target + noise * jnp.sum(self.precision * self.centre.T, 1, keepdims=True)
        curvature, (applies, evidence, size) = stacks.diagonals(gram), self.table.T[:, :, None]
        # Occam's factor: the more cells pin a code down, the less a small value says for it.
        price = jnp.log(
            jnp.maximum(divide(curvature, noise * diagonal(self.precision)[:, None]), 1)
        )
        least = jnp.maximum((evidence + price) * noise * curvature, (size * curvature) ** 2)

        def round_(count: Array, carry: Factors) -> Factors:
            codes, old = carry
            pull = target - stacks.times(gram, codes) + curvature * codes
            support = positive(pull) ** 2 > applies * least
            # A support can cycle, so in the end it only shrinks.
            support &= old | (count < _FREE_ROUNDS)
            codes = jnp.where(support, codes, 0)
            on_support = sweep(codes, normal, lambda pull, j: positive(pull) * support[j], _SWEEPS)
            return on_support + 0.0, support

        def positive(pull: Array) -> Array:
            return jnp.maximum(pull, 0) if self.nonnegative else pull

        normal = gram if gram.shape[2] > 1 else gram[:, :, 0], target
        return batching.fori_loop(0, _ROUNDS, round_, (codes, codes == codes))[0]
