"""The global optimum of SLRF's lower level, for the squared loss on a full matrix.

Among factorizations of Z, the least γ1‖X‖_* + γ2‖Y‖_* is 2√(γ1γ2)·Σ√σ_i(Z). So the optimum keeps
M's singular vectors and half-thresholds its singular values.
"""

import jax.numpy as jnp
from jax import Array

from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.factorization.common.formulations import Formulation
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.factorization.spectrum.svd import Spectrum


def half_threshold(values: Array, gamma: Array) -> Array:
    """argmin over z ≥ 0 of ½(z − s)² + 2γ√z, for each s.

    With t = √z the stationary points solve t³ − st + γ = 0. The largest root beats z = 0 exactly
    when s > 1.5·(2γ)^(2/3).
    """
    kept = values > 1.5 * (2 * gamma) ** (2 / 3)
    angle = jnp.arccos(jnp.where(kept, -divide(gamma, 2 * (values / 3) ** 1.5), 0))
    return jnp.where(kept, values * (4 / 3) * jnp.cos(angle / 3) ** 2, 0)


def lower_solution(spectrum: Spectrum, form: Formulation) -> Factors:
    """A global minimiser of ψ2. Its rotations (Qx, Qy) are minimisers too."""
    return spectrum.factors(half_threshold(spectrum.values, _joint_weight(form)), form.ratio())


def gap(psi2: Array, form: Formulation, found: Survey) -> Array:
    """(ψ2 − optimum)/optimum; zero where rounding in M's entries explains the difference."""
    assert found.tail is not None
    values, gamma = found.spectrum.values, _joint_weight(form)
    shrunk = half_threshold(values, gamma)
    optimum = found.tail / 2 + jnp.sum((values - shrunk) ** 2 / 2 + 2 * gamma * jnp.sqrt(shrunk))
    rounding = jnp.sum((32 * jnp.finfo(values.dtype).eps * values) ** 2)
    return jnp.where(psi2 - optimum <= rounding, 0, (psi2 - optimum) / optimum)


def _joint_weight(form: Formulation) -> Array:
    return jnp.sqrt(form.lower_weights[0]) * jnp.sqrt(form.lower_weights[1])
