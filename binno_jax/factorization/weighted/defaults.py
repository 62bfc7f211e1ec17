"""The weights and the Huber threshold that the user left to the data."""

from jax import lax

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.spectrum.survey import Survey, survey


def surveyed(inputs: Inputs, plan: Plan) -> tuple[Inputs, Survey | None]:
    """The inputs with what they left to the data filled in, if anything needs a look at it."""
    coupling, form = inputs.coupling, inputs.form
    lacks_threshold = coupling.robust and coupling.threshold is None
    if not (plan.is_auto or inputs.has_certificate(plan) or form.omitted or lacks_threshold):
        return inputs, None
    found = survey(lax.stop_gradient(coupling.as_quadratic()), inputs.rank(plan), inputs.key)
    form = trees.cast(form.filled(found.scales), coupling.data.dtype)
    if not coupling.quadratic:  # a deviance is a squared error over the noise's variance
        weights, variance = vars(form.model), found.scales.noise**2
        weights = {name: divide(weights[name], variance) for name in inputs.form.omitted}
        form = form.replace(model=form.model.replace(**weights))
    coupling = coupling.with_threshold(found.delta) if lacks_threshold else coupling
    return inputs._replace(coupling=coupling, form=form), found
