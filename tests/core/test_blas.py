import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import binno_jax as bj
from binno_jax._core import blas
from binno_jax.factorization import factorize


def threads():
    """Of NumPy's BLAS and of SciPy's alike."""
    (count,) = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
    return count


def test_overlapping_runs_restore_the_count_whichever_ends_first():
    first, second = blas.one_thread(), blas.one_thread()
    with threadpool_limits(2):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == 2


@pytest.mark.parametrize(("rank", "during"), [(2, 1), (200, 2)])
def test_a_fit_that_fails_restores_it_too(monkeypatch, rank, during):
    def fail(inputs, plan):
        raise RuntimeError(f"{threads()} threads")

    monkeypatch.setattr(factorize, "_padded_fit", fail)
    with threadpool_limits(2):
        with pytest.raises(RuntimeError, match=f"{during} threads"):
            bj.factorize(np.eye(200), rank)
        assert threads() == 2
