"""From the default fit to one within the user's sets. It is a program of its own."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, compilation, interrupts, promotion, trees
from binno_jax._core.linalg import divide
from binno_jax._core.types import Factors
from binno_jax._core.validate import is_traced
from binno_jax.factorization.constrained import ending, starts
from binno_jax.factorization.constrained.budget import Budget, within
from binno_jax.factorization.constrained.descent import Point, descended
from binno_jax.factorization.constrained.setting import Setting, reopened, whole
from binno_jax.factorization.fit import Fit, coder_of
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.upper.penalised import BUDGET
from binno_jax.prox.intersection import Intersection
from binno_jax.solvers.derivatives import refuse_derivative
from binno_jax.solvers.result import Status

_RACE = 200  # iterations from each start
_MANY_ZEROS = 0.2  # smooth spectra, which are only clipped at their ends, have up to 15%


def unconstrained(inputs: Inputs, plan: Plan) -> tuple[Inputs, Plan]:
    """The request for the fit that the loop starts from."""
    if inputs.constraints is None:
        return inputs, plan
    return inputs._replace(constraints=None, captured=()), plan._replace(prefer="sparse")


@promotion.standard
def trace_constrained(fit: Fit, inputs: Inputs, plan: Plan) -> Fit:
    """`fit` is what `unconstrained` asks for, without padding."""
    if inputs.constraints is None:
        return fit
    inputs = trees.cast(refuse_derivative(inputs, "auto"), inputs.coupling.data.dtype)
    assert fit.coder is not None and inputs.constraints is not None
    coder = whole(fit.coder).replace(constraints=inputs.constraints[:2])
    setting, factors = reopened(fit, coder, inputs.coupling.data, inputs.levels, inputs.known_count)
    setting = setting._replace(switch=inputs.switch)
    plain, pure = setting.loss.value(*factors), _wants_pure_parts(fit, plan)
    rounds = min(_RACE, plan.options.max_iter)
    setting, point = _best_start(setting, factors, inputs, rounds, pure)
    point, settled = descended(setting, point, plan.options.max_iter, inputs.tol)
    if callable(plan.prefer) or (setting.nonnegative and inputs.known_count < plan.rank):

        def objective(x: Array, y: Array) -> Array:
            return ending.preference(setting, plan, setting.shown((x, y)))

        chosen = functools.partial(within, setting, point, objective)
        budget = _budget(setting, point, plain, plan, inputs)
        point = batching.rarely(pure | callable(plan.prefer), lambda: chosen(budget), point)
    return ending.ended(fit.replace(coder=coder), inputs, plan, setting, point.factors, settled)


_compiled = compilation.jit(trace_constrained, static="plan")


def constrained(fit: Fit, inputs: Inputs, plan: Plan) -> Fit:
    """An eager call waits for its program, so that Ctrl-C can end it."""
    with interrupts.switch((fit, inputs)) as switch:
        return jax.block_until_ready(_compiled(fit, inputs._replace(switch=switch), plan))


def with_known(fit: Fit, inputs: Inputs) -> Fit:
    """With a record of how many components were given, which `ambiguity` holds."""
    if inputs.known is None or (is_traced(fit) and fit.coder is None):
        return fit
    return fit.replace(coder=coder_of(fit).replace(known=inputs.known_count))


def require_feasible(fit: Fit) -> None:
    """Raise if the sets did not all hold at the end."""
    if fit.coder is None or fit.coder.constraints is None or fit.status != Status.INFEASIBLE:
        return
    on_x, on_y = (Intersection.of(side, fit.nonnegative) for side in fit.coder.constraints)
    name, sets = ("Y", on_y) if on_x.holds(jnp.asarray(fit.x)) else ("X", on_x)
    given = " with the known rows" * (name == "Y" and fit.coder.known > 0)
    raise ValueError(
        f"the constraints on {name} cannot hold together{given}: no factor was found in all of "
        + ", ".join(map(repr, sets.parts))
    )


def _best_start(
    setting: Setting, factors: Factors, inputs: Inputs, rounds: int, pure: Array
) -> tuple[Setting, Point]:
    known, for_y = inputs.known, setting.regions[1]
    known = None if known is None else known / for_y.units / for_y.sizes[: len(known)]

    def race(start: Factors) -> tuple[Array, Point]:
        own, start = starts.rebalanced(setting, start)
        return own.regions[0].sizes, descended(own, Point.at(own, start), rounds, inputs.tol)[0]

    sizes, points = lax.map(race, starts.candidates(setting, factors, known, inputs.key))
    losses = jnp.where(jnp.isfinite(points.loss), points.loss, jnp.inf)
    # Ends that differ by less than the noise's share in a fit are as good, and the first is taken.
    tie = setting.variance(losses.min()) * jnp.sqrt(setting.freedom() / 2)
    good = losses <= losses.min() + tie
    first = jnp.where(good[1] & pure & setting.nonnegative, 1, jnp.argmax(good))
    return setting.resized(sizes[first]), jax.tree.map(lambda each: each[first], points)


def _wants_pure_parts(fit: Fit, plan: Plan) -> Array:
    """Many zeros in Y settle the parts, and the least volume would fill them in."""
    zeros = [jnp.mean(factor == 0, dtype=fit.y.dtype) for factor in (fit.x, fit.y)]
    return (zeros[1] <= jnp.maximum(zeros[0], _MANY_ZEROS)) | (plan.prefer == "pure")


def _budget(setting: Setting, point: Point, plain: Array, plan: Plan, inputs: Inputs) -> Budget:
    """`plain` is the loss without the sets."""
    loss = setting.loss
    least = jnp.finfo(plain.dtype).eps * loss.data.energy() * loss.quadratic
    room = BUDGET * point.loss
    if plan.prefer != "sparse":  # an exact fit has no error to take a share of
        room = jnp.maximum(room, least)
    if callable(plan.prefer):
        return Budget(room, room)
    if plan.prefer == "pure":  # sets that cost more hold only roughly, and so does their best fit
        room = jnp.maximum(room, point.loss - plain)
    # With X's rows integrated out, the log-volume counts half a variance for each. Misses that
    # have a pattern count as white noise would that had their largest singular value.
    misses, (m, n) = loss.misses(*point.factors), loss.data.sides
    if misses.precision is not None:
        misses = misses.holding(misses.standardised(misses.values))
    top = misses.towards_x(starts.strongest(misses, 1, inputs.key))
    pattern = divide(jnp.sum(top**2) * m * n, misses.energy() * (m**0.5 + n**0.5) ** 2)
    weight = setting.variance(point.loss) * jnp.maximum(pattern, 1) * m / 2
    weight = jnp.maximum(weight, 100 * least * (plan.prefer == "pure"))
    return Budget(room, room, weight.astype(room.dtype), inputs.tol / 10)
