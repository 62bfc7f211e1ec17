"""The entry point for general problems."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core import batching, compilation, forks, room, trees
from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax._core.validate import as_float, is_traced
from binno_jax.couplings.base import BaseCoupling
from binno_jax.problem import Problem, couplings, is_valid
from binno_jax.prox import Rank, Sphere, TopK, structure
from binno_jax.solvers import differences, driver, proxes
from binno_jax.solvers.auto import drowned, implicit
from binno_jax.solvers.auto.choice import Choice, needs_splitting
from binno_jax.solvers.base import Solver, evaluate
from binno_jax.solvers.closures import up_to_date
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.derivatives import refuse_derivative
from binno_jax.solvers.domains import feasible
from binno_jax.solvers.driver import Options
from binno_jax.solvers.methods import METHODS, check_state, checked, solver_of
from binno_jax.solvers.own import Method
from binno_jax.solvers.residual import lower_residual
from binno_jax.solvers.result import Result, State, Status
from binno_jax.solvers.splitting.multipliers import Multipliers, unpacked
from binno_jax.solvers.splitting.relaxed import relaxed


class _Unnamed(str):
    """A method that the caller did not name."""


_AUTO = _Unnamed("auto")


def solve(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    *,
    method: str | Method = _AUTO,
    max_iter: int = 1000,
    tol: ArrayLike = 1e-6,
    history: bool = True,
    progress: bool = False,
    record: Callable[[Problem, PyTree, PyTree], PyTree] | None = None,
    state: State | None = None,
) -> Result:
    """Solve a bi-level problem, or run one of the paper's methods on it.

    Works under `jit` and `vmap`. Outside them, a penalty of your own that fails `check_prox` is
    refused.

    Args:
        problem: the coupling and the two levels' penalties.
        x0, y0: the start, any pytrees of real arrays. It is projected onto the constraints.
        method: "auto" finds the bi-level solution, a local one if the problem is not convex.
            "binno", "binno-accelerated" and "binno-midpoint" are the paper's method, which stops
            where the levels conflict; "palm" and "bigsam" are its baselines. All but "binno" and
            "binno-accelerated" can be differentiated. To set α, β or a step, or to run a method of
            your own, give an instance from `binno_jax.methods`.
        max_iter: the most iterations this call takes. Those of "auto" are Newton steps, of which
            it seldom needs more than a few hundred.
        tol: the relative accuracy that "auto" aims at. The others stop when neither block changes
            by more than this fraction. 0 never stops.
        history: keep both objectives, the weights and the steps of every iteration.
        progress: show a progress bar.
        record: a function of (problem, x, y) whose results go to `history.records`.
        state: an earlier result's `.state`, to continue from in place of the start. Unless
            `method` is given, the run goes on by the method that left it.

    >>> from binno_jax import prox
    >>> problem = Problem(
    ...     lambda x, y: (x - 3) ** 2 + (y - x) ** 2,
    ...     upper=(prox.Zero(), prox.Zero()),
    ...     lower=(prox.Box(0.0, 1.0), prox.Zero()),
    ... )
    >>> result = solve(problem, 0.0, 0.0)
    >>> round(float(result.x), 3), round(float(result.y), 3)
    (1.0, 1.0)
    """
    if method is _AUTO and isinstance(state, State) and state.method in METHODS:
        method = state.method
    options = checked(Options(method, max_iter, history, progress, record), tol)  # type: ignore[arg-type]
    solver, name = solver_of(method), options.method
    x0, y0 = checked_point(problem, x0, y0, ("x0", "y0"))
    if state is not None:
        check_state(state, name, jax.tree.map(jnp.shape, (x0, y0)))
    room.require_room(room.history_bytes(options.max_iter * options.history), "the history")
    if problem.upper_coupling is not None and not solver.takes_upper_coupling:
        raise ValueError(
            f"method {name!r} needs both levels to share one coupling, so it cannot serve an "
            "upper_coupling; use method='auto'"
        )
    problem = up_to_date(problem, x0, y0)
    arguments = solver, problem, (x0, y0), state, tol
    if name == "auto" and is_traced(arguments):
        result = _solve(*jax.tree.map(_as_constant, arguments), options)[0]
        return implicit.differentiable(problem, (x0, y0), result)
    result, contradicted = _solve(*arguments, options)
    if is_traced(result):
        return result
    proxes.refuse_wrong(problem, (result.x, result.y), solver.levels())
    if int(result.status) in (Status.NONFINITE, Status.INFEASIBLE):
        _explain(problem, solver, (x0, y0), result, contradicted)
    return result


def _as_constant(leaf: PyTree) -> PyTree:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def checked_point(
    problem: Problem, x: PyTree, y: PyTree, names: tuple[str, str] = ("x", "y")
) -> tuple[PyTree, PyTree]:
    """The point as finite arrays of one floating-point type, at which H is a real scalar."""
    forks.refuse_if_forked()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a binno_jax.Problem, got {type(problem).__name__}")

    def convert(name: str, tree: PyTree) -> PyTree:
        return jax.tree.map_with_path(
            lambda path, leaf: as_float(leaf, name + jax.tree_util.keystr(path)), tree
        )

    point = convert(names[0], x), convert(names[1], y)
    if not jax.tree.leaves(point):
        raise ValueError(f"{names[0]} and {names[1]} are both empty")
    point = trees.cast(point, _widest(*jax.tree.leaves(point)))
    types = []
    for name, coupling in _named_couplings(problem).items():
        value = jax.eval_shape(_coupling_value, coupling, *point)
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"the {name} must return a real scalar, got {value.dtype}{value.shape}")
        types.append(value.dtype)
    # float64 data inside a coupling or a penalty widens the iterates with it.
    wide = trees.cast(point, _widest(*types, *jax.tree.leaves((point, problem))))
    return batching.varying_like(
        wide, lambda: (wide, problem, [c(*wide) for c in couplings(problem)])
    )


def _widest(*values: PyTree) -> jnp.dtype:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*values)


def _named_couplings(problem: Problem) -> dict[str, BaseCoupling]:
    both = {"coupling": problem.coupling, "upper coupling": problem.upper_coupling}
    return {name: coupling for name, coupling in both.items() if coupling is not None}


def _coupling_value(coupling: BaseCoupling, x: PyTree, y: PyTree) -> Array:
    return coupling.value(x, y)


@functools.partial(compilation.jit, static="options")
def _solve(
    solver: Solver,
    problem: Problem,
    start: Blocks,
    state: State | None,
    tol: Array,
    options: Options,
) -> tuple[Result, Array]:
    """The result, and for each coupling whether its gradient contradicts its value there."""
    if not solver.differentiable:
        given = solver, problem, start, state
        solver, problem, start, state = refuse_derivative(given, options.method)
    tol = jnp.asarray(tol, jax.tree.leaves(start)[0].dtype)
    solver = trees.cast(solver, tol.dtype)
    with jax.default_matmul_precision("highest"):
        solver = solver.serving(problem, start)
        problem = relaxed(problem) if isinstance(solver, Multipliers) else problem
        result = driver.run(solver, problem, state or start, tol, options, settle=True)
        assert result.state is not None
        end, reach = (result.x, result.y), result.state.memory.get("reach", trees.norm(start))
        if isinstance(solver, Multipliers):
            result = result.replace(lower_residual=unpacked(result.state.memory)[1].residual)
        else:
            result = result.replace(lower_residual=lower_residual(problem, *end, reach))
        named = _named_couplings(problem).values()
        contradicted = jnp.asarray([differences.is_contradicted(c, start, end) for c in named])
        unmet = options.method == "auto" and drowned.has_unmet_equation(problem.coupling, end)
    status = jnp.where(unmet & (result.status == Status.CONVERGED), Status.STALLED, result.status)
    status = jnp.where(contradicted.any(), Status.NONFINITE, status)
    if options.method == "auto" and any(p.constrained for p in problem.upper):
        # Domains with no common point leave a penalty infinite at the projected start.
        point = evaluate(problem, *end)
        apart = jnp.isinf(point.penalties).any() & jnp.isfinite(point.coupling) & is_valid(problem)
        status = jnp.where(apart & (result.n_iter == 0), Status.INFEASIBLE, status)
    return result.replace(status=status.astype(jnp.int32)), contradicted


def _explain(
    problem: Problem, solver: Solver, start: Blocks, result: Result, contradicted: Array
) -> None:
    """Raise if the run failed through a fault of the problem, or could not even begin."""
    for name, is_wrong in zip(_named_couplings(problem), contradicted, strict=True):
        if is_wrong:
            raise ValueError(
                f"the {name}'s gradient does not match its value: check grad_x, grad_y and any "
                "jax.custom_vjp, as check_gradients(problem, x, y) does"
            )
    levels = solver.levels()
    if isinstance(solver, Choice) and needs_splitting(problem, start):
        problem = relaxed(problem)
    if int(result.n_iter) == 0:
        x, y = (feasible(problem, levels, i, Block(v)).value for i, v in enumerate(start))
        for name, coupling in _named_couplings(problem).items():
            if not jnp.isfinite(coupling.value(x, y)):
                raise ValueError(f"the {name} is NaN or Inf at the start; check it and its data")
        if not all(jnp.isfinite((problem.psi1, problem.psi2)[level](x, y)) for level in levels):
            raise ValueError(
                "a penalty is not finite at the projected start: the two levels' constraints may "
                "have no point in common"
            )
    if len(levels) == 1 or isinstance(solver, Choice):
        return
    for piece in (p for whole in problem.upper + problem.lower for p in structure.pieces(whole)):
        if type(piece) in (Rank, Sphere, TopK):
            raise ValueError(
                f"{type(piece).__name__} is not a convex set, so the average of two steps left "
                "it; use method='auto' or 'palm'"
            )
