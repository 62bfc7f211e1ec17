"""The built-in penalties that act entry by entry, in one form: an elastic net on a box."""

from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp

from binno_jax._core.types import PyTree
from binno_jax.prox.base import Penalty, spread
from binno_jax.prox.constraints import Box, NonNegative, NonNegativeL1
from binno_jax.prox.leaves import ByLeaf
from binno_jax.prox.norms import L1, ElasticNet, SquaredL2, Zero
from binno_jax.prox.sums import Sum


class ElasticBox(NamedTuple):
    """Σ l1·|x| + l2·x²/2 subject to low ≤ x ≤ high. Each field has the shape of x."""

    l1: PyTree
    l2: PyTree
    low: PyTree
    high: PyTree


def _is_box(node: object) -> bool:
    return isinstance(node, ElasticBox)


def elastic_box(penalty: Penalty, like: PyTree) -> ElasticBox | None:
    """The penalty in this form, if it has it. A subclass may be anything, so it has not."""
    if isinstance(penalty, ByLeaf):
        parts = penalty.map(elastic_box, like)
        boxes = jax.tree.leaves(parts, _is_box)
        if len(boxes) < len(penalty.parts):
            return None
        return ElasticBox(*(jax.tree.map(itemgetter(i), parts, is_leaf=_is_box) for i in range(4)))
    if type(penalty) is Sum:
        summands = [elastic_box(part, like) for part in penalty.parts]
        if None in summands or not penalty._has_prox():
            return None
        joins = jnp.add, jnp.add, jnp.maximum, jnp.minimum
        fields = zip(joins, zip(*summands, strict=True), strict=True)  # type: ignore[type-var]
        return ElasticBox(*(reduce(partial(jax.tree.map, join), each) for join, each in fields))
    forms = {
        Zero: lambda _: (0, 0, -jnp.inf, jnp.inf),
        L1: lambda p: (p.weight, 0, -jnp.inf, jnp.inf),
        SquaredL2: lambda p: (0, p.weight, -jnp.inf, jnp.inf),
        ElasticNet: lambda p: (p.l1, p.l2, -jnp.inf, jnp.inf),
        NonNegative: lambda _: (0, 0, 0, jnp.inf),
        NonNegativeL1: lambda p: (p.weight, 0, 0, jnp.inf),
        Box: lambda p: (0, 0, p.lower, p.upper),
    }
    if type(penalty) not in forms:
        return None

    def filled(value: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(spread(value, leaf), leaf.shape), like)

    return ElasticBox(*map(filled, forms[type(penalty)](penalty)))
