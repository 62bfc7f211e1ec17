"""The entry point for factorizations: checks before the compiled run, warnings after it."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from binno_jax._core import compilation, interrupts
from binno_jax._core.types import Key, MatrixLike, PyTree, operand
from binno_jax._core.validate import is_traced
from binno_jax.factorization import picks, pipeline
from binno_jax.factorization.advice import warn_about
from binno_jax.factorization.constrained import stage
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import Model
from binno_jax.factorization.request import padding
from binno_jax.factorization.request.arguments import admit, at_rank, prepare
from binno_jax.factorization.request.constraints import Constraints, stated_rank
from binno_jax.factorization.request.options import Preference, Request
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.spectrum.svd import lapack_threads
from binno_jax.matrices.containers import labels_of, warn_of_holes
from binno_jax.matrices.padding import Padding
from binno_jax.matrices.sharding import in_own_mesh
from binno_jax.solvers.own import Method
from binno_jax.solvers.result import State, trimmed


def factorize(
    matrix: MatrixLike,
    rank: int | None = None,
    *,
    model: Model | None = None,
    method: str | Method = "auto",
    init: tuple[ArrayLike, ArrayLike] | None = None,
    key: Key | None = None,
    max_iter: int = 1000,
    tol: ArrayLike = 1e-6,
    slack: ArrayLike | None = None,
    mask: MatrixLike | None = None,
    loss: str = "squared",
    huber_delta: ArrayLike | None = None,
    nonnegative: bool = False,
    history: bool = True,
    certify: bool = True,
    progress: bool = False,
    record: Callable[..., PyTree] | None = None,
    state: State | None = None,
    center: str | None = None,
    scale: bool = False,
    absent: str | None = None,
    nonzeros: tuple[int | None, int | None] | None = None,
    uncertainty: MatrixLike | None = None,
    known: MatrixLike | None = None,
    prefer: Preference = "sparse",
    constraints: Constraints | None = None,
) -> Fit:
    """Factorize M ≈ XY with sparse factors. Works under `jit` and `vmap`.

    Args:
        matrix: an array, masked array, DataFrame, SciPy sparse or BCOO matrix, or the result of
            `read_matrix` or `shard_rows`.
        rank: the number of components, from 1 to min(m, n). Any that are shown to be noise come
            back as zeros. Without it, those that stand above the noise are counted, which cannot
            be done under `jit` or `vmap`.
        model: `SLRF` (the default) or `RMC`. With no weight and no `slack`, "auto" learns each
            component's shrinkage and sparsity; otherwise omitted weights come from the data.
        method: "auto", one from `methods`, or "binno", "binno-accelerated", "binno-midpoint",
            "palm" or "bigsam". The last three can be differentiated.
        init: a start (X, Y). "auto" takes from it only the rotation that its search begins at,
            unless it learns a nonnegative fit.
        key: a seed or JAX key, for the random start or the randomized SVD. The default is 0.
        max_iter: the most iterations this call takes.
        tol: how little an iteration must change for the run to stop; 0 never stops.
        slack: for "auto", how far ψ2 may exceed its best value, as a fraction. 0 is the strict
            bi-level solution. By default SLRF is relaxed for exact zeros.
        mask: True where a cell is observed. Hidden cells may hold NaN.
        loss: "squared", "huber" for data with outliers, "poisson" for counts, or "bernoulli" for
            zeros and ones, of which XY is then the log-odds.
        huber_delta: the Huber threshold. The default is 1.345 times the robust noise level.
        nonnegative: keep both factors at or above zero.
        history: keep the objectives of every iteration.
        certify: compute `lower_gap`, which costs a first-order method a truncated SVD, and
            `lower_residual`.
        progress: show a progress bar.
        record: for a first-order method, a function of (problem, x, y) whose results go to
            `history.records`.
        state: an earlier fit's `.state`, to continue from. Give the other arguments unchanged.
        center: "columns", "rows" or "both", to fit offsets beside the factors.
        scale: divide each column by its standard deviation, so that its unit does not matter.
        absent: what a sparse matrix's cells without an entry are: "zero", or "missing".
        nonzeros: the most nonzeros in X and in Y, each a count or None.
        uncertainty: each cell's standard deviation, up to a common factor. It broadcasts to M,
            and inf hides a cell.
        known: the first rows of Y. If `rank` is their number, only X is fitted; to code new rows
            under an earlier fit, call its `transform`.
        prefer: which of the good fits. "sparse"; "pure", for the nonnegative parts of least
            volume; or a differentiable function of (X, Y) that is to be made small. It sees signed
            X with uncorrelated columns of mean square 1, and nonnegative Y with rows that sum to 1.
        constraints: sets of `prox` for X and for Y, each None, one set or a sum of sets. They hold
            exactly, in M's units. If they cannot, that is an error, or when traced INFEASIBLE.

    >>> fit = factorize([[3.0, 0.0, 6.0], [0.0, 0.0, 0.0], [1.0, 0.0, 2.0]], 1)
    >>> (fit.y != 0).tolist(), bool(fit.error < 1e-3)
    ([[True, False, True]], True)
    """
    request = Request.of(locals())
    rank = _stated_rank(request) if rank is None else rank
    if mask is None and uncertainty is None:
        warn_of_holes(matrix)
    rows, columns = labels_of(matrix)
    if rank is None and (ranked := picks.fitted(matrix, request)) is not None:
        return ranked.replace(row_labels=rows, column_labels=columns)
    if rank is None:
        fit, inputs, plan = _at_a_learnt_rank(matrix, request)
    else:
        fit, inputs, plan = _fitted(*prepare(matrix, rank, request))
    if inputs.constraints is not None and len(fit.y):
        fit = in_own_mesh(inputs.coupling.data, lambda: stage.constrained(fit, inputs, plan))
    fit = stage.with_known(fit, inputs)
    if not is_traced(fit):
        stage.require_feasible(fit)
        warn_about(fit, inputs, plan)
    return fit.replace(row_labels=rows, column_labels=columns)


def _stated_rank(request: Request) -> int | None:
    """The rank of a start, a state or a pattern of zeros."""
    if isinstance(request.init, (tuple, list)) and len(request.init) == 2:
        return len(request.init[1])  # type: ignore[arg-type]
    if hasattr(request.state, "y") and request.state:
        return len(request.state.y)
    return stated_rank(request.constraints)


def _fitted(inputs: Inputs, plan: Plan, counted: int | None = None) -> tuple[Fit, Inputs, Plan]:
    inputs = inputs._replace(counted=None if counted is None else operand(np.int32(counted)))
    data = inputs.coupling.data
    plain = stage.unconstrained(inputs, plan)
    return in_own_mesh(data, lambda: _without_padding(run(*plain), data.padding)), inputs, plan


def _at_a_learnt_rank(matrix: MatrixLike, request: Request) -> tuple[Fit, Inputs, Plan]:
    """Only living components come back, so there may be none."""
    from binno_jax.factorization.rank import held_out, learn  # they import SciPy, which is slow

    admitted = inputs, plan = admit(matrix, request)
    if not compilation.is_eager(inputs):
        raise TypeError(
            "the rank sets array shapes, so it cannot be learnt under jit or vmap: give a rank"
        )
    costly = inputs.coupling.by_cell or request.is_nonnegative  # their time goes as rank²
    most, known = learn.MOST // 2 if costly else learn.MOST, inputs.known_count
    with interrupts.switch(inputs) as switch:
        inputs = inputs._replace(switch=switch)
        count, _, redundant, capped = in_own_mesh(
            inputs.coupling.data, lambda: held_out.learnt_rank(inputs, plan, most)
        )
    if capped:
        message = f"more than {count} components may stand above the noise; give a rank for more"
        warnings.warn(message, stacklevel=3)
    # Nonnegative parts can outnumber M's rank; but a spare one would fit a total's noise.
    spare = count // 2 if request.algorithm == "nonnegative" and not (capped or redundant) else 0
    rank = max(min(known + count + spare, *inputs.coupling.data.shape), known, 1)
    while True:
        fit, inputs, plan = _fitted(*at_rank(*admitted, rank, request, matrix), count)
        if (living := _living(fit)) in (0, rank):
            return (
                (fit if living else fit.replace(x=fit.x[:, :0], y=fit.y[:0], coder=None)),
                inputs,
                plan,
            )
        rank, count = living, living - known


def _living(fit: Fit) -> int:
    return int(np.asarray(fit.y).any(1).sum())


def run(inputs: Inputs, plan: Plan) -> Fit:
    """What `pipeline.fit` returns, up to rounding. An eager call is padded, and waits for it."""
    if not compilation.is_eager(inputs):
        return pipeline.fit(inputs, plan)
    fit = _padded_fit if padding.can_pad(inputs, plan) else pipeline.fit
    with lapack_threads(plan.rank), interrupts.switch(inputs) as switch:
        return trimmed(jax.block_until_ready(fit(inputs._replace(switch=switch), plan)))


def _padded_fit(inputs: Inputs, plan: Plan) -> Fit:
    (m, n), (inputs, stored, brief) = inputs.coupling.data.shape, pipeline.padded(inputs, plan)
    found = jax.block_until_ready((pipeline.brief_fit if brief else pipeline.fit)(inputs, stored))
    return padding.on_device(pipeline.resized(found, plan, m=m, n=n, r=plan.rank))


def _without_padding(fit: Fit, rows: Padding) -> Fit:
    offsets = None if fit.row_offsets is None else rows.true_rows(fit.row_offsets)
    return fit.replace(x=rows.true_rows(fit.x), row_offsets=offsets)
