"""A sum of sets on a matrix, as a few projections: for splitting methods, and to end inside all."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from binno_jax._core import batching, trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import PyTree
from binno_jax.prox.base import Penalty
from binno_jax.prox.composed import Mapped
from binno_jax.prox.constraints import Box, NonNegative, Simplex
from binno_jax.prox.nonconvex import Sphere
from binno_jax.prox.norms import Zero
from binno_jax.prox.sets import L1Ball, L2Ball
from binno_jax.prox.shapes import Monotone, Ordered, Support, Unimodal
from binno_jax.prox.sums import Sum
from binno_jax.prox.terms import Term, terms

_BOUNDS = NonNegative, Box, Support
_ALONG_AN_AXIS = Simplex, Sphere, L1Ball, L2Ball, Unimodal, Monotone
_POWER_STEPS, _DUAL_STEPS, _MOST_CYCLES = 10, 100, 2000


class EachRow(Penalty):
    """A set that is applied to one row at a time, whatever the number of rows."""

    inner: Penalty

    def value(self, x: Array) -> Array:
        return jax.vmap(self.inner.value)(x[:, None]).sum()

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return jax.vmap(self.inner.project)(v[:, None])[:, 0]


def summands(penalty: Penalty | None) -> tuple[Penalty, ...]:
    """Those that restrict anything."""
    parts = penalty.parts if isinstance(penalty, Sum) else () if penalty is None else (penalty,)
    return tuple(part for part in parts if type(part) is not Zero)


def tied_axes(part: Penalty) -> tuple[int, ...]:
    """The axes of a matrix along which the set may tie entries to each other."""
    if type(part) in _BOUNDS:
        return ()
    if type(part) is EachRow:
        return (1,)
    axis = vars(part)["axis"] if type(part) in _ALONG_AN_AXIS else None
    return (0, 1) if axis is None else (axis % 2,)


class Projector(NamedTuple):
    """Onto one set. It is also the projection in any metric that is constant along `axes`."""

    project: Callable[[Array], Array]
    axes: tuple[int, ...]


class Intersection(NamedTuple):
    """The matrices that are in all of these sets."""

    parts: tuple[Penalty, ...]

    @classmethod
    def of(cls, penalty: Penalty | None, nonnegative: bool = False) -> Self:
        return cls(summands(penalty) + (NonNegative(),) * nonnegative)

    def projectors(self, like: Array) -> list[Projector]:
        """At least one, the strictest last. Bounds join the sets that can take them."""
        low, high = (
            self._clipped(jnp.full_like(like, end))
            for end in (-jnp.finfo(like.dtype).max, jnp.finfo(like.dtype).max)
        )
        found, kinds = [], set(map(type, self.parts))
        for part in sorted(self.parts, key=lambda part: isinstance(part, Ordered)):
            if type(part) not in _BOUNDS:
                found.append(Projector(_projection(part, low, high), tied_axes(part)))
        taken = kinds & {Unimodal, Monotone} or (Simplex in kinds and Box not in kinds)
        if not found or (kinds.intersection(_BOUNDS) and not taken):
            found.append(Projector(lambda v: jnp.clip(v, low, high), ()))
        return found

    def _clipped(self, v: Array) -> Array:
        for part in self.parts:
            v = part.project(v) if type(part) in _BOUNDS else v
        return v

    def holds(self, x: Array) -> Array:
        """Whether x is in every set, as far as rounding shows."""
        inside = jnp.isfinite(x).all()
        for part in self.parts:
            inside &= jnp.isfinite(part.value(x))
        return inside

    def entered(self, x: Array, keep: Callable[[Array], Array] = lambda v: v) -> Array:
        """Cyclic projections until all sets hold, or cannot. `keep` resets fixed entries."""
        projectors = self.projectors(x)

        def cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, old, _ = carry
            new = old
            for projector in projectors:
                new = keep(projector.project(new))
            return count + 1, new, jnp.any(new != old) & ~self.holds(new)

        start = jnp.int32(0), x, jnp.asarray(True)
        return batching.while_loop(lambda c: c[2] & (c[0] < _MOST_CYCLES), cycle, start)[1]


def _projection(part: Penalty, low: Array, high: Array) -> Callable[[Array], Array]:
    if isinstance(part, Ordered) and type(part) in _ALONG_AN_AXIS:
        return lambda v: part._within(v, low, high)
    if type(part) is Simplex:
        # So far below the others, an entry gets none of the total.
        total = jnp.asarray(part.total, low.dtype)
        return lambda v: part.project(jnp.where(high > 0, v, 2 * (-jnp.abs(v).max() - total)))
    if isinstance(part, Mapped):
        return _through_the_dual(terms(part), low)
    return lambda v: part.project(v).astype(v.dtype)


def _through_the_dual(pieces: list[Term], like: Array) -> Callable[[Array], Array]:
    """For sets of A·x − b: accelerated gradients on the dual (Beck and Teboulle 2014)."""
    origin, linear = jax.linearize(lambda x: [t.image(x) for t in pieces], jnp.zeros_like(like))
    transpose = jax.linear_transpose(linear, like)

    def power(_: Array, v: Array) -> Array:
        return transpose(linear(divide(v, trees.norm(v))))[0]

    mixed = jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 2).reshape(like.shape)
    step = divide(0.9, trees.norm(batching.fori_loop(0, _POWER_STEPS, power, mixed)))

    def project(v: Array) -> Array:
        def point(dual: PyTree) -> Array:
            return v - step * transpose(dual)[0]

        def advance(k: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            old, ahead = carry
            image = jax.tree.map(lambda *each: sum(each), ahead, linear(point(ahead)), origin)
            near = [t.penalty.project(u) for t, u in zip(pieces, image, strict=True)]
            new, run = trees.subtract(image, near), lax.convert_element_type(k, v.dtype)
            return new, trees.add_scaled(new, run / (run + 3), trees.subtract(new, old))

        zero = jax.tree.map(jnp.zeros_like, origin)
        return point(batching.fori_loop(0, _DUAL_STEPS, advance, (zero, zero))[0])

    return project
