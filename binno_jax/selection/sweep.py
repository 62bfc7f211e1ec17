"""The entry point for rank sweeps."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from binno_jax._core import compilation, interrupts, room
from binno_jax._core.types import Key, MatrixLike
from binno_jax._core.validate import check_count
from binno_jax.factorization.advice import warn_about
from binno_jax.factorization.constrained import stage
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import Model
from binno_jax.factorization.rank.held_out import Suggestion, suggest_rank
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.constraints import Constraints, as_sets
from binno_jax.factorization.request.levels import check_known_rank
from binno_jax.factorization.request.options import Preference, Request
from binno_jax.factorization.spectrum.svd import lapack_threads
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import labels_of
from binno_jax.selection.batches import Batch, run_batches
from binno_jax.selection.result import TOO_SHORT, Sweep
from binno_jax.selection.schedule import schedule
from binno_jax.selection.stability import agreement
from binno_jax.selection.starts import random_starts
from binno_jax.solvers.methods import solver_of
from binno_jax.solvers.own import Method
from binno_jax.solvers.result import Status, trimmed

_MOST_RANKS = 10_000
_FIELDS = ("error", "psi1", "psi2", "lower_gap", "n_iter", "status")


def rank_sweep(
    matrix: MatrixLike,
    ranks: Iterable[int],
    *,
    n_init: int = 10,
    key: Key = 0,
    model: Model | None = None,
    method: str | Method = "auto",
    max_iter: int = 1000,
    tol: ArrayLike = 1e-6,
    slack: ArrayLike | None = None,
    mask: MatrixLike | None = None,
    loss: str = "squared",
    huber_delta: ArrayLike | None = None,
    nonnegative: bool = False,
    held_out: bool = True,
    progress: bool = False,
    center: str | None = None,
    scale: bool = False,
    absent: str | None = None,
    nonzeros: tuple[int | None, int | None] | None = None,
    uncertainty: MatrixLike | None = None,
    known: MatrixLike | None = None,
    prefer: Preference = "sparse",
    constraints: Constraints | None = None,
) -> Sweep:
    """Factorize M at each rank from `n_init` starts, and suggest a rank from held-out error.

    Starts run in vmapped batches, shared among this process's devices. Nearby ranks are padded
    with zeros to share a compilation. The sweep is compiled inside, so it cannot itself be traced.

    Args:
        matrix: anything that `factorize` takes, except the result of `shard_rows`.
        ranks: distinct ranks, such as `range(2, 31)`.
        n_init: the starts at each rank. For "auto" they are the rotations that its search begins
            at, or random nonnegative factors, and the first is `factorize`'s own.
        key: a seed or JAX key, for the starts and for the choice of held-out cells.
        held_out: estimate each rank's held-out error, and from it `suggested_rank`.
        progress: show a progress bar.
        model, method, max_iter, tol, slack, mask, loss, huber_delta, nonnegative, center, scale,
            absent, nonzeros, uncertainty, known, prefer, constraints: as in `factorize`.

    Omitted weights come from the data anew at each rank, so ψ1 and ψ2 can be compared between
    ranks only if `model` sets all four.

    >>> matrix = np.outer(np.arange(1.0, 10.0), np.arange(1.0, 7.0))
    >>> sweep = rank_sweep(matrix, [1, 2], n_init=3, method="palm")
    >>> sweep.error.shape, sweep.suggested_rank, sweep.best[1].x.shape
    ((2, 3), 1, (9, 1))
    """
    ranks, n_init = _checked_ranks(ranks), check_count("n_init", n_init)
    if isinstance(matrix, Data):
        raise TypeError("a sweep shares its starts among devices, not rows: pass the matrix itself")
    inputs, plan = prepare(matrix, max(ranks), Request.of(locals(), progress=False))
    if inputs.known is not None:
        check_known_rank(min(ranks), inputs.known, plan)
    if not compilation.is_eager(inputs):
        raise TypeError(
            "rank_sweep cannot run under jit, vmap or grad; transform factorize instead"
        )
    # Every fit's figures are kept, and each start's Y until its rank is done.
    kept = 8 * len(_FIELDS) * len(ranks) + 24 * plan.rank * inputs.coupling.data.shape[1] + 1000
    room.require_room(n_init * kept, f"a sweep of {n_init:,} starts")
    planned, starts = schedule(inputs, plan, ranks, n_init), random_starts(inputs, plan, n_init)
    if not np.isfinite(starts.outline.values):
        raise ValueError(f"the matrix's squares overflow {starts.outline.dtype}; rescale it")

    lower_only = solver_of(method).levels() == (1,)
    objective = "psi2" if lower_only else "psi1" if prefer == "sparse" else "preference"
    tally = _Tally(ranks, n_init, objective, inputs.known_count)
    problems, plain = dict.fromkeys(ranks, inputs), stage.unconstrained(inputs, plan)
    if inputs.constraints is not None:
        sets = {r: as_sets(inputs.constraints[:2], inputs.coupling.data, r) for r in ranks}
        problems = {rank: inputs._replace(constraints=sets[rank]) for rank in ranks}
    found = [Suggestion()]
    # The held-out estimate has a program of its own, which compiles beside the first batch's.
    beside = [lambda: found.append(suggest_rank(*plain, ranks))] * bool(held_out)
    with lapack_threads(max(ranks)), interrupts.switch(inputs) as switch:
        distinct = {id(each): each._replace(switch=switch) for each in problems.values()}
        problems = {rank: distinct[id(each)] for rank, each in problems.items()}
        for batch in run_batches(problems, plan, planned, starts, n_init, progress, beside):
            tally.add(batch)
    suggestion = found[-1]

    rows, columns = labels_of(matrix)
    best = {r: tally.best[r][2].replace(row_labels=rows, column_labels=columns) for r in ranks}
    best = {rank: stage.with_known(trimmed(fit), inputs) for rank, fit in best.items()}
    if np.all(tally.fields["status"] == Status.INFEASIBLE):
        stage.require_feasible(best[max(ranks)])
    sweep = Sweep(
        ranks=ranks,
        method=plan.options.method,
        **tally.fields,
        best=jax.device_put(best),
        best_member=np.array([tally.best[rank][1] for rank in ranks]),
        held_out_error=suggestion.errors,
        suggested_rank=suggestion.rank,
        _starts=starts,
        too_short=suggestion.too_short,
        stability=np.array([tally.stability[rank] for rank in ranks]),
    )
    suggested = best[suggestion.rank or max(ranks)]
    if plan.learns and suggested.status != Status.NONFINITE:
        warn_about(suggested, inputs, plan)
    _warn(sweep, plan.learns)
    return sweep


def _checked_ranks(ranks: Iterable[int]) -> tuple[int, ...]:
    if isinstance(ranks, (str, bytes)) or not np.iterable(ranks):
        raise TypeError(f"ranks must be several integers, such as range(2, 11), got {ranks!r}")
    ranks = tuple(check_count("rank", rank) for rank in itertools.islice(ranks, _MOST_RANKS + 1))
    if len(ranks) > _MOST_RANKS:
        raise ValueError(f"a sweep takes at most {_MOST_RANKS:,} ranks")
    if not ranks:
        raise ValueError("ranks is empty")
    if len(set(ranks)) < len(ranks):
        raise ValueError(f"ranks must be distinct, got {list(ranks)}")
    return ranks


class _Tally:
    """Every member's numbers, but only the best member's factors, which bounds the memory."""

    def __init__(self, ranks: tuple[int, ...], n_init: int, objective: str, known: int) -> None:
        self.ranks, self.shape, self.objective = ranks, (len(ranks), n_init), objective
        self.fields: dict[str, Any] = {}
        self.known = known
        self.parts: dict[int, list[np.ndarray]] = {}  # each start's Y, until its rank is done
        self.stability: dict[int, float] = {}
        self.best: dict[int, tuple[float, int, Fit]] = {}

    def add(self, batch: Batch) -> None:
        rank, members, fits = batch
        for name in _FIELDS:
            values = getattr(fits, name)
            table = self.fields.setdefault(name, np.zeros(self.shape, values.dtype))
            table[self.ranks.index(rank), members] = values
        y = fits.y if fits.column_scale is None else fits.y / fits.column_scale[:, None]
        self.parts.setdefault(rank, []).extend(np.asarray(y)[:, self.known :])
        if len(self.parts[rank]) == self.shape[1]:
            self.stability[rank] = agreement(self.parts.pop(rank))
        failed = np.isin(fits.status, (Status.NONFINITE, Status.INFEASIBLE))
        scores = np.where(failed, np.inf, getattr(fits, self.objective))
        i = scores.argmin()
        # Ties go to the first start, whichever batch ends first.
        if rank not in self.best or (scores[i], members[i]) < self.best[rank][:2]:
            self.best[rank] = scores[i], members[i], jax.tree.map(lambda a: a[i].copy(), fits)


def _is_wiped_out(fit: Fit) -> bool:
    left = fit.error if fit.unexplained is None else fit.unexplained
    return float(left) > 0.5 and not np.any(np.asarray(fit.y))


def _warn(sweep: Sweep, learnt: bool) -> None:
    problems = [TOO_SHORT] if sweep.too_short else []
    if overflowed := np.sum(sweep.status == Status.NONFINITE):
        problems.append(f"{overflowed} of {sweep.status.size} fits overflowed; rescale the data")
    if barred := [r for r, fit in sweep.best.items() if fit.status == Status.INFEASIBLE]:
        problems.append(f"the constraints cannot hold together at ranks {barred}")
    empty = [rank for rank, fit in sweep.best.items() if _is_wiped_out(fit)]
    if empty and not (overflowed or learnt):
        problems.append(f"the best factors are all zero at ranks {empty}; use smaller weights")
    for problem in problems:
        warnings.warn(problem, UserWarning, stacklevel=3)
