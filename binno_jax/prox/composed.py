"""Penalties of a linear image of x. They have no cheap prox, and `solve`'s default needs none."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.linalg import mm
from binno_jax._core.struct import Struct, static
from binno_jax._core.types import PyTree
from binno_jax._core.validate import as_float, as_real, check_matrix_shape, check_scalar
from binno_jax.prox.base import Penalty, WeightedPenalty, over_leaves, spread
from binno_jax.prox.leaves import as_penalty
from binno_jax.prox.norms import L1
from binno_jax.prox.sets import flattened
from binno_jax.prox.sums import nearly, refuse_prox


class Entries(Struct):
    """A sparse matrix, by its stored entries."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    def __matmul__(self, x: Array) -> Array:
        values = jnp.asarray(self.values, x.dtype).reshape(-1, *[1] * (x.ndim - 1))
        # The padding of JAX's sparse matrices lies out of bounds, and counts for nothing.
        terms = values * x.at[self.columns].get(mode="clip")
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])


def _checked(values: Any, name: str) -> Any:
    """Finite numbers, with all their digits in case float64 is turned on later."""
    array, rounded = as_real(values, name), as_float(values, name)
    return array if array.dtype == np.float64 else rounded


def _as_operator(a: Any) -> Any:
    """A function as a pytree, a sparse matrix as its entries, or a checked array."""
    if isinstance(a, Entries):
        return a
    if callable(a):
        return Partial(a) if jax.tree_util.all_leaves([a]) else a
    if hasattr(a, "tocoo"):
        check_matrix_shape(a.shape, "A of Composed")
        a = a.tocoo()
        places = a.row.astype(np.int32), a.col.astype(np.int32)
        return Entries(_checked(a.data, "A of Composed"), *places, a.shape)
    sparse = sys.modules.get("jax.experimental.sparse")
    if sparse and isinstance(a, (sparse.BCOO, sparse.BCSR)):
        check_matrix_shape(a.shape, "A of Composed")
        a = (a.to_bcoo() if isinstance(a, sparse.BCSR) else a).update_layout(n_batch=0, n_dense=0)
        return Entries(_checked(a.data, "A of Composed"), a.indices[:, 0], a.indices[:, 1], a.shape)
    a = _checked(a, "A of Composed")
    check_matrix_shape(a.shape, "A of Composed")
    return a


class Mapped(Penalty):
    """A simpler penalty, taken at an affine image of x."""

    def _inner(self) -> Penalty:
        raise NotImplementedError

    def _image(self, x: PyTree) -> PyTree:
        raise NotImplementedError

    def value(self, x: PyTree) -> Array:
        x = over_leaves(lambda leaf: leaf, x)
        # The image may cancel to nothing, so its terms are sized with x's signs mixed up.
        mixed = jax.tree.map(
            lambda v: v * jnp.cos(jnp.arange(v.size, dtype=v.dtype) ** 2).reshape(v.shape), x
        )
        size = trees.norm(jax.lax.stop_gradient(self._image(mixed)))
        return nearly(self._inner(), self._image(x), size)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        refuse_prox(self)

    def _has_prox(self) -> bool:
        return False

    def _pieces(self) -> list[Penalty]:
        return self._inner()._pieces()


class Composed(Mapped):
    """f(x) = penalty(A·x − b). With `Box(-inf, 0)` it is A·x ≤ b, and with `Box(0, 0)` A·x = b.

    Args:
        penalty: any penalty.
        A: a dense or sparse matrix, or a linear function of the block. A matrix multiplies an x
            with as many rows as it has columns, and otherwise all entries of x in order.
        b: subtracted from A·x, if given.

    >>> float(Composed(L1(1.0), jnp.array([[1.0, 2.0]]), jnp.array([8.0])).value(jnp.ones(2)))
    5.0
    """

    penalty: Penalty
    A: Any
    b: Any = None

    def __post_init__(self) -> None:
        if (penalty := as_penalty(self.penalty)) is None:
            raise TypeError(
                f"Composed needs a penalty first, such as prox.L1(1.0); got {self.penalty!r}"
            )
        b = self.b
        if isinstance(b, dict) or (isinstance(b, tuple) and callable(self.A)):
            b = jax.tree.map(lambda leaf: _checked(leaf, "b of Composed"), b)
        elif b is not None:
            b = _checked(b, "b of Composed")
        for name, value in (("penalty", penalty), ("A", _as_operator(self.A)), ("b", b)):
            object.__setattr__(self, name, value)

    constrained = property(lambda self: self.penalty.constrained)  # type: ignore[assignment]

    def _inner(self) -> Penalty:
        return self.penalty

    def _image(self, x: PyTree) -> PyTree:
        flat = flattened(x)[0]
        image = trees.cast(self.A(x), flat.dtype) if callable(self.A) else self._product(x, flat)
        if self.b is None:
            return image
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (image, self.b)]
        if shapes[1] == ():
            return jax.tree.map(lambda v: v - spread(self.b, v), image)
        if shapes[0] != shapes[1]:
            raise ValueError(f"A·x of Composed has shape {shapes[0]}, but b has {shapes[1]}")
        return jax.tree.map(lambda v, b: v - spread(b, v), image, self.b)

    def _product(self, x: PyTree, flat: Array) -> Array:
        width = self.A.shape[1]
        operand = jnp.asarray(x) if getattr(x, "ndim", 0) == 2 and len(x) == width else flat
        if len(operand) != width:
            raise ValueError(f"A of Composed has {width} columns, but x has {len(flat)} entries")
        if isinstance(self.A, Entries):
            return self.A @ operand
        return mm(jnp.asarray(self.A, flat.dtype), operand)

    def _is_valid(self) -> Array:
        data = jax.tree.leaves((None if callable(self.A) else self.A, self.b))
        return jnp.stack([self.penalty._is_valid(), *(jnp.isfinite(v).all() for v in data)]).all()


class TotalVariation(Mapped, WeightedPenalty):
    """f(x) = weight·Σ|differences of neighbours|, along `axis` or by default along every axis.

    >>> float(TotalVariation(2.0).value(jnp.array([[0.0, 1.0], [0.0, 3.0]])))
    12.0
    """

    axis: int | tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        check_scalar("the weight of TotalVariation", self.weight)

    def _inner(self) -> Penalty:
        return L1(self.weight)

    def _image(self, x: PyTree) -> PyTree:
        def differences(v: Array) -> PyTree:
            axes = range(v.ndim) if self.axis is None else np.atleast_1d(self.axis).tolist()
            return [jnp.diff(v, axis=axis) for axis in axes]

        return over_leaves(differences, x)
