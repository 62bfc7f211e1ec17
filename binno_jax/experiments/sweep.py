"""The paper's comparison with BiG-SAM over ranks."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from binno_jax.datasets import planted
from binno_jax.experiments import figures, setting
from binno_jax.experiments.findings import Claim, Findings, Row, Spread, Tell, never_rise, silent
from binno_jax.experiments.setting import FLOOR, PAPER_SLRF
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.options import Request
from binno_jax.selection.batches import run_batches
from binno_jax.selection.schedule import schedule

_METHODS = ("binno", "bigsam", "auto")
_MEASURES = ("error", "psi1", "psi2")
_SHOWN_RANK = 15


class Trials(NamedTuple):
    """One method's runs."""

    spreads: dict[str, dict[int, Spread]]  # by measure and rank
    history: Any  # of the first start at the rank that is shown
    seconds: dict[int, float]  # a fit, at the ranks that ran unpadded
    compiling: float


def run(data: Path | None = None, *, quick: bool = False, tell: Tell = silent) -> Findings:
    """`data` is one matrix for every rank; without it each rank has a planted matrix of its own."""
    ranks, n_init, iterations = ((2, 5, 10, 15), 3, 200) if quick else (range(2, 31), 10, 1000)
    if data is None:
        matrices = {rank: planted(rank, seed=rank).matrix for rank in ranks}
    else:
        matrix = setting.read_arrays(data)["M"]
        matrices = {rank: matrix for rank in ranks if rank < min(matrix.shape)}
        if not matrices:
            raise ValueError(f"a {matrix.shape} matrix is too small for a sweep from rank 2")
    shown = min(_SHOWN_RANK, max(matrices))
    trials = {name: _trials(name, matrices, n_init, iterations, shown, tell) for name in _METHODS}
    floor = {r: setting.error_of(m, setting.truncated(m, r)) for r, m in matrices.items()}

    def by_rank(measure: str) -> list[Row]:
        return [
            {"rank": rank, **{name: trials[name].spreads[measure][rank] for name in _METHODS}}
            for rank in matrices
        ]

    tables = {
        "error": [row | {FLOOR: floor[row["rank"]]} for row in by_rank("error")],
        "psi1": by_rank("psi1"),
        "psi2": by_rank("psi2"),
        "seconds": [
            {"method": name, "rank": rank, "run, a fit": time, "compile, in all": one.compiling}
            for name, one in trials.items()
            for rank, time in one.seconds.items()
        ],
    }
    source = "a 100×80 planted matrix of each rank" if data is None else str(data)
    notes = [
        f"Data: {source}. Mean ± standard deviation over {n_init} standard Gaussian starts, "
        f"{iterations} iterations, λ = 0.01, γ = 0.05; auto has slack=0.",
        "The paper gives this experiment as a figure, without numbers, and does not say how it "
        "adapts BiG-SAM. The verdicts are about this library's adaptation.",
        "Ranks are padded to share compilations; only those that run unpadded are timed.",
        *[setting.QUICK] * quick,
    ]
    picture = partial(figures.over_ranks, trials, floor, shown)
    claims = _claims(trials["binno"], trials["bigsam"])
    return Findings("Binno and BiG-SAM over ranks", notes, tables, claims, {"sweep.png": picture})


def _trials(
    method: str, matrices: dict[int, Any], n_init: int, iterations: int, shown: int, tell: Tell
) -> Trials:
    slack = 0 if method == "auto" else None
    request = Request(PAPER_SLRF, method, max_iter=iterations, tol=0.0, slack=slack)
    prepared = {rank: prepare(matrix, rank, request) for rank, matrix in matrices.items()}
    problems = {rank: inputs for rank, (inputs, _) in prepared.items()}
    inputs, plan = prepared[max(matrices)]
    planned, data = schedule(inputs, plan, list(matrices), n_init), inputs.coupling.data

    def starts(rank: int, members: np.ndarray) -> Any:
        pairs = [setting.gaussian_start(data.shape, rank, member) for member in members]
        return jax.tree.map(lambda *factors: np.array(factors, data.dtype), *pairs)

    def one_batch(rank: int) -> Any:
        return list(run_batches({rank: problems[rank]}, plan, planned, starts, planned.batch[rank]))

    # Timed alone, since the sweep's own batches compete for the cores.
    watch, seconds = setting.Stopwatch(tell), {}
    for rank, size in sorted(planned.batch.items()):
        watch(method, partial(one_batch, rank), rank)
        seconds[rank] = watch.running[method][-1] / size

    values, history = {rank: np.empty((len(_MEASURES), n_init)) for rank in matrices}, None
    for rank, members, fits in run_batches(problems, plan, planned, starts, n_init):
        values[rank][:, members] = [getattr(fits, measure) for measure in _MEASURES]
        if members[0] == 0:
            tell(f"{method}, rank {rank}")
            history = jax.tree.map(lambda a: a[0], fits.history) if rank == shown else history
    spreads = {
        measure: {rank: Spread.of(values[rank][i]) for rank in matrices}
        for i, measure in enumerate(_MEASURES)
    }
    return Trials(spreads, history, seconds, round(sum(watch.compiling[method].values()), 1))


def _claims(binno: Trials, bigsam: Trials) -> list[Claim]:
    def lower(statement: str, measure: str, part: str = "mean") -> Claim:
        ours, theirs = binno.spreads[measure], bigsam.spreads[measure]
        wins = sum(getattr(ours[rank], part) < getattr(theirs[rank], part) for rank in ours)
        return Claim(f"{statement} at every rank", wins == len(ours), f"at {wins} of {len(ours)}")

    ratio = sum(binno.seconds.values()) / sum(bigsam.seconds.values())
    return [
        lower("binno's error is below BiG-SAM's", "error"),
        lower("its ψ1 is below BiG-SAM's", "psi1"),
        lower("its ψ2 is below BiG-SAM's", "psi2"),
        lower("its error varies less between starts", "error", "std"),
        never_rise(binno.history),
        Claim("it takes little more time (under 1.5×)", ratio < 1.5, f"{ratio:.2g}×"),
    ]
