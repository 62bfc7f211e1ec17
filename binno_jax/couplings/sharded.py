"""A dense matrix whose rows are spread over devices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._struct import static
from binno_jax.couplings.data import Dense


class ShardedRows(Dense):
    """Made by `shard_rows`. JAX shards evenly, so each process pads its rows with zeros.

    A zero row of M keeps its row of X at zero, and changes no objective.
    """

    mask: Array | None = None
    counts: tuple[int, ...] = static(default=())  # the real rows of each process
    devices: int = static(default=1)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.counts), self.values.shape[1]

    @property
    def stored_rows(self) -> int:
        return len(self.values)

    @property
    def local_rows(self) -> int:
        return self.stored_rows // self.devices

    def store_rows(self, x: Array) -> Array:
        block = self.stored_rows // len(self.counts)
        parts = jnp.split(x, np.cumsum(self.counts)[:-1], axis=1)
        return jnp.concatenate([jnp.pad(p, ((0, 0), (0, block - p.shape[1]))) for p in parts], 1)

    def true_rows(self, factor: Array) -> Array:
        if self.stored_rows == self.shape[0]:
            return factor
        block = self.stored_rows // len(self.counts)
        return jnp.concatenate([factor[i * block :][:count] for i, count in enumerate(self.counts)])
