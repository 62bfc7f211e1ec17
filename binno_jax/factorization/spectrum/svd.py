"""The truncated SVD."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import blas
from binno_jax._core.linalg import divide, eigh, inner, mm
from binno_jax._core.spectral import ROUNDING, left_svd, significant
from binno_jax._core.types import Factors, Scalar
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum.krylov import ROUGH, THOROUGH, leading_triples
from binno_jax.matrices.adjusted import Transposed
from binno_jax.matrices.base import Data

#: Up to this length of the short side, the SVD of a dense matrix is direct.
DIRECT_SIDE = 512
_WIDE = 2
_FAINT = 2.0  # in eps·σ_max: about the least value that the direct SVD resolves


class Spectrum(NamedTuple):
    """M ≈ xᵀ·diag(values)·y with orthonormal or zero rows, largest value first."""

    x: Array
    values: Array
    y: Array

    def factors(self, values: Array | None = None, ratio: Scalar = 1.0) -> Factors:
        """Factors with these singular values, and with ‖x_j‖/‖y_j‖ = ratio."""
        roots = jnp.sqrt(self.values if values is None else values)[:, None]
        return self.x * (roots * ratio**0.5), self.y * (roots / ratio**0.5)

    def first(self, rank: Rank) -> "Spectrum":
        """As many triples as that rank has; zeros where there are too few."""
        lacking = (0, max(rank.stored - len(self.values), 0)), (0, 0)
        x, values, y = (jnp.pad(part, lacking[: part.ndim])[: rank.stored] for part in self)
        return Spectrum(x, jnp.where(rank.live(), values, 0), y)


def leading(
    a: Array, count: int, real: Array | int | None = None, faintest: float = ROUNDING
) -> tuple[Array, Array, Array]:
    """The largest singular values of a wide matrix, with their left and right vectors as rows.

    Only the first `real` of them need be accurate.
    """
    values, vectors = left_svd(a, count if real is None else real)
    values, left = significant(values[::-1][:count], faintest), vectors.T[::-1][:count]
    return left, values, mm(left, a) * divide(1, values)[:, None]


def orthonormal(a: Array) -> tuple[Array, Array, Array]:
    """The SVD of a few long rows, largest first, with both sets of vectors as rows.

    A direction that is lost in the Gram matrix's rounding comes out shorter than 1.
    """
    squares, vectors = eigh(-inner(a, a))
    values = jnp.sqrt(jnp.maximum(-squares, 0))
    lengths = jnp.maximum(values, 2 * jnp.finfo(a.dtype).eps ** 0.5 * values[0])
    return vectors.T, values, mm(vectors.T * divide(1, lengths)[:, None], a)


def is_direct(shape: tuple[int, int], rank: int) -> bool:
    """Whether the SVD of a dense matrix of this shape is direct, and so exact."""
    return min(shape) <= max(DIRECT_SIDE, 4 * rank)


def lapack_threads(rank: int) -> AbstractContextManager[None]:
    """One thread, unless this rank gives LAPACK matrices large enough to share between several."""
    return blas.one_thread() if 4 * rank <= DIRECT_SIDE else nullcontext()


def truncated_svd(data: Data, rank: Rank, key: Array, rough: bool = False) -> Spectrum:
    """The leading singular triples: direct for a short side, else iterative.

    A `rough` one is a start for a fit that goes on against M: it keeps values close to rounding,
    and iterates less where the spectrum has no clear gap.
    """
    whole = data.whole() if is_direct(data.shape, rank.stored) else None
    if whole is None:
        # The search orthogonalises right vectors, so those should be the short ones.
        wide = data.shape[1] > _WIDE * data.shape[0] and not data.padding.devices
        searched = Transposed(data.values, data) if wide else data
        x, values, y = leading_triples(searched, rank, key, ROUGH if rough else THOROUGH)
        x, y = (y, x) if wide else (x, y)
    else:
        x, values, y = leading(whole[0], rank.stored, rank.real, _FAINT if rough else ROUNDING)
        x, y = (y, x) if whole[1] else (x, y)
    return Spectrum(x, jnp.where(rank.live(), values, 0), y)


def product_svd(x: Array, y: Array) -> Spectrum:
    """The SVD of xᵀy, without forming it."""
    (x_turn, x_values, x_basis), (y_turn, y_values, y_basis) = (leading(f, len(f)) for f in (x, y))
    core = x_values[:, None] * inner(x_turn, y_turn) * y_values
    left, values, right = leading(core, len(core))
    return Spectrum(mm(left, x_basis), values, mm(right, y_basis))
