"""Balls, polytopes, and any set whose projection is known. They span all entries of a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.linalg import divide, finite, mm
from binno_jax._core.struct import static
from binno_jax._core.types import AnyArray, PyTree
from binno_jax._core.validate import as_float, as_real, check_scalar, is_traced
from binno_jax.prox.base import over_leaves, spread
from binno_jax.prox.constraints import Constraint, outside


def flattened(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries as one floating-point vector, and the way back."""
    return ravel_pytree(over_leaves(lambda leaf: leaf, x))


class _Ball(Constraint):
    _order: ClassVar[int]
    radius: Any = 1.0
    axis: int | None = static(default=None)

    def __post_init__(self) -> None:
        check_scalar(f"the radius of {type(self).__name__}", self.radius)

    def value(self, x: PyTree) -> Array:
        def of_array(v: Array) -> Array:
            norm = jnp.linalg.norm(v, self._order, self.axis)
            return outside(norm - spread(self.radius, norm), norm)

        return trees.total(over_leaves(of_array, flattened(x)[0] if self.axis is None else x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        if (axis := self.axis) is not None:
            return over_leaves(lambda u: jnp.apply_along_axis(self._onto_ball, axis, u), v)
        flat, unravel = flattened(v)
        return unravel(self._onto_ball(flat))

    def _onto_ball(self, flat: Array) -> Array:
        from optax import projections  # on use, since it takes long to load

        radius = spread(self.radius, flat)
        inside = jnp.linalg.norm(jax.lax.stop_gradient(flat), self._order) <= radius
        # The projection onto the boundary has no derivative at the centre.
        far = jnp.where(inside, 1, flat)
        onto = projections.projection_l2_sphere
        if self._order == 1:
            onto = projections.projection_l1_sphere
        near = finite(onto(far, jnp.where(radius > 0, radius, 1)))
        # From far away, cancellation leaves the norm off.
        near *= divide(radius, jnp.linalg.norm(near, self._order))
        return jnp.where(inside, flat, near) + 0 * flat

    def _is_valid(self) -> Array:
        return jnp.asarray(self.radius) >= 0


class L1Ball(_Ball):
    """The constraint ‖x‖₁ ≤ radius: over all entries, or along `axis` of each array.

    >>> L1Ball(1.0).project(jnp.array([1.0, -0.5, 0.1])).tolist()
    [0.75, -0.25, 0.0]
    """

    _order: ClassVar[int] = 1


class L2Ball(_Ball):
    """The constraint ‖x‖₂ ≤ radius: over all entries, or along `axis` of each array.

    >>> L2Ball(2.0).project(jnp.array([0.0, -4.0])).tolist()
    [0.0, -2.0]
    """

    _order: ClassVar[int] = 2


def _check_width(name: str, width: int, flat: Array) -> None:
    if width != len(flat):
        raise ValueError(f"{name} has {width} coefficients a row, but x has {len(flat)} entries")


class HalfSpace(Constraint):
    """The constraint ⟨a, x⟩ ≤ b, where a has the shape of x.

    >>> HalfSpace(jnp.array([1.0, 1.0]), 1.0).project(jnp.array([2.0, 1.0])).tolist()
    [1.0, 0.0]
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        jax.tree.map(lambda leaf: as_float(leaf, "a of HalfSpace"), self.a)
        if np.ndim(as_float(self.b, "b of HalfSpace")):
            raise ValueError(f"b of HalfSpace must be one number, got shape {np.shape(self.b)}")
        if not is_traced(self.a) and not any(map(np.any, jax.tree.leaves(self.a))):
            raise ValueError("a of HalfSpace must not be zero")

    def _normal(self, flat: Array) -> tuple[Array, Array]:
        a = flattened(self.a)[0].astype(flat.dtype)
        _check_width("HalfSpace", len(a), flat)
        return a, spread(self.b, flat)

    def value(self, x: PyTree) -> Array:
        flat = flattened(x)[0]
        a, b = self._normal(flat)
        return outside(jnp.sum(a * flat) - b, jnp.sum(jnp.abs(a * flat)))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        flat, unravel = flattened(v)
        a, b = self._normal(flat)
        beyond = jnp.sum(a * flat) > b
        for _ in range(2):  # the second removes what cancellation left of a long way
            flat -= jnp.where(beyond, (jnp.sum(a * flat) - b) / jnp.sum(a * a), 0) * a
        return unravel(flat)

    def _is_valid(self) -> Array:
        return flattened(self.a)[0].any() & jnp.isfinite(jnp.asarray(self.b))


def _pseudo_inverse(a: AnyArray, dtype: np.dtype) -> AnyArray:
    """With the rows evened first: an equation's own units must not decide whether it counts."""
    floor = 10 * float(np.finfo(dtype).eps)
    if is_traced(a):
        weights = divide(1, jax.lax.stop_gradient(jnp.abs(a.astype(dtype))).max(axis=1))
        return jnp.linalg.pinv(finite(weights[:, None] * a.astype(dtype)), floor) * weights[None]
    tops = np.abs(np.asarray(a, float)).max(axis=1, keepdims=True)
    tops[tops == 0] = 1
    inverse = np.linalg.pinv(np.asarray(a, float) / tops, floor) / tops.T
    return inverse if a.dtype == np.float64 else inverse.astype(dtype)


class Affine(Constraint):
    """The constraint A·x = b, on the entries of x in order. Equations may repeat each other.

    >>> Affine(jnp.array([[2.0, 0.0]]), jnp.array([1.0])).project(jnp.array([3.0, 4.0])).tolist()
    [0.5, 4.0]
    """

    A: Any
    b: Any
    _inverse: Any = dataclasses.field(init=False)  # kept, since a solver projects many times

    def __post_init__(self) -> None:
        a, b = as_real(self.A, "A of Affine"), as_real(self.b, "b of Affine")
        if a.ndim != 2 or b.shape != a.shape[:1]:
            raise ValueError(f"Affine needs an m×n A and m values b, got {a.shape} and {b.shape}")
        as_float(b, "b of Affine")
        inverse = _pseudo_inverse(a, as_float(a, "A of Affine").dtype)
        for name, value in (("A", a), ("b", b), ("_inverse", inverse)):
            object.__setattr__(self, name, value)
        with jax.ensure_compile_time_eval():
            if not is_traced(self) and not self._is_valid():
                raise ValueError("the equations of Affine contradict each other")

    def _parts(self, flat: Array) -> tuple[Array, Array, Array]:
        _check_width("Affine", self.A.shape[1], flat)
        a, b, inverse = (jnp.asarray(part, flat.dtype) for part in (self.A, self.b, self._inverse))
        return a, b, inverse

    def value(self, x: PyTree) -> Array:
        flat = flattened(x)[0]
        a, b, _ = self._parts(flat)
        return outside(jnp.abs(mm(a, flat) - b), jnp.abs(a).sum(axis=1) * jnp.abs(flat).max())

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        flat, unravel = flattened(v)
        a, b, inverse = self._parts(flat)
        for _ in range(2):  # the second removes what cancellation left of a long way
            flat -= mm(inverse, mm(a, flat) - b)
        return unravel(flat)

    def _is_valid(self) -> Array:
        return self.value(self.project(jnp.zeros_like(jnp.asarray(self._inverse[:, 0])))) == 0


class Projection(Constraint):
    """The constraint that x is in the set onto which `function(x, *arguments)` projects.

    The arguments are traced. The set need not be convex.

    >>> from optax import projections
    >>> Projection(projections.projection_linf_ball, 1.0).project(jnp.array([3.0, 0.5])).tolist()
    [1.0, 0.5]
    """

    _convex: ClassVar[bool] = False
    function: Any
    arguments: tuple[Any, ...]

    def __init__(self, function: Callable[..., PyTree], *arguments: Any) -> None:
        if not callable(function):
            raise TypeError(f"Projection needs a function of (x, *arguments), got {function!r}")
        bare = jax.tree_util.all_leaves([function])
        object.__setattr__(self, "function", Partial(function) if bare else function)
        object.__setattr__(self, "arguments", arguments)

    def replace(self, **changes: Any) -> "Projection":
        """A copy with another `function` or other `arguments`."""
        fields = vars(self) | changes
        return Projection(fields["function"], *fields["arguments"])

    def value(self, x: PyTree) -> Array:
        flat, near = flattened(x)[0], flattened(self.prox(x, 0.0))[0]
        return outside(trees.norm(flat - near), trees.norm(flat))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        v = over_leaves(lambda leaf: leaf, v)
        near = self.function(v, *self.arguments)
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (v, near)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"the projection turned shape {shapes[0]} into {shapes[1]}")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), near, v)

    def project(self, x: PyTree) -> PyTree:
        # The second removes what cancellation left of a long way.
        return self.prox(self.prox(x, 0.0), 0.0)
