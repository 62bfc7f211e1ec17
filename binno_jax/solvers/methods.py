"""The methods by name, and the arguments that every run takes."""

import jax
from jax.typing import ArrayLike

from binno_jax._core.types import PyTree
from binno_jax._core.validate import check_choice, check_count, check_scalar
from binno_jax.solvers.accelerated import Accelerated
from binno_jax.solvers.auto.path import Path
from binno_jax.solvers.base import Solver
from binno_jax.solvers.binno import Binno, Midpoint
from binno_jax.solvers.driver import Options
from binno_jax.solvers.palm import BigSam, Palm
from binno_jax.solvers.result import State

SOLVERS: dict[str, Solver] = {
    "auto": Path(),
    "binno": Binno(),
    "binno-accelerated": Accelerated(Binno()),
    "binno-midpoint": Midpoint(),
    "palm": Palm(),
    "bigsam": BigSam(),
}


def checked(options: Options, tol: ArrayLike) -> Options:
    """The options, validated and hashable."""
    check_choice("method", options.method, SOLVERS)
    check_scalar("tol", tol)
    if options.record is not None and not (callable(options.record) and options.history):
        raise ValueError("record must be a function of (problem, x, y), and needs history=True")
    max_iter = check_count("max_iter", options.max_iter, least=0)
    if max_iter >= 2**31 - 1:
        raise ValueError(f"max_iter must be below 2**31 - 1, got {max_iter}")
    return options._replace(
        max_iter=max_iter, history=bool(options.history), progress=bool(options.progress)
    )


def check_state(state: object, method: str, shapes: PyTree) -> None:
    """Refuse a state that another method or a problem of other shapes left."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must be the .state of an earlier result, got {type(state).__name__}"
        )
    if state.method != method:
        raise ValueError(f"state was left by method {state.method!r}, not {method!r}")
    found = jax.tree.map(lambda leaf: leaf.shape, (state.x, state.y))
    if found != shapes:
        raise ValueError(f"state belongs to another problem: it has shapes {found}, not {shapes}")
