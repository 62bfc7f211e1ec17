"""The paper's first table: one planted matrix at rank 5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from binno_jax.baselines import nmfls, nsa
from binno_jax.datasets import planted
from binno_jax.experiments import figures, setting
from binno_jax.experiments.findings import Claim, Findings, Row, Tell, agrees, silent
from binno_jax.experiments.setting import FLOOR, PAPER_SLRF, error_of
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.fit import Fit

RANK = 5
_PAPER_ERROR = {"binno": 0.0135, "NMFLS": 1.0412, "NSA-v1": 0.3259, "NSA-v2": 0.3259}
_PAPER_TIME = {"binno": 0.093, "NMFLS": 0.102, "NSA-v1": 0.169, "NSA-v2": 0.065}
_FAIR, _DEFAULTS = "NSA, true noise level", "auto, defaults"


def run(data: Path | None = None, *, quick: bool = False, tell: Tell = silent) -> Findings:
    """`data` is a matrix, or an .npz with M and optionally x_true, y_true and a start x0, y0."""
    if data is None:
        arrays = dict(zip(("M", "x_true", "y_true"), planted(RANK), strict=True))
    else:
        arrays = setting.read_arrays(data)
    matrix, iterations = arrays["M"], 200 if quick else 1000
    truth = arrays["x_true"] @ arrays["y_true"] if {"x_true", "y_true"} <= set(arrays) else None
    start = setting.gaussian_start(matrix.shape, RANK, 0)
    start = arrays.get("x0", start[0]), arrays.get("y0", start[1])
    residual = matrix - (setting.truncated(matrix, RANK).reconstruct() if truth is None else truth)
    noise = float(np.std(residual))

    papers = partial(
        factorize, matrix, RANK, model=PAPER_SLRF, init=start, max_iter=iterations, tol=0.0
    )
    calls: dict[str, Any] = {
        "binno": partial(papers, method="binno"),
        "binno-midpoint": partial(papers, method="binno-midpoint"),
        "NMFLS": partial(nmfls, matrix, RANK, max_iter=iterations),
        "NSA-v1": partial(nsa, matrix, 1.0),
        "NSA-v2": partial(nsa, matrix, 1.0),
        _FAIR: partial(nsa, matrix, noise),
        "auto, slack=0": partial(factorize, matrix, RANK, model=PAPER_SLRF, slack=0.0),
        _DEFAULTS: partial(factorize, matrix, RANK),
        FLOOR: partial(setting.truncated, matrix, RANK),
    }
    watch = setting.Stopwatch(tell)
    results = {name: watch(name, call) for name, call in calls.items()}
    rows = [_row(name, result, matrix, truth) for name, result in results.items()]

    source = "one draw of the paper's model" if data is None else str(data)
    notes = [
        f"Data: {source}, {matrix.shape[0]}×{matrix.shape[1]}. The paper's own draw is not "
        "published, and errors vary between draws.",
        f"Rank {RANK}, {iterations} iterations, λ = 0.01, γ = 0.05; '{_DEFAULTS}' learns its "
        "shrinkage and zeros from the data, so its objectives are not comparable.",
        setting.BINNOS,
        f"The paper tells NSA that the noise level is 1; it is {'about ' * (truth is None)}"
        f"{noise:.2g}. NSA's rank is free, so it can go under the floor. Its two versions are one "
        "program here.",
        "NMFLS fits nonnegative factors, so no setting makes it a fair rival on signed data.",
        *[setting.QUICK] * quick,
    ]
    errors = {row["method"]: row["error"] for row in rows}
    tables = {"quality": rows, "seconds": watch.table(_PAPER_TIME)}
    picture = partial(figures.errors_beside_paper, errors, _PAPER_ERROR)
    claims = _claims(errors, comparable=truth is not None)
    return Findings("Synthetic data, rank 5", notes, tables, claims, {"synthetic.png": picture})


def _row(name: str, result: Any, matrix: np.ndarray, truth: np.ndarray | None) -> Row:
    comparable = isinstance(result, Fit) and name != _DEFAULTS
    factors = [np.ravel(getattr(result, block)) for block in "xy" if hasattr(result, block)]
    return {
        "method": name,
        "paper": _PAPER_ERROR.get(name),
        "error": error_of(matrix, result),
        "from noise-free": None if truth is None else error_of(truth, result),
        "psi1": float(result.psi1) if comparable else None,
        "psi2": float(result.psi2) if comparable else None,
        "zeros": round(float(np.mean(np.concatenate(factors) == 0)), 2) if factors else None,
    }


def _claims(errors: dict[str, float], comparable: bool) -> list[Claim]:
    # The paper's figure is the noise of its own draw, which no other draw need allow.
    over = errors["binno"] / errors[FLOOR]
    statement = f"binno's error is the draw's floor, {_PAPER_ERROR['binno']:g} on the paper's (±5%)"
    claims = [Claim(statement, bool(over <= 1.05), f"{errors['binno']:.4g}, {over:.3f}× the floor")]
    claims += [
        agrees(f"{name}'s error", _PAPER_ERROR[name], errors[name], comparable)
        for name in ("NMFLS", "NSA-v1")
    ]
    for rival, words in (("NSA-v1", "at the paper's setting"), (_FAIR, "given the noise level")):
        ratio = min(errors["NMFLS"], errors[rival]) / errors["binno"]
        statement = f"binno leads by about 10× (5× or more), with NSA {words}"
        claims.append(Claim(statement, ratio >= 5, f"{ratio:.2g}×"))
    return claims
