"""The paper's constants and intervals, as stated there.

For one block, c bounds the upper penalty's subgradients, μ bounds how far the lower penalty's prox
moves a point per unit step, and L and L' are the coupling's Lipschitz constants at the upper and
lower level (equal for the x block). Not all of the paper's claims about these quantities hold; see
docs/theory.md, and `descent_products` for the exact values.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import compilation, forks, trees
from binno_jax._core.struct import Struct
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax._core.validate import as_float, check_scalar, is_traced
from binno_jax.problem import Problem
from binno_jax.prox import Penalty, Zero, structure

__all__ = ["constants", "minimum_step", "moreau_envelope", "moreau_gradient", "weight_interval"]


def minimum_step(c: Scalar, mu: Scalar, upper_lipschitz: Scalar, lower_lipschitz: Scalar) -> Array:
    """ν_min, the least step for which `weight_interval` is not empty; infinite if there is none.

    With N = L + L' and D = μc + μL + cL', ν_min = 2/(√(N² + 4D) − N). This is evaluated as
    (√(N² + 4D) + N)/(2D), which does not cancel.

    Args:
        c, mu, upper_lipschitz, lower_lipschitz: c, μ, L and L', as for `weight_interval`.

    >>> float(minimum_step(3.0, 3.0, 1.0, 1.0)) == float(jnp.float32(1 / 3))
    True
    """
    forks.refuse_if_forked()
    n = upper_lipschitz + lower_lipschitz
    d = mu * c + mu * upper_lipschitz + c * lower_lipschitz
    safe = jnp.where(d > 0, d, 1)
    return jnp.where(d > 0, (jnp.hypot(n, 2 * jnp.sqrt(safe)) + n) / (2 * safe), jnp.inf)


def weight_interval(
    c: Scalar, mu: Scalar, upper_lipschitz: Scalar, lower_lipschitz: Scalar, step: Scalar
) -> tuple[Array, Array]:
    """The end points of the paper's range for α or β. It is empty when the first is the larger.

    (1/ν + L)/(c + 1/ν + 2L) ≤ weight ≤ (μ + L')/(μ + 1/ν + 2L')

    Args:
        c: the bound on the upper penalty's subgradients.
        mu: μ, the bound on how far the lower penalty's prox moves a point per unit step.
        upper_lipschitz: L, the coupling's Lipschitz constant at the upper level.
        lower_lipschitz: L', that at the lower level.
        step: ν.
    """
    forks.refuse_if_forked()
    z = 1 / jnp.asarray(step)
    low = (z + upper_lipschitz) / (c + z + 2 * upper_lipschitz)
    high = (mu + lower_lipschitz) / (mu + z + 2 * lower_lipschitz)
    return low, high


class Constants(Struct):
    """What `constants` returns. Index 1…4 is (upper, x), (lower, x), (upper, y), (lower, y).

    Attributes:
        c: the bounds c1…c4 on the penalties' subgradients.
        lipschitz: L1, L1, L2(X_u) and L2(X_ℓ).
        k: k_i = (c_i + L)(1/ν + L). The paper claims that cross product i is at least −k_i.
        q_bound: (c_i + L)(μ_i + L). The paper claims that q_i is at most this.
        minimum_step_x, minimum_step_y: ν_min.
        step_x, step_y: the steps ν that the rest is evaluated at.
        alpha, beta: `weight_interval` for each block.
    """

    c: Array
    lipschitz: Array
    k: Array
    q_bound: Array
    minimum_step_x: Array
    minimum_step_y: Array
    step_x: Array
    step_y: Array
    alpha: tuple[Array, Array]
    beta: tuple[Array, Array]

    def __repr__(self) -> str:
        if is_traced(self) or self.c.ndim > 1:
            return super().__repr__()
        lines = (
            f"  {name:<16}" + "  ".join(f"{v:.6g}" for v in jnp.ravel(jnp.asarray(value)).tolist())
            for name, value in vars(self).items()
        )
        return "\n".join(["Constants", *lines])


def constants(
    problem: Problem, x: PyTree, y: PyTree, step: Scalar | Pair | None = None
) -> Constants:
    """The paper's quantities at a point. Works under `jit` and `vmap`, and as `record=`.

    Args:
        problem: `SLRF(...).problem(M)`, the same for `RMC`, or another with L1 and nuclear norms
            whose coupling has Lipschitz constants.
        x, y: the point.
        step: ν, or a pair (ν_x, ν_y). The default is the solver's, min(ν_min, 1/L).

    >>> from binno_jax import SLRF
    >>> problem = SLRF(1.0, 1.0, 0.5, 0.5).problem(jnp.ones((4, 9)))
    >>> constants(problem, jnp.ones((4, 1)), jnp.ones((1, 9))).c.tolist()
    [2.0, 1.0, 3.0, 1.0]
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a binno_jax.Problem, got {type(problem).__name__}")
    for penalty in problem.upper + problem.lower:
        if not structure.has_bounds(penalty) and not isinstance(penalty, Zero):
            raise ValueError(f"the paper has no constants for {type(penalty).__name__}")
    steps = (None, None) if step is None else _step_pair(step)
    return _constants(problem, _as_point(x, "x"), _as_point(y, "y"), steps)


@compilation.jit
def _constants(
    problem: Problem, x: PyTree, y: PyTree, steps: tuple[Scalar | None, Scalar | None]
) -> Constants:
    coupling = problem.coupling
    for_x, for_y = zip(problem.upper, problem.lower, strict=True)
    size_x, size_y = coupling.sizes(x, y)
    slope = coupling.slopes(x, y)[0]
    first = _for_block(for_x, size_x, [slope.lipschitz] * 2, steps[0])
    ahead = trees.add_scaled(x, -first[2], slope.gradient)
    lipschitz = [coupling.slopes(f.prox(ahead, first[2]), y)[1].lipschitz for f in for_x]
    second = _for_block(for_y, size_y, lipschitz, steps[1])
    c, constant, k, bound = jnp.concatenate([first[0], second[0]], axis=1)
    least, step, interval = zip(first[1:], second[1:], strict=True)
    return Constants(c, constant, k, bound, *least, *step, *interval)


def _for_block(
    penalties: tuple[Penalty, Penalty], size: Scalar, lipschitz: list[Array], step: Scalar | None
) -> tuple[Any, ...]:
    """The rows c, L, k and q_bound for both levels; then ν_min, ν and the interval."""
    if lipschitz[0] is None:
        raise ValueError("the paper's constants need the coupling's lipschitz_x and lipschitz_y")
    constant = jnp.stack(lipschitz)
    c, mu = jnp.array([structure.bounds(penalty, size) for penalty in penalties], constant.dtype).T
    arguments = c[0], mu[1], constant[0], constant[1]
    least = minimum_step(*arguments)
    if step is None:
        step = jnp.nan_to_num(jnp.minimum(least, 1 / constant.max()), nan=jnp.nan, posinf=1)
    step = jnp.asarray(step, constant.dtype)
    rows = [c, constant, (c + constant) * (1 / step + constant), (c + constant) * (mu + constant)]
    return jnp.stack(rows), least, step, weight_interval(*arguments, step)


def moreau_envelope(penalty: Penalty, v: PyTree, step: Scalar) -> Array:
    """min over p of f(p) + ‖p − v‖²/(2ν): a smooth function below f with the same minimisers.

    Args:
        penalty: f.
        v: the point.
        step: ν.

    >>> from binno_jax.prox import L1
    >>> float(moreau_envelope(L1(1.0), jnp.array([3.0, 0.5]), 1.0))
    2.625
    """
    gradient = moreau_gradient(penalty, v, step)
    nearest = penalty.prox(_as_point(v, "v"), step)
    return penalty.value(nearest) + step / 2 * trees.dot(gradient, gradient)


def moreau_gradient(penalty: Penalty, v: PyTree, step: Scalar) -> PyTree:
    """(v − prox(v, ν))/ν, the gradient of `moreau_envelope`. Its Lipschitz constant is 1/ν.

    Args:
        penalty, v, step: as for `moreau_envelope`.

    >>> from binno_jax.prox import L1
    >>> moreau_gradient(L1(1.0), jnp.array([3.0, 0.5]), 1.0).tolist()
    [1.0, 0.5]
    """
    _check_step(step)
    v = _as_point(v, "v")
    return jax.tree.map(lambda old, new: (old - new) / step, v, penalty.prox(v, step))


def _as_point(tree: PyTree, name: str) -> PyTree:
    forks.refuse_if_forked()
    return jax.tree.map(lambda leaf: jnp.asarray(as_float(leaf, name)), tree)


def _check_step(step: Scalar) -> None:
    check_scalar("step", step)
    if not is_traced(step) and float(step) == 0:
        raise ValueError("step must be positive, got 0")


def _step_pair(step: Scalar | Pair) -> Pair:
    """(ν_x, ν_y) from one step or two."""
    pair = tuple(step) if isinstance(step, (tuple, list)) else (step, step)
    if len(pair) != 2:
        raise ValueError(f"step must be a number or a pair (for x, for y), got {step!r}")
    for each in pair:
        _check_step(each)
    return pair[0], pair[1]
