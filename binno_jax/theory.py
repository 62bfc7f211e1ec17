"""The paper's constants and intervals, as stated there.

For one block, c bounds the upper penalty's subgradients, μ bounds how far the lower penalty's prox
moves a point per unit step, and L and L' are the coupling's Lipschitz constants at the upper and
lower level (equal for the x block).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

__all__ = ["minimum_step", "weight_interval"]


def minimum_step(c: Any, mu: Any, upper_lipschitz: Any, lower_lipschitz: Any) -> Array:
    """ν_min, the least step for which `weight_interval` is not empty; infinite if there is none.

    With N = L + L' and D = μc + μL + cL', ν_min = 2/(√(N² + 4D) − N). This is evaluated as
    (√(N² + 4D) + N)/(2D), which does not cancel.

    >>> float(minimum_step(3.0, 3.0, 1.0, 1.0)) == float(jnp.float32(1 / 3))
    True
    """
    n = upper_lipschitz + lower_lipschitz
    d = mu * c + mu * upper_lipschitz + c * lower_lipschitz
    safe = jnp.where(d > 0, d, 1)
    return jnp.where(d > 0, (jnp.hypot(n, 2 * jnp.sqrt(safe)) + n) / (2 * safe), jnp.inf)


def weight_interval(
    c: Any, mu: Any, upper_lipschitz: Any, lower_lipschitz: Any, step: Any
) -> tuple[Array, Array]:
    """The end points of the paper's range for α or β. It is empty when the first is the larger.

    (1/ν + L)/(c + 1/ν + 2L) ≤ weight ≤ (μ + L')/(μ + 1/ν + 2L')
    """
    z = 1 / jnp.asarray(step)
    low = (z + upper_lipschitz) / (c + z + 2 * upper_lipschitz)
    high = (mu + lower_lipschitz) / (mu + z + 2 * lower_lipschitz)
    return low, high
