"""The global optimum of SLRF's lower level, for the squared loss on a full matrix.

Among factorizations of Z, the least γ1‖X‖_* + γ2‖Y‖_* is 2√(γ1γ2)·Σ√σ_i(Z). So the optimum keeps
M's singular vectors and half-thresholds its singular values.
"""

import jax.numpy as jnp
from jax import Array

from binno_jax._linalg import divide
from binno_jax.factorization.models import SLRF
from binno_jax.factorization.starts import Spectrum


def half_threshold(values: Array, gamma: Array) -> Array:
    """argmin over z ≥ 0 of ½(z − s)² + 2γ√z, for each s.

    With t = √z the stationary points solve t³ − st + γ = 0. The largest root beats z = 0 exactly
    when s > 1.5·(2γ)^(2/3).
    """
    kept = values > 1.5 * (2 * gamma) ** (2 / 3)
    angle = jnp.arccos(jnp.where(kept, -divide(gamma, 2 * (values / 3) ** 1.5), 0))
    return jnp.where(kept, values * (4 / 3) * jnp.cos(angle / 3) ** 2, 0)


def lower_solution(spectrum: Spectrum, model: SLRF) -> tuple[Array, Array]:
    """A global minimiser of ψ2. Its rotations (Qx, Qy) are minimisers too."""
    shrunk = half_threshold(spectrum.values, _joint_weight(model))
    return spectrum.factors(shrunk, model._ratio())


def lower_optimum(values: Array, tail: Array, model: SLRF) -> Array:
    """inf ψ2, from M's leading singular values and the energy `tail` of the others."""
    gamma = _joint_weight(model)
    shrunk = half_threshold(values, gamma)
    return tail / 2 + jnp.sum((values - shrunk) ** 2 / 2 + 2 * gamma * jnp.sqrt(shrunk))


def relative_gap(psi2: Array, optimum: Array, values: Array) -> Array:
    """(ψ2 − optimum)/optimum; zero where rounding in M's entries explains the difference."""
    rounding = jnp.sum((32 * jnp.finfo(values.dtype).eps * values) ** 2)
    return jnp.where(psi2 - optimum <= rounding, 0, (psi2 - optimum) / optimum)


def _joint_weight(model: SLRF) -> Array:
    return jnp.sqrt(model.gamma1) * jnp.sqrt(model.gamma2)
