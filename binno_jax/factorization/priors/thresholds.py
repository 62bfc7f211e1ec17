"""Hard zeros, for codes whose prior was read off a finished X."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import stacks
from binno_jax._core.linalg import diagonal, divide
from binno_jax.factorization.common.coordinate import sweep
from binno_jax.factorization.priors.base import Prior, Rows

_SWEEPS = 30  # correlated codes take that long to make up for one that was dropped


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

        def kept(pull: Array, j: Array) -> Array:
            pull = jnp.maximum(pull, 0) if self.nonnegative else pull
            return jnp.where(pull**2 > applies[j] * least[j], pull, 0)

        return sweep(codes, (gram, target), kept, _SWEEPS)
