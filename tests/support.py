"""Inputs that several test modules share."""

import contextlib
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from binno_jax._core import programs

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    """The arrays of tests/reference/NAME.npz."""
    with np.load(REFERENCE / f"{name}.npz") as arrays:
        return dict(arrays)


def recovery(x, x_true):
    """Mean |cosine| and support F1 between columns, paired by the Hungarian method."""
    x = np.asarray(x, float)
    cosines = np.abs(x.T @ x_true) / (
        np.outer(*(np.linalg.norm(f, axis=0) for f in (x, x_true))) + 1e-300
    )
    ours, theirs = linear_sum_assignment(-cosines)
    found, true = x[:, ours] != 0, x_true[:, theirs] != 0
    return cosines[ours, theirs].mean(), 2 * (found & true).sum() / (found.sum() + true.sum())


def kaiser_varimax(matrix, rank):
    """The principal loadings, a column each, rotated by Kaiser's iteration."""
    _, values, right = np.linalg.svd(np.asarray(matrix, float), full_matrices=False)
    loadings, turn = right[:rank].T * values[:rank], np.eye(rank)
    for _ in range(500):
        now = loadings @ turn
        left, _, right = np.linalg.svd(loadings.T @ (now**3 - now * np.mean(now**2, axis=0)))
        turn = left @ right
    return loadings @ turn


def truncated(matrix, rank):
    """The best approximation of this rank."""
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return (u[:, :rank] * s[:rank]) @ vt[:rank]


_watchers = []


def _note_lowering(event, *_, **details):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        for seen in _watchers:
            seen.append(details.get("fun_name", event))


jax.monitoring.register_event_duration_secs_listener(_note_lowering)


@contextlib.contextmanager
def compilations(loads=True):
    """A list that gains an entry for every program that JAX lowers, or that the cache supplies."""
    seen, load = [], programs.load

    def noting(name):
        if (program := load(name)) and loads:
            seen.append(name)
        return program

    _watchers.append(seen)
    try:
        with patch.object(programs, "load", noting):
            yield seen
    finally:
        _watchers.pop()
