"""Which solver `"auto"` is for a problem."""

from typing import ClassVar

from binno_jax.problem import Problem, has_upper
from binno_jax.prox.entrywise import elastic_box
from binno_jax.solvers.auto.path import Path
from binno_jax.solvers.auto.single import Single
from binno_jax.solvers.base import Solver
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.residual import origin_solves


def is_single(problem: Problem, like: Blocks) -> bool:
    """Whether there is no path to follow, and no penalty that needs a multiplier."""
    return not has_upper(problem) and None not in map(elastic_box, problem.lower, like)


class Choice(Solver):
    """Stands for the solver until the problem is known, so that only that one compiles."""

    takes_upper_coupling: ClassVar[bool] = True

    def serving(self, problem: Problem, start: Blocks) -> Solver:
        if is_single(problem, start):
            return Single(origin_solves(problem, start))
        return Path().serving(problem, start)
