"""Sums of penalties, and those among them that have an exact prox."""

import functools
import operator
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import is_traced
from binno_jax.prox.base import Penalty, over_leaves, spread
from binno_jax.prox.constraints import Box, NonNegative, NonNegativeL1
from binno_jax.prox.losses import Hinge, Quantile
from binno_jax.prox.norms import L1, ElasticNet, GroupL21, SquaredL2, Zero
from binno_jax.prox.sets import L2Ball

#: A value is taken as within a set if it misses by this power of eps. Only a projection is exact.
_SLACK = 1 / 3


def refuse_prox(penalty: Penalty) -> NoReturn:
    """Raise the error that names the way out."""
    raise ValueError(
        f'{penalty!r} has no exact prox, which a first-order method needs; solve with method="auto"'
    )


def nearly(penalty: Penalty, v: PyTree, size: Array) -> Array:
    """The value at the nearest point of the domain, if v misses it by little beside `size`."""
    if not penalty.constrained or not penalty._has_prox():
        return penalty.value(v)
    near = penalty.project(v)
    miss = trees.norm(jax.lax.stop_gradient(trees.subtract(near, v)))
    return penalty.value(near) + jnp.where(
        miss > jnp.finfo(miss.dtype).eps ** _SLACK * size, jnp.inf, 0
    )


class Sum(Penalty):
    """What `a + b` gives. `parts` is the flat tuple of the summands."""

    parts: tuple[Penalty, ...]

    def __post_init__(self) -> None:
        flat = [q for p in self.parts for q in (p.parts if isinstance(p, Sum) else [p])]
        object.__setattr__(self, "parts", tuple(flat))
        if not is_traced(self):
            low, high = self._limits(np)
            if np.any(low > high):
                raise ValueError(f"the bounds of {self!r} have no point in common")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    constrained = property(lambda self: any(p.constrained for p in self.parts))  # type: ignore[assignment]
    _entrywise = property(lambda self: self._has_prox() and all(p._entrywise for p in self.parts))  # type: ignore[assignment]

    def _of(self, *kinds: type) -> list:
        return [part for part in self.parts if type(part) in kinds]

    def _limits(self, xp: PyTree) -> tuple[PyTree, PyTree]:
        lows = [box.lower for box in self._of(Box)] + [0.0] * bool(
            self._of(NonNegative, NonNegativeL1)
        )
        highs = [box.upper for box in self._of(Box)]
        return functools.reduce(xp.maximum, lows, -np.inf), functools.reduce(
            xp.minimum, highs, np.inf
        )

    def _others(self) -> list[Penalty]:
        """The parts that are not an elastic net on a box."""
        net = self._of(Zero, L1, SquaredL2, ElasticNet, Box, NonNegative, NonNegativeL1)
        return [part for part in self.parts if not any(part is known for known in net)]

    def _has_prox(self) -> bool:
        if len(others := self._others()) != 1:
            return not others
        other, shrinks = others[0], self._of(L1, ElasticNet, NonNegativeL1)
        if type(other) in (Hinge, Quantile):
            return not shrinks
        ridges = [p.weight for p in self._of(SquaredL2)] + [p.l2 for p in self._of(ElasticNet)]
        if any(map(np.ndim, ridges)) or self._of(Box) or not other._has_prox():
            return False
        # A prox that only rescales keeps signs and zeros, so it may follow one that sets them.
        return type(other) in (GroupL21, L2Ball) or not (shrinks or self._of(NonNegative))

    def value(self, x: PyTree) -> Array:
        if self._has_prox():
            return functools.reduce(operator.add, [part.value(x) for part in self.parts])
        x = over_leaves(lambda leaf: leaf, x)
        return functools.reduce(operator.add, [nearly(p, x, trees.norm(x)) for p in self.parts])

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        if not self._has_prox():
            refuse_prox(self)
        nets, (low, high) = self._of(ElasticNet), self._limits(jnp)
        l1 = sum([p.weight for p in self._of(L1, NonNegativeL1)] + [p.l1 for p in nets])
        l2 = sum([p.weight for p in self._of(SquaredL2)] + [p.l2 for p in nets])

        def bounded(u: Array) -> Array:
            return jnp.clip(u, spread(low, u), spread(high, u))

        v = ElasticNet(l1, l2).prox(v, step)
        for other in self._others():
            if type(other) in (Hinge, Quantile):
                v = over_leaves(lambda u, p=other: p.prox(u, step / (1 + step * spread(l2, u))), v)  # type: ignore[misc]
            else:
                return other.prox(over_leaves(bounded, v), step / (1 + step * l2))
        return over_leaves(bounded, v)

    def subgradient(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda *each: sum(each), *(part.subgradient(x) for part in self.parts))

    def _pieces(self) -> list[Penalty]:
        return [piece for part in self.parts for piece in part._pieces()]

    def _bounds(self, size: Scalar) -> Pair:
        both = jnp.asarray([part._bounds(size) for part in self.parts]).sum(axis=0)
        return both[0], both[1]

    def _is_valid(self) -> Array:
        low, high = (jnp.asarray(limit, float) for limit in self._limits(jnp))
        meet = jnp.all(spread(low, high) <= spread(high, low))
        return jnp.stack([meet, *(part._is_valid() for part in self.parts)]).all()
