"""A coupling given by a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax._core.validate import check_scalar
from binno_jax.couplings.base import BaseCoupling, Slope


class Coupling(BaseCoupling):
    """A smooth H(x, y), with whichever derivatives you know.

    Args:
        function: H(x, y), a real scalar.
        grad_x, grad_y: functions of (x, y). By default, autodiff.
        lipschitz_x: a Lipschitz constant of ∇_x H in x, as a number or a function of y.
            By default solvers find one by backtracking.
        lipschitz_y: the same for ∇_y H in y, as a number or a function of x.

    Bind data with `jax.tree_util.Partial`, and new data compiles nothing. A Series or DataFrame
    counts as its values, by position.

    >>> h = Coupling(lambda x, y: (x * y - 1) ** 2 / 2, lipschitz_x=lambda y: y**2)
    >>> float(h(1.0, 3.0))
    2.0
    """

    function: Callable[..., Array]
    grad_x: Callable[..., PyTree] | None = None
    grad_y: Callable[..., PyTree] | None = None
    lipschitz_x: Any = None
    lipschitz_y: Any = None

    def __post_init__(self) -> None:
        for name, part in list(vars(self).items()):
            if callable(part):
                bare = jax.tree_util.all_leaves([part])
                object.__setattr__(self, name, Partial(part) if bare else _with_arrays(part))
            elif name.startswith("lipschitz") and part is not None:
                check_scalar(name, part)
            elif name == "function" or part is not None:
                raise TypeError(f"the coupling's {name} must be callable, got {part!r}")

    def value(self, x: PyTree, y: PyTree) -> Array:
        return jnp.asarray(self.function(x, y))

    def slope_x(self, x: Block, y: Block) -> Slope:
        gradient = self.grad_x or jax.grad(self.value, 0)
        return Slope(gradient(x.value, y.value), _constant(self.lipschitz_x, x.value, y.value))

    def slope_y(self, x: Block, y: Block) -> Slope:
        gradient = self.grad_y or jax.grad(self.value, 1)
        return Slope(gradient(x.value, y.value), _constant(self.lipschitz_y, y.value, x.value))

    def with_explicit_closures(self, x: PyTree, y: PyTree) -> "Coupling":
        """Traced values that the functions close over, moved into the tree for autodiff to see."""
        arguments = {"lipschitz_x": (y,), "lipschitz_y": (x,)}
        changes = {}
        for name, part in vars(self).items():
            if callable(part):
                given = arguments.get(name, (x, y))
                converted, hidden = jax.closure_convert(lambda *a, f=part: f(*a), *given)
                if hidden:
                    changes[name] = Partial(lambda h, *a, f=converted: f(*a, *h), hidden)
        return self.replace(**changes)


def _with_arrays(function: PyTree) -> PyTree:
    """With a bound Series, DataFrame or the like as an array, which is all that JAX can trace."""

    def is_foreign(leaf: Any) -> bool:
        return hasattr(leaf, "to_numpy")

    if not any(map(is_foreign, jax.tree.leaves(function))):
        return function
    return jax.tree.map(lambda v: _numbers(v) if is_foreign(v) else v, function)


def _numbers(table: Any) -> np.ndarray:
    array = table.to_numpy()
    try:
        return array if array.dtype.kind in "biufc" else array.astype(object).astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"a {type(table).__name__} that is bound into a coupling must hold numbers alone"
        ) from None


def _constant(given: Any, own: PyTree, other: PyTree) -> Array | None:
    if given is None:
        return None
    dtype = jnp.result_type(*jax.tree.leaves((own, other)))
    return jnp.asarray(given(other) if callable(given) else given, dtype)
