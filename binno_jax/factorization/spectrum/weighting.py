"""The leading components of a matrix whose rows and columns have weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import diagonal, divide, inner, mm, row_norms, summed_rows
from binno_jax._core.types import Factors, Pair
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum.svd import Spectrum, leading, orthonormal
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

#: In eps·σ_max: the rounding of a pass.
FAINTEST = 4.0


class Given(NamedTuple):
    """Directions that take no component: those of the offsets, and the known rows of y."""

    x: Array
    y: Array

    @classmethod
    def of(cls, data: Data, offsets: tuple[bool, bool], known: Array | None = None) -> "Given":
        """`offsets` is whether the rows have them, and whether the columns have."""
        x, y = (live[None][: int(on)] for live, on in zip(data.live(), offsets[::-1], strict=True))
        return cls(x, y if known is None else jnp.concatenate([y, known * data.live()[1][None]]))

    def sides(self, data: Data) -> Pair:
        """The dimensions that they leave."""
        return data.sides[0] - len(self.x), data.sides[1] - len(self.y)


class Weighted(NamedTuple):
    """The leading singular triples of diag(gains[0])·M·diag(gains[1]), beside what is `Given`."""

    gains: Factors
    spectrum: Spectrum
    given: Factors  # whose product is the part of that matrix in the given directions
    leverages: Factors  # of the given directions

    @classmethod
    def plain(cls, data: Data, given: Given, spectrum: Spectrum) -> "Weighted":
        """For an unweighted spectrum, of a matrix that has no part in the given directions."""
        count, live = len(given.x) + len(given.y), data.live()
        x, y = (jnp.zeros((count, len(side)), data.dtype) for side in live)
        ones = jnp.ones_like(live[0]), jnp.ones_like(live[1])
        return cls(ones, spectrum, (x, y), (0 * live[0], 0 * live[1]))

    def misses(self, data: Data, count: Array) -> Data:
        """M less its given part and its first `count` components."""
        (x, values, y), (rows, columns) = self.spectrum, self.gains
        values = jnp.where(jnp.arange(len(values)) < count, values, 0)
        x, y = map(jnp.concatenate, zip(self.given, (x, y * values[:, None]), strict=True))
        return adjusted.minus(data, x / rows[None], y / columns[None])

    def unfitted(self, count: Array) -> Factors:
        """1 − leverage: the share of each row's noise, and column's, that those misses keep."""
        first = (jnp.arange(len(self.spectrum.values)) < count)[:, None]
        rows, columns = (
            jnp.maximum(1 - leverage - summed_rows(jnp.where(first, f**2, 0)), 0)
            for leverage, f in zip(self.leverages, self.spectrum[::2], strict=True)
        )
        return rows, columns

    def refined(
        self, data: Data, given: Given, gains: Factors, rank: Rank, draws: Array
    ) -> "Weighted":
        """After a pass of block power iteration under new gains. `draws` replace lost vectors."""
        rows, columns = (gain[None] for gain in gains)
        fixed_x, fixed_y = _basis(given.x * rows), _basis(given.y * columns)
        guess = self.spectrum.y * (columns / self.gains[1][None])
        guess = jnp.where(self.spectrum.values[:, None] > 0, guess, draws)
        basis = _basis(_beyond(fixed_y, jnp.where(rank.live()[:, None], guess, 0)))
        images = data.towards_x(jnp.concatenate([fixed_y, basis]) * columns) * rows
        along_y, images = jnp.split(_beyond(fixed_x, images), [len(fixed_y)])
        wide = jnp.pad(images, ((0, 0), (0, max(len(images) - images.shape[1], 0))))
        x = leading(wide, len(wide), rank.real, FAINTEST)[2][:, : images.shape[1]]
        x = batching.fori_loop(0, 3, _past_the_stronger, jnp.where(rank.live()[:, None], x, 0))
        pulled = data.towards_y(jnp.concatenate([fixed_x, x]) * rows) * columns
        along_x, y = pulled[: len(fixed_x)], _beyond(fixed_y, pulled[len(fixed_x) :])
        values = row_norms(y)
        return Weighted(
            gains,
            Spectrum(x, values, divide(y, values[:, None])),
            (jnp.concatenate([fixed_x, along_y]), jnp.concatenate([along_x, fixed_y])),
            (summed_rows(fixed_x**2), summed_rows(fixed_y**2)),
        )


def _basis(rows: Array) -> Array:
    if not len(rows):
        return rows
    rows = divide(rows, row_norms(rows)[:, None])
    return rows if len(rows) == 1 else orthonormal(rows)[2]


def _past_the_stronger(_: Array, rows: Array) -> Array:
    """Gram–Schmidt, to first order. A trace of a dominant vector would swamp a weak one's image."""
    gram = inner(rows, rows)
    scale = divide(1, jnp.sqrt(diagonal(gram)))[:, None]
    return scale * (rows - mm(jnp.tril(gram, -1), rows * scale**2))


def _beyond(basis: Array, rows: Array) -> Array:
    return rows - mm(inner(rows, basis), basis) if len(basis) else rows
