"""Keeping iterates where both objectives are finite.

An average of the two levels' proposals can leave one level's domain. So each proposal is restricted
to the other level's domain too; the intersection is convex, and then holds every average.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from binno_jax._core import batching, trees
from binno_jax._core.batching import any_member
from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax.problem import Problem
from binno_jax.prox import Penalty, Zero, structure
from binno_jax.solvers.derivatives import with_derivative_of

_ROUNDS = 500


class _Restricted(Penalty):
    """`own` plus the indicator of `other`'s domain, with a prox by Dykstra's method."""

    own: Penalty
    other: Penalty

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        if isinstance(self.own, Zero) or all(map(structure.is_entrywise, (self.own, self.other))):
            return self.other.project(self.own.prox(v, step))
        return with_derivative_of(_until_agreed, _for_all_rounds, self, v, step)

    def _cycle(self, step: ArrayLike) -> Callable[[tuple], tuple]:
        def cycle(carry: tuple) -> tuple:
            x, p, q, _, count = carry
            a = self.own.prox(trees.add_scaled(x, 1, p), step)
            b = self.other.project(trees.add_scaled(a, 1, q))
            gap = trees.subtract(a, b)
            p, q = trees.add_scaled(p, 1, trees.subtract(x, a)), trees.add_scaled(q, 1, gap)
            size = trees.dot(b, b)
            apart = trees.dot(gap, gap) > jnp.finfo(size.dtype).eps ** 2 * size
            return b, p, q, any_member(apart), count + 1

        return cycle

    def _settle(self, x: PyTree) -> PyTree:
        # An exact bound such as x ≥ 0 must hold exactly, whichever penalty states it.
        return self.other.project(self.own.project(x))


def _first(v: PyTree) -> tuple:
    zero = jax.tree.map(jnp.zeros_like, v)
    return v, zero, zero, jnp.asarray(True), jnp.int32(0)


def _until_agreed(pair: _Restricted, v: PyTree, step: Array) -> PyTree:
    last = batching.while_loop(lambda c: c[3] & (c[4] < _ROUNDS), pair._cycle(step), _first(v))
    return pair._settle(last[0])


def _for_all_rounds(pair: _Restricted, v: PyTree, step: Array) -> PyTree:
    cycle, first = batching.carrying(pair._cycle(step), _first(v))

    def body(_: int, carry: tuple) -> tuple:
        return lax.cond(carry[3], cycle, lambda same: same, carry)

    return pair._settle(lax.fori_loop(0, _ROUNDS, body, first)[0])


def restricted(own: Penalty, other: Penalty) -> Penalty:
    """A penalty whose prox is `own`'s on the domain of `other`."""
    return _Restricted(own, other) if other.constrained else own


def feasible(problem: Problem, levels: tuple[int, ...], index: int, block: Block) -> Block:
    """Block `index` (0 is x) projected onto the domains of its penalties at these levels."""
    penalties = [(problem.upper, problem.lower)[level][index] for level in levels]
    constraints = [
        penalty for penalty in penalties if penalty.constrained and structure.has_prox(penalty)
    ]
    if not constraints:
        return block
    both = constraints[0] if len(constraints) == 1 else _Restricted(*constraints)
    return Block(both.project(block.value))
