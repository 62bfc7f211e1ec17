"""Choosing the four weights by the error on held-out cells."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from binno_jax._core import forks, promotion, room
from binno_jax._core.struct import Struct
from binno_jax._core.types import Key, MatrixLike, PyTree
from binno_jax._core.validate import check_choice, check_count, is_traced
from binno_jax.factorization import pipeline
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import Model
from binno_jax.factorization.request.arguments import memory_estimate, prepare
from binno_jax.factorization.request.options import Request
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices import adjusted
from binno_jax.matrices.containers import is_sparse, labels_of, unwrap
from binno_jax.matrices.convert import as_data
from binno_jax.selection.folds import as_sparse, held_out_cells
from binno_jax.solvers.methods import SOLVERS
from binno_jax.solvers.result import Status

if TYPE_CHECKING:
    from optax import GradientTransformation

# Logarithms of the common factors that the scan tries: half decades, the nearest to 1 first.
_SCAN = np.log(10) * np.array(sorted(np.arange(-6, 7) / 2, key=abs))


class Tuned(Struct):
    """What `tune` returns.

    Attributes:
        model: the model with the weights that had the least held-out error.
        fit: that model's fit to all observed cells, by the method that was tuned.
        errors: the held-out error at the given weights, after the scan, then after each step.
        weights: the four weights, in the model's order, behind each of `errors`.
        held_out: of shape (folds, m, n), True in the cells that each fold holds out. For a
            sparse matrix of observed entries, a tuple of boolean CSR arrays.
    """

    model: Model
    fit: Fit
    errors: np.ndarray
    weights: np.ndarray
    held_out: np.ndarray | tuple[MatrixLike, ...]

    def __repr__(self) -> str:
        errors = f"{self.errors[0]:.4g} → {np.min(self.errors):.4g}"
        return f"Tuned({self.model}, held-out error {errors})"


class _Split(NamedTuple):
    inputs: Inputs  # with a `CellLoss` on all observed cells
    held: Array


class _Trial(NamedTuple):
    shift: np.ndarray  # the logarithm of each weight over its first value
    score: np.ndarray  # the logarithm of the held-out error
    gradient: np.ndarray


def tune(
    matrix: MatrixLike,
    rank: int,
    *,
    model: Model | None = None,
    optimizer: GradientTransformation | None = None,
    steps: int = 15,
    scan: bool = True,
    holdout: ArrayLike = 0.2,
    folds: int | None = None,
    mask: MatrixLike | None = None,
    method: str = "binno-midpoint",
    max_iter: int = 300,
    key: Key | None = None,
    loss: str = "squared",
    huber_delta: ArrayLike | None = None,
    nonnegative: bool = False,
    center: str | None = None,
    scale: bool = False,
    absent: str | None = None,
) -> Tuned:
    """Choose a model's weights by gradient descent on the error in held-out cells.

    The error is ‖M − XY‖/‖M‖ over those cells, or √(H(X, Y)/H(0, 0)) for the Huber loss, after
    `max_iter` iterations on the others; with `center` or `scale`, M is the centred, scaled matrix.
    The optimiser works on the logarithms of the error and the weights, so the data's units do not
    matter and a weight of zero stays zero.

    Args:
        matrix, rank, mask, loss, huber_delta, nonnegative, center, scale, absent: as for
            `factorize`. A sparse matrix needs absent="missing".
        model: the weights to begin at. Omitted ones come from the data.
        optimizer: any optax optimiser. The default is Adam with a falling rate.
        steps: how many steps it takes.
        scan: first try all weights times 10⁻³ … 10³, since far from the best the error is flat.
        holdout: the fraction of observed cells that a fold holds out, or a boolean array of them.
        folds: how many disjoint sets are held out in turn. The default is enough to judge by
            2,000 cells: full cross-validation for a small matrix, one fold for a large one.
        method: "binno-midpoint", "palm" or "bigsam". The weights suit this method.
        max_iter: the length of every run.
        key: a seed or JAX key, for the held-out cells and the start.

    >>> from binno_jax import SLRF, datasets
    >>> matrix = datasets.planted(2, shape=(20, 16), density=1.0, noise=0.3).matrix
    >>> tuned = tune(matrix, 5, model=SLRF(50, 50, 50, 50), steps=2, max_iter=50)
    >>> bool(tuned.errors.min() < tuned.errors[0] / 2)
    True
    """
    forks.refuse_if_forked()
    if is_traced((matrix, model, holdout, mask, key, huber_delta)):
        raise TypeError("tune cannot run under jit, vmap or grad; `factorize` can")
    check_choice(
        "differentiable method", method, [n for n, s in SOLVERS.items() if s.differentiable]
    )
    steps = check_count("steps", steps, least=0)
    optimizer = _checked_optimizer(optimizer, steps)
    check_count("max_iter", max_iter)
    request = Request.of(locals(), tol=0.0, mask=None, absent=None)
    data = as_data(matrix, mask, absent, dense=True)
    whole, plan = prepare(data, rank, dataclasses.replace(request, history=False, certify=False))
    split = _split(whole, plan, holdout, folds)

    def attempt(shift: np.ndarray) -> _Trial:
        return _Trial(shift, *jax.device_get(_score_and_gradient(shift, split, plan)))

    start, trials = np.zeros(4, whole.coupling.data.dtype), []
    if scan:
        ladder = [np.full_like(start, shift) for shift in _SCAN]
        scanned = [_Trial(at, np.asarray(_score(at, split, plan)), np.nan * at) for at in ladder]
        start, trials = _best(scanned).shift, scanned[:1]
    trials.append(attempt(start))
    if not np.isfinite(trials[-1].score):
        raise ValueError(f"the run overflows {start.dtype}; rescale the data")

    @jax.jit
    @promotion.standard
    def update(trial: _Trial, state: Any, split: _Split) -> tuple[Array, Any]:
        score = functools.partial(_score, split=split, plan=plan)
        extra = {"value": trial.score, "grad": trial.gradient, "value_fn": lambda at: score(at)}
        change, state = optimizer.update(trial.gradient, state, trial.shift, **extra)
        return trial.shift + change, state

    state = optimizer.init(jnp.asarray(trials[-1].shift))
    for _ in range(steps):
        if _has_slope(trials[-1]):
            shift, state = update(trials[-1], state, split)
        else:
            shift = _retreat(trials)
        trials.append(attempt(np.asarray(shift)))

    first = split.inputs.form.model
    chosen = jax.tree.map(float, _shifted(first, _best(trials).shift))
    delta = split.inputs.coupling.threshold
    fit = factorize(
        data, rank, **vars(dataclasses.replace(request, model=chosen, huber_delta=delta))
    )
    rows, columns = labels_of(matrix)
    fit = fit.replace(row_labels=rows, column_labels=columns)
    shifts, scores, _ = map(np.array, zip(*trials, strict=True))
    weights = np.array(jax.tree.leaves(first)) * np.exp(shifts)
    held: Any = np.asarray(split.held)
    if mask is None and not data.complete and is_sparse(unwrap(matrix).values):
        held = tuple(as_sparse(data, cells) for cells in held)
    return Tuned(chosen, fit, np.exp(scores), weights, held)


def _checked_optimizer(optimizer: Any, steps: int) -> Any:
    import optax

    if optimizer is None:
        # A long run's gradient has spikes, which a short memory of its size soon forgets.
        optimizer = optax.adam(optax.linear_schedule(0.5, 0.1, max(steps, 1)), b1=0.5, b2=0.8)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.2), got {optimizer!r}")
    return optax.with_extra_args_support(optimizer)


def _split(whole: Inputs, plan: Plan, holdout: MatrixLike, folds: int | None) -> _Split:
    """The folds, and the inputs with defaults set from the first fold's training cells."""
    data, form, delta = whole.coupling.data, whole.form, whole.coupling.threshold
    if not data.has_cells or data.padding.devices:
        raise ValueError(
            "tune hides cells, so it needs a dense matrix that is not sharded, "
            "or a sparse one with absent='missing'"
        )
    held = held_out_cells(data, holdout, folds, whole.key)
    coupling = whole.coupling.only(data.observed())

    # Reverse mode keeps the factors and their Gram matrices of every iteration.
    tape = 2 * plan.options.max_iter * plan.rank * (sum(data.shape) + 2 * plan.rank)
    needed = 3 * sum(memory_estimate(coupling, plan)) + len(held) * tape * data.dtype.itemsize
    room.require_room(needed, f"the derivative of {plan.options.max_iter} iterations")

    if form.omitted or (coupling.robust and delta is None):
        no_run = plan._replace(options=plan.options._replace(max_iter=0))
        defaults = pipeline.fit(whole._replace(coupling=coupling.only(~held[0])), no_run)
        model, delta = jax.device_get((defaults.model, defaults.huber_delta))
        form = form.replace(model=model)
    if not any(jax.tree.leaves(form)):
        raise ValueError("every weight is zero, and tune only multiplies them")
    inputs = whole._replace(coupling=coupling.with_threshold(delta), form=form)
    return jax.device_put(_Split(inputs, jnp.asarray(held)))


def _shifted(model: PyTree, shift: Array | np.ndarray) -> PyTree:
    weights, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, jnp.stack(weights) * jnp.exp(shift))


@functools.partial(jax.jit, static_argnames="plan")
@promotion.standard
def _score(shift: Array, split: _Split, plan: Plan) -> Array:
    inputs = split.inputs._replace(form=_shifted(split.inputs.form, shift))

    def fold(held: Array) -> tuple[Array, Array]:
        fit = pipeline.trace_fit(inputs._replace(coupling=inputs.coupling.only(~held)), plan)
        judge = inputs.coupling.only(held)
        judge, y = judge.less_offsets(None, fit.column_offsets), fit.y
        if fit.column_scale is not None:
            judge = judge.replace(data=adjusted.times_columns(judge.data, 1 / fit.column_scale))
            y = y / fit.column_scale[None]
        judge = judge.less_offsets(fit.row_offsets, None)
        loss = jnp.where(fit.status == Status.NONFINITE, jnp.nan, judge.value(fit.x.T, y))
        return loss, judge.value(jnp.zeros_like(fit.x.T), jnp.zeros_like(fit.y))

    losses, of_zero = lax.map(fold, split.held)
    ratio = losses.sum() / of_zero.sum() + jnp.finfo(shift.dtype).tiny
    return jnp.where(jnp.isnan(ratio), jnp.inf, jnp.log(ratio) / 2)


_score_and_gradient = jax.jit(jax.value_and_grad(_score), static_argnames="plan")


def _best(trials: list[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: float(trial.score))


def _has_slope(trial: _Trial) -> bool:
    """False where the run failed, or wiped out the factors so that the error is that of zero."""
    return bool(np.isfinite([trial.score, *trial.gradient]).all() and abs(trial.score) > 1e-3)


def _retreat(trials: list[_Trial]) -> np.ndarray:
    """Halfway back to the best weights that had a slope; if none had, to a third of these."""
    usable = list(filter(_has_slope, trials))
    return (trials[-1].shift + _best(usable).shift) / 2 if usable else trials[-1].shift - 1.1
