"""Both levels' penalties, as simple functions of the entries of one affine image v of the point."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import batching, trees
from binno_jax._core.linalg import finite
from binno_jax._core.types import PyTree
from binno_jax.problem import Problem
from binno_jax.prox import Penalty, Zero, structure
from binno_jax.prox.base import VANISHING
from binno_jax.prox.entrywise import elastic_box
from binno_jax.prox.losses import Hinge, Quantile, past_kink
from binno_jax.prox.terms import Term, terms
from binno_jax.solvers import curvature
from binno_jax.solvers.curvature import Blocks, Map


class Form(NamedTuple):
    """An entrywise function: two slopes that meet at a kink, and a square, within bounds."""

    left: Array
    right: Array
    kink: Array
    l2: Array
    low: Array
    high: Array


class Opaque(NamedTuple):
    """A term that is known only by its value and prox."""

    penalty: Penalty
    place: slice
    unravel: Callable[[Array], PyTree]

    def prox(self, v: Array, step: Array) -> Array:
        """Of its own entries of v."""
        near = self.penalty.prox(self.unravel(v[self.place]), jnp.maximum(step, VANISHING))
        return ravel_pytree(near)[0].astype(v.dtype)

    def value(self, v: Array) -> Array:
        """Zero outside its domain."""
        return finite(jnp.asarray(self.penalty.value(self.unravel(v[self.place])), v.dtype))


class Split(NamedTuple):
    """The envelopes at a shifted image."""

    points: Array  # the proxes
    forces: Array  # the gradients, which are the next multipliers
    bends: Array  # the second derivatives, where the function is entrywise
    held: Array  # whether an entry is at a kink or a bound


def _form(penalty: Penalty, like: PyTree) -> Form | None:
    flat = ravel_pytree(like)[0]
    if isinstance(penalty, Hinge | Quantile) and structure.is_convex(penalty):  # not a subclass
        leaves = jax.tree.leaves(like)
        shapes = [jnp.broadcast_arrays(*penalty._shape(leaf), leaf)[:3] for leaf in leaves]
        left, right, kink = (ravel_pytree(each)[0] for each in zip(*shapes, strict=True))
        return Form(left, right, kink, 0 * flat, 0 * flat - jnp.inf, 0 * flat + jnp.inf)
    if (box := elastic_box(penalty, like)) is None:
        return None
    l1, *rest = (ravel_pytree(part)[0] for part in box)
    return Form(-l1, l1, jnp.zeros_like(flat), *rest)


class Rows:
    """A row is one entry of the image."""

    def __init__(self, problem: Problem, like: Blocks) -> None:
        self.problem, (z, self.blocks) = problem, ravel_pytree(like)
        self.origin = batching.varying_like(jnp.zeros_like(z), lambda: z)
        self.terms: list[tuple[Term, int, slice]] = []
        self.opaque: list[Opaque] = []
        forms, flags, start = [], [], 0
        for level, index in itertools.product((0, 1), repeat=2):
            whole = (problem.upper, problem.lower)[level][index]
            for term in terms(whole) if trees.size(like[index]) else ():
                shapes = jax.eval_shape(term.image, like[index])
                zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, z.dtype), shapes)
                if not (size := trees.size(zeros)):
                    continue
                place, form = slice(start, start + size), _form(term.penalty, zeros)
                if form is None:
                    self.opaque.append(Opaque(term.penalty, place, ravel_pytree(zeros)[1]))
                self.terms.append((term, index, place))
                forms.append(form or _form(Zero(), zeros))
                kinds = level == 0, structure.is_constraint(term.penalty), term.selects, not form
                flags.append(np.tile(kinds, (size, 1)))
                start += size
        if not forms:
            raise ValueError(
                "no penalty acts on any entry: is a TotalVariation's block one number?"
            )
        self.form = Form(*map(jnp.concatenate, zip(*forms, strict=True)))  # type: ignore[type-var]
        #: Of each row: whether it is the upper level's, a constraint's, an entry of the point.
        self.upper, self.hard, self.selects, self.is_opaque = np.concatenate(flags).T
        try:
            jax.eval_shape(lambda at: jax.linear_transpose(self.image, at)(self.image(at)), z)
        except (AssertionError, NotImplementedError, TypeError) as error:
            raise ValueError("A of Composed must be a linear function of its block") from error
        self.offset, self._linear = jax.linearize(self.image, self.origin)

    def image(self, z: Array) -> Array:
        """v."""
        blocks = self.blocks(z)
        return ravel_pytree([term.image(blocks[index]) for term, index, _ in self.terms])[0]

    def times(self, move: Array) -> Array:
        """The product with the image's linear part."""
        return self._linear(batching.varying_like(move, lambda: self.origin))

    def back(self, forces: Array) -> Array:
        """The product with the transpose of that."""
        forces = batching.varying_like(forces, lambda: self.offset)
        return jax.linear_transpose(self._linear, self.origin)(forces)[0]

    def row_squares(self, weights: Array) -> Array:
        """Σ_j (a_ij·weight_j)², by random products."""
        return _mean_squares(self.times, weights)

    def column_squares(self, weights: Array) -> Array:
        """Σ_i (a_ij·weight_i)², likewise."""
        return _mean_squares(self.back, weights)

    def termwise(self, values: Array, reduce: Callable[[Array], Array]) -> Array:
        """The values, reduced to one number over each opaque term."""
        for term in self.opaque:
            values = values.at[term.place].set(reduce(values[term.place]))
        return values

    def split(self, v: Array, multipliers: Array, stiffness: Array, shares: Array) -> Split:
        """Each row's function, times its share, as a Moreau envelope at v + multiplier/stiffness.

        A square is smooth already, and a row of no share exerts no force.
        """
        form, on = self.form, shares > 0
        left, right, shifted = shares * form.left, shares * form.right, v + multipliers / stiffness
        points = past_kink(shifted, 1 / stiffness, left, right, form.kink)
        points = jnp.clip(points, form.low, form.high) if self.hard.any() else points
        # Written so that the multiplier keeps its digits, and a slope comes out exact.
        at_kink = multipliers + stiffness * (v - form.kink)
        outside = multipliers + stiffness * (v - points)
        bound = (shifted < form.low) | (shifted > form.high)
        held = on & jnp.where(self.hard, bound, (left < at_kink) & (at_kink < right))
        forces = jnp.where(self.hard, jnp.where(bound, outside, 0), jnp.clip(at_kink, left, right))
        for term in self.opaque:
            at, first = term.place, term.place.start
            points = points.at[at].set(term.prox(shifted, shares[first] / stiffness[first]))
            forces = forces.at[at].set(stiffness[at] * (shifted[at] - points[at]))
        bends = jnp.where(held, stiffness, 0) + shares * form.l2
        return Split(jnp.where(on, points, v), jnp.where(on, forces, 0), bends, held)

    def hessian(
        self, v: Array, multipliers: Array, stiffness: Array, shares: Array
    ) -> tuple[Map, Array]:
        """The envelopes' Hessian in v, as its product and roughly its diagonal."""
        diagonal = bends = self.split(v, multipliers, stiffness, shares).bends
        products, probe = [], _signs(v)[0]
        for term in self.opaque:
            force = functools.partial(self._force, term.place, multipliers, stiffness, shares)
            products.append(curvature.linearised(force, v)[1])
            bend = jnp.abs(jnp.mean((probe * products[-1](probe))[term.place]))
            diagonal = diagonal.at[term.place].set(bend)
        return lambda u: sum((product(u) for product in products), bends * u), diagonal

    def _force(
        self, place: slice, multipliers: Array, stiffness: Array, shares: Array, v: Array
    ) -> Array:
        return (
            jnp.zeros_like(v)
            .at[place]
            .set(self.split(v, multipliers, stiffness, shares).forces[place])
        )

    def room(self, v: Array, multipliers: Array, stiffness: Array, shares: Array) -> Array:
        """How far each entry may move before it is held; zero or less if it is, or cannot be."""
        form, shifted = self.form, v + multipliers / stiffness
        past = shifted - form.kink
        to_kink = jnp.maximum(
            shares * form.left / stiffness - past, past - shares * form.right / stiffness
        )
        to_bound = jnp.minimum(shifted - form.low, form.high - shifted)
        return jnp.where(self.hard, to_bound, jnp.where(form.left < form.right, to_kink, 0))

    def values(self, v: Array, points: Array) -> Array:
        """Each row's unweighted value: of its square at v, and of the rest at its prox."""
        form, beyond = self.form, points - self.form.kink
        values = jnp.maximum(form.left * beyond, form.right * beyond) + form.l2 * v * v / 2
        for term in self.opaque:
            values = values.at[term.place.start].set(term.value(points))
        return values

    def settled(self, z: Array, split: Split) -> Array:
        """The point with the exact zeros and bounds of the penalties that act on it directly."""
        pressed = self.termwise(split.forces != 0, jnp.any)
        exact = jnp.where(self.is_opaque, pressed, split.held)
        places = [place for term, _, place in self.terms if term.selects]
        for place in sorted(places, key=lambda place: self.hard[place.start]):  # constraints last
            own = jnp.zeros_like(exact).at[place].set(exact[place])
            chosen = self.back(own.astype(z.dtype)) > 0
            z = jnp.where(chosen, self.back(jnp.where(own, split.points, 0)), z)
        return z


def _signs(like: Array, count: int = 1) -> Array:
    return jnp.where(curvature.scattered(like, count) > 0, 1, -1).astype(like.dtype)


def _mean_squares(product: Map, weights: Array) -> Array:
    return jnp.mean(jax.vmap(product)(_signs(weights, 8) * weights[None]) ** 2, axis=0)
