"""Whether a gradient belongs to its function, judged by the function's values alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import PyTree
from binno_jax.couplings.base import BaseCoupling
from binno_jax.couplings.functions import Coupling
from binno_jax.solvers import curvature
from binno_jax.solvers.curvature import Blocks

# Differences are taken at so many distances, from just clear of rounding to a tenth of the point.
_RUNGS, _LONGEST = 8, 0.1
_ROUNDING_ULPS = 16
# A gradient may be this far off, as one from a numerical routine is, and still lead to the answer.
_HARMLESS = 1e-3


def has_own_rule(coupling: BaseCoupling, z: Blocks, *modes: str) -> bool:
    """Whether the value holds a custom derivative rule of these modes: "vjp", "jvp"."""
    program = str(jax.make_jaxpr(lambda at: coupling.value(*at))(z))
    return any(f"custom_{mode}" in program for mode in modes)


def is_contradicted(coupling: BaseCoupling, *points: Blocks) -> Array | bool:
    """Whether a gradient that a user wrote is not that of the value, at any of the points."""
    if not isinstance(coupling, Coupling):
        return False
    # JAX's own functions are full of forward rules, which would make every run compile this.
    if not (coupling.grad_x or coupling.grad_y or has_own_rule(coupling, points[0], "vjp")):
        return False
    fixed, stacked = lax.stop_gradient((coupling, jax.tree.map(lambda *v: jnp.stack(v), *points)))

    def error(z: Blocks) -> Array:
        return mismatch(lambda at: fixed.value(*at), curvature.gradient(fixed, z), z)

    return lax.map(error, stacked).any()


def mismatch(function: Callable[[PyTree], Array], gradient: PyTree, point: PyTree) -> Array:
    """The relative error that differences prove a gradient to have; zero if they prove none.

    A difference bounds a slope only to within its rounding, the bend between its two sides and
    its change with the distance. So at a kink any subgradient passes.
    """
    (z, blocks), claimed = ravel_pytree(point), ravel_pytree(gradient)[0]
    eps, sizes = float(jnp.finfo(z.dtype).eps), jnp.abs(z)
    sizes = jnp.where(sizes > 0, sizes, curvature.typical(sizes))
    along = claimed * divide(trees.norm(sizes), trees.norm(claimed))
    directions = jnp.concatenate([along[None], sizes[None] * curvature.scattered(z, 2)])
    distances = jnp.asarray(np.geomspace(eps**0.6, _LONGEST, _RUNGS + 1), z.dtype)[:, None]
    offsets = jnp.concatenate([distances[:, 0], -distances[:, 0], jnp.zeros(1, z.dtype)])

    def values(direction: Array) -> Array:
        return lax.map(lambda t: function(blocks(z + t * direction)).astype(z.dtype), offsets)

    ahead, behind, here = jnp.split(lax.map(values, directions).T, [_RUNGS + 1, 2 * _RUNGS + 2])
    slopes, bends = (ahead - behind) / (2 * distances), jnp.abs(ahead + behind - 2 * here)
    terms = jnp.abs(here) + jnp.sum(jnp.abs(claimed * z))
    # The shortest bends show the rounding of terms that cancel in the value.
    noise = _ROUNDING_ULPS * eps * terms + 4 * bends[:2].max(axis=0, keepdims=True)
    doubt = ((noise + bends / 2) / distances)[:-1] + 2 * jnp.abs(jnp.diff(slopes, axis=0))
    known = jnp.isfinite(doubt) & (ahead != behind)[:-1]
    low, high = (jnp.where(known, slopes[:-1] + s * doubt, s * jnp.inf) for s in (-1, 1))
    # A longer difference counts only if it agrees with all the shorter ones.
    trusted = lax.cummax(low) <= lax.cummin(high)
    slope = jnp.sum(directions * claimed[None], axis=1)[None]
    beyond = jnp.maximum(low - slope, slope - high) > _HARMLESS * jnp.abs(slope)
    twice = (trusted & beyond)[1:] & beyond[:-1]
    errors = divide(jnp.abs(slopes - slope), jnp.maximum(jnp.abs(slopes), jnp.abs(slope)))
    return jnp.max(jnp.where(twice, errors[:-2], 0))
