"""Newton's linear system: by conjugate gradients, or densely where it is small."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching
from binno_jax._core.linalg import divide, eigh, inner, mm
from binno_jax.solvers.curvature import Map
from binno_jax.solvers.sums import totals

#: Up to this many unknowns the system is always dense.
ALWAYS_DENSE = 100
#: Up to this many it is dense once conjugate gradients have failed. A matrix then takes 8 MB.
MOST_DENSE = 1000


class System(NamedTuple):
    """A symmetric matrix, by its products."""

    product: Map
    diagonal: Array  # positive, and of the size of the matrix's
    metric: Array  # the curvature along the directions where it is least


class Solution(NamedTuple):
    x: Array
    residual: Array
    accurate: Array  # whether the residual is as small as was asked
    indefinite: Array  # whether negative curvature was met


def whitening(system: System) -> tuple[Array, Array]:
    """Rows W with W·|matrix|·Wᵀ = I, and whether the matrix has a negative eigenvalue.

    A Hessian squares the condition number of the data, so one decomposition loses its small
    eigenvalues. Products taken afresh along the eigenvectors found still hold them.
    """
    size, eps = len(system.diagonal), float(jnp.finfo(system.diagonal.dtype).eps)

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rows, _, indefinite, count = carry
        matrix = inner(rows, lax.map(system.product, rows, batch_size=min(size, 128)))
        values, vectors = eigh((matrix + matrix.T) / 2)
        top = jnp.abs(values).max()
        kept = jnp.maximum(jnp.abs(values), 4 * eps * jnp.where(top > 0, top, 1))
        rows = mm(vectors.T / jnp.sqrt(kept)[:, None], rows)
        indefinite |= (count == 0) & (values[0] < -(eps**0.5) * top)
        return rows, kept.min() < 1e3 * eps * top, indefinite, count + 1

    start = jnp.diag(lax.rsqrt(system.diagonal)), jnp.asarray(True), jnp.asarray(False)
    rows, _, indefinite, _ = batching.while_loop(
        lambda c: c[1] & (c[3] < 3), refine, (*start, jnp.int32(0))
    )
    return rows, indefinite


def _dense(system: System, b: Array) -> Solution:
    rows, indefinite = whitening(system)
    return Solution(mm(mm(rows, b), rows), jnp.zeros_like(b), jnp.asarray(True), indefinite)


def conjugate_gradients(system: System, b: Array, accuracy: Array | float, most: int) -> Solution:
    """At most `most` rounds. At negative curvature it stops, with a direction of descent."""
    # The residual must fall in both metrics, since either alone hides some coordinates.
    weights = 1 / system.diagonal, 1 / system.metric
    tops = totals(largest=(jnp.abs(b * jnp.sqrt(weights[0])), weights[1]))
    weights, unit = (weights[0], weights[1] / tops[1]), tops[0]
    b = divide(b, unit)

    def squares(v: Array) -> tuple[Array, ...]:
        return totals(weights[0] * v * v, weights[1] * v * v)

    def unmet(carry: tuple) -> Array:
        return (carry[3][0] > accuracy**2 * first[0]) | (carry[3][1] > accuracy**2 * first[1])

    def advance(carry: tuple) -> tuple:
        x, residual, direction, old, _, count = carry
        image = system.product(direction)
        bend = mm(direction, image)
        length = jnp.where(bend > 0, divide(old[0], bend), 0)
        x += jnp.where((bend > 0) | (count > 0), length, 1) * direction
        residual -= length * image
        new = squares(residual)
        direction = weights[0] * residual + new[0] / old[0] * direction
        return x, residual, direction, new, ~(bend > 0), count + 1

    first = squares(b)
    start = jnp.zeros_like(b), b, weights[0] * b, first, jnp.asarray(False), jnp.int32(0)
    last = batching.while_loop(lambda c: unmet(c) & ~c[4] & (c[5] < most), advance, start)
    return Solution(unit * last[0], unit * last[1], ~unmet(last), last[4])


def solve(system: System, b: Array, accuracy: Array, dense: Array) -> tuple[Solution, Array]:
    """The solution, and whether later systems should be `dense` from the start."""
    if len(b) <= ALWAYS_DENSE:
        return _dense(system, b), dense
    return solve_cheaply(system, b, accuracy, dense)


def solve_cheaply(
    system: System, b: Array, accuracy: Array | float, dense: Array, concave: bool = False
) -> tuple[Solution, Array]:
    """Like `solve`, but by conjugate gradients first however small the system is.

    If the matrix may be `concave`, their stopping at negative curvature is no failure.
    """
    size = len(b)
    if size > MOST_DENSE:
        return conjugate_gradients(system, b, accuracy, 2000), dense
    # By then a decomposition would have been cheaper.
    found = conjugate_gradients(system, jnp.where(dense, 0, b), accuracy, 4 * size)
    dense |= ~(found.accurate | (found.indefinite & concave))
    return batching.rarely(dense & b.any(), lambda: _dense(system, b), found), dense
