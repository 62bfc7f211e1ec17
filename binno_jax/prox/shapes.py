"""Sets of curves: those that rise or fall, those with one peak, and those with given zeros."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.struct import static
from binno_jax._core.types import PyTree
from binno_jax._core.validate import is_traced
from binno_jax.prox import isotonic
from binno_jax.prox.base import over_leaves, spread
from binno_jax.prox.constraints import Constraint


class Ordered(Constraint):
    """Each line along `axis` rises up to some place, and falls after it."""

    _cone: ClassVar[bool] = True
    axis: int = static(default=0)

    def __post_init__(self) -> None:
        if isinstance(self.axis, bool) or not isinstance(self.axis, (int, np.integer)):
            raise TypeError(f"axis of {type(self).__name__} must be an integer, got {self.axis!r}")

    def _fitted(self, lines: Array) -> tuple[Array, Array]:
        """The nearest rows, and True where they rise."""
        raise NotImplementedError

    def _breaks(self, rises: Array, falls: Array) -> Array:
        raise NotImplementedError

    def value(self, x: PyTree) -> Array:
        def breaks(v: Array) -> Array:
            v = jnp.moveaxis(v, self.axis, -1)
            steps, rounding = jnp.diff(v), 8 * jnp.finfo(v.dtype).eps * jnp.abs(v[..., 1:])
            return self._breaks(steps > rounding, steps < -rounding).sum(dtype=jnp.int32)

        return jnp.where(trees.total(over_leaves(breaks, x)) > 0, jnp.inf, 0.0)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(self._nearest, v)

    def _nearest(self, v: Array, *bounds: Array) -> Array:
        moved = [jnp.moveaxis(jnp.broadcast_to(a, v.shape), self.axis, -1) for a in (v, *bounds)]
        lines, *limits = (a.reshape(-1, a.shape[-1]) for a in moved)
        near, rising = self._fitted(lines)
        if limits:
            near = jnp.clip(near, *_envelopes(rising, *limits))
        return jnp.moveaxis(near.reshape(moved[0].shape), -1, self.axis) + 0 * v

    def _within(self, v: Array, low: Array, high: Array) -> Array:
        return self._nearest(jnp.where(low == high, low, v), low, high)


def _envelopes(rising: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A bound also holds for all that the order puts beyond its entry."""

    def carried(bound: Array, neutral: float, running: Any, uphill: bool) -> Array:
        left = running(jnp.where(rising, bound, neutral), 1, reverse=not uphill)
        right = running(jnp.where(rising, neutral, bound), 1, reverse=uphill)
        return jnp.where(rising, left, right)

    return carried(low, -jnp.inf, lax.cummax, True), carried(high, jnp.inf, lax.cummin, False)


class Monotone(Ordered):
    """The constraint that entries never fall along `axis`; or never rise, unless `increasing`.

    >>> Monotone().project(jnp.array([1.0, 3.0, 2.0, 4.0])).tolist()
    [1.0, 2.5, 2.5, 4.0]
    """

    increasing: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.increasing, (bool, np.bool_)):
            raise TypeError(f"increasing must be True or False, got {self.increasing!r}")
        object.__setattr__(self, "increasing", bool(self.increasing))

    def _fitted(self, lines: Array) -> tuple[Array, Array]:
        near = isotonic.rising(lines) if self.increasing else 0 - isotonic.rising(-lines)
        return near, jnp.full(lines.shape, self.increasing)

    def _breaks(self, rises: Array, falls: Array) -> Array:
        return falls if self.increasing else rises


class Unimodal(Ordered):
    """The constraint that each line along `axis` has one peak, which may be flat or at an end.

    >>> Unimodal().project(jnp.array([0.0, 4.0, 1.0, 2.0, 0.0])).tolist()
    [0.0, 4.0, 1.5, 1.5, 0.0]
    """

    _convex: ClassVar[bool] = False

    def _fitted(self, lines: Array) -> tuple[Array, Array]:
        return isotonic.peaked(lines)

    def _breaks(self, rises: Array, falls: Array) -> Array:
        return rises & (jnp.cumsum(falls, axis=-1, dtype=jnp.int32) > 0)


class Support(Constraint):
    """The constraint that x is zero wherever `allowed` is False. The pattern broadcasts to x.

    >>> Support([True, False]).project(jnp.array([2.0, 3.0])).tolist()
    [2.0, 0.0]
    """

    _entrywise: ClassVar[bool] = True
    _cone: ClassVar[bool] = True
    allowed: Any

    def __post_init__(self) -> None:
        traced = is_traced(self.allowed)
        allowed = jnp.asarray(self.allowed) if traced else np.asarray(self.allowed)
        if not traced and not np.isin(allowed, (0, 1)).all():
            raise ValueError("allowed of Support must hold only True and False, or ones and zeros")
        object.__setattr__(self, "allowed", allowed.astype(bool))

    def _pattern(self, v: Array) -> Array:
        shape = jnp.shape(self.allowed)
        sides = zip(shape[::-1], v.shape[::-1], strict=False)
        if len(shape) > v.ndim or any(own not in (1, side) for own, side in sides):
            raise ValueError(f"allowed of Support has shape {shape}, but its array has {v.shape}")
        return spread(self.allowed, v) != 0

    def value(self, x: PyTree) -> Array:
        strays = over_leaves(lambda v: jnp.any((v != 0) & ~self._pattern(v)), x)
        return jnp.where(jnp.stack(jax.tree.leaves(strays)).any(), jnp.inf, 0.0)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return over_leaves(lambda u: jnp.where(self._pattern(u), u, 0 * u + 0.0), v)
