"""The derivative of the bi-level solution, by the implicit function theorem.

A stage's gradient is zero at its solution, so dz = −Hessian⁻¹·∂gradient/∂θ·dθ: one more of Newton's
systems. As ε vanishes that tends to the derivative of the bi-level solution, but the system's
condition grows as 1/ε. So it is taken at a late stage, where both errors are small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.validate import is_traced
from binno_jax.problem import Problem
from binno_jax.solvers.auto import linear
from binno_jax.solvers.auto.model import Model, model_at
from binno_jax.solvers.auto.stage import Objective, Stage
from binno_jax.solvers.auto.track import from_memory
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.derivatives import refuse, refuse_derivative, with_derivative_of
from binno_jax.solvers.result import Result, Status

# The relative error beyond which a derivative is withheld.
_WORST = 1e-2
# Updates of the multipliers' derivatives. Each divides their error by the envelopes' stiffening.
_ROUNDS = 3

_Ends = tuple[Blocks, Array, Array]  # the point, ψ1 and ψ2


class _Base(NamedTuple):
    """What the derivative is taken around. Autodiff sees it as a constant."""

    problem: Problem
    stage: Stage
    scales: Array
    least_size: Array
    dense: Array
    converged: Array
    resolved: Array  # whether the precision is enough for the upper level's pull
    isolated: Array  # known for small problems only


def differentiable(problem: Problem, start: Blocks, result: Result) -> Result:
    """A run's result, which autodiff did not see, with derivatives for its point and objectives."""
    (x, y), psi1, psi2 = with_derivative_of(
        lambda _, __, found: ((found.x, found.y), found.psi1, found.psi2),
        _to_first_order,
        *(problem, start, result.replace(history=None)),
        prepare=_checked_base,
    )
    return result.replace(x=x, y=y, psi1=psi1, psi2=psi2)


def _checked_base(problem: Problem, start: Blocks, result: Result) -> _Base:
    base = _base(*refuse_derivative((problem, result), "auto", "twice"))
    if is_traced(base):
        return base
    if not base.converged:
        refuse("auto", f"unless it converges, and this run ended {Status(int(result.status)).name}")
    if not base.resolved:
        refuse("auto", "in float32, which is too coarse for this problem (turn on jax_enable_x64)")
    if not base.isolated:
        refuse("auto", "here, because the solution is not unique")
    return base


def _system(stage: Stage, model: Model) -> tuple[linear.System, Array, Array]:
    """Newton's matrix with next to no damping, that damping, and the entries that nothing uses."""
    units, eps = model.units, float(jnp.finfo(model.damping.dtype).eps)
    unused = (units.lower == 0) & (units.upper == 0) & ~model.stiffness.any(axis=0)
    for _, place, _ in model.opaque:
        unused = unused.at[place].set(False)
    damping = jnp.where(unused, 0, eps**0.5 * model.damping)
    return model.system(stage.weights, jnp.where(unused, model.metric, damping)), damping, unused


@jax.jit
def _base(problem: Problem, result: Result) -> _Base:
    assert result.state is not None
    track, objective = from_memory(result.state.memory), Objective(problem, (result.x, result.y))
    stage, eps = track.best.witness, float(jnp.finfo(track.point.dtype).eps)
    if objective.has_kinks:
        # Far stiffer envelopes, with the same proxes and forces, hold their kinks nearly still.
        points, forces = objective.split(stage)
        wide = stage.steps[1] * track.facts.scales[1]
        wide = jnp.where(track.best.passive, 1, jnp.maximum(wide, 1))
        steps = eps**0.25 * objective.blockwise(stage.steps.at[1].divide(wide), jnp.min)
        stage = stage._replace(steps=steps, multipliers=forces - (stage.z[None] - points) / steps)
    model = model_at(objective, stage, track.facts.scales, track.facts.least_size)
    resolved = isolated = jnp.asarray(True)
    if stage.z.dtype == jnp.float32:
        resolved = jnp.all(eps * model.units.lower <= _WORST * model.metric)
    if len(stage.z) <= linear.ALWAYS_DENSE:
        system, damping, _ = _system(stage, model)
        isolated = jnp.sum(linear.whitening(system)[0] ** 2 * damping[None]) <= _WORST
    converged = result.status == Status.CONVERGED
    return _Base(
        problem,
        stage,
        model.scales,
        track.facts.least_size,
        track.facts.dense,
        converged,
        resolved,
        isolated,
    )


def _gradient(objective: Objective, stage: Stage) -> Array:
    return objective.slopes(stage, objective.split(stage), objective.gradients(stage.z)).total


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)


@jax.jit
@jax.default_matmul_precision("highest")
def _to_first_order(base: _Base, problem: Problem, start: Blocks, result: Result) -> _Ends:
    """The result again, as a function of the problem and the start with the right derivative."""
    end, stage = lax.stop_gradient((result.x, result.y)), base.stage
    fixed, moving = Objective(base.problem, end), Objective(problem, end)
    model = model_at(fixed, stage, base.scales, base.least_size)
    system, damping, unused = _system(stage, model)
    # The upper level's share of a right-hand side is as small as ε.
    accuracy = jnp.finfo(stage.z.dtype).eps ** (0.8 if fixed.has_upper else 0.5)

    def inverse(b: Array) -> Array:
        return linear.solve(system, b, accuracy, base.dense)[0].x

    def checked_inverse(_: object, b: Array) -> Array:
        x, weights = inverse(b), lax.rsqrt(system.diagonal)
        solved = trees.norm(weights * (system.product(x) - b)) <= _WORST * trees.norm(weights * b)
        regular = divide(jnp.sum(damping * x * x), jnp.abs(jnp.sum(b * x))) <= _WORST
        return jnp.where(solved & regular, x, jnp.nan)

    if fixed.has_upper:
        # The lower level's gradient over ε acts as a multiplier, so it must be exact.
        stage = stage._replace(z=stage.z - inverse(model.slopes.total))

    def update(changes: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        at = stage._replace(z=stage.z + changes[0], multipliers=stage.multipliers + changes[1])
        step = lax.custom_linear_solve(
            system.product, _change(_gradient(moving, at)), checked_inverse, symmetric=True
        )
        return (changes[0] - step, _change(moving.split(at._replace(z=at.z - step)).forces)), None

    none = jnp.zeros_like(stage.z), jnp.zeros_like(stage.multipliers)
    change = (lax.scan(update, none, length=_ROUNDS) if fixed.has_kinks else update(none, None))[0][
        0
    ]
    change = jnp.where(unused, _change(ravel_pytree(start)[0]), change)
    exists = base.converged & base.resolved & base.isolated
    z = fixed.blocks(ravel_pytree(end)[0] + jnp.where(exists, 1, jnp.nan) * change)
    return z, problem.psi1(*z).astype(change.dtype), problem.psi2(*z).astype(change.dtype)
