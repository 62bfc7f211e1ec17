"""What the rest of the package asks of a model: its levels, its default weights, its problem."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from binno_jax._core.linalg import divide
from binno_jax._core.struct import Struct, static
from binno_jax._core.types import Pair, Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.problem import Problem
from binno_jax.prox import L1, NonNegative, NonNegativeL1, Nuclear, Penalty, structure

# Pure noise exceeds 3.5 standard deviations once in 2,000 entries.
_SIGNIFICANCE = 3.5


class Norms(NamedTuple):
    """The penalty l1·‖·‖₁ + nuclear·‖·‖_* on one factor; None leaves a term out."""

    l1: Scalar | None = None
    nuclear: Scalar | None = None

    def penalty(self, nonnegative: bool) -> Penalty:
        """The penalty, for a single term."""
        if self.l1 is None:
            return Nuclear(self.nuclear)
        return NonNegativeL1(self.l1) if nonnegative else L1(self.l1)


Level = tuple[Norms, Norms]


class Scales(NamedTuple):
    """What default weights are made from."""

    noise: Array  # the standard deviation of a cell's error
    strength: Array  # the mean of the leading singular values
    observed: Scalar  # the fraction of cells
    long_side: Scalar

    def noise_edge(self) -> Array:
        """The singular values of pure noise lie around this, and below twice this."""
        return self.noise * jnp.sqrt(self.long_side / self.observed)

    def sparsity_weight(self) -> Array:
        """The L1 weight that zeroes the entries of a typical component that noise explains."""
        return _SIGNIFICANCE * self.noise * jnp.sqrt(self.strength * self.observed)

    def nuclear_weight(self) -> Array:
        """The weight at which half-thresholding drops a component half the size of pure noise."""
        return self.observed * (self.noise_edge() / 2 / 1.5) ** 1.5 / 2


class Formulation(Struct):
    """A user's model, with the signs that its factors may take."""

    #: Whether the lower level has exact zeros of its own; if not, it penalises nuclear norms.
    sparse_below: ClassVar[bool]

    model: Any  # `models.Model`, which imports this module
    nonnegative: bool = static(default=False)

    def levels(self) -> tuple[Level, Level]:
        """The upper and lower penalties."""
        raise NotImplementedError

    def filled(self, scales: Scales) -> Self:
        """The same with its omitted weights set."""
        raise NotImplementedError

    @property
    def rotates(self) -> bool:
        """Whether every rotation of a lower-level solution is one too."""
        return not (self.sparse_below or self.nonnegative)

    @property
    def lower_weights(self) -> Pair:
        """The lower level's weights on x and on y."""
        *_, for_x, for_y = vars(self.model).values()
        return for_x, for_y

    @property
    def omitted(self) -> list[str]:
        """The weights that are left to the data."""
        return [name for name, weight in vars(self.model).items() if weight is None]

    def unweighted(self, dtype: DTypeLike) -> Self:
        """With every weight zero, for a fit that is its loss alone."""
        return self.replace(
            model=self.model.replace(**dict.fromkeys(vars(self.model), jnp.zeros((), dtype)))
        )

    def ratio(self) -> Array:
        """‖x_j‖/‖y_j‖ where the lower penalties balance; 1 if a zero weight leaves no balance."""
        for_x, for_y = map(jnp.asarray, self.lower_weights)
        return jnp.where((for_x > 0) & (for_y > 0), divide(for_y, for_x), 1)

    def problem(self, coupling: FactorCoupling) -> Problem:
        """The bi-level problem. Every weight must be set."""
        upper, lower = ([n.penalty(self.nonnegative) for n in level] for level in self.levels())
        if self.nonnegative:
            lower = [p if p.constrained else _OnNonNegative(p) for p in lower]
        return Problem(coupling, (upper[0], upper[1]), (lower[0], lower[1]))

    def _with_defaults(self, **defaults: Array) -> Self:
        wanted = {name: defaults[name] for name in self.omitted if name in defaults}
        return self.replace(model=self.model.replace(**wanted))


class SparseOverLowRank(Formulation):
    """SLRF: L1 norms over nuclear norms."""

    sparse_below: ClassVar[bool] = False

    def levels(self) -> tuple[Level, Level]:
        model = self.model
        lower = Norms(nuclear=model.gamma1), Norms(nuclear=model.gamma2)
        return (Norms(l1=model.lambda1), Norms(l1=model.lambda2)), lower

    def filled(self, scales: Scales) -> Self:
        gamma, weight = scales.nuclear_weight(), scales.sparsity_weight()
        below = self._with_defaults(gamma1=gamma, gamma2=gamma)
        stretch = jnp.sqrt(below.ratio())
        return below._with_defaults(lambda1=weight / stretch, lambda2=weight * stretch)


class PolicyOverMarket(Formulation):
    """RMC: a nuclear and an L1 norm over L1 norms."""

    sparse_below: ClassVar[bool] = True

    def levels(self) -> tuple[Level, Level]:
        model = self.model
        upper = Norms(nuclear=model.lambda1), Norms(l1=model.lambda2)
        return upper, (Norms(l1=model.mu1), Norms(l1=model.mu2))

    def filled(self, scales: Scales) -> Self:
        # These L1 terms shrink what they keep, with no refit, so they are set well below
        # significance. The ratio between the levels is the paper's.
        mu = scales.sparsity_weight() / 10
        return self._with_defaults(lambda1=mu / 5, lambda2=mu / 5, mu1=mu, mu2=mu)


class _OnNonNegative(Penalty):
    """A penalty on x ≥ 0. The nuclear norm has no closed-form prox there; this projects after."""

    _entrywise: ClassVar[bool] = True
    inner: Penalty

    def value(self, x: Array) -> Array:
        return self.inner.value(x) + NonNegative().value(x)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.project(self.inner.prox(v, step))

    def project(self, x: Array) -> Array:
        return jnp.maximum(x, 0)

    def _bounds(self, size: Scalar) -> Pair:
        return structure.bounds(self.inner, size)

    def _is_valid(self) -> Array:
        return structure.is_valid(self.inner)
