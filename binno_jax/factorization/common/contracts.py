"""What stages promise each other. It is checked while tracing, so it costs nothing in a run."""

from binno_jax._core.types import Factors
from binno_jax.matrices.base import Data


def factors_of(data: Data, rank: int, factors: Factors) -> Factors:
    """`factors`, which must be Xᵀ and Y, padded like the data and in its type."""
    import chex  # a tenth of a second, which a call that traces nothing is spared

    for factor, length in zip(factors, data.stored_shape, strict=True):
        chex.assert_shape(factor, (rank, length))
        chex.assert_type(factor, data.dtype)
    return factors
