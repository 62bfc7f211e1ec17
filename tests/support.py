"""Inputs that several test modules share."""

import contextlib
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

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


def truncated(matrix, rank):
    """The best approximation of this rank."""
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return (u[:, :rank] * s[:rank]) @ vt[:rank]


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for every program that JAX lowers for compilation."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
