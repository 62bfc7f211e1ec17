"""What the driver asks of a method, and the pieces that methods share."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.struct import Struct
from binno_jax._core.types import PyTree, Scalar
from binno_jax.couplings.base import Move
from binno_jax.problem import Problem
from binno_jax.prox.structure import value_of
from binno_jax.solvers.result import State, Status

Memory = dict[str, PyTree]


class Point(NamedTuple):
    """An iterate with the parts of its objectives."""

    x: Block
    y: Block
    coupling: Array
    penalties: Array  # [f1 + g1, f2 + g2]
    upper: Array | None = None  # the upper coupling, if the problem has one

    @property
    def objectives(self) -> Array:
        """[ψ1, ψ2]."""
        if self.upper is None:
            return self.penalties + self.coupling
        return self.penalties + jnp.stack([self.upper, self.coupling])


class Step(NamedTuple):
    """One pass. A rejected pass changes only the memory and is not counted as an iteration."""

    point: Point
    change: Array  # of [ψ1, ψ2], more accurate than a difference of objectives
    info: tuple[Scalar, Scalar, Scalar, Scalar]  # α, β, ν_x, ν_y
    memory: Memory
    accepted: Array | bool = True
    stalled: Array | bool = False


class Solver(Struct):
    """A method, as `init` and `step`."""

    #: Whether every pass is accepted and free of searches, so that a run can be differentiated.
    differentiable: ClassVar[bool] = False
    #: Whether it can serve a problem with an `upper_coupling`.
    takes_upper_coupling: ClassVar[bool] = False

    def serving(self, problem: Problem, start: tuple[PyTree, PyTree]) -> "Solver":
        """The form of the method that suits a general problem."""
        return self

    def is_valid(self) -> Array | bool:
        """False for traced settings that an eager call would have refused."""
        return True

    def aiming_at(self, tol: Array) -> Self:
        """The method for a run with this tolerance, which few need to know."""
        return self

    def levels(self) -> tuple[int, ...]:
        """The objectives it works on: 0 is the upper, 1 the lower."""
        return (0, 1)

    def init(self, point: Point) -> Memory:
        """What the method carries between passes: here, estimates for backtracking."""
        return {"lipschitz": jnp.ones(2, point.coupling.dtype)}

    def begin(self, problem: Problem, point: Point) -> Memory:
        """`init`, for a method that must see the problem."""
        return self.init(point)

    def resume(self, point: Point, state: State) -> tuple[Memory, Array]:
        """The memory and the last progress with which to continue from a state, at its point."""
        return state.memory, state.movement

    def continued(self, problem: Problem, point: Point, state: State) -> tuple[Memory, Array]:
        """`resume`, for a method that must see the problem."""
        return self.resume(point, state)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        """A pass after k iterations. A member that is not `live` must not prolong inner loops."""
        raise NotImplementedError

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        """What the tolerance is compared with: the larger relative change of the two blocks."""

        def squared(old: Block, new: Block) -> Array:
            a, b = lax.stop_gradient((old.value, new.value))
            difference = trees.subtract(b, a)
            moved = trees.dot(difference, difference)
            return jnp.where(moved == 0, 0, moved / trees.dot(b, b))

        after = step.point
        return jnp.sqrt(jnp.maximum(squared(before.x, after.x), squared(before.y, after.y)))

    def outcome(self, memory: Memory) -> Array | Status:
        """The status of a run that has met its tolerance."""
        return Status.CONVERGED


def _penalties(problem: Problem, x: Block, y: Block, coupling: Array) -> Array:
    size = lax.stop_gradient(jnp.abs(coupling))
    values = [
        jnp.asarray(value_of(f, x, size), size.dtype)
        + jnp.asarray(value_of(g, y, size), size.dtype)
        for f, g in (problem.upper, problem.lower)
    ]
    return jnp.stack(values)


def _upper(problem: Problem, x: PyTree, y: PyTree, dtype: jnp.dtype) -> Array | None:
    return problem.upper_coupling and problem.upper_coupling.value(x, y).astype(dtype)


def evaluate(problem: Problem, x: PyTree, y: PyTree) -> Point:
    """The point (x, y), evaluated from scratch. Its blocks are not described."""
    dtype = jnp.result_type(*jax.tree.leaves((x, y)))
    value = problem.coupling.value(x, y).astype(dtype)
    penalties = _penalties(problem, Block(x), Block(y), value)
    return Point(Block(x), Block(y), value, penalties, _upper(problem, x, y, dtype))


def described(problem: Problem, x: PyTree, y: PyTree) -> Point:
    """Like `evaluate`, with the blocks described."""
    point, coupling = evaluate(problem, x, y), problem.coupling
    return point._replace(x=coupling.describe_x(point.x), y=coupling.describe_y(point.y))


def arrive(
    problem: Problem, point: Point, x: Block, y: Block, products: tuple[PyTree, PyTree]
) -> tuple[Point, Array]:
    """The point (x, y) and the change of both objectives, from what a step has computed."""
    coupling, dtype = problem.coupling, point.coupling.dtype
    x, y = coupling.describe_x(x), coupling.describe_y(y)
    value, change = coupling.trial(point.coupling, Move(point.x, point.y, x, y, *products))
    penalties = _penalties(problem, x, y, point.coupling)
    new = Point(x, y, value.astype(dtype), penalties, _upper(problem, x.value, y.value, dtype))
    if new.upper is not None and point.upper is not None:
        change = jnp.stack([new.upper - point.upper, change.astype(dtype)])
    return new, (penalties - point.penalties + change).astype(dtype)


def rounding(problem: Problem, point: Point) -> Array:
    """How much of a rise in [ψ1, ψ2] rounding can explain."""
    dtype = point.coupling.dtype
    units = 8 if dtype == jnp.float32 else 256
    size = jnp.abs(point.penalties) + problem.coupling.magnitude(point.coupling)
    return (units * jnp.finfo(dtype).eps * size).astype(dtype)
