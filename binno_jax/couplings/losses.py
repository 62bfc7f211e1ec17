"""The losses by name."""

from jax.typing import ArrayLike

from binno_jax._core.validate import check_choice
from binno_jax.couplings.bernoulli import BernoulliLoss
from binno_jax.couplings.factors import FactorCoupling, HuberLoss, SquaredLoss
from binno_jax.couplings.poisson import PoissonLoss
from binno_jax.matrices.base import Data

LOSSES: dict[str, type[FactorCoupling]] = {
    "squared": SquaredLoss,
    "huber": HuberLoss,
    "poisson": PoissonLoss,
    "bernoulli": BernoulliLoss,
}


def kind_of(name: str) -> type[FactorCoupling]:
    """The class of that name."""
    check_choice("loss", name, tuple(LOSSES))
    return LOSSES[name]


def loss_for(data: Data, name: str, delta: ArrayLike | None = None) -> FactorCoupling:
    """The loss of that name, once the data is seen to suit it."""
    loss = kind_of(name).on(data)
    loss.check(name, delta)
    return loss.with_threshold(delta)  # type: ignore[arg-type]
