"""Methods that users write, and how the driver runs them."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax import theory
from binno_jax._core import trees
from binno_jax._core.block import Block
from binno_jax._core.linalg import divide
from binno_jax._core.struct import Struct, static
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax.problem import Problem
from binno_jax.solvers import curvature
from binno_jax.solvers.base import Memory, Point, Solver, Step, described
from binno_jax.solvers.binno import propose
from binno_jax.solvers.curvature import Blocks


class Method(Struct):
    """An iteration. Subclass it and write `step`, and `init` if it has a memory.

    Annotated fields are traced, so changing them compiles nothing and `vmap` can run a grid.

    >>> import binno_jax as bj
    >>> class Halfway(Method):
    ...     def step(self, problem, x, y, memory):
    ...         upper, lower = proposals(problem, x, y)
    ...         return (upper.x + lower.x) / 2, y, memory
    >>> free = bj.prox.Zero(), bj.prox.Zero()
    >>> problem = Problem(lambda x, y: (x - 3) ** 2, (bj.prox.L1(2.0), free[1]), free)
    >>> round(float(bj.solve(problem, 0.0, None, method=Halfway()).x), 3)
    2.5
    """

    def init(self, problem: Problem, x: PyTree, y: PyTree) -> PyTree:
        """The memory at the start: any pytree of arrays.

        Args:
            problem: what is being solved.
            x, y: the start, within the constraints.
        """
        return None

    def step(
        self, problem: Problem, x: PyTree, y: PyTree, memory: PyTree
    ) -> tuple[PyTree, PyTree, PyTree]:
        """The next x, y and memory, of the same shapes.

        Args:
            problem: what is being solved.
            x, y: the present point.
            memory: what `init` or the last step returned.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define step(self, problem, x, y, memory)"
        )

    def _solver(self) -> Solver:
        return Own(self)


class Own(Solver):
    """A `Method` as the driver wants it. Its memory is kept as leaves, which any file can hold."""

    differentiable: ClassVar[bool] = True
    takes_upper_coupling: ClassVar[bool] = True

    method: Method
    transposed: bool = static(default=False)  # the driver holds Xᵀ, and the method sees X

    def _seen(self, problem: Problem, point: Point) -> tuple[Problem, PyTree, PyTree]:
        if not self.transposed:
            return problem, point.x.value, point.y.value
        coupling = problem.coupling.replace(as_rows=False)
        return problem.replace(coupling=coupling), point.x.value.T, point.y.value

    def begin(self, problem: Problem, point: Point) -> Memory:
        return _stored(self.method.init(*self._seen(problem, point)))

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        seen, kind = self._seen(problem, point), type(self.method)
        layout: PyTree = jax.tree.structure(jax.eval_shape(self.method.init, *seen))
        old = *seen[1:], layout.unflatten([memory[f"own{i}"] for i in range(layout.num_leaves)])
        new = kind.step(self.method, seen[0], *old)
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (new, old))
        if not isinstance(found, (tuple, list)) or tuple(found) != wanted:
            raise TypeError(
                f"{kind.__name__}.step must return (x, y, memory) in the shapes that it was given, "
                f"{wanted}; got {found}"
            )
        x, y, kept = jax.tree.map(_in_type_of, tuple(new), old)
        after = described(problem, x.T if self.transposed else x, y)
        info = jnp.nan, jnp.nan, jnp.nan, jnp.nan
        return Step(after, after.objectives - point.objectives, info, _stored(kept))


def is_own(method: Method | None) -> bool:
    """Whether a user's code would see the iterates, which must then not be padded."""
    return method is not None and isinstance(method._solver(), Own)


def _in_type_of(new: Array, old: Array) -> Array:
    if jnp.issubdtype(old.dtype, jnp.floating):
        return jnp.asarray(new, old.dtype)
    if jnp.issubdtype(jnp.result_type(new), jnp.floating):
        raise TypeError("step turned an integer of the memory into a float; begin it as 0.0, not 0")
    return new if jnp.issubdtype(old.dtype, jax.dtypes.prng_key) else jnp.asarray(new, old.dtype)


def _stored(memory: PyTree) -> Memory:
    return {f"own{i}": jnp.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(memory))}


class Proposal(NamedTuple):
    """One level's proximal-gradient point."""

    x: PyTree
    y: PyTree


def proposals(
    problem: Problem, x: PyTree, y: PyTree, step: Scalar | Pair | None = None
) -> tuple[Proposal, Proposal]:
    """The upper and the lower level's proximal-gradient points, which Binno averages.

    Each is a pair (x, y) within both levels' domains, and takes its step in y at its own new x.

    Args:
        problem: one with no `upper_coupling`.
        x, y: the present point.
        step: ν or (ν_x, ν_y); by default Binno's, from the Lipschitz constants or by backtracking.
    """
    if problem.upper_coupling is not None:
        raise ValueError("proposals needs both levels to share one coupling: drop upper_coupling")
    z = trees.cast((x, y), jnp.result_type(float, *jax.tree.leaves((x, y))))
    blocks = problem.coupling.describe_x(Block(z[0])), problem.coupling.describe_y(Block(z[1]))
    steps = None if step is None else theory._step_pair(step)
    found = propose(problem, *blocks, _guesses(problem, z), fixed=steps)
    return Proposal(found.x[0], found.y[0]), Proposal(found.x[1], found.y[1])


def _guesses(problem: Problem, z: Blocks) -> Array:
    """Each block's curvature along its gradient. No earlier step has left backtracking a start."""
    problem, z = jax.lax.stop_gradient((problem, z))
    flat, blocks = ravel_pytree(z)
    slopes, product = curvature.linearised(
        lambda at: ravel_pytree(curvature.gradient(problem.coupling, blocks(at)))[0], flat
    )
    in_x = jnp.arange(len(flat)) < trees.size(z[0])
    along = jnp.where(in_x, slopes, 0), jnp.where(in_x, 0, slopes)
    bends = jnp.stack([divide(trees.norm(product(v)), trees.norm(v)) for v in along])
    return jnp.where(bends > 0, 2.5 * bends, 1)  # halved, it leaves the first trial a margin
