"""What estimators of releases 0.1 to 0.3 pickled as their coder, and today's coder for that."""

from typing import Any, NamedTuple

import jax
import numpy as np

from binno_jax._core.types import operand
from binno_jax.factorization.coding import record
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.priors.counts import Counts
from binno_jax.factorization.priors.thresholds import Thresholds

_LATER = {"center": None, "scale": False, "nonzeros": None, "absent": None, "constraints": None}
_LATER |= {"uncertainty": None, "known": None, "prefer": "sparse"}  # type: ignore[dict-item]


class Columns(NamedTuple):
    offsets: np.ndarray
    gains: np.ndarray


class CodePrior(NamedTuple):
    centre: np.ndarray
    covariance: np.ndarray
    uncertainty: np.ndarray  # Y's, summed over a row's cells
    cutoffs: np.ndarray


class CountCoder(NamedTuple):
    y: np.ndarray
    missing: bool = False


class Coder(NamedTuple):
    y: np.ndarray  # a row's offset is its last code
    ridge: np.ndarray  # in proportion to a row's missing cells
    threshold: float
    nonnegative: bool
    huber_delta: float | None
    prior: CodePrior | None = None
    columns: Columns | None = None
    missing: bool = False
    small_rows: bool = False
    never_empty: bool = False


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes as this release has them."""
    state, old = _LATER | state, state.get("_coder")
    if not isinstance(old, (Coder, CountCoder)):
        return state
    state = {"mean_": None, "scale_": None, "_row_offsets": False} | state
    y: Any = np.roll(old.y, state["_row_offsets"], axis=0)
    (k, n), zeros = y.shape, 0 * y @ y.T
    columns = getattr(old, "columns", None) or Columns(np.zeros(n), np.ones(n))
    noise = np.divide(1, columns.gains, out=np.zeros(n), where=columns.gains > 0)
    if isinstance(old, CountCoder):
        prior: Prior = Counts(zeros[:, :1], zeros, zeros[:, :1] + [0, 1], True)
        extras: dict[str, Any] = {}
    else:
        prior, extras = _prior_of(old, int(state["_row_offsets"]), columns.gains)
        extras["levels"] = None if state["mean_"] is None else columns.offsets
        if old.huber_delta is not None:
            extras["threshold"] = np.full(n, old.huber_delta)
        if not state["scale"] and state["scale_"] is not None:  # it had uncertainties
            extras["stated"] = extras["unstated"] = state["scale_"]
    loss = "poisson" if isinstance(old, CountCoder) else "huber" if old.huber_delta else "squared"
    terms, basis = map(operand, (np.vstack([np.zeros(n), y * columns.gains]), np.eye(k, k + 1, 1)))
    coder = record.Coder(prior, terms, noise, basis, loss, **extras)
    return state | {
        "_coder": jax.tree.map(lambda a: np.asarray(a, float), coder),
        "_fitted": np.vstack([columns.offsets, y]),
        "_absent": "missing" if old.missing else "zero",
    }


def _prior_of(old: Coder, shift: int, gains: np.ndarray) -> tuple[Prior, dict[str, Any]]:
    k, n = old.y.shape
    if old.prior is None:
        # A ridge that each observed cell takes its share of away. A common threshold had no price.
        curvature = np.sum((old.y * gains) ** 2, axis=1)
        price = np.log(np.maximum(curvature / np.where(old.ridge > 0, old.ridge, np.inf), 1))
        centre, precision, uncertainty = np.zeros(k), np.diag(old.ridge), -old.ridge
        cutoffs = old.threshold**2 - price if old.threshold else np.full(k, -np.inf)
    else:
        centre, covariance, uncertainty, cutoffs = old.prior
        precision = np.linalg.inv(covariance)
    order, applies = np.roll(np.arange(k), shift), np.isfinite(cutoffs)
    table = np.column_stack([applies, np.where(applies, cutoffs, 0), np.zeros(k)])[order]
    prior = Thresholds(centre[order, None], precision[order][:, order], table, old.nonnegative)  # type: ignore[arg-type]
    return prior, {"covariance": np.diag(np.append(0, uncertainty[order]) / n)[:, :, None]}
