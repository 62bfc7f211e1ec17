"""The weights and the Huber threshold that the user left to the data."""

from jax import lax

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.spectrum.survey import Survey, survey


def surveyed(inputs: Inputs, plan: Plan) -> tuple[Inputs, Survey | None]:
    """The inputs with what they left to the data filled in, if anything needs a look at it."""
    coupling, form = inputs.coupling, inputs.form
    lacks_threshold = coupling.robust and coupling.threshold is None
    if not (plan.is_auto or inputs.has_certificate(plan) or form.omitted or lacks_threshold):
        return inputs, None
    plain, per_square = _with_even_weights(lax.stop_gradient(coupling.as_quadratic()))
    found = survey(plain, inputs.rank(plan), inputs.key)
    if not coupling.quadratic:  # a deviance is a squared error over the noise's variance
        per_square = divide(1, found.scales.noise**2)
    weights = vars(form.filled(found.scales).model)
    model = form.model.replace(**{name: weights[name] * per_square for name in form.omitted})
    form = trees.cast(form.replace(model=model), coupling.data.dtype)
    if lacks_threshold and found.delta is not None:
        coupling = coupling.with_threshold(found.delta * per_square**0.5)
    return inputs._replace(coupling=coupling, form=form), found


def _with_even_weights(coupling: FactorCoupling) -> tuple[FactorCoupling, Scalar]:
    """The loss over the mean of its stated precisions, and that mean."""
    data, delta = coupling.data, coupling.threshold
    if data.precision is None:
        return coupling, 1.0
    mean = data.weights().sum() / data.cells()
    coupling = coupling.with_threshold(None if delta is None else delta / mean**0.5)
    return coupling.replace(data=data.replace(precision=data.precision / mean)), mean
