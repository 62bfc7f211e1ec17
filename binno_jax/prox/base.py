"""What a penalty is."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.block import Block
from binno_jax._core.struct import Struct
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import as_real, check_nonnegative

#: A step at which a prox is the projection onto the domain.
VANISHING = 1e-30


class Penalty(Struct):
    """A function f with its proximal map, prox(v, t) = argmin_x f(x) + ‖x − v‖²/(2t).

    Subclass it and write `value` and `prox`. Annotated fields become traced parameters.

    >>> class Linear(Penalty):
    ...     slope: float
    ...     def value(self, x): return self.slope * jnp.sum(x)
    ...     def prox(self, v, step): return v - step * self.slope
    >>> float(Linear(2.0).prox(jnp.array(1.0), 0.25))
    0.5
    """

    #: False promises a finite value everywhere, which spares solvers the projections.
    constrained: ClassVar[bool] = True
    _entrywise: ClassVar[bool] = False
    _indicator: ClassVar[bool] = False
    _convex: ClassVar[bool] = True
    _cone: ClassVar[bool] = False

    def value(self, x: PyTree) -> Array:
        """f(x), infinite outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, x)")

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        """The proximal map of step·f at v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, v, step)")

    def __call__(self, x: PyTree) -> Array:
        return self.value(x)

    def __add__(self, other: "Penalty") -> "Penalty":
        from binno_jax.prox.sums import Sum  # which is a penalty itself

        return Sum((self, other)) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: object) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def project(self, x: PyTree) -> PyTree:
        """The domain's nearest point to x, which is the prox's limit as the step vanishes."""
        return self.prox(x, VANISHING) if self.constrained else x

    def subgradient(self, x: PyTree) -> PyTree:
        """One element of ∂f(x). The built-in norms give the one of least norm."""
        return jax.grad(self.value)(x)

    # The rest is reached through `structure`, which says what each means.

    def _has_prox(self) -> bool:
        return True

    def _pieces(self) -> list["Penalty"]:
        return [self]

    def _bounds(self, size: Scalar) -> Pair:
        return 0.0, 0.0

    def _is_valid(self) -> Array:
        return jnp.asarray(True)

    def _value_of(self, block: Block, beside: Array) -> Array:
        return self.value(block.value)

    def _prox_block(self, v: PyTree, step: Array) -> Block:
        return Block(self.prox(v, step))


class WeightedPenalty(Penalty):
    """A penalty, finite unless it says otherwise, that is scaled by a nonnegative weight."""

    constrained: ClassVar[bool] = False
    weight: Any = 1.0

    def __post_init__(self) -> None:
        check_nonnegative(f"the weight of {type(self).__name__}", self.weight)

    def _is_valid(self) -> Array:
        return jnp.all(jnp.asarray(self.weight) >= 0)


def over_leaves(function: Callable[[Array], Array], x: PyTree) -> PyTree:
    """`function` of every leaf, taken as a real floating-point array."""

    def floating(leaf: ArrayLike) -> Array:
        array = as_real(jnp.asarray(leaf), "a penalty's argument")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    return jax.tree.map(lambda leaf: function(floating(leaf)), x)


def spread(parameter: ArrayLike, over: Array) -> Array:
    """A weight or bound in the type and rank of the array it applies to, for JAX's strict modes."""
    array = jnp.asarray(parameter, over.dtype)
    return array.reshape((1,) * (over.ndim - array.ndim) + array.shape) if array.ndim else array
