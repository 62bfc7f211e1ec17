"""A problem whose objectives stay finite outside its constraints, for the driver to report."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from binno_jax._core import trees
from binno_jax._core.types import PyTree
from binno_jax.problem import Problem
from binno_jax.prox import structure
from binno_jax.prox.sums import Sum
from binno_jax.prox.terms import terms


class _Relaxed(Sum):
    constrained: ClassVar[bool] = False

    def __post_init__(self) -> None:
        pass

    def value(self, x: PyTree) -> Array:
        finite = [
            term
            for term in terms(self)
            if trees.size(x) and not structure.is_constraint(term.penalty)
        ]
        return sum(
            (t.penalty.value(t.penalty.project(t.image(x))) for t in finite), jnp.asarray(0.0)
        )


def relaxed(problem: Problem) -> Problem:
    """The same terms, with constraints that count as zero and are never projected onto."""
    upper, lower = (
        tuple(_Relaxed((p,)) for p in level) for level in (problem.upper, problem.lower)
    )
    return problem.replace(upper=upper, lower=lower)
