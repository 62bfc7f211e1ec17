"""What `factorize` refuses, warns about, and must accept."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import binno_jax as bj

M = np.random.default_rng(0).standard_normal((6, 5))
COUNTS = np.outer([1, 2, 0, 4, 5, 6], [1, 0, 1, 2, 3])
ZEROS = np.zeros((6, 2)), np.zeros((2, 5))


def spoiled(value):
    matrix = M.copy()
    matrix[4, 2] = value
    return matrix


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"matrix": spoiled(np.nan)}, "NaN at row 4, column 2.*mask="),
        ({"matrix": spoiled(-np.inf)}, "Inf at row 4, column 2"),
        ({"matrix": spoiled(1e300)}, "too large for float32"),
        ({"matrix": spoiled(np.nan), "mask": np.ones((6, 5), bool)}, "calls observed"),
        ({"matrix": scipy.sparse.csr_array(spoiled(np.nan))}, "row 4, column 2"),
        ({"matrix": np.zeros((0, 5))}, "empty"),
        ({"matrix": M[0]}, "2-D"),
        ({"matrix": None}, "2-D"),
        ({"matrix": M * 1j}, "complex"),
        ({"matrix": scipy.sparse.csr_array(M * 1j)}, "complex"),
        ({"matrix": M.astype(str)}, "text"),
        ({"matrix": [[1, 2], [3]]}, "ragged"),
        ({"matrix": pd.DataFrame({"a": [1, 2], "city": ["x", "y"]})}, "not numeric.*city"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 6}, r"at most min\(m, n\) = 5"),
        ({"rank": 2.0}, "rank must be an integer"),
        ({"rank": True}, "rank must be an integer"),
        ({"init": (ZEROS[0].T, ZEROS[1])}, r"x0 must have shape \(6, 2\)"),
        ({"init": (ZEROS[0], ZEROS[1] * np.nan)}, "y0 holds NaN"),
        ({"init": ZEROS[0]}, "pair"),
        ({"method": "svd"}, "unknown method 'svd'"),
        ({"loss": "l1"}, "unknown loss"),
        ({"model": bj.SLRF}, "instance"),
        ({"slack": -0.1}, "slack"),
        ({"slack": 0.1, "method": "binno"}, "slack applies"),
        ({"key": 1.5}, "key"),
        ({"tol": None}, "tol"),
        ({"max_iter": -1}, "max_iter"),
        ({"mask": np.ones((5, 6), bool)}, "mask has shape"),
        ({"mask": np.zeros((6, 5), bool)}, "hides every cell"),
        ({"mask": M}, "True .observed."),
        ({"huber_delta": 1.0}, "loss='huber'"),
        ({"matrix": scipy.sparse.eye_array(5), "loss": "huber"}, "dense"),
        ({"matrix": scipy.sparse.eye_array(5), "mask": np.eye(5)}, "dense"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        bj.factorize(**{"matrix": M, "rank": 2} | changes)


def test_negative_weights_are_refused_or_shown_in_the_status():
    with pytest.raises(ValueError, match="gamma2 must not be negative"):
        bj.SLRF(gamma2=-1.0)
    status = jax.vmap(lambda w: bj.factorize(M, 2, model=bj.SLRF(w, w)).status)(
        np.array([0.1, -0.1])
    )
    assert status.tolist() == [bj.Status.CONVERGED, bj.Status.NONFINITE]


def test_what_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    with pytest.raises(MemoryError, match=r"needs about 8e\+04 GB"):
        bj.factorize(np.broadcast_to(np.float32(1), (10**7, 10**6)), 2)
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", "1")
    with pytest.raises(MemoryError, match=r"rank 500 of a 1000000×1000000 matrix needs about"):
        bj.factorize(scipy.sparse.eye_array(10**6), 500)


@pytest.mark.parametrize("method", ["auto", "binno"])
@pytest.mark.parametrize(
    "matrix",
    [
        COUNTS,
        COUNTS.tolist(),
        COUNTS > 0,
        (14 * COUNTS).astype(np.uint8),
        COUNTS.astype(np.float16),
        np.zeros((6, 5)),
        np.full((6, 5), 7.0),
        1e6 * COUNTS,
        1e-6 * COUNTS,
        COUNTS[:1],
        COUNTS[:, :1],
    ],
)
def test_unusual_matrices_of_rank_one_are_fitted(method, matrix):
    fit = bj.factorize(matrix, min(2, *np.shape(matrix)), method=method)
    expected = np.asarray(matrix, float)
    assert fit.status != bj.Status.NONFINITE and np.isfinite(fit.lower_gap)
    np.testing.assert_allclose(fit.reconstruct(), expected, atol=5e-3 * expected.max())


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"mask": COUNTS != 4}, {"model": bj.RMC()}])
def test_degenerate_matrices_on_the_iterative_route(options):
    for value in (0.0, 7.0):
        fit = bj.factorize(np.full((6, 5), value), 2, **options)
        np.testing.assert_allclose(fit.reconstruct(), value, atol=0.02)


@pytest.mark.parametrize("method", ["auto", "binno"])
def test_zero_weights_give_the_least_squares_fit(method):
    fit = bj.factorize(M, 2, model=bj.SLRF(0, 0, 0, 0), method=method)
    assert fit.psi2 == pytest.approx(np.sum(np.linalg.svd(M)[1][2:] ** 2) / 2, rel=1e-4)


def test_a_zero_start_stays_put_with_a_warning_unless_the_method_is_auto():
    with pytest.warns(UserWarning, match="zero start"):
        fit = bj.factorize(M, 2, init=ZEROS, method="binno")
    assert fit.status == bj.Status.CONVERGED and fit.psi1 == pytest.approx(np.sum(M**2) / 2)
    np.testing.assert_allclose(bj.factorize(M, 2, init=ZEROS).x, bj.factorize(M, 2).x, atol=1e-4)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [((1, 1, 99, 99), "all zero"), ((0, 1, 0.1, 0.1), "lambda1"), ((1, 1, 0.1, 0), "gamma2")],
)
def test_weights_that_defeat_the_model_warn(weights, cause):
    with pytest.warns(UserWarning, match=cause):
        bj.factorize(M, 2, model=bj.SLRF(*weights))


def test_every_form_of_a_key_gives_the_same_start():
    keys = 3, jax.random.key(3), jax.random.PRNGKey(3), 4
    x = [bj.factorize(M, 2, method="palm", max_iter=0, key=key, certify=False).x for key in keys]
    np.testing.assert_array_equal(x[0], x[1])
    np.testing.assert_array_equal(x[0], x[2])
    assert not np.allclose(x[0], x[3])


def test_labels_travel_and_the_repr_is_short():
    fit = bj.factorize(pd.DataFrame(M, index=list("abcdef"), columns=range(2001, 2006)), 2)
    assert fit.row_labels == tuple("abcdef") and fit.column_labels[0] == 2001
    assert repr(fit).startswith("Fit(CONVERGED, x=float32[6,2]") and len(repr(fit)) < 160


def test_float32_stays_float32_when_float64_is_enabled(x64):
    fit = bj.factorize(M.astype(np.float32), 2, loss="huber")
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(fit)} == {"float32", "int32", "bool"}


def test_importing_changes_no_configuration_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import binno_jax\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'pandas', 'matplotlib', 'sklearn', 'av', 'optax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
