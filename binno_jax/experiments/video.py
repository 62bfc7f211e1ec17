"""The paper's video table: low-rank clips with sparse outliers."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from binno_jax.baselines import nmfls, nsa
from binno_jax.datasets import corrupt, moving_square, traffic_clips
from binno_jax.experiments import figures, setting
from binno_jax.experiments.findings import Claim, Findings, Spread, Tell, agrees, never_rise, silent
from binno_jax.experiments.setting import FLOOR, PAPER_SLRF
from binno_jax.factorization.factorize import factorize
from binno_jax.factorization.models import SLRF
from binno_jax.metrics import psnr

RANK = 9
_SCRIPT = SLRF(lambda1=0.05, lambda2=0.05, gamma1=0.01, gamma2=0.01)
_PAPER_CLIPS, _QUICK_CLIPS, _DRAWN_CLIPS = 254, 2, 7
_PAPER = {  # error, PSNR, seconds
    "binno": (Spread(0.0663, 0.0012), Spread(35.16, 1.36), 4.092),
    "NMFLS": (Spread(0.0680, 0.0025), Spread(34.27, 1.34), 3.0769),
    "NSA-v1": (Spread(0.0982, 0.0094), Spread(28.43, 1.53), 0.1754),
    "NSA-v2": (Spread(0.0982, 0.0094), Spread(28.43, 1.53), 0.1903),
}
_AS_WRITTEN, _FAIR, _HUBER = "binno, as the text says", "NSA, true noise level", "auto, Huber loss"
_DRAWN = ("binno", "NMFLS", "NSA-v1", _FAIR, "auto, defaults", _HUBER)

#: Makes a clip's corrupted matrix, its clean one, and the shape of a frame.
Case = Callable[[], tuple[np.ndarray, np.ndarray, tuple[int, ...]]]


def methods(matrix: np.ndarray, trial: int, iterations: int) -> dict[str, Callable[[], Any]]:
    """Every row of the table, as a call."""
    rng, (m, n) = np.random.default_rng([2, trial]), matrix.shape
    iterate = partial(factorize, matrix, max_iter=iterations, tol=0.0)
    uniform = rng.random((m, RANK)), rng.random((RANK, n))
    script = partial(iterate, RANK, model=_SCRIPT, init=uniform)
    gaussian = setting.gaussian_start(matrix.shape, 5, trial)
    return {
        "binno": partial(script, method="binno"),
        "binno-midpoint": partial(script, method="binno-midpoint"),
        _AS_WRITTEN: partial(iterate, 5, model=PAPER_SLRF, method="binno", init=gaussian),
        "NMFLS": partial(nmfls, matrix, RANK, max_iter=min(iterations, 1000)),
        "NSA-v1": partial(nsa, matrix, 1.0),
        "NSA-v2": partial(nsa, matrix, 1.0),
        _FAIR: partial(nsa, matrix, 0.0),
        "auto, defaults": partial(factorize, matrix, RANK),
        _HUBER: partial(factorize, matrix, RANK, loss="huber"),
        FLOOR: partial(setting.truncated, matrix, RANK),
    }


def _from_frames(frames: np.ndarray, seed: int) -> Any:
    return *corrupt(frames, RANK, seed=seed), frames.shape[1:]


def _cases(data: Path | None) -> tuple[dict[str, Case], str]:
    if data is not None and data.suffix.lower() == ".npz":
        with np.load(data) as archive:
            ready = "M" in archive and "clean" in archive
        if ready:
            arrays = setting.read_arrays(data)
            matrix, side = arrays["M"], math.isqrt(len(arrays["M"]))
            if side**2 != len(matrix):
                raise ValueError(f"the columns of M in {data} must be square frames")
            return {data.name: lambda: (matrix, arrays["clean"], (side, side))}, f"Data: {data}."
    try:
        clips, note = traffic_clips(data), f"Data: {data or 'the traffic database'}."
    except FileNotFoundError as missing:
        if data is not None:
            raise
        clips = {f"generated {i + 1}": moving_square(seed=i).frames for i in range(3)}
        note = setting.fallback_note(missing)
    if short := [name for name, frames in clips.items() if len(frames) <= RANK]:
        raise ValueError(f"a clip needs more than {RANK} frames; too short: {', '.join(short)}")
    return {name: partial(_from_frames, clips[name], i) for i, name in enumerate(clips)}, note


def run(data: Path | None = None, *, quick: bool = False, tell: Tell = silent) -> Findings:
    """`data` is what `traffic_clips` takes, or an .npz with the matrices M and clean."""
    cases, source = _cases(data)
    names, iterations = (list(cases)[:_QUICK_CLIPS], 300) if quick else (list(cases), 5000)
    watch, stills, history = setting.Stopwatch(tell), {}, None
    errors: dict[str, list[float]] = defaultdict(list)
    decibels: dict[str, list[float]] = defaultdict(list)
    for trial, clip in enumerate(names):
        tell(f"clip {trial + 1} of {len(names)}")
        matrix, clean, shape = cases[clip]()
        columns = {"clean": clean, "corrupted": matrix}
        for name, call in methods(matrix, trial, iterations).items():
            result = watch(name, call, matrix.shape)
            low_rank = np.asarray(result.reconstruct())
            errors[name].append(setting.error_of(matrix, result))
            decibels[name].append(float(psnr(clean, low_rank, 1.0)))
            columns |= {name: low_rank} if name in _DRAWN else {}
            history = result.history if (trial, name) == (0, "binno") else history
        if trial < _DRAWN_CLIPS:
            middle = matrix.shape[1] // 2
            stills[clip] = {name: m[:, middle].reshape(shape).copy() for name, m in columns.items()}

    rows = [
        {
            "method": name,
            "paper's error": _PAPER.get(name, [None])[0],
            "error": Spread.of(errors[name]),
            "paper's PSNR": _PAPER.get(name, [None] * 2)[1],
            "PSNR": Spread.of(decibels[name]),
        }
        for name in errors
    ]
    notes = [
        source,
        f"Clips here: {len(names)}. The paper's figures are over its {_PAPER_CLIPS} traffic clips.",
        "A clip's rank-9 part is the clean matrix, and 5% of its entries are changed by ±33%. "
        "Error is against the corrupted matrix, so it rewards fitting outliers; PSNR, in dB, is "
        "against the clean one.",
        f"The settings are the authors' script's: rank 9, λ = 0.05, γ = 0.01, a uniform start, "
        f"{iterations} iterations. '{_AS_WRITTEN}' has the paper's rank 5, λ = 0.01, γ = 0.05 and "
        "Gaussian start.",
        setting.BINNOS,
        "The paper tells NSA that the dense noise level is 1; it is 0. NSA's rank is free, and its "
        "two versions are one program here.",
        *[setting.QUICK] * quick,
    ]
    assert history is not None
    first, *others = stills
    pictures = {
        "video.png": partial(figures.separations, {first: stills[first]}),
        "video-convergence.png": partial(figures.convergence, history, first),
    }
    if others:
        pictures["video-clips.png"] = partial(figures.separations, {c: stills[c] for c in others})
    seconds = watch.table({name: paper[2] for name, paper in _PAPER.items()})
    # Other clips can test the order of the methods, but not the paper's means.
    claims = [*_claims(errors, decibels, len(names) == _PAPER_CLIPS), never_rise(history)]
    return Findings("Video", notes, {"quality": rows, "seconds": seconds}, claims, pictures)


def _claims(errors: dict[str, Any], decibels: dict[str, Any], same_clips: bool) -> list[Claim]:
    def leads(statement: str, scores: dict[str, Any], sign: int, rival: str) -> Claim:
        ours, *rivals = (sign * np.array(scores[name]) for name in ("binno", "NMFLS", rival))
        wins = int(np.sum(ours > np.max(rivals, axis=0)))
        return Claim(statement, wins == len(ours), f"on {wins} of {len(ours)}")

    error, peak = (figure.mean for figure in _PAPER["binno"][:2])  # type: ignore[attr-defined]
    return [
        agrees("binno's error", error, float(np.mean(errors["binno"])), same_clips),
        agrees("binno's PSNR", peak, float(np.mean(decibels["binno"])), same_clips),
        agrees("at rank 5, its PSNR", peak, float(np.mean(decibels[_AS_WRITTEN])), same_clips),
        leads("its error beats NMFLS and NSA on every clip", errors, -1, "NSA-v1"),
        leads("its PSNR beats NMFLS and NSA on every clip", decibels, 1, "NSA-v1"),
        leads("the same, with NSA given the noise level", decibels, 1, _FAIR),
    ]
