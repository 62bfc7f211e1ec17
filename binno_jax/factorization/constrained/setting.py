"""A finished fit, reopened: its loss in units of the noise, its factors, and their sets."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from binno_jax._core import stacks
from binno_jax._core.linalg import diagonal, divide, inner, mm, row_norms
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.couplings.losses import LOSSES
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.priors.sets import Region
from binno_jax.factorization.spectrum.variances import geometric_mean
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.prox.intersection import Intersection


class Shrinkage(NamedTuple):
    """A normal prior on a factor's lines."""

    centre: Array  # a column
    precision: Array

    def slope(self, factor: Array, live: Array) -> Array:
        return mm(self.precision, factor - self.centre) * live[None]


class Setting(NamedTuple):
    """After the components, the factors have a row for the rows' offsets and one for the columns',
    if the fit has those. The loss is on (M − column offsets)/noise."""

    loss: FactorCoupling
    regions: tuple[Region, Region]
    nonnegative: bool
    strength: Array  # of the shrinkage
    edge: Array  # the square of the largest singular value that noise gives
    switch: Array | None = None  # by which Ctrl-C ends a descent

    @property
    def rank(self) -> int:
        return len(self.regions[0].sizes)

    def shown(self, factors: Factors) -> Factors:
        """X and Y as the user holds them."""
        return self.regions[0].shown(factors[0]), self.regions[1].shown(factors[1])

    def resized(self, sizes: Array) -> Self:
        """With X's components shown `sizes` times as large as they are held, and Y's as small."""
        for_x, for_y = self.regions
        return self._replace(regions=(for_x._replace(sizes=sizes), for_y._replace(sizes=1 / sizes)))

    def entered(self, shown: Factors, known: Array | None) -> Factors:
        """Exactly within the sets, if they allow it."""
        (for_x, for_y), (x, y) = self.regions, shown
        if known is None:
            return for_x.sets.entered(x), for_y.sets.entered(y)
        return for_x.sets.entered(x), for_y.sets.entered(y, lambda v: v.at[: len(known)].set(known))

    def holds(self, shown: Factors) -> Array:
        return self.regions[0].sets.holds(shown[0]) & self.regions[1].sets.holds(shown[1])

    def freedom(self) -> Array:
        """How many numbers the fit chooses, at most nine tenths of the cells."""
        (m, n), (of_x, of_y) = self.loss.data.sides, (~r.fixed for r in self.regions)
        counts = (part.sum(dtype=self.edge.dtype) for part in (of_x, of_y, of_x & of_y))
        numbers = next(counts) * m + next(counts) * n - next(counts) ** 2
        return jnp.minimum(numbers, 0.9 * self.loss.data.cells())

    def variance(self, value: Array) -> Array:
        """Of the noise, from the loss's value. Outliers do not add to it."""
        variance = 2 * value / (self.loss.data.cells() - self.freedom())
        return jnp.minimum(variance, 1) if self.loss.robust else variance

    def shrinkages(self, factors: Factors) -> tuple[Shrinkage, Shrinkage]:
        """The priors that majorise strength/2·Σ log(σ² + edge), over the singular values σ of the
        centred product. Like the default's, they favour no choice of components."""
        lives, rank = self.loss.data.live(), self.rank
        means = [mm(f, live[:, None]) / live.sum() for f, live in zip(factors, lives, strict=True)]
        centred = ((f - c)[:rank] * w[None] for f, c, w in zip(factors, means, lives, strict=True))
        grams = [inner(factor, factor) for factor in centred]

        def prior(side: int) -> Shrinkage:
            precision = self.strength * inverse(grams[side] + self.edge * inverse(grams[1 - side]))
            return Shrinkage(means[side], jnp.pad(precision, (0, len(means[side]) - rank)))

        return prior(0), prior(1)


def inverse(gram: Array) -> Array:
    """Of one Gram matrix, which may have rows of zeros."""
    info = jnp.finfo(gram.dtype)
    floor = info.eps**2 * diagonal(gram).max() + info.tiny**0.25
    return stacks.inverse((gram + floor * jnp.eye(len(gram), dtype=gram.dtype))[:, :, None])[..., 0]


def power_of_two(sizes: Array) -> Array:
    """Near each size; 1 for zero."""
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1])


def whole(coder: Coder) -> Coder:
    """With a typical noise for the columns that the fit left out, since sets reach those too."""
    return coder.replace(noise=jnp.where(coder.noise > 0, coder.noise, geometric_mean(coder.noise)))


def reopened(
    fit: Fit, coder: Coder, data: Data, levels: Array | None, known: int
) -> tuple[Setting, Factors]:
    """`data` is M less its `levels`, `coder` is `whole`, and `known` counts Y's fixed rows."""
    rank, noise, (rows, columns) = len(fit.y), coder.noise, data.live()
    loss = LOSSES[coder.loss].on(coder.weighted(data))
    if fit.column_offsets is not None:
        loss = loss.less_offsets(None, fit.column_offsets - (0 if levels is None else levels))
    loss = loss.replace(data=adjusted.times_columns(loss.data, 1 / noise)).for_iteration()
    if coder.threshold is not None:
        loss = loss.with_threshold(loss.data.by_column(coder.threshold))

    x, y = map(jnp.asarray, fit._terms())
    x, y = data.padding.store_rows(x.T), y / noise[None]
    y = y if fit.column_offsets is None else y.at[-1].set(0)
    sizes = power_of_two(
        divide(*(jnp.sqrt(jnp.abs(factor).max(1, keepdims=True)) for factor in (x, y)))
    )
    x, y, place = x / sizes, y * sizes, jnp.arange(len(y))[:, None]
    ones = (place == len(y) - 1) & (fit.column_offsets is not None)
    given = (place < known) | (place >= rank) & ~ones
    on_x, on_y = (Intersection.of(s, fit.nonnegative) for s in coder.constraints or (None, None))
    regions = (
        Region(on_x, sizes[:rank], jnp.ones_like(x[:1, :1]), ones, data.padding),
        Region(on_y, 1 / sizes[:rank], noise[None], given),
    )
    setting = Setting(loss, regions, fit.nonnegative, 0 * noise[0], 0 * noise[0])

    gram, (m, n) = loss.normal_x(x, y)[0], data.sides
    curvature = diagonal(gram) if gram.ndim == 2 else stacks.diagonals(gram).mean(1)
    weight = divide(curvature.sum(), jnp.sum(row_norms(y) ** 2))  # of an average cell
    variance = jnp.minimum(setting.variance(loss.value(x, y)), 1)
    return setting._replace(
        strength=jnp.where(known < rank, variance * jnp.sqrt(m * n), 0).astype(x.dtype),
        edge=divide(variance * (m**0.5 + n**0.5) ** 2, weight),
    ), (x * rows[None], y * columns[None])
