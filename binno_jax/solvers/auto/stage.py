"""One stage's objective, (1 + δ)·H + lower penalties + ε·(upper penalties + g), made smooth.

With δ = ε it is ψ2 + ε·ψ1. Each penalty is replaced by its Moreau envelope, shifted by a
multiplier: an augmented Lagrangian. That has a gradient and a Hessian, needs no prox of a sum,
and has the stage's own minimiser once the multipliers have settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.linalg import finite
from binno_jax.couplings.base import BaseCoupling
from binno_jax.problem import Problem, has_upper
from binno_jax.prox import SquaredL2, Zero, structure
from binno_jax.prox.base import VANISHING
from binno_jax.prox.entrywise import elastic_box
from binno_jax.prox.norms import soft_threshold
from binno_jax.solvers import curvature
from binno_jax.solvers.curvature import Blocks, Map
from binno_jax.solvers.domains import feasible


class Stage(NamedTuple):
    """A point and the function that it is to minimise. Rows are levels, the upper one first."""

    z: Array
    multipliers: Array
    steps: Array  # of the envelopes; one number for a block whose penalty is not entrywise
    weights: Array  # [ε, δ]


class Split(NamedTuple):
    """Each level's prox of the shifted point, and its envelope's gradient."""

    points: Array
    forces: Array


class Slopes(NamedTuple):
    """The gradient of a stage, in parts."""

    coupling: Array  # ∇H
    lower: Array  # of the lower penalties
    pull: Array  # of the weighted upper level

    @property
    def total(self) -> Array:
        return self.coupling + self.lower + self.pull


class Objective:
    """A problem on one vector. Entrywise penalties are rows of weights and bounds."""

    def __init__(self, problem: Problem, like: Blocks) -> None:
        self.problem, (flat, self.blocks) = problem, ravel_pytree(like)
        cut, levels = trees.size(like[0]), (problem.upper, problem.lower)
        self.places = slice(0, cut), slice(cut, flat.size)
        present = [(level, i) for level in (0, 1) for i in (0, 1) if trees.size(like[i])]
        forms = [[elastic_box(level[i], like[i]) for i in (0, 1)] for level in levels]
        #: The level and block of each penalty that is known only by its value and prox.
        self.opaque = [(level, i) for level, i in present if forms[level][i] is None]
        self.has_kinks = not all(
            structure.is_made_of(levels[k][i], Zero, SquaredL2) for k, i in present
        )
        rows = [
            [form or elastic_box(Zero(), block) for form, block in zip(row, like, strict=True)]
            for row in forms
        ]
        self.l1, self.l2, self.low, self.high = (
            jnp.stack([ravel_pytree(pair)[0] for pair in both])
            for both in zip(*(zip(*row, strict=True) for row in rows), strict=True)
        )
        self.has_upper = has_upper(problem)
        self.is_convex = all(structure.is_convex(levels[k][i]) for k, i in present)
        # Without a lower penalty, the H in ψ1 cannot tell lower solutions apart.
        self.counts_coupling = problem.upper_coupling is None and not all(
            map(structure.is_constraint, problem.lower)
        )

    def gradient(self, coupling: BaseCoupling | None, z: Array) -> Array:
        """∇H or ∇g, which is zero if there is no g."""
        if coupling is None:
            return jnp.zeros_like(z)
        return ravel_pytree(curvature.gradient(coupling, self.blocks(z)))[0]

    def gradients(self, z: Array) -> tuple[Array, Array]:
        """∇g and ∇H."""
        problem = self.problem
        return self.gradient(problem.upper_coupling, z), self.gradient(problem.coupling, z)

    def coupling(self, z: Array) -> Array:
        """H."""
        return self.problem.coupling.value(*self.blocks(z)).astype(z.dtype)

    def penalty(self, level: int, index: int, z: Array) -> Array:
        """One penalty's value, or zero outside its domain."""
        penalty = (self.problem.upper, self.problem.lower)[level][index]
        return finite(jnp.asarray(penalty.value(self.blocks(z)[index]), z.dtype))

    def prox(self, level: int, index: int, v: Array, step: Array) -> Array:
        """The vector with one block replaced by one penalty's prox."""
        penalty = (self.problem.upper, self.problem.lower)[level][index]
        block = penalty.prox(self.blocks(v)[index], jnp.maximum(step, VANISHING))
        return v.at[self.places[index]].set(ravel_pytree(block)[0].astype(v.dtype))

    def blockwise(self, rows: Array, reduce: Callable[[Array], Array]) -> Array:
        """The rows, reduced to one number over each block whose penalty is not entrywise."""
        for level, index in self.opaque:
            place = level, self.places[index]
            rows = rows.at[place].set(reduce(rows[place]))
        return rows

    def _entrywise(self, stage: Stage) -> tuple[Split, Array]:
        """The split, with forces free of cancellation, and which entries are at a kink."""
        v, l1 = stage.z[None] + stage.steps * stage.multipliers, shares(stage) * self.l1
        shrunk, held = soft_threshold(v, stage.steps * l1), jnp.abs(v) < stage.steps * l1
        points = jnp.where(shrunk < self.low, self.low, shrunk)
        points = jnp.where(shrunk > self.high, self.high, points)
        forces = jnp.where(held, v / stage.steps, l1 * jnp.sign(v))
        return Split(points, forces + (shrunk - points) / stage.steps), held | (shrunk != points)

    def _opaque_force(self, stage: Stage, level: int, index: int, z: Array) -> tuple[Array, Array]:
        step = stage.steps[level, self.places[index].start]
        v = z + stage.steps[level] * stage.multipliers[level]
        point = self.prox(level, index, v, step * shares(stage)[level, 0])
        return point, (v - point) / step

    def split(self, stage: Stage) -> Split:
        """The envelopes at the stage's point."""
        points, forces = self._entrywise(stage)[0]
        for level, index in self.opaque:
            point, force = self._opaque_force(stage, level, index, stage.z)
            place = self.places[index]
            points, forces = points.at[level, place].set(point[place]), forces.at[level].add(force)
        return Split(points, forces)

    def slopes(self, stage: Stage, split: Split, gradients: tuple[Array, Array]) -> Slopes:
        """The gradient, from its pieces."""
        upper, lower = split.forces + shares(stage) * self.l2 * stage.z[None]
        pull = upper + stage.weights[0] * gradients[0] + stage.weights[1] * gradients[1]
        return Slopes(gradients[1], lower, pull)

    def value(self, stage: Stage, split: Split) -> tuple[Array, Array]:
        """The objective, and the size of the terms that it is summed from."""
        z, (epsilon, delta), g = stage.z, stage.weights, self.problem.upper_coupling
        nets = shares(stage) * (self.l1 * jnp.abs(split.points) + self.l2 * z[None] ** 2 / 2)
        terms = [(1 + delta) * self.coupling(z), jnp.sum(nets + stage.steps * split.forces**2 / 2)]
        terms += [
            shares(stage)[level, 0] * self.penalty(level, index, split.points[level])
            for level, index in self.opaque
        ]
        if g is not None:
            terms.append(epsilon * g.value(*self.blocks(z)).astype(z.dtype))
        return jnp.stack(terms).sum(), jnp.abs(jnp.stack(terms)).sum()

    def stiffness(self, stage: Stage) -> tuple[Array, list[Map]]:
        """The Hessian of the envelopes: each level's diagonal, and the opaque ones' products."""
        rows = jnp.where(self._entrywise(stage)[1], 1 / stage.steps, 0)

        def product(level: int, index: int) -> Map:
            def force(z: Array) -> Array:
                return self._opaque_force(stage, level, index, z)[1]

            return curvature.linearised(force, stage.z)[1]

        return rows, [product(*pair) for pair in self.opaque]

    def settled(self, stage: Stage, split: Split) -> Array:
        """The point to report: within both levels' domains, and with the penalties' exact zeros."""
        z = stage.z
        for level, index in self.opaque:
            z = z.at[self.places[index]].set(split.points[level, self.places[index]])
        (points, _), held = self._entrywise(stage)
        z = jnp.where(held[1], points[1], jnp.where(held[0], points[0], z))
        x, y = (
            feasible(self.problem, (0, 1), index, Block(block)).value
            for index, block in enumerate(self.blocks(z))
        )
        return ravel_pytree((x, y))[0].astype(z.dtype)


def shares(stage: Stage) -> Array:
    """What each level's penalties are multiplied by, as a column."""
    return jnp.stack([stage.weights[0], jnp.ones_like(stage.weights[0])])[:, None]
