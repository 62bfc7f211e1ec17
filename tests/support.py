"""Inputs that several test modules share."""

from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    """The arrays of tests/reference/NAME.npz."""
    with np.load(REFERENCE / f"{name}.npz") as arrays:
        return dict(arrays)
