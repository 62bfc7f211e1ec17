"""Products with a Hessian, and each coordinate's curvature, on the point as one vector."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide, finite
from binno_jax._core.types import PyTree
from binno_jax.couplings.base import BaseCoupling
from binno_jax.solvers.sums import totals

#: (x, y), or anything of their shapes.
Blocks: TypeAlias = tuple[PyTree, PyTree]
#: A function from vectors to vectors.
Map: TypeAlias = Callable[[Array], Array]

_PROBES = 8
_LANCZOS_STEPS = 64
# A round halves the logarithm of the error, so these span the range of a float64.
_ROUNDS = 10
# Where H is linear nothing else limits a step: this is how many times the point's size it may be.
_LONGEST_MOVE = 16


def gradient(coupling: BaseCoupling, z: Blocks) -> Blocks:
    """Both gradients, in the type of the point."""
    for_x, for_y = coupling.slopes(*z)
    return jax.tree.map(
        lambda g, leaf: jnp.asarray(g, leaf.dtype), (for_x.gradient, for_y.gradient), z
    )


def scattered(like: Array, count: int = 1) -> Array:
    """Fixed rows of numbers between −1 and 1, with no pattern for a problem to share."""
    bits = jnp.arange(1, count * like.size + 1, dtype=jnp.uint32).reshape(count, like.size)
    for _ in range(3):
        bits *= jnp.uint32(2654435761)
        bits ^= bits >> 15
    return bits.astype(like.dtype) / 2.0**31 - 1


def _has_derivative(function: Map, z: Array) -> bool:
    try:
        program = jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return "custom_lin" not in str(program)  # a rule for reverse mode alone fails only when run


def linearised(function: Map, z: Array) -> tuple[Array, Map]:
    """The value at z, and the product with the Jacobian there.

    It comes from autodiff, or from differences if the function is a callback or the like.
    """
    function = jax.jit(function)  # traced once
    if _has_derivative(function, z):
        value, product = jax.linearize(function, z)
        return value, lambda v: finite(product(batching.varying_like(v, lambda: z)))
    length = jnp.finfo(z.dtype).eps ** (1 / 3) * jnp.where(z.any(), trees.norm(z), 1)

    def difference(v: Array) -> Array:
        step = divide(length, trees.norm(v))
        return finite(divide(function(z + step * v) - function(z - step * v), 2 * step))

    return function(z), difference


def typical(values: Array) -> Array:
    """The geometric mean of the positive entries, or 1 if there are none."""
    logs, count = totals(jnp.log(jnp.where(values > 0, values, 1)), values > 0)
    return jnp.exp(logs / jnp.maximum(count, 1))


def scales(product: Map, guess: Array, needed: Array | bool = True) -> Array:
    """Each coordinate's curvature: the D for which the rows of D^-½·Hessian·D^-½ have length 1.

    That is Ruiz's equilibration, by random products. Unlike a random estimate of the diagonal,
    it is as accurate for weak coordinates as for strong ones. `guess` may be zeros, and is kept
    where a new estimate is not `needed`.
    """
    probes = scattered(guess, _PROBES)
    probes /= jnp.sqrt(jnp.sum(probes**2, axis=0, keepdims=True))

    def balance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, count = carry
        roots = jnp.sqrt(jnp.where(old > 0, old, typical(old)))
        rows = jax.vmap(lambda probe: product(probe / roots) / roots)(probes)
        top = jnp.abs(rows).max(axis=0)
        lengths = top * jnp.sqrt(jnp.sum(divide(rows, top[None]) ** 2, axis=0))
        unsettled = jnp.any((lengths > 4) | ((lengths > 0) & (lengths < 1 / 4)))
        return finite(lengths * roots * roots), unsettled, count + 1

    start = guess, jnp.asarray(needed), jnp.int32(0)
    return batching.while_loop(lambda c: c[1] & (c[2] < _ROUNDS), balance, start)[0]


def least(slopes: Array, size: Array) -> Array:
    """The curvature to assume, at least, given the gradient."""
    return jnp.abs(slopes) / (_LONGEST_MOVE * size)


def lanczos(product: Map, start: Array) -> tuple[Array, Array]:
    """The two diagonals of a small matrix whose extreme eigenvalues near the operator's."""

    def unit(v: Array) -> tuple[Array, Array]:
        largest = jnp.max(jnp.abs(v), initial=0)
        length = largest * jnp.linalg.norm(divide(v, largest))
        return divide(v, length), length

    def extend(carry: tuple[Array, Array], _: None) -> Any:
        v, behind = carry
        rest = product(v) - behind
        along = jnp.sum(rest * v)
        new, length = unit(rest - along * v)
        return (new, length * v), (along, length)

    return lax.scan(extend, (unit(start)[0], jnp.zeros_like(start)), length=_LANCZOS_STEPS)[1]
