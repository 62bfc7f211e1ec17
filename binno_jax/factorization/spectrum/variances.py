"""The noise of each row or column, from its sum of squared misses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide
from binno_jax._core.types import Scalar
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

#: Fewer cells than this can agree by chance.
FEWEST_CELLS = 10
#: Standard errors beyond which chance is no explanation.
CLEARLY = 4.0
_ENOUGH_HOLES = 0.1  # with this share missing, a fit is there to predict them
# Zeroing entries below t adds about t³ to the squared error: there are about t of them, each of
# size t. A third of the threshold so costs a 27th, less than local minima differ by.
_LEAST_SHRINKAGE = 1 / 3


def geometric_mean(sizes: Array) -> Array:
    """Of the positive sizes; 1 if there is none."""
    logarithms = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(divide(logarithms.sum(), jnp.sum(sizes > 0, dtype=sizes.dtype)))


class Variances(NamedTuple):
    """One for each line, and the evidence that they differ, in standard errors."""

    values: Array
    unevenness: Array


def moderated(measured: Array, freedom: Array, used: Array) -> Variances:
    """Measured variances, drawn together as far as chance explains their spread (empirical Bayes).

    A line that lies far out is left there, however even the others are.
    """
    freedom, count = jnp.maximum(freedom, 1), jnp.maximum(used.sum(), 1)
    # The bias and the variance of the logarithm of a χ².
    logarithms = jnp.log(jnp.maximum(measured, jnp.finfo(measured.dtype).tiny)) + 1 / freedom
    sampling = 2 / freedom + 2 / freedom**2
    deviations = logarithms - jnp.sum(used * logarithms) / count
    spread, scores = (
        jnp.sum(used * part) / count
        for part in (deviations**2 - sampling, deviations**2 / sampling)
    )
    pull = sampling / jnp.maximum(sampling + jnp.maximum(spread, 0), deviations**2 / CLEARLY)
    values = jnp.exp(logarithms - deviations * jnp.where(used > 0, pull, 1))
    return Variances(values, (scores - 1) * jnp.sqrt(count / 2))


def effective_cells(data: Data) -> Array:
    """How many normal cells would measure each column's variance as well as its own do."""
    stored = adjusted.Adjusted.of(data).base  # an offset changes nothing
    count = adjusted.counts(stored)[1]
    means = divide(adjusted.column_sums(stored), count)
    squares = adjusted.nonzeros_less(stored, means).mapped(jnp.square)
    zeros = (count - adjusted.column_nonzeros(stored)) * means**2
    second = adjusted.column_sums(squares) + zeros
    return 3 * divide(second**2, adjusted.column_squares(squares) + zeros * means**2)


def spreads_of(data: Data) -> Array:
    """Each column's variance; zero without cells, and a usual one if it rests on a few cells."""
    count = adjusted.counts(data)[1]
    means = divide(adjusted.column_sums(data), count)
    about = adjusted.less_offsets(data, None, means)
    spreads, cells = divide(adjusted.column_squares(about), count), effective_cells(data)
    rounding = 8 * jnp.finfo(data.dtype).eps
    told = spreads > (rounding**2 if data.has_cells else rounding) * means**2
    told &= cells >= jnp.minimum(FEWEST_CELLS, cells.max() / 3)
    usual = geometric_mean(jnp.where(told, spreads, 0))
    return jnp.where(told, spreads, jnp.maximum(spreads, usual)) * jnp.sign(count)


def by_size(variances: Array, spreads: Array) -> Array:
    """The nearest power of the columns' spreads: 0 if they share a unit, 1 if each has its own."""
    used, level = jnp.sign(spreads), geometric_mean(variances * jnp.sign(spreads))
    sizes = jnp.log(jnp.where(spreads > 0, spreads / geometric_mean(spreads), 1))
    power = divide(jnp.sum(used * sizes * jnp.log(variances / level)), jnp.sum(sizes**2))
    return level * jnp.exp(jnp.clip(power, 0, 1) * sizes)


def bounded(variances: Array, spreads: Array, freedom: Scalar, prior: int = FEWEST_CELLS) -> Array:
    """Keeps a component from copying a column and calling it free of noise (a Heywood case).

    Less noise than is ordinary, both in M's units and in the column's own, is drawn towards that,
    which counts as `prior` cells.
    """
    relative, share = geometric_mean(divide(variances, spreads)), prior / (freedom + prior)
    ordinary = jnp.minimum(geometric_mean(variances * jnp.sign(spreads)), relative * spreads)
    return variances + share * jnp.maximum(ordinary - variances, 0)


def predicting(data: Data) -> Array:
    """From 0 for a fit that only describes M's cells, to 1 for one that is to predict others."""
    missing = 1 - data.cells() / (data.sides[0] * data.sides[1])
    return jnp.clip(jnp.asarray(missing, data.dtype) / _ENOUGH_HOLES, 0, 1)


def shrinkage(data: Data, rank: Array | int) -> Array:
    """How much of the noise's size a fit shrinks by, if what it leaves may not be noise.

    Cells with stated uncertainties are to be fitted as closely as they can be, so the shrinkage
    goes with the room that the rank leaves. Predicting hidden cells takes all of it.
    """
    room = 1 - jnp.asarray(rank, data.dtype) / jnp.minimum(*data.sides)
    least = _LEAST_SHRINKAGE * (1 if data.precision is None else jnp.maximum(room / 2, 0.01))
    return jnp.minimum(least + predicting(data), 1)


def in_units_of_m(variances: Array, shared: Array, level: Array, data: Data) -> Array:
    """The variances to fit by, where the squared error in M's units counts too.

    Weighted by its noise alone, a column in large units could hold nearly all of that error. So
    the `shared` part of its variance counts as if it had the columns' average noise, `level`. One
    that is merely noisy is still discounted.
    """
    shared = jnp.clip(shared - FEWEST_CELLS / data.sides[0], 0, 1)  # less what chance may share
    least = divide((1 - predicting(data)) * shared, level)
    return 1 / jnp.maximum(1 / variances, least)
