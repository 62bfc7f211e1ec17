"""From a method's factors to its `Result`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.linalg import row_norms
from binno_jax._core.types import Factors
from binno_jax.couplings.base import BaseCoupling
from binno_jax.solvers.base import Point
from binno_jax.solvers.driver import Options
from binno_jax.solvers.result import History, Result, State, Status


def closed_form(factors: Factors, options: Options) -> Result:
    """A run of one iteration that has yet to be given its values."""
    blank = jnp.full(options.max_iter, jnp.nan, factors[0].dtype)
    history = History(blank, blank, blank, blank, blank, blank) if options.history else None
    unknown = jnp.full((), jnp.nan, blank.dtype)
    state = State(*factors, jnp.int32(1), jnp.zeros_like(unknown), {}, options.method)
    return Result(
        *factors, unknown, unknown, jnp.int32(1), jnp.int32(Status.CONVERGED), history, state
    )


def canonical(factors: Factors, known: int = 0) -> Factors:
    """Components by falling ‖x_j‖·‖y_j‖, each with the largest entry of x_j positive.

    The first `known` stay as they are.
    """
    arrange = arrangement(factors, known)
    return arrange(factors[0]), arrange(factors[1])


def arrangement(factors: Factors, known: int) -> Callable[[Array], Array]:
    """What `canonical` does to the rows of each factor."""
    x, y = factors
    strength = row_norms(x) * row_norms(y)
    free = jnp.arange(len(x)) >= known
    order = jnp.argsort(jnp.where(free, -strength, -jnp.inf))
    flip = (free & (x.max(1) < -x.min(1)))[:, None]
    # 0 − x, unlike −x, leaves no negative zeros.
    return lambda rows: jnp.where(flip, 0 - rows, rows)[order]


def conclude(solved: Result, point: Point, known: int = 0) -> Result:
    """The run, ending at this point, with its components in their fixed order and sign."""
    x, y = canonical((point.x.value, point.y.value), known)
    return ending_at(solved, point).replace(x=x, y=y)


def ending_at(solved: Result, point: Point) -> Result:
    """The run, with this point as its last."""
    x, y = point.x.value, point.y.value
    psi1, psi2 = point.objectives
    history = solved.history
    if history is not None:
        last = jnp.arange(len(history.psi1)) == solved.n_iter - 1
        ends = trees.select(last, (psi1, psi2), (history.psi1, history.psi2))
        history = history.replace(psi1=ends[0], psi2=ends[1])
    status = jnp.where(jnp.isfinite(psi1 + psi2), solved.status, Status.NONFINITE).astype(jnp.int32)
    return solved.replace(x=x, y=y, psi1=psi1, psi2=psi2, status=status, history=history)


class Unvalued(BaseCoupling):
    """The driver's problem, for a solver that works out its own values."""

    def value(self, x: Array, y: Array) -> Array:
        return jnp.zeros((), x.dtype)
