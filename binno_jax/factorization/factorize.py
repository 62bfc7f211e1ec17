"""The entry point for factorizations: checks before the compiled run, warnings after it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from binno_jax import _memory
from binno_jax._validate import check_choice, check_rank, check_scalar, is_traced
from binno_jax.couplings.data import Dense
from binno_jax.couplings.factors import CellLoss, FactorCoupling
from binno_jax.factorization import inputs, pipeline
from binno_jax.factorization.diagnosis import warn_about
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import RMC, SLRF, Model
from binno_jax.factorization.pipeline import Inputs, Plan
from binno_jax.solvers.driver import Options
from binno_jax.solvers.methods import check_state, checked
from binno_jax.solvers.result import State


def factorize(
    matrix: Any,
    rank: int,
    *,
    model: Model | None = None,
    method: str = "auto",
    init: tuple[Any, Any] | None = None,
    key: Any = None,
    max_iter: int = 1000,
    tol: Any = 1e-6,
    slack: Any = None,
    mask: Any = None,
    loss: str = "squared",
    huber_delta: Any = None,
    nonnegative: bool = False,
    history: bool = True,
    certify: bool = True,
    progress: bool = False,
    record: Callable[..., Any] | None = None,
    state: State | None = None,
) -> Fit:
    """Factorize M ≈ XY with sparse factors of the given rank. Works under `jit` and `vmap`.

    Args:
        matrix: an array, masked array, DataFrame, SciPy sparse or BCOO matrix, or the result of
            `read_matrix` or `shard_rows`.
        rank: the number of components, from 1 to min(m, n).
        model: `SLRF` (the default) or `RMC`. Omitted weights come from the data.
        method: "auto", or a first-order method: "binno", "binno-accelerated", "binno-midpoint",
            "palm" or "bigsam". The last three can be differentiated.
        init: a start (X, Y). "auto" takes from it only the rotation that its search begins at.
        key: a seed or JAX key, for the random start or the randomized SVD. The default is 0.
        max_iter: the most iterations this call takes.
        tol: stop when the factors ("auto": ψ2) change by at most this fraction; 0 never stops.
        slack: for "auto", how far ψ2 may exceed its best value, as a fraction. 0 is the strict
            bi-level solution. The default relaxes SLRF just enough for exact zeros.
        mask: True where a cell is observed. Hidden cells may hold NaN.
        loss: "squared", or "huber" for data with outliers.
        huber_delta: the Huber threshold. The default is 1.345 times the robust noise level.
        nonnegative: keep both factors at or above zero.
        history: keep the objectives of every iteration.
        certify: compute `lower_gap`, which costs a first-order method a truncated SVD.
        progress: show a progress bar.
        record: for a first-order method, a function of (problem, x, y) whose results go to
            `history.records`.
        state: an earlier fit's `.state`, to continue from. Give the other arguments unchanged.

    >>> fit = factorize([[3.0, 0.0, 6.0], [0.0, 0.0, 0.0], [1.0, 0.0, 2.0]], 1)
    >>> (fit.y != 0).tolist(), bool(fit.error < 1e-3)
    ([[True, False, True]], True)
    """
    options = Options(method, max_iter, history, progress, record)
    traced, plan = prepare(
        matrix,
        rank,
        options,
        model=model,
        key=key,
        tol=tol,
        slack=slack,
        mask=mask,
        loss=loss,
        huber_delta=huber_delta,
        nonnegative=nonnegative,
    )
    data = traced.coupling.data
    if init is not None:
        traced = traced._replace(init=inputs.as_start(init, data, plan.rank))
    if state is not None:
        check_state(state, method, ((plan.rank, data.stored_rows), (plan.rank, data.shape[1])))
        traced = traced._replace(state=state)
    fit = pipeline.fit(traced, plan._replace(certify=bool(certify)))
    if not is_traced(fit):
        warn_about(fit, traced.init)
    rows, columns = inputs.labels_of(matrix)
    return fit.replace(x=data.true_rows(fit.x), row_labels=rows, column_labels=columns)


def prepare(
    matrix: Any,
    rank: Any,
    options: Options,
    *,
    model: Any,
    key: Any,
    tol: Any,
    slack: Any = None,
    mask: Any = None,
    loss: str = "squared",
    huber_delta: Any = None,
    nonnegative: bool = False,
) -> tuple[Inputs, Plan]:
    """`factorize`'s arguments, checked and split into traced and static."""
    options = checked(options, tol)
    check_choice("loss", loss, ("squared", "huber"))
    model = SLRF() if model is None else model
    if not isinstance(model, (SLRF, RMC)):
        raise TypeError(f"model must be an instance such as SLRF() or RMC(), got {model!r}")
    if slack is not None:
        check_scalar("slack", slack)
        if options.method != "auto":
            raise ValueError(f"slack applies to method='auto' only, not to {options.method!r}")
    if options.method == "auto" and options.record is not None:
        raise ValueError("record needs a first-order method, such as method='binno'")
    if options.method == "auto" and options.max_iter == 0:
        raise ValueError("max_iter must be at least 1 for method='auto', got 0")
    data, mask = inputs.as_data(matrix, mask)
    plan = Plan(check_rank(rank, data.shape), options, loss == "huber", bool(nonnegative))
    coupling = inputs.coupling_for(data, mask, huber_delta, plan.robust)
    shared, own = memory_estimate(coupling, plan)
    _memory.require_room(
        shared + own, f"rank {plan.rank} of a {data.shape[0]}×{data.shape[1]} matrix"
    )
    # One type for every way of writing a number, so that none of them compiles again.
    model, tol, slack, coupling_delta = _as_scalars((model, tol, slack, huber_delta), data.dtype)
    if isinstance(coupling, CellLoss):
        coupling = coupling.replace(delta=coupling_delta)
    return Inputs(coupling, model, inputs.as_key(0 if key is None else key), tol, slack), plan


def _as_scalars(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda v: v if is_traced(v) else np.asarray(v, dtype), tree)


def memory_estimate(coupling: FactorCoupling, plan: Plan) -> tuple[float, float]:
    """Peak bytes on a device: for the data, and for each fit that runs on it at once."""
    data, rank = coupling.data, plan.rank
    sides = data.local_rows + data.shape[1]
    cells = data.local_rows * data.shape[1] if isinstance(data, Dense) else 0
    stored = 2 * cells if cells else 6 * data.values.size
    work = cells + 30 * (rank + 5) * sides + 20 * rank**2
    if isinstance(coupling, CellLoss):
        work += 3 * cells + 3 * rank**2 * sides
    history = _memory.history_bytes(plan.options.max_iter * plan.options.history)
    return stored * data.dtype.itemsize, work * data.dtype.itemsize + history
