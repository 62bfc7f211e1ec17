"""`binno demo`: recover planted sparse factors, and compare the ways of doing it."""

from __future__ import annotations

import argparse
import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import shared
from binno_jax.cli.shared import Report

if TYPE_CHECKING:
    from binno_jax.factorization.fit import Fit

HELP = "recover planted sparse factors and draw them; needs no download"

_RANK, _FOLDER, _PICTURE = 5, "binno-demo", "demo.png"
_TITLES = {
    "default": "default",
    "strict": "strict (slack 0)",
    "paper": "paper's iteration",
    "paper_weights": "paper's iteration and weights",
}
_LEGEND = """\
match: mean |cosine| between the recovered and the planted columns of X.
lower gap: certified distance of the lower objective from its global optimum.
The default gives up a little of that for the shrinkage and the zeros that it learns.
The first three runs are measured by the same weights."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags.

    Args:
        parser: the command's own.
    """
    parser.epilog = f"Without --out it writes to {_FOLDER}, or if that is taken, {_FOLDER}-2, ..."
    parser.add_argument(
        "--seed", type=shared.at_least(0), default=0, metavar="N", help="for other data"
    )
    shared.add_output_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    """Do the work, write any files, and return what is to be printed.

    Args:
        args: the parsed flags.
    """
    from binno_jax.datasets import planted
    from binno_jax.plot.recovery import recovery

    out = args.out or (Path(_FOLDER) if args.overwrite else _free_folder())
    with shared.output_folder(out, [_PICTURE], args.overwrite) as folder:
        matrix, x, y = planted(_RANK, seed=args.seed)
        with shared.working("compiling and fitting"):
            fits = _fits(matrix)
        aligned = {name: _aligned(fit.x, x) for name, fit in fits.items()}
        runs = {name: _scores(fit, aligned[name], x) for name, fit in fits.items()}
        panels = {_TITLES[name]: (aligned[name], runs[name]) for name in fits}
        shared.save_picture(lambda: recovery(x, panels), folder / _PICTURE)
        files = shared.written(folder)

    zeros = float((x == 0).mean())
    lines = [
        f"A {len(x)} x {y.shape[1]} matrix XY + noise, of rank {_RANK}; {zeros:.0%} of X is zero.",
        "",
        f"{'':<30}{'error':>8}{'match':>8}{'zeros in X':>12}{'lower gap':>11}{'iterations':>12}",
        *(
            "{:<30}{error:>8.4f}{match:>8.4f}{zeros:>12.0%}{lower_gap:>11.2%}{n_iter:>12}".format(
                _TITLES[name], **scores
            )
            for name, scores in runs.items()
        ),
        "",
        _LEGEND,
        "",
        *(f"Wrote {file}" for file in files),
        "Next, your own data: binno factorize FILE --out DIR",
    ]
    data = {"shape": matrix.shape, "rank": _RANK, "planted_zeros": zeros}
    return Report("\n".join(lines), data | {"runs": runs, "files": files})


def _free_folder() -> Path:
    names = itertools.chain([_FOLDER], (f"{_FOLDER}-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _fits(matrix: Any) -> dict[str, Any]:
    from binno_jax import SLRF, factorize

    default = factorize(matrix, _RANK)
    published = SLRF(lambda1=0.01, lambda2=0.01, gamma1=0.05, gamma2=0.05)
    return {
        "default": default,
        "strict": factorize(matrix, _RANK, model=default.model, slack=0.0),
        "paper": factorize(matrix, _RANK, model=default.model, method="binno"),
        "paper_weights": factorize(matrix, _RANK, model=published, method="binno"),
    }


def _aligned(found: Any, truth: Any) -> Any:
    """`found` with the order, signs and lengths of `truth`'s columns, which no method can know."""
    import numpy as np
    from scipy.optimize import linear_sum_assignment

    found = np.asarray(found, float)
    unit = found / np.maximum(np.linalg.norm(found, axis=0), np.finfo(float).tiny)
    lengths = np.linalg.norm(truth, axis=0)
    cosines = (truth / lengths).T @ unit
    rows, order = linear_sum_assignment(-np.abs(cosines))
    return unit[:, order] * np.sign(cosines[rows, order]) * lengths


def _scores(fit: Fit, aligned: Any, truth: Any) -> dict[str, Any]:
    return {
        "error": float(fit.error),
        "match": float(((aligned * truth).sum(0) / (truth**2).sum(0)).mean()),
        "zeros": float((aligned == 0).mean()),
        "lower_gap": float(fit.lower_gap),
        "n_iter": int(fit.n_iter),
    }
