"""The paper's two models."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from binno_jax import _tree
from binno_jax._linalg import divide
from binno_jax._struct import Struct
from binno_jax._validate import check_scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.inputs import make_coupling
from binno_jax.problem import Problem
from binno_jax.prox import L1, NonNegative, NonNegativeL1, Nuclear, Penalty

# Pure noise exceeds 3.5 standard deviations once in 2,000 entries.
_SIGNIFICANCE = 3.5


class Norms(NamedTuple):
    """The penalty l1·‖·‖₁ + nuclear·‖·‖_* on one factor; None leaves a term out."""

    l1: Any = None
    nuclear: Any = None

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
    observed: Any  # the fraction of cells
    long_side: int

    def noise_edge(self) -> Array:
        """The singular values of pure noise lie around this, and below twice this."""
        return self.noise * jnp.sqrt(self.long_side / self.observed)

    def sparsity_weight(self) -> Array:
        """The L1 weight that zeroes the entries of a typical component that noise explains."""
        return _SIGNIFICANCE * self.noise * jnp.sqrt(self.strength * self.observed)

    def nuclear_weight(self) -> Array:
        """The weight at which half-thresholding drops a component half the size of pure noise."""
        return self.observed * (self.noise_edge() / 2 / 1.5) ** 1.5 / 2


class Model(Struct):
    """Four weights. One that is omitted comes from the data, and scales as M^1.5."""

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if weight is not None:
                check_scalar(name, weight)

    def _levels(self) -> tuple[Level, Level]:
        """The upper and lower penalties."""
        raise NotImplementedError

    def _filled(self, scales: Scales) -> Self:
        """This model with its omitted weights set."""
        raise NotImplementedError

    def _ratio(self) -> Array:
        """‖x_j‖/‖y_j‖ where the lower penalties balance; 1 if a zero weight leaves no balance."""
        for_x, for_y = list(vars(self).values())[2:]
        return jnp.where((for_x > 0) & (for_y > 0), divide(for_y, for_x), 1)

    def _omitted(self) -> list[str]:
        return [name for name, weight in vars(self).items() if weight is None]

    def _with_defaults(self, **defaults: Any) -> Self:
        return self.replace(
            **{name: defaults[name] for name in self._omitted() if name in defaults}
        )

    def _problem(self, coupling: FactorCoupling, nonnegative: bool = False) -> Problem:
        upper, lower = ([norms.penalty(nonnegative) for norms in level] for level in self._levels())
        if nonnegative:
            lower = [p if p.constrained else _OnNonNegative(p) for p in lower]
        return Problem(coupling, (upper[0], upper[1]), (lower[0], lower[1]))

    def problem(self, matrix: Any, *, mask: Any = None, huber_delta: Any = None) -> Problem:
        """The `Problem` in X (m×r) and Y (r×n), for `solve` and the checks.

        All four weights must be set, as they are in `fit.model`. `huber_delta` selects the Huber
        loss with that threshold.

        >>> problem = SLRF(0.5, 0.5, 1.0, 1.0).problem([[2.0]])
        >>> float(problem.psi1(jnp.ones((1, 1)), jnp.ones((1, 1))))
        1.5
        """
        if self._omitted():
            raise ValueError(f"a problem needs every weight; not set: {', '.join(self._omitted())}")
        coupling = make_coupling(matrix, mask, huber_delta).replace(as_rows=False)
        return _tree.cast(self._problem(coupling), coupling.data.dtype)


class _OnNonNegative(Penalty):
    """A penalty on x ≥ 0. The nuclear norm has no closed-form prox there; this projects after."""

    _entrywise: ClassVar[bool] = True
    inner: Penalty

    def value(self, x: Array) -> Array:
        return self.inner.value(x) + NonNegative().value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return self.project(self.inner.prox(v, step))

    def project(self, x: Array) -> Array:
        return jnp.maximum(x, 0)

    def _bounds(self, size: Any) -> tuple[Any, Any]:
        return self.inner._bounds(size)

    def _is_valid(self) -> Array:
        return self.inner._is_valid()


class SLRF(Model):
    """Sparse low-rank factorization.

    Upper level: H + λ1‖X‖₁ + λ2‖Y‖₁. Lower level: H + γ1‖X‖_* + γ2‖Y‖_*.
    Omitted weights come from the data.
    """

    lambda1: Any = None
    lambda2: Any = None
    gamma1: Any = None
    gamma2: Any = None

    def _levels(self) -> tuple[Level, Level]:
        lower = Norms(nuclear=self.gamma1), Norms(nuclear=self.gamma2)
        return (Norms(l1=self.lambda1), Norms(l1=self.lambda2)), lower

    def _filled(self, scales: Scales) -> Self:
        gamma, weight = scales.nuclear_weight(), scales.sparsity_weight()
        model = self._with_defaults(gamma1=gamma, gamma2=gamma)
        stretch = jnp.sqrt(model._ratio())
        return model._with_defaults(lambda1=weight / stretch, lambda2=weight * stretch)


class RMC(Model):
    """Regularised market clearing.

    Upper level: H + λ1‖X‖_* + λ2‖Y‖₁. Lower level: H + μ1‖X‖₁ + μ2‖Y‖₁.
    Omitted weights come from the data.
    """

    lambda1: Any = None
    lambda2: Any = None
    mu1: Any = None
    mu2: Any = None

    def _levels(self) -> tuple[Level, Level]:
        upper = Norms(nuclear=self.lambda1), Norms(l1=self.lambda2)
        return upper, (Norms(l1=self.mu1), Norms(l1=self.mu2))

    def _filled(self, scales: Scales) -> Self:
        # These L1 terms shrink what they keep, with no refit, so they are set well below
        # significance. The ratio between the levels is the paper's.
        mu = scales.sparsity_weight() / 10
        return self._with_defaults(lambda1=mu / 5, lambda2=mu / 5, mu1=mu, mu2=mu)
