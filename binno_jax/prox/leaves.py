"""A penalty for each part of a block."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax.prox.base import Penalty


def _is_penalty(node: object) -> bool:
    return isinstance(node, Penalty)


class ByLeaf(Penalty):
    """A pytree of penalties, each on the part of the block that stands in its place."""

    tree: PyTree

    @property
    def parts(self) -> list[Penalty]:
        """The penalties, in the order of the leaves."""
        return jax.tree.leaves(self.tree, _is_penalty)

    def map(self, function: Callable[[Penalty, PyTree], PyTree], x: PyTree) -> PyTree:
        """`function` of each penalty and its part of x."""
        results = list(map(function, self.parts, self.split(x)))
        return jax.tree.unflatten(jax.tree.structure(self.tree, _is_penalty), results)

    def split(self, x: PyTree) -> list[PyTree]:
        """Each penalty's part of x."""
        layout: PyTree = jax.tree.structure(self.tree, _is_penalty)
        try:
            return layout.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(
                f"the penalties are laid out as {layout}, but their block as "
                f"{jax.tree.structure(x)}; give one for each part, and prox.Zero() for none"
            ) from error

    constrained = property(lambda self: any(p.constrained for p in self.parts))  # type: ignore[assignment]
    _entrywise = property(lambda self: all(p._entrywise for p in self.parts))  # type: ignore[assignment]

    def value(self, x: PyTree) -> Array:
        return trees.total(self.map(lambda penalty, part: penalty.value(part), x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return self.map(lambda penalty, part: penalty.prox(part, step), v)

    def project(self, x: PyTree) -> PyTree:
        return self.map(lambda penalty, part: penalty.project(part), x)

    def subgradient(self, x: PyTree) -> PyTree:
        return self.map(lambda penalty, part: penalty.subgradient(part), x)

    def _has_prox(self) -> bool:
        return all(part._has_prox() for part in self.parts)

    def _pieces(self) -> list[Penalty]:
        return [piece for part in self.parts for piece in part._pieces()]

    def _bounds(self, size: Scalar) -> Pair:
        most = jnp.asarray([part._bounds(size) for part in self.parts]).max(axis=0)
        return most[0], most[1]

    def _is_valid(self) -> Array:
        return jnp.stack([part._is_valid() for part in self.parts]).all()


def as_penalty(given: object) -> Penalty | None:
    """A penalty or a pytree of them as one penalty; None for anything else."""
    if isinstance(given, Penalty):
        return given
    parts = jax.tree.leaves(given, _is_penalty)
    return ByLeaf(given) if parts and all(map(_is_penalty, parts)) else None
