"""Warnings about a fit that ran, but is probably not what was meant."""

import warnings
from collections.abc import Iterator

import numpy as np

from binno_jax.factorization.fit import Fit
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices.base import Data
from binno_jax.solvers.result import Status

_DOMINANT = 0.9  # of a sum of squares
_UNEQUAL = 10  # one column's misses over another's

# These texts hold no figures, so that Python shows each once however often it applies.
_MEANS = (
    "the columns' means make up over 90% of this fit, and take up a component; "
    "pass center='columns' to fit them as offsets"
)
_COUNTS = (
    "this fit is mostly about the largest cells, which in counts are also the noisiest; "
    "if these are counts, pass loss='poisson'"
)


def _about_weights(fit: Fit) -> Iterator[str]:
    weights = {name: float(weight) for name, weight in vars(fit.model).items()}
    names = list(weights)
    for first, second in (names[:2], names[2:]):
        if (weights[first] == 0) != (weights[second] == 0):
            yield (
                f"only one of {first} and {second} is zero, so only one factor is penalised: "
                "rescaling the pair escapes that penalty, and that level has no minimiser"
            )


def _why_zero(fit: Fit, inputs: Inputs, plan: Plan) -> str:
    if plan.learns:
        return "no component stands above the noise. slack=0.0 fits the leading ones regardless"
    if inputs.init is not None and not any(np.any(np.asarray(factor)) for factor in inputs.init):
        return "a zero start is stationary. Use another start"
    if float(fit.psi2) < np.finfo(fit.y.dtype).tiny:
        return f"the matrix's squares are too small for {fit.y.dtype}; rescale it"
    return f"the weights of {fit.model} are too large for the data"


def _differ_in_size(fitted: np.ndarray, misses: np.ndarray) -> bool:
    """Sparse loadings also make a few columns large, but leave all with the same noise."""
    variances = fitted + misses**2
    largest = np.sort(variances)[::-1][: -(-len(variances) // 4)]
    if largest.sum() <= _DOMINANT * variances.sum():
        return False
    # The large columns are missed by far more than the others, or by far less if they are copied.
    of_large = np.exp(np.average(np.log(misses), weights=variances))
    levels = [*np.quantile(misses, [0.1, 0.9]), of_large]
    return max(levels) > _UNEQUAL * min(levels)


def _are_counts(data: Data) -> bool:
    values = np.asarray(data.values)
    sample = values.ravel()[:: max(values.size // 100_000, 1)]
    return bool(sample.min(initial=0) >= 0 and np.all(sample % 1 == 0))


def _about_columns(fit: Fit, inputs: Inputs) -> Iterator[str]:
    """Whether means or large counts dominate, as far as the factors and the misses show."""
    x, y, misses = (np.asarray(a, float) for a in (fit.x, fit.y, fit.column_error))
    means, spread = x.mean(0) @ y, x - x.mean(0)
    variances = np.sum((spread.T @ spread / len(x)) @ y * y, axis=0)
    uneven = fit.column_scale is None and _differ_in_size(variances[misses > 0], misses[misses > 0])
    # A fit that weighs its columns by their noise is not about the largest.
    weighted = fit.column_noise is not None and np.ptp(np.asarray(fit.column_noise)) > 0
    if uneven and not weighted and _are_counts(inputs.coupling.data):
        yield _COUNTS
    # Parts that add up, and a single component, are meant to carry the means.
    if fit.column_offsets is None and not inputs.form.nonnegative and len(y) > 1:
        units = 1.0 if fit.column_scale is None else np.asarray(fit.column_scale, float) ** 2
        if np.sum(means**2 / units) > _DOMINANT * np.sum((means**2 + variances) / units):
            yield _MEANS


def _findings(fit: Fit, inputs: Inputs, plan: Plan) -> Iterator[str]:
    yield from _about_weights(fit)
    if fit.preference is not None and np.isfinite(fit.psi2) and not np.isfinite(fit.preference):
        yield "prefer(x, y) is not finite at this fit; mind its zeros and its empty components"
        return
    if int(fit.status) == Status.NONFINITE:
        yield f"the run overflowed {fit.y.dtype} after {fit.n_iter} iterations; rescale the data"
        return
    if fit.preference is not None and int(fit.status) == Status.NO_JOINT_DESCENT:
        yield "prefer changed nothing: no better fit was found within 2% of the plain one's error"
    left = float(fit.error if fit.unexplained is None else fit.unexplained)
    if left > 0.5 and not np.any(np.asarray(fit.y)):
        yield f"the factors are all zero: {_why_zero(fit, inputs, plan)}"
    if fit.unobserved is not None and np.any(hidden := np.asarray(fit.unobserved)):
        yield (
            f"{hidden[0]} of the rows and {hidden[1]} of the columns have no observed cell; "
            "what is filled in there says nothing about them in particular"
        )
    chooses = plan.algorithm in ("signed", "nonnegative") and inputs.known is None
    chooses &= inputs.constraints is None
    if chooses and getattr(fit.x, "is_fully_addressable", True):
        yield from _about_columns(fit, inputs)


def warn_about(fit: Fit, inputs: Inputs, plan: Plan) -> None:
    """Warn the caller of `factorize`."""
    for finding in _findings(fit, inputs, plan):
        warnings.warn(finding, UserWarning, stacklevel=3)
