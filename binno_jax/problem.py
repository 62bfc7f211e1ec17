"""The bi-level problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from binno_jax._core.struct import Struct
from binno_jax._core.types import PyTree
from binno_jax.couplings.base import BaseCoupling, NoCoupling
from binno_jax.couplings.functions import Coupling
from binno_jax.prox import Penalty, Zero, structure
from binno_jax.prox.leaves import as_penalty


class Problem(Struct):
    """Minimise ψ1 = f1(x) + g1(y) + H(x, y) over the minimisers of ψ2 = f2(x) + g2(y) + H(x, y).

    Args:
        coupling: H, as a function of (x, y) that returns a scalar, as a `Coupling`, or None.
        upper: the penalties (f1, g1). Each may be a pytree of penalties, as a prefix of its block.
        lower: the penalties (f2, g2).
        upper_coupling: a smooth g(x, y), given like H, that takes the place of H in ψ1.

    >>> from binno_jax import prox
    >>> problem = Problem(
    ...     lambda x, y: (x * y - 1) ** 2 / 2,
    ...     upper=(prox.L1(1.0), prox.Zero()),
    ...     lower=(prox.Zero(), prox.Zero()),
    ... )
    >>> float(problem.psi1(2.0, 1.0)), float(problem.psi2(2.0, 1.0))
    (2.5, 0.5)
    """

    coupling: Any
    upper: tuple[Penalty, Penalty]
    lower: tuple[Penalty, Penalty]
    upper_coupling: Any = None

    def __post_init__(self) -> None:
        if self.coupling is None:
            object.__setattr__(self, "coupling", NoCoupling())
        if not isinstance(self.coupling, BaseCoupling):
            object.__setattr__(self, "coupling", Coupling(self.coupling))
        if not isinstance(self.upper_coupling, BaseCoupling | None):
            if not callable(self.upper_coupling):
                raise TypeError(f"upper_coupling must be callable, got {self.upper_coupling!r}")
            object.__setattr__(self, "upper_coupling", Coupling(self.upper_coupling))
        for level in ("upper", "lower"):
            pair = getattr(self, level)
            penalties = tuple(map(as_penalty, pair)) if isinstance(pair, (tuple, list)) else ()
            if len(penalties) != 2 or None in penalties:
                raise TypeError(
                    f"{level} must be a pair of penalties, one for x and one for y, such as "
                    f"(prox.L1(0.1), prox.Zero()) or your own prox.Penalty; got {pair!r}"
                )
            object.__setattr__(self, level, penalties)

    def psi1(self, x: PyTree, y: PyTree) -> Array:
        """The upper objective at (x, y)."""
        return self.upper[0].value(x) + self.upper[1].value(y) + couplings(self)[0].value(x, y)

    def psi2(self, x: PyTree, y: PyTree) -> Array:
        """The lower objective at (x, y)."""
        return self.lower[0].value(x) + self.lower[1].value(y) + self.coupling.value(x, y)


def couplings(problem: Problem) -> tuple[BaseCoupling, BaseCoupling]:
    """The smooth parts of ψ1 and ψ2."""
    return problem.upper_coupling or problem.coupling, problem.coupling


def has_upper(problem: Problem) -> bool:
    """Whether the upper level has anything of its own to choose by."""
    penalised = not all(structure.is_made_of(penalty, Zero) for penalty in problem.upper)
    return penalised or problem.upper_coupling is not None


def is_valid(problem: Problem) -> Array:
    """False for traced parameters that an eager call would have refused."""
    return jnp.all(jnp.stack([structure.is_valid(p) for p in problem.upper + problem.lower]))
