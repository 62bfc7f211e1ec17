"""The built-in methods, their names, and the arguments that every run takes."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from binno_jax import theory
from binno_jax._core.types import PyTree
from binno_jax._core.validate import check_choice, check_count, check_scalar, is_traced
from binno_jax.solvers import binno
from binno_jax.solvers.accelerated import Accelerated
from binno_jax.solvers.auto.choice import Choice
from binno_jax.solvers.base import Solver
from binno_jax.solvers.bigsam import BigSam
from binno_jax.solvers.driver import Options
from binno_jax.solvers.own import Method
from binno_jax.solvers.palm import Palm
from binno_jax.solvers.result import State


def _steps(step: Any) -> Any:
    return None if step is None else theory._step_pair(step)


class Auto(Method):
    """`"auto"`: finds the bi-level solution."""

    def _solver(self) -> Solver:
        return Choice()


class Binno(Method):
    """`"binno"`: the paper's method. What is omitted is searched so that neither objective rises.

    With all three given nothing is searched, and a run can be differentiated.

    Args:
        alpha, beta: the upper level's weight in the average, for x and for y; from 0 to 1.
        step: ν, or a pair (ν_x, ν_y).
    """

    alpha: Any = None
    beta: Any = None
    step: Any = None

    def __post_init__(self) -> None:
        _steps(self.step)
        for name, weight in (("alpha", self.alpha), ("beta", self.beta)):
            if weight is not None:
                check_scalar(name, weight)
                if not is_traced(weight) and float(weight) > 1:
                    raise ValueError(f"{name} must be from 0 to 1, got {weight}")

    def _solver(self) -> Solver:
        return binno.Binno(self.alpha, self.beta, _pair(self.step))


class AcceleratedBinno(Binno):
    """`"binno-accelerated"`: `Binno` with momentum, restarted whenever an objective would rise.

    Args:
        alpha, beta, step: as in `Binno`.
    """

    def _solver(self) -> Solver:
        return Accelerated(super()._solver())


class MidpointBinno(Method):
    """`"binno-midpoint"`: the authors' program, which never tests for descent."""

    def _solver(self) -> Solver:
        return binno.Midpoint()


class PALM(Method):
    """`"palm"`: proximal-gradient steps on the lower level alone, in x and then in y.

    Args:
        step: ν, or a pair (ν_x, ν_y); by default one over each block's Lipschitz constant.
    """

    step: Any = None

    def __post_init__(self) -> None:
        _steps(self.step)

    def _solver(self) -> Solver:
        return Palm(_pair(self.step))


class BiGSAM(Method):
    """`"bigsam"`: z ← α_k·S(z) + (1 − α_k)·T(z), for steps S on the upper level and T on the lower.

    Args:
        step: T's; by default one over the Lipschitz constant.
        upper_step: S's; by default one over the upper level's Lipschitz constant if that level is
            smooth, and otherwise T's.
        schedule: α_k as a function of k = 1, 2, …; by default of the order of 1/k.
    """

    step: Any = None
    upper_step: Any = None
    schedule: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for step in (self.step, self.upper_step):
            if step is not None:
                theory._check_step(step)
        if self.schedule is not None and not callable(self.schedule):
            raise TypeError(f"schedule must be a function of k, got {self.schedule!r}")
        if self.schedule is not None and not isinstance(self.schedule, Partial):
            object.__setattr__(self, "schedule", Partial(self.schedule))

    def _solver(self) -> Solver:
        return BigSam(_pair(self.step), self.upper_step, self.schedule)


def _pair(step: Any) -> Any:
    return step if step is None else tuple(step) if isinstance(step, (tuple, list)) else (step,) * 2


METHODS: dict[str, Method] = {
    "auto": Auto(),
    "binno": Binno(),
    "binno-accelerated": AcceleratedBinno(),
    "binno-midpoint": MidpointBinno(),
    "palm": PALM(),
    "bigsam": BiGSAM(),
}
SOLVERS: dict[str, Solver] = {name: method._solver() for name, method in METHODS.items()}


def as_method(method: Any) -> Method:
    """The method of that name, or itself."""
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance, such as {method.__name__}(), not the class")
    if not isinstance(method, Method):
        check_choice("method", method, METHODS)
    return method if isinstance(method, Method) else METHODS[method]


def name_of(method: str | Method) -> str:
    """Its string, if that says all; otherwise its class's name, which no string is."""
    layout: PyTree = jax.tree.structure(as_method(method))
    names = (name for name, known in METHODS.items() if layout == jax.tree.structure(known))
    own = type(method).__name__
    return next(names, own.capitalize() if own in METHODS else own)


def plainest(method: str | Method) -> str | Method:
    """Its string, if that says all; otherwise itself."""
    name = name_of(method)
    return name if name in METHODS else method


def solver_of(method: str | Method) -> Solver:
    """What the driver runs."""
    return as_method(method)._solver()


def checked(options: Options, tol: ArrayLike) -> Options:
    """The options, validated and hashable. A method that is an instance leaves only its name."""
    name = name_of(options.method)
    check_scalar("tol", tol)
    if options.record is not None and not (callable(options.record) and options.history):
        raise ValueError("record must be a function of (problem, x, y), and needs history=True")
    max_iter = check_count("max_iter", options.max_iter, least=0)
    if max_iter >= 2**31 - 1:
        raise ValueError(f"max_iter must be below 2**31 - 1, got {max_iter}")
    return Options(name, max_iter, bool(options.history), bool(options.progress), options.record)


def check_state(state: object, method: str, shapes: PyTree) -> None:
    """Refuse a state that another method or a problem of other shapes left."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must be the .state of an earlier result, got {type(state).__name__}"
        )
    if state.method != method:
        again = "; give that instance as method= again" * (state.method not in METHODS)
        raise ValueError(f"state was left by method {state.method!r}, not {method!r}{again}")
    found = jax.tree.map(lambda leaf: leaf.shape, (state.x, state.y))
    if found != shapes:
        raise ValueError(f"state belongs to another problem: it has shapes {found}, not {shapes}")
