"""One block's claimed and true derivatives at a point, and how much rounding can part them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax.couplings.base import BaseCoupling, Slope
from binno_jax.solvers.curvature import lanczos

_ROUNDING_UNITS = 16


class Measurement(NamedTuple):
    """Host values in float64. The lists have an entry for each leaf of the block."""

    claimed: list[np.ndarray]
    gradient: list[np.ndarray]
    rounding: list[float]  # the error in the gradient that is nobody's fault
    lipschitz: float | None
    curvature: float  # a lower bound on the norm of the block's Hessian; NaN if it has none

    @property
    def is_finite(self) -> bool:
        """Whether autodiff has a gradient here."""
        return all(np.isfinite(leaf).all() for leaf in self.gradient)


def claimed_slope(coupling: BaseCoupling, point: tuple[PyTree, PyTree], index: int) -> Slope:
    """What solvers are told about block `index`, without a call to the other block's functions.

    Args:
        coupling: H.
        point: (x, y).
        index: 0 for x, 1 for y.
    """
    blocks = coupling.describe_x(Block(point[0])), coupling.describe_y(Block(point[1]))
    return (coupling.slope_x, coupling.slope_y)[index](*blocks)


def norm(array: Any) -> float:
    """The Euclidean norm of all entries.

    Args:
        array: of any shape.
    """
    return float(np.linalg.norm(np.ravel(array)))


def measure(coupling: BaseCoupling, point: tuple[PyTree, PyTree], index: int) -> Measurement:
    """Block `index` (0 is x) at this point.

    Args:
        coupling: H.
        point: (x, y).
        index: 0 for x, 1 for y.
    """
    rng = np.random.default_rng(0)
    random = jax.tree.map(lambda a: rng.standard_normal(a.shape).astype(a.dtype), point)
    found = _derivatives(coupling, point, random, index)
    value, claimed, lipschitz, gradient, responses, tridiagonal = jax.tree.map(
        lambda a: np.asarray(a, np.float64), found
    )
    eps = jnp.finfo(jax.tree.leaves(point)[0].dtype).eps

    def rounding(bend: np.ndarray, *shifts: np.ndarray) -> float:
        # A gradient that cancels to nothing keeps the rounding of its terms. Their size shows in
        # its response to relative changes of the point and, for a residual's share, in √(2H·Σλ).
        terms = [*map(norm, shifts), (2 * abs(float(value)) * norm(bend) * bend.size**0.5) ** 0.5]
        return float(_ROUNDING_UNITS * eps * sum(filter(np.isfinite, terms)))

    return Measurement(
        jax.tree.leaves(claimed),
        jax.tree.leaves(gradient),
        [rounding(*stacked) for stacked in jax.tree.leaves(responses)],
        None if lipschitz is None else float(lipschitz),
        np.nan if tridiagonal is None else _largest_ritz_value(*tridiagonal),
    )


@functools.partial(jax.jit, static_argnames="index")
def _derivatives(coupling: BaseCoupling, point: Any, random: Any, index: int) -> Any:
    zero = jax.tree.map(jnp.zeros_like, point)

    def only(which: int, block: PyTree) -> Any:
        return (block, zero[1]) if which == 0 else (zero[0], block)

    with jax.default_matmul_precision("highest"):
        slope = claimed_slope(coupling, point, index)
        # The Hessian is symmetric, and reverse mode also passes through a user's `custom_vjp`.
        gradient, pull = jax.vjp(jax.grad(lambda p: coupling.value(*p).astype(float)), point)

        def bend(direction: Any) -> PyTree:
            return pull(direction)[0][index]

        directions = [only(index, random[index]), only(0, point[0]), only(1, point[1])]
        directions.append(jax.tree.map(jnp.multiply, point, random))
        responses = lax.map(bend, jax.tree.map(lambda *each: jnp.stack(each), *directions))
        tridiagonal = None
        if slope.lipschitz is not None:
            start, unravel = ravel_pytree(random[index])
            tridiagonal = lanczos(lambda v: ravel_pytree(bend(only(index, unravel(v))))[0], start)
        value = coupling.value(*point)
    return value, slope.gradient, slope.lipschitz, gradient[index], responses, tridiagonal


def _largest_ritz_value(diagonal: np.ndarray, beside: np.ndarray) -> float:
    small = np.diag(diagonal) + np.diag(beside[:-1], -1)
    return float(np.abs(np.linalg.eigvalsh(small)).max()) if np.isfinite(small).all() else np.nan
