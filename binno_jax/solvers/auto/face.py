"""A lower level with entrywise penalties, and the smooth piece of it that a point lies on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core.linalg import mm
from binno_jax.problem import Problem
from binno_jax.prox import SquaredL2, Zero, structure
from binno_jax.prox.entrywise import elastic_box
from binno_jax.solvers import curvature
from binno_jax.solvers.auto.linear import System
from binno_jax.solvers.auto.model import evened
from binno_jax.solvers.curvature import Blocks, Map


class Face(NamedTuple):
    """ψ2 on the part of the box in which no entry changes sign."""

    low: Array
    high: Array
    free: Array
    to_edge: Array  # the move of the other entries
    pull: Array  # the L1 penalty's gradient
    ridge: Array
    slopes: Array  # the whole gradient
    terms: Array  # the size of what that is summed from
    curvatures: Array  # each coordinate's, or a typical one where it has none
    even: Array  # the same, without differences too small to be worth scaling
    size: Array
    weighted_size: Array
    is_scaled: Array  # False at the origin, where the sizes are guesses

    def clipped(self, z: Array) -> Array:
        """The nearest point of the face."""
        return jnp.clip(z, self.low, self.high)

    def squares(self, move: Array) -> Array:
        """The terms of a squared length over the point's, which no change of units alters."""
        return (jnp.sqrt(self.curvatures) * move / self.weighted_size) ** 2

    def system(self, product: Map, damping: Array | float) -> System:
        """Newton's matrix for the free entries, from H's Hessian. The others stand apart."""
        diagonal = jnp.where(self.free, self.ridge + damping * self.even, self.even)

        def times(v: Array) -> Array:
            return jnp.where(self.free, product(jnp.where(self.free, v, 0)), 0) + diagonal * v

        return System(times, self.even, self.even)


class Level:
    """The lower level on one vector."""

    def __init__(self, problem: Problem, like: Blocks) -> None:
        self.problem, (self.like, self.blocks) = problem, ravel_pytree(like)
        forms = zip(*map(elastic_box, problem.lower, like), strict=True)  # type: ignore[type-var]
        self.l1, self.l2, self.low, self.high = (ravel_pytree(pair)[0] for pair in forms)
        self.has_edges = not all(structure.is_made_of(p, Zero, SquaredL2) for p in problem.lower)

    def gradient(self, z: Array) -> Array:
        """∇H."""
        return ravel_pytree(curvature.gradient(self.problem.coupling, self.blocks(z)))[0]

    def face(self, z: Array, gradient: Array, scales: Array, least_size: Array | float) -> Face:
        """The face at z. An entry at zero takes the side that its gradient points to."""
        length = jnp.sqrt(mm(z, z))
        size = jnp.maximum(length, least_size)
        size, smooth = jnp.where(size > 0, size, 1), gradient + self.l2 * z
        up = jnp.where(z == 0, smooth <= 0, z > 0)
        pull = jnp.where(up, self.l1, -self.l1)
        slopes = smooth + pull
        curvatures = jnp.maximum(scales + self.l2, curvature.least(slopes, size))
        curvatures = jnp.where(curvatures > 0, curvatures, curvature.typical(curvatures))
        low = jnp.where(up & (self.l1 > 0), jnp.maximum(self.low, 0), self.low)
        high = jnp.where(~up & (self.l1 > 0), jnp.minimum(self.high, 0), self.high)
        free, to_edge = jnp.ones(len(z), bool), jnp.zeros_like(z)
        if self.has_edges:
            ahead = z - slopes / curvatures
            free, to_edge = (low <= ahead) & (ahead <= high), jnp.clip(ahead, low, high) - z
            free &= low < high
        floor = jnp.where(length > 0, least_size, size) / len(z) ** 0.5
        weighted = jnp.sqrt(curvatures) * jnp.maximum(jnp.abs(z), floor)
        weighted = jnp.sqrt(mm(weighted, weighted))
        terms = jnp.abs(gradient) + jnp.abs(smooth) + self.l1
        scaling = curvatures, evened(curvatures), size, weighted, length > 0
        return Face(low, high, free, to_edge, pull, self.l2, slopes, terms, *scaling)
