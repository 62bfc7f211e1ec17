import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import binno_jax as bj
from binno_jax import prox

FREE = prox.Zero(), prox.Zero()


def loss(a, b, weights, x, y):
    return jnp.sum(weights * (a @ x - b) ** 2) / 2


def solved(a, b, weights):
    return bj.solve(bj.Problem(Partial(loss, a, b, weights), FREE, FREE), np.zeros(5, "f4"), ())


def system(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(5, 5)).astype("f4"), rng.normal(size=5).astype("f4")


@pytest.mark.parametrize("seed", range(4))
def test_an_equation_in_small_units_is_solved_or_the_run_stalls(seed):
    (a, b), ones = system(seed), np.ones(5, "f4")
    exact = np.linalg.solve(a.astype(float), b)
    for size in (1, 1e-2, 1e-5, 1e-7, 1e-10):
        units = np.r_[size, ones[1:]].astype("f4")
        for result in solved(a * units[:, None], b * units, ones), solved(a, b, units**2):
            if np.linalg.norm(result.x - exact) > 5e-3 * np.linalg.norm(exact):
                assert size < 1e-3 and result.status == bj.Status.STALLED
                assert "float64" in result.message
            assert size < 1e-3 or result.status == bj.Status.CONVERGED


def test_an_equation_that_is_masked_or_repeated_is_no_obstacle():
    (a, b), rows = system(0), [1, 1, 2, 3, 4]
    for result in solved(a, b, np.arange(5, dtype="f4")), solved(a[rows], b[rows], b * 0 + 1):
        assert result.status == bj.Status.CONVERGED
        np.testing.assert_allclose(a[1:] @ result.x, b[1:], atol=1e-4)


def test_a_series_and_a_frame_count_as_their_values():
    a, b = system(1)
    result = solved(pd.DataFrame(a), pd.Series(b, list("vwxyz")), pd.Series([1] * 5, dtype="Int64"))
    np.testing.assert_allclose(result.x, np.linalg.solve(a, b), atol=1e-3)
    with pytest.raises(TypeError, match=r"Series.*numbers"):
        solved(a, pd.Series(list("vwxyz")), b)
