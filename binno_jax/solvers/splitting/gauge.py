"""The units of a problem: how long its coordinates and rows are, and how much each level weighs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide
from binno_jax.solvers import curvature
from binno_jax.solvers.auto.linear import MOST_DENSE
from binno_jax.solvers.auto.model import levelled
from binno_jax.solvers.splitting.rows import Rows

# Rounds of scaling the columns and the rows in turn. Mere units cancel in two.
_ROUNDS = 3
# By chance, the squares of columns with one entry each typically differ by a factor of 9.
_SCATTER = 30.0


class Shape(NamedTuple):
    """What the data fix."""

    columns: Array  # each coordinate's length, and
    rows: Array  # each row's, at a point of size 1
    least: Array  # the size that a smaller point counts as
    most: Array  # the size at which the data would be lost in the point's rounding


class Gauge(NamedTuple):
    """What the size of the point adds."""

    size: Array
    energies: Array  # how much [ψ1, ψ2] vary over that size
    stiffness: Array  # at which a finite row's kink is as wide as the point


def alike(squares: Array) -> Array:
    """Columns' squared lengths, with all that are not zero made equal unless most differ widely.

    A large system has only conjugate gradients, and scaling would spread the null space's one
    eigenvalue. A sparse matrix has weak columns by chance, which say nothing of units.
    """
    if len(squares) <= MOST_DENSE:
        return squares
    middle, present = curvature.typical(squares), squares > 0
    scatter = jnp.sum(jnp.log(jnp.where(present, squares / middle, 1)) ** 2)
    return jnp.where(
        present & (scatter <= jnp.log(_SCATTER) ** 2 * present.sum(dtype=middle.dtype)),
        middle,
        squares,
    )


def _positive(squares: Array) -> Array:
    return jnp.sqrt(levelled(jnp.where(squares > 0, squares, curvature.typical(squares))))


def shape_of(rows: Rows, z: Array, scales: Array, gradients: Array) -> Shape:
    """From the image's matrix or, for coordinates that are not in it, the couplings' curvature."""
    bends = jnp.where(scales[1] > 0, scales[1], scales[0])
    bends /= curvature.typical(bends)
    # Rows that select tell nothing of a coordinate's units. The lower level's tell most.
    lower = ~rows.selects & ~rows.upper
    counted = lower if lower.any() else ~rows.selects

    def balance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squares = alike(rows.column_squares(jnp.where(counted, 1 / carry[1], 0)))
        squares /= curvature.typical(squares)
        columns = 1 / _positive(jnp.where(squares > 0, squares, bends))
        return columns, _positive(rows.row_squares(columns))

    columns, lengths = batching.fori_loop(
        0, _ROUNDS, balance, (jnp.ones_like(z), jnp.ones_like(rows.offset))
    )
    lengths, form = rows.termwise(lengths, jnp.mean), rows.form
    kinked = form.left < form.right
    away = jnp.where(kinked, form.kink, jnp.clip(rows.offset, form.low, form.high))
    for term in rows.opaque:
        away = away.at[term.place].set(
            term.prox(rows.offset, jnp.zeros(())) if rows.hard[term.place.start] else 0
        )
    # The origin is this far from the typical row that it misses, and from the couplings' minima.
    wanted = jnp.concatenate(
        [
            jnp.abs(away - rows.offset) / lengths,
            jnp.abs(divide(gradients, scales) / columns[None]).ravel(),
        ]
    )
    given = size_of(z, columns)
    natural = jnp.where(wanted.any(), curvature.typical(wanted), jnp.where(given > 0, given, 1))
    bounds = jnp.abs(jnp.stack([form.low, form.high]) - rows.offset[None]) / lengths[None]
    largest = jnp.stack(
        [natural, given, wanted.max(), jnp.where(jnp.isinf(bounds), 0, bounds).max()]
    ).max()
    return Shape(columns, lengths, natural, largest / jnp.finfo(z.dtype).eps)


def size_of(v: Array, lengths: Array) -> Array:
    """The root mean square, in these lengths."""
    return trees.norm(v / lengths) / len(v) ** 0.5


def gauge_at(rows: Rows, shape: Shape, size: Array, scales: Array, gradients: Array) -> Gauge:
    """`scales` and `gradients` are the couplings', in rows."""
    lengths, form, moves = size * shape.rows, rows.form, size * shape.columns
    own = (form.right - form.left) * lengths / 2
    for term in rows.opaque:
        rise = jnp.abs(
            term.value(lengths * curvature.scattered(lengths)[0]) - term.value(0 * lengths)
        )
        own = own.at[term.place].set(2 * rise / len(lengths[term.place]))
    total = own + form.l2 * lengths**2
    smooth = jnp.sum(scales * moves[None] ** 2 + jnp.abs(gradients) * moves[None], axis=1)
    energies = smooth + jnp.stack(
        [jnp.where(rows.upper == is_upper, total, 0).sum() for is_upper in (True, False)]
    )
    return Gauge(size, energies, own / lengths**2)
