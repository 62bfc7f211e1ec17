"""How autodiff passes through a run, or is told that it cannot."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from binno_jax._core.types import PyTree
from binno_jax._core.validate import is_traced


def _guarded(change: Array, message: str) -> Array:
    if np.isnan(change).any():
        raise TypeError(message)
    return change


# The identity. It is a primitive since nothing else sees the values of an eager backward pass.
_GUARD = Primitive("binno_guard")
_GUARD.def_impl(_guarded)
_GUARD.def_abstract_eval(lambda change, message: change)
ad.deflinear2(
    _GUARD, lambda change, _, message: [_GUARD.bind(ad.instantiate_zeros(change), message=message)]
)
batching.defvectorized(_GUARD)
mlir.register_lowering(_GUARD, lambda _, change, message: [change])


def with_derivative_of(
    fast: Callable[..., PyTree],
    unrolled: Callable[..., PyTree],
    *args: PyTree,
    prepare: Callable[..., PyTree] | None = None,
    if_nan: str | None = None,
) -> PyTree:
    """`fast(*args)`, differentiated as `unrolled`, which computes the same in a reversible way.

    If there is a `prepare`, `unrolled` first takes `prepare(*args)`, and supplies only tangents.
    Outside `jit` and `vmap`, a gradient that is NaN raises an error that says `if_nan`.
    """
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def run(*leaves: Any) -> Any:
        return fast(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> Any:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        given = jax.tree.unflatten(structure, primals)
        prepared = () if prepare is None else (prepare(*given),)

        def of_moving(*values: Any) -> Any:
            merged = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
            return unrolled(*prepared, *jax.tree.unflatten(structure, merged.values()))

        changes = [tangents[i] for i in moving]
        if if_nan and not is_traced(primals):
            changes = [_GUARD.bind(change, message=if_nan) for change in changes]
        out, slopes = jax.jvp(of_moving, [primals[i] for i in moving], changes)
        return fast(*given) if prepared else out, slopes

    run.defjvp(rule, symbolic_zeros=True)
    return run(*leaves)


def refuse(method: str, reason: str) -> NoReturn:
    """Raise the error that names the way out."""
    raise TypeError(
        f"method {method!r} cannot be differentiated {reason}. Use "
        "method='binno-midpoint', 'palm' or 'bigsam', or jax.lax.stop_gradient on the inputs"
    )


def refuse_derivative(
    tree: PyTree, method: str, reason: str = "because it searches and restarts"
) -> PyTree:
    """`tree` itself; differentiating through it is refused."""
    return with_derivative_of(lambda same: same, lambda _: refuse(method, reason), tree)
