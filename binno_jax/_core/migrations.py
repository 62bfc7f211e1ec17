"""The fields that older releases stored, brought up to date as a pickle or a saved fit loads."""

from typing import Any

import jax
import numpy as np

Fields = dict[str, Any]

# Releases up to 0.2 did not name the algorithm that left a state, but their memories differ.
_MARKS = {"streak": "weighted", "x_prior": "nonnegative", "x_covariance": "signed"}


def _state(fields: Fields) -> Fields:
    memory, algorithm = dict(fields["memory"]), fields.get("algorithm")
    if algorithm is None and fields["method"] == "auto":
        algorithm = next((name for key, name in _MARKS.items() if key in memory), None)
    if "variance" in memory:  # one noise level for all columns
        variance = np.asarray(memory.pop("variance"))
        repeated = np.repeat(variance, fields["y"].shape[-1], axis=-1)
        memory["variances"] = (
            jax.device_put(repeated) if isinstance(fields["y"], jax.Array) else repeated
        )
    return fields | {"memory": memory, "algorithm": algorithm}


def _fit(fields: Fields) -> Fields:
    """The loss, the signs and the meaning of absent cells, as far as the rest shows them."""
    if "loss" in fields:
        return fields
    state = fields["state"]
    algorithm = state and state.algorithm
    nonnegative = algorithm != "signed" and all(np.all(np.asarray(fields[f]) >= 0) for f in "xy")
    # Release 0.3's first-order methods also took counts, and did not say when they had.
    unclear = nonnegative and (state is None or algorithm == "first-order")
    loss = "poisson" if algorithm == "counts" else None if unclear else "squared"
    complete = np.isfinite(
        np.asarray(fields["lower_gap"])
    ).any()  # only then is there a certificate
    return fields | {
        "loss": loss if fields.get("huber_delta") is None else "huber",
        "nonnegative": bool(nonnegative),
        "absent": "zero" if complete else None,
    }


def migrated(kind: type, fields: Fields) -> Fields:
    """For a record of this class."""
    step = {"State": _state, "Fit": _fit}.get(kind.__name__)
    return step(fields) if step and kind.__module__.startswith("binno_jax.") else fields
