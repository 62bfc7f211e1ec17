"""The last step of every default fit."""

import jax.numpy as jnp

from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.coordinate import balancing
from binno_jax.factorization.common.known import fixed_rows
from binno_jax.factorization.common.results import arrangement, ending_at
from binno_jax.factorization.request.plan import Inputs, Outcome
from binno_jax.problem import Problem
from binno_jax.solvers.base import evaluate
from binno_jax.solvers.result import Result


def ended(inputs: Inputs, problem: Problem, run: Result, factors: Factors, coder: Coder) -> Outcome:
    """At these factors, balanced and in their fixed order and sign, which the coder follows."""
    (x, y), scale = factors, balancing(*factors)
    scale = jnp.where(fixed_rows(inputs.known, len(y)) & (scale == 0), 1, scale)
    x, y = x * scale + 0.0, divide(y, scale)
    arrange = arrangement((x, y), inputs.known_count)
    result = ending_at(run, evaluate(problem, arrange(x), arrange(y)))
    return Outcome(inputs, None, result, coder=coder.turned(arrange(jnp.diag(scale[:, 0]))))
