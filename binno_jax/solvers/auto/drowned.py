"""Equations in such small units that the rounding of the others hides them.

H's value, gradient and curvature are then those of a system without that equation, so only the
terms that H squares can tell. They are read from its traced program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax.couplings.base import BaseCoupling
from binno_jax.couplings.functions import Coupling
from binno_jax.solvers import curvature
from binno_jax.solvers.curvature import Blocks

_MET = 3e-3  # an equation's miss, as a share of the point's size: what CONVERGED promises at worst
_NUDGE = 1e-2  # of the point, by which each equation's units are measured
# H is rounding below this power of eps, times its terms. Weights down to 1e-4 are solved.
_DROWNED = 1.3
_NESTING = "jaxpr", "branches", "call"  # in the parameters of a step that runs other code


def has_unmet_equation(coupling: BaseCoupling, point: Blocks) -> Array | bool:
    """Whether H is zero to rounding, though an equation that the point needs is far from met.

    Args:
        coupling: H. One with loops, branches or derivative rules is taken on trust.
        point: (x, y).
    """
    if not isinstance(coupling, Coupling):
        return False
    coupling, point = lax.stop_gradient((coupling, point))
    z, blocks = ravel_pytree(point)
    traced = jax.make_jaxpr(lambda at: coupling.value(*blocks(at)))(z)
    if not _is_plain(traced.jaxpr):
        return False

    def run(shifts: list[Array] | None, at: Array) -> tuple[Array, list[Array]]:
        terms: list[Array] = []

        def meet(term: Array) -> Array:
            terms.append(term)
            return term if shifts is None else term + shifts[len(terms) - 1]

        return _evaluated(traced, [at], meet)[0], terms

    if not (shapes := jax.eval_shape(lambda at: run(None, at)[1], z)):
        return False
    zeros = batching.varying_like([jnp.zeros(s.shape, s.dtype) for s in shapes], lambda: z)
    nudges = _NUDGE * (jnp.abs(z) + jnp.sqrt(jnp.mean(z**2)))[None] * curvature.scattered(z, 3)

    def measured(at: Array) -> list[Array]:
        return [ravel_pytree(tree)[0] for tree in jax.grad(run, has_aux=True)(zeros, at)]

    slopes, terms = jax.vmap(measured)(z[None] + nudges.at[0].set(0))
    misses, units = terms[0], jnp.mean((terms[1:] - terms[:1]) ** 2, axis=0) / _NUDGE**2
    weights = divide(jnp.abs(slopes).sum(0), jnp.abs(terms).sum(0))  # of each square in H
    counts, far = (weights > 0) & (units > 0), misses**2 > _MET**2 * units
    eps = float(jnp.finfo(z.dtype).eps)
    is_rounding = jnp.sum(weights * misses**2) < eps**_DROWNED * jnp.sum(weights * units)
    return is_rounding & jnp.any(counts & far) & (jnp.sum(counts & ~far) < len(z))


def _inner(equation: Any) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name in ("jit", "pjit") else None


def _is_plain(jaxpr: Any) -> bool:
    def is_plain(equation: Any) -> bool:
        if inner := _inner(equation):
            return _is_plain(inner.jaxpr)
        return not any(word in key for key in equation.params for word in _NESTING)

    return not jaxpr.effects and all(map(is_plain, jaxpr.eqns))


def _evaluated(traced: Any, arguments: list[Array], meet: Callable[[Array], Array]) -> list[Array]:
    """The program's results, with each real term that it squares passed through `meet`."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variable: Any) -> Array:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, list(map(read, equation.invars))
        squares = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
        squares |= name in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]
        if squares and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            given = [meet(jnp.asarray(given[0]))] * len(given)
        if inner := _inner(equation):
            results = _evaluated(inner, given, meet)
        else:
            results = equation.primitive.bind(*given, **equation.params)
            results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
