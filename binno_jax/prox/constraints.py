"""Penalties that are infinite outside a convex set.

Membership allows for rounding, since an average of two feasible points can miss a bound by an ulp.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.struct import static
from binno_jax._core.trees import total
from binno_jax._core.types import PyTree
from binno_jax._core.validate import as_real, check_scalar, is_traced
from binno_jax.prox.base import Penalty, over_leaves, spread
from binno_jax.prox.norms import L1


def _indicator(violated: Any, x: PyTree) -> Array:
    counts = over_leaves(lambda v: violated(v).astype(jnp.int32), x)
    return jnp.where(total(counts) > 0, jnp.inf, 0.0)


def _rounding(v: Array) -> float:
    return 8 * float(jnp.finfo(v.dtype).eps)


def outside(excess: Array, size: Array) -> Array:
    """Infinite if any excess is more than a projection's rounding leaves in terms of this size."""
    return jnp.where(jnp.any(excess > jnp.finfo(excess.dtype).eps ** (2 / 3) * size), jnp.inf, 0.0)


class Constraint(Penalty):
    """Zero on a set and infinite outside it, so that its prox is a projection."""

    _indicator: ClassVar[bool] = True


class NonNegative(Constraint):
    """The constraint x ≥ 0."""

    _entrywise: ClassVar[bool] = True
    _cone: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        return _indicator(lambda v: v < 0, x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: jnp.maximum(u, 0), v)


class NonNegativeL1(L1):
    """f(x) = Σ weight·x_i subject to x ≥ 0."""

    constrained: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        return super().value(x) + NonNegative().value(x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: jnp.maximum(u - step * spread(self.weight, u), 0), v)


class Box(Constraint):
    """The constraint lower ≤ x ≤ upper. Bounds may be infinite, or arrays that broadcast.

    >>> Box(0.0, 1.0).prox(jnp.array([-1.0, 0.5, 2.0]), 1.0).tolist()
    [0.0, 0.5, 1.0]
    """

    _entrywise: ClassVar[bool] = True
    lower: Any = 0.0
    upper: Any = 1.0

    def __post_init__(self) -> None:
        if is_traced(self):
            return
        lower, upper = (np.asarray(as_real(b, "a bound of Box")) for b in (self.lower, self.upper))
        if not np.all(lower <= upper):
            raise ValueError(f"Box needs lower ≤ upper, got {self.lower} and {self.upper}")

    def value(self, x: PyTree) -> Array:
        return _indicator(lambda v: jnp.abs(v - self.prox(v, 0.0)) > _rounding(v) * jnp.abs(v), x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: jnp.clip(u, spread(self.lower, u), spread(self.upper, u)), v)

    def _is_valid(self) -> Array:
        lower, upper = (jnp.asarray(bound, float) for bound in (self.lower, self.upper))
        return jnp.all(spread(lower, upper) <= spread(upper, lower))


class Simplex(Constraint):
    """The constraint x ≥ 0, Σx = total: over all entries, or along `axis` of each array.

    >>> Simplex().prox(jnp.array([1.0, 0.5, -1.0]), 1.0).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Any = 1.0
    axis: int | None = static(default=None)

    def __post_init__(self) -> None:
        check_scalar("the total of Simplex", self.total)
        if not is_traced(self.total) and self.total == 0:
            raise ValueError("the total of Simplex must be positive, got 0")

    def value(self, x: PyTree) -> Array:
        def misses(sums: Array) -> Array:
            wanted = spread(self.total, sums)
            return jnp.abs(sums - wanted) > 4 * _rounding(sums) * wanted

        sums = total(x) if self.axis is None else over_leaves(lambda v: v.sum(self.axis), x)
        return NonNegative().value(x) + _indicator(misses, sums)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        if self.axis is None:
            return self._onto_simplex(over_leaves(lambda u: u, v))
        axis = self.axis
        return over_leaves(lambda u: jnp.apply_along_axis(self._onto_simplex, axis, u), v)

    def _onto_simplex(self, v: PyTree) -> PyTree:
        # Shifting first and rescaling after keep the sum exact when v is large.
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])
        top, wanted = flat.max(), spread(self.total, flat)
        sums = jnp.cumsum(jnp.sort(flat - top, descending=True))
        level = jnp.max((sums - wanted) / jnp.arange(1, len(flat) + 1, dtype=flat.dtype))
        near = jax.tree.map(lambda u: jnp.maximum(u - top - level, 0), v)
        factor = wanted / total(near)
        return jax.tree.map(lambda u: u * factor, near)

    def _is_valid(self) -> Array:
        return jnp.asarray(self.total) > 0
