"""Several reductions of vectors in one kernel.

On a CPU each plain reduction compiles to three kernels, and a first call waits for each.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A running sum of more terms is slower than a tree's, and in float32 too coarse.
_LONGEST = 1 << 12


def totals(*vectors: Array, largest: Sequence[Array] = ()) -> tuple[Array, ...]:
    """Each vector's sum, and then the `largest` entry of some others. Not for autodiff."""
    dtype = next(v.dtype for v in (*vectors, *largest) if v.dtype != bool)
    terms, count = [v.astype(dtype) for v in (*vectors, *largest)], len(vectors)
    if len(terms[0]) > _LONGEST or len(terms) == 1:
        return *(v.sum() for v in terms[:count]), *(v.max() for v in terms[count:])

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(a, b, strict=True))
        return [u + v if i < count else jnp.maximum(u, v) for i, (u, v) in pairs]

    starts = [np.asarray(0 if i < count else -np.inf, dtype) for i in range(len(terms))]
    return tuple(lax.reduce(terms, starts, combine, (0,)))
