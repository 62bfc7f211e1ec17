"""The paper's two models, as users name them."""

from jax.typing import ArrayLike

from binno_jax._core import trees
from binno_jax._core.struct import Struct
from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import check_scalar
from binno_jax.couplings.losses import kind_of, loss_for
from binno_jax.factorization.common.formulations import (
    Formulation,
    PolicyOverMarket,
    SparseOverLowRank,
)
from binno_jax.matrices.convert import as_data
from binno_jax.problem import Problem


class Model(Struct):
    """Four weights. One that is omitted comes from the data, and scales as M^1.5."""

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if weight is not None:
                check_scalar(name, weight)

    def problem(
        self,
        matrix: MatrixLike,
        *,
        mask: MatrixLike | None = None,
        huber_delta: ArrayLike | None = None,
        loss: str | None = None,
        uncertainty: MatrixLike | None = None,
    ) -> Problem:
        """The `Problem` in X (m×r) and Y (r×n), for `solve` and the checks.

        All four weights must be set, as they are in `fit.model`. `huber_delta` selects the Huber
        loss with that threshold; with `loss="poisson"` the factors are nonnegative.
        `matrix`, `mask` and `uncertainty` are as in `factorize`.

        >>> import numpy as np
        >>> problem = SLRF(0.5, 0.5, 1.0, 1.0).problem([[2.0]])
        >>> float(problem.psi1(np.ones((1, 1)), np.ones((1, 1))))
        1.5
        """
        name = loss or ("squared" if huber_delta is None else "huber")
        kind = kind_of(name)
        form = formulate(self, kind.rates)
        if form.omitted:
            raise ValueError(f"a problem needs every weight; not set: {', '.join(form.omitted)}")
        if kind.robust and huber_delta is None:
            raise ValueError(f"a problem with loss={name!r} needs huber_delta")
        if uncertainty is not None and (reason := kind.refusals.get("uncertainty")):
            raise ValueError(f"uncertainty cannot go with loss={name!r}: {reason}")
        data = as_data(matrix, mask, None, uncertainty, dense=kind.by_cell)
        coupling = loss_for(data, name, huber_delta)
        return trees.cast(form.problem(coupling.replace(as_rows=False)), coupling.data.dtype)


class SLRF(Model):
    """Sparse low-rank factorization.

    Upper level: H + λ1‖X‖₁ + λ2‖Y‖₁. Lower level: H + γ1‖X‖_* + γ2‖Y‖_*.

    Args:
        lambda1, lambda2: the upper level's weights λ1 and λ2. Omitted ones come from the data.
        gamma1, gamma2: the lower level's weights γ1 and γ2, likewise.
    """

    lambda1: ArrayLike | None = None
    lambda2: ArrayLike | None = None
    gamma1: ArrayLike | None = None
    gamma2: ArrayLike | None = None


class RMC(Model):
    """Regularised market clearing.

    Upper level: H + λ1‖X‖_* + λ2‖Y‖₁. Lower level: H + μ1‖X‖₁ + μ2‖Y‖₁.

    Args:
        lambda1, lambda2: the upper level's weights λ1 and λ2. Omitted ones come from the data.
        mu1, mu2: the lower level's weights μ1 and μ2, likewise.
    """

    lambda1: ArrayLike | None = None
    lambda2: ArrayLike | None = None
    mu1: ArrayLike | None = None
    mu2: ArrayLike | None = None


def formulate(model: Model, nonnegative: bool = False) -> Formulation:
    """The package's own view of a user's model."""
    for kind, formulation in ((SLRF, SparseOverLowRank), (RMC, PolicyOverMarket)):
        if isinstance(model, kind):
            return formulation(model, nonnegative)
    raise TypeError(f"model must be an instance such as SLRF() or RMC(), got {model!r}")
