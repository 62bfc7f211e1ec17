"""Which solver `"auto"` is for a problem."""

from typing import ClassVar

from binno_jax._core import trees
from binno_jax.couplings.base import NoCoupling
from binno_jax.problem import Problem, has_upper
from binno_jax.prox import structure
from binno_jax.prox.entrywise import elastic_box
from binno_jax.prox.terms import terms
from binno_jax.solvers.auto.path import Path
from binno_jax.solvers.auto.single import Single
from binno_jax.solvers.base import Solver
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.residual import origin_solves
from binno_jax.solvers.splitting.multipliers import Multipliers


def is_single(problem: Problem, like: Blocks) -> bool:
    """Whether there is no path to follow, and no penalty that needs a multiplier."""
    return not has_upper(problem) and None not in map(elastic_box, problem.lower, like)


def needs_splitting(problem: Problem, like: Blocks) -> bool:
    """Whether a penalty has no prox, or there is no coupling to give the problem its units."""
    penalties = [
        (p, block)
        for level in (problem.upper, problem.lower)
        for p, block in zip(level, like, strict=True)
        if trees.size(block)
    ]
    bare = isinstance(problem.coupling, NoCoupling) and any(terms(p) for p, _ in penalties)
    return bare or not all(structure.has_prox(p) for p, _ in penalties)


class Choice(Solver):
    """Stands for the solver until the problem is known, so that only that one compiles."""

    takes_upper_coupling: ClassVar[bool] = True

    def serving(self, problem: Problem, start: Blocks) -> Solver:
        if needs_splitting(problem, start):
            return Multipliers.of(problem)
        if is_single(problem, start):
            return Single(origin_solves(problem, start))
        return Path().serving(problem, start)
