"""The derivative of the bi-level solution, by the implicit function theorem.

A stage's gradient is zero at its solution, so dz = −Hessian⁻¹·∂gradient/∂θ·dθ: one more of Newton's
systems. As ε vanishes that tends to the derivative of the bi-level solution, but the system's
condition grows as 1/ε. So it is taken at a late stage, where both errors are small.
With one level there is no ε, and it is taken at the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core.linalg import divide
from binno_jax._core.validate import is_traced
from binno_jax.problem import Problem
from binno_jax.solvers import curvature
from binno_jax.solvers.auto import linear
from binno_jax.solvers.auto.choice import is_single, needs_splitting
from binno_jax.solvers.auto.face import Level
from binno_jax.solvers.auto.model import Model, model_at
from binno_jax.solvers.auto.stage import Objective, Stage
from binno_jax.solvers.auto.track import from_memory
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.derivatives import refuse, refuse_derivative, with_derivative_of
from binno_jax.solvers.result import Result, Status
from binno_jax.solvers.sums import totals

# The relative error beyond which a derivative is withheld.
_WORST = 1e-2
# Updates of the multipliers' derivatives. Each divides their error by the envelopes' stiffening.
_ROUNDS = 3

_Ends = tuple[Blocks, Array, Array]  # the point, ψ1 and ψ2


_NOT_THERE = (
    "method 'auto' cannot be differentiated here: the solution is not unique and this loss tells "
    "the solutions apart, or the problem is too ill-conditioned for its precision (in float32, "
    "turn on jax_enable_x64), or the loss's own gradient is NaN"
)


class _Base(NamedTuple):
    """What the derivative is taken around. Autodiff sees it as a constant."""

    problem: Problem
    scales: Array
    dense: Array
    converged: Array
    resolved: Array | bool = True  # whether the precision is enough for the upper level's pull
    path: tuple[Stage, Array] | None = None  # the stage and the least size, if there is a path


def differentiable(problem: Problem, start: Blocks, result: Result) -> Result:
    """A run's result, which autodiff did not see, with derivatives for its point and objectives."""
    (x, y), psi1, psi2 = with_derivative_of(
        lambda _, __, found: ((found.x, found.y), found.psi1, found.psi2),
        _to_first_order,
        *(problem, start, result.replace(history=None)),
        prepare=_checked_base,
        if_nan=_NOT_THERE,
    )
    return result.replace(x=x, y=y, psi1=psi1, psi2=psi2)


def _checked_base(problem: Problem, start: Blocks, result: Result) -> _Base:
    if needs_splitting(problem, start):
        raise TypeError(
            "method 'auto' cannot be differentiated where a penalty has no exact prox, or there is "
            "no coupling. Smooth such a term in the coupling, or use jax.lax.stop_gradient"
        )
    problem, result = refuse_derivative((problem, result), "auto", "twice")
    assert result.state is not None
    memory = result.state.memory
    base = _Base(problem, memory["scales"], memory["dense"], result.status == Status.CONVERGED)
    if not is_single(problem, start):
        base = _on_the_path(base, result)
    if is_traced(base):
        return base
    if not base.converged:
        refuse("auto", f"unless it converges, and this run ended {Status(int(result.status)).name}")
    if not base.resolved:
        refuse("auto", "in float32, which is too coarse for this problem (turn on jax_enable_x64)")
    return base


def _inverse(
    system: linear.System, damping: Array, solve: Callable[[Array], Array], b: Array
) -> Array:
    """The system's solution, which autodiff transposes; NaN if b is not in the Hessian's range.

    Backwards, b is the loss's gradient. So a Hessian may be singular, if the loss cannot tell.
    """

    def checked(_: object, b: Array) -> Array:
        x, roots = solve(b), jnp.sqrt(system.diagonal)
        unit = jnp.abs(b / roots).max()
        x1, b1 = divide(x, unit), divide(b, unit)
        missed, whole, held_back, work = totals(
            ((system.product(x1) - b1) / roots) ** 2, (b1 / roots) ** 2, damping * x1 * x1, b1 * x1
        )
        solved, regular = missed <= _WORST**2 * whole, held_back <= _WORST * jnp.abs(work)
        return jnp.where(solved & regular, x, jnp.nan)

    return lax.custom_linear_solve(system.product, b, checked, symmetric=True)


def _system(stage: Stage, model: Model) -> tuple[linear.System, Array, Array]:
    """Newton's matrix with next to no damping, that damping, and the entries that nothing uses."""
    units, eps = model.units, float(jnp.finfo(model.damping.dtype).eps)
    unused = (units.lower == 0) & (units.upper == 0) & ~model.stiffness.any(axis=0)
    for _, place, _ in model.opaque:
        unused = unused.at[place].set(False)
    damping = jnp.where(unused, 0, eps**0.5 * model.damping)
    return model.system(stage.weights, jnp.where(unused, model.metric, damping)), damping, unused


@jax.jit
def _on_the_path(base: _Base, result: Result) -> _Base:
    assert result.state is not None
    track, objective = (
        from_memory(result.state.memory),
        Objective(base.problem, (result.x, result.y)),
    )
    stage, eps = track.best.witness, float(jnp.finfo(track.point.dtype).eps)
    if objective.has_kinks:
        # Far stiffer envelopes, with the same proxes and forces, hold their kinks nearly still.
        points, forces = objective.split(stage)
        wide = stage.steps[1] * track.facts.scales[1]
        wide = jnp.where(track.best.passive, 1, jnp.maximum(wide, 1))
        steps = eps**0.25 * objective.blockwise(stage.steps.at[1].divide(wide), jnp.min)
        stage = stage._replace(steps=steps, multipliers=forces - (stage.z[None] - points) / steps)
    model = model_at(objective, stage, track.facts.scales, track.facts.least_size)
    resolved = jnp.asarray(True)
    if stage.z.dtype == jnp.float32 and objective.has_upper:
        resolved = jnp.all(eps * model.units.lower <= _WORST * model.metric)
    return base._replace(
        scales=model.scales, resolved=resolved, path=(stage, track.facts.least_size)
    )


def _gradient(objective: Objective, stage: Stage) -> Array:
    return objective.slopes(stage, objective.split(stage), objective.gradients(stage.z)).total


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)


@jax.jit
@jax.default_matmul_precision("highest")
def _to_first_order(base: _Base, problem: Problem, start: Blocks, result: Result) -> _Ends:
    """The result again, as a function of the problem and the start with the right derivative."""
    end = lax.stop_gradient((result.x, result.y))
    (z, blocks), exists = ravel_pytree(end), base.converged & base.resolved
    if base.path is None:
        change, forced, unused = _on_a_face(base, problem, end)
    else:
        change, unused = _along_the_path(base, problem, end, *base.path)
    change = jnp.where(unused, _change(ravel_pytree(start)[0]), change)
    point = blocks(z + jnp.where(exists, 1, jnp.nan) * change)
    if base.path is not None:
        return point, problem.psi1(*point).astype(z.dtype), problem.psi2(*point).astype(z.dtype)
    # ψ2 is stationary, so only the bounds move it. Its gradient is rounding, and in no range.
    psi2 = problem.psi2(*blocks(z + jnp.where(exists, 1, jnp.nan) * forced)).astype(z.dtype)
    penalties = problem.lower[0].value(point[0]) + problem.lower[1].value(point[1])
    return point, psi2 - jnp.asarray(penalties, z.dtype), psi2


def _on_a_face(base: _Base, problem: Problem, end: Blocks) -> tuple[Array, Array, Array]:
    """The change of a single level's solution; that of its entries at a bound; those unused."""
    fixed, moving = Level(base.problem, end), Level(problem, end)
    z, eps = fixed.like, float(jnp.finfo(fixed.like.dtype).eps)
    gradient, product = curvature.linearised(fixed.gradient, z)
    face = fixed.face(z, gradient, base.scales, 0.0)
    unused = face.free & (base.scales + fixed.l2 + fixed.l1 == 0) & (gradient == 0)
    face = face._replace(free=face.free & ~unused)
    edge = jnp.where(face.slopes > 0, face.low, face.high)
    bound = jnp.where(edge == fixed.low, moving.low, jnp.where(edge == fixed.high, moving.high, 0))
    forced = _change(jnp.where(face.free | unused, 0, bound)) if fixed.has_edges else 0 * z
    slopes = moving.gradient(z + forced) + moving.l2 * z + moving.l1 * jnp.sign(face.pull)
    # Rounding leaves a share of eps in any null space. Under this damping it counts for √eps.
    system, damping = face.system(product, eps**1.5), eps**1.5 * face.even

    def solve(b: Array) -> Array:
        return linear.solve_cheaply(system, b, eps ** (2 / 3), base.dense)[0].x

    step = _inverse(system, damping, solve, jnp.where(face.free, _change(slopes), 0))
    return forced - jnp.where(face.free, step, 0), forced, unused


def _along_the_path(
    base: _Base, problem: Problem, end: Blocks, stage: Stage, least_size: Array
) -> tuple[Array, Array]:
    """The change of a late stage's solution, and the entries that nothing uses."""
    fixed, moving = Objective(base.problem, end), Objective(problem, end)
    model = model_at(fixed, stage, base.scales, least_size)
    system, damping, unused = _system(stage, model)
    # The upper level's share of a right-hand side is as small as ε.
    accuracy = jnp.finfo(stage.z.dtype).eps ** (0.8 if fixed.has_upper else 0.5)

    def inverse(b: Array) -> Array:
        return linear.solve(system, b, accuracy, base.dense)[0].x

    if fixed.has_upper:
        # The lower level's gradient over ε acts as a multiplier, so it must be exact.
        stage = stage._replace(z=stage.z - inverse(model.slopes.total))

    def update(changes: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        at = stage._replace(z=stage.z + changes[0], multipliers=stage.multipliers + changes[1])
        step = _inverse(system, damping, inverse, _change(_gradient(moving, at)))
        return (changes[0] - step, _change(moving.split(at._replace(z=at.z - step)).forces)), None

    none = jnp.zeros_like(stage.z), jnp.zeros_like(stage.multipliers)
    changes = lax.scan(update, none, length=_ROUNDS) if fixed.has_kinks else update(none, None)
    return changes[0][0], unused
