"""Couplings as they are now, and not as they were when they last compiled."""

import contextlib
import hashlib
import re
from typing import Any

import jax
import numpy as np

from binno_jax._core import trees
from binno_jax._core.struct import Struct, static
from binno_jax._core.types import PyTree
from binno_jax._core.validate import is_traced
from binno_jax.couplings.functions import Coupling
from binno_jax.problem import Problem
from binno_jax.prox import Composed, Penalty, Sum, structure
from binno_jax.prox.leaves import ByLeaf


class _Stamped(Struct):
    """JAX knows a function by its identity alone. The stamp adds what it closes over."""

    function: Any
    stamp: str = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def up_to_date(problem: Problem, x: PyTree, y: PyTree) -> Problem:
    """The problem, made to compile again if a value that a function closes over has changed."""
    for name in ("coupling", "upper_coupling"):
        if isinstance(coupling := getattr(problem, name), Coupling):
            problem = problem.replace(**{name: _stamped(coupling, x, y)})
    upper, lower = (
        tuple(map(_with_stamps, level, (x, y))) for level in (problem.upper, problem.lower)
    )
    return problem.replace(upper=upper, lower=lower)


def _with_stamps(penalty: Penalty, block: PyTree) -> Penalty:
    """Likewise for the functions that a penalty is composed with."""
    if structure.has_prox(penalty) or not trees.size(block):
        return penalty
    if isinstance(penalty, Sum):
        return Sum(tuple(_with_stamps(part, block) for part in penalty.parts))
    if isinstance(penalty, ByLeaf):
        return ByLeaf(penalty.map(_with_stamps, block))
    if not isinstance(penalty, Composed):
        return penalty
    if not structure.has_prox(penalty.penalty):
        penalty = penalty.replace(penalty=_with_stamps(penalty.penalty, penalty._image(block)))
    if not callable(penalty.A):
        return penalty
    traced = jax.make_jaxpr(lambda f, v: f(v))(penalty.A, block)
    return penalty.replace(A=_Stamped(penalty.A, _stamp(traced)))


def _stamped(coupling: Coupling, x: PyTree, y: PyTree) -> Coupling:
    arguments, changes, hides_tracers = {"lipschitz_x": (y,), "lipschitz_y": (x,)}, {}, False
    for name, part in vars(coupling).items():
        if callable(part):
            # A part that fails is reported by whatever uses it.
            with contextlib.suppress(TypeError, ValueError):
                traced = jax.make_jaxpr(lambda f, *a: f(*a))(part, *arguments.get(name, (x, y)))
                changes[name] = _Stamped(part, _stamp(traced))
                hides_tracers |= is_traced(traced.consts)
    coupling = coupling.replace(**changes)
    return coupling.with_explicit_closures(x, y) if hides_tracers else coupling


def _stamp(traced: Any) -> str:
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for value in traced.consts:
        if not is_traced(value):
            is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()
