"""Offsets and column scales, and what a fit offers afterwards."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.linalg import norm

import binno_jax as bj
from binno_jax.datasets import planted
from tests.numpy_binno import objectives
from tests.support import recovery, truncated

pytestmark = pytest.mark.filterwarnings("error")

P, X, Y = planted(4, shape=(100, 80), noise=0.05)
ROWS, COLUMNS = np.cos(np.arange(100.0))[:, None], 50 + np.arange(80.0)
NAMES = [f"gene{j}" for j in range(80)]


def rms(values):
    return np.sqrt(np.mean(np.asarray(values, float) ** 2))


@pytest.fixture(scope="module")
def centred():
    table = pd.DataFrame(abs(X) @ abs(Y) + P - X @ Y + COLUMNS, columns=NAMES)
    return table.to_numpy(), bj.factorize(table, 5, center="columns")


def test_offsets_are_fitted_with_the_factors_and_so_spare_their_zeros(centred):
    # Taking the means off first would shift every zero of these nonnegative factors.
    matrix, fit = centred
    assert recovery(fit.x, abs(X))[1] > 0.95
    np.testing.assert_allclose(fit.column_offsets, COLUMNS, atol=0.03)
    assert fit.row_offsets is None and fit.column_scale is None
    assert fit.error == pytest.approx(norm(fit.reconstruct() - matrix) / norm(matrix), rel=1e-3)
    x, y, rest = np.asarray(fit.x), np.asarray(fit.y), matrix - np.asarray(fit.column_offsets)
    expected = objectives(rest, x, y, list(vars(fit.model).values()))
    np.testing.assert_allclose([fit.psi1, fit.psi2], expected, rtol=1e-3)


def test_a_wholly_hidden_line_is_reported_and_gets_the_offsets():
    seen = np.random.default_rng(0).random(P.shape) > 0.3
    seen[7], seen[:, 3] = False, False
    with pytest.warns(UserWarning, match="1 of the rows and 1 of the columns have no observed"):
        fit = bj.factorize(P + ROWS + COLUMNS, 5, mask=seen, center="both")
    filled = np.asarray(fit.reconstruct())
    assert rms(np.delete(filled[7] - COLUMNS, 3)) < 0.15
    assert rms(filled[:, 3] - ROWS[:, 0] - np.delete(COLUMNS, 3).mean()) < 3
    assert rms(np.delete(np.delete(filled - X @ Y - ROWS - COLUMNS, 7, 0), 3, 1)) < 0.02


def test_columns_in_other_units_are_served():
    rng = np.random.default_rng(0)
    x, units = rng.normal(size=(100, 4)), np.logspace(0, 3, 80)
    matrix = x @ Y + 0.05 * rng.normal(size=P.shape)
    guesses = bj.factorize(matrix * units, 5).reconstruct(), truncated(matrix * units, 4)
    ours, theirs = (rms(guess / units - x @ Y) for guess in guesses)
    assert ours < theirs
    fit, plain = (bj.factorize(m, 5, scale=True) for m in (matrix * units, matrix))
    assert np.all(fit.y.any(0)[norm(Y, axis=0) > 0.05])
    assert rms(fit.reconstruct() / units - x @ Y) < 0.015
    np.testing.assert_allclose(fit.y / units, plain.y, atol=2e-3)
    np.testing.assert_allclose(fit.column_scale, (matrix * units).std(0), rtol=1e-4)
    scaled = matrix / matrix.std(0), np.asarray(fit.x), np.asarray(fit.y / fit.column_scale)
    expected = objectives(*scaled, list(vars(fit.model).values()))
    np.testing.assert_allclose([fit.psi1, fit.psi2], expected, rtol=1e-3)


def test_one_large_column_takes_nothing_from_the_others():
    matrix = P + 1000 * np.outer(ROWS, np.arange(80) == 3)
    misses = bj.factorize(matrix, 5).reconstruct() - X @ Y
    assert rms(np.delete(misses, 3, 1)) < 0.02


def test_a_sparse_matrix_is_centred_and_scaled_like_a_dense_one():
    matrix = np.where(abs(P) > 0.05, P, 0)
    options = {"center": "both", "scale": True}
    sparse, dense = (
        bj.factorize(m, 4, **options) for m in (scipy.sparse.csr_array(matrix), matrix)
    )
    np.testing.assert_allclose(sparse.reconstruct(), dense.reconstruct(), atol=0.02)
    assert sparse.error == pytest.approx(
        norm(sparse.reconstruct() - matrix) / norm(matrix), rel=1e-3
    )
    assert sparse.error < 0.15


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(1, 7), (7, 1)])
def test_a_single_line_can_be_centred_and_scaled(shape):
    matrix = np.sqrt(np.arange(1.0, 8)).reshape(shape)
    fit = bj.factorize(matrix, 1, center="columns", scale=True)
    np.testing.assert_allclose(fit.reconstruct(), matrix, rtol=1e-4)


def test_other_methods_fit_what_is_left_after_the_means():
    options = {"method": "palm", "max_iter": 20, "model": bj.SLRF(0.01, 0.01, 0.05, 0.05)}
    matrix = P + ROWS
    fit = bj.factorize(matrix, 4, center="rows", **options)
    plain = bj.factorize(matrix - matrix.mean(1, keepdims=True), 4, **options)
    np.testing.assert_allclose(fit.x, plain.x, atol=1e-4)
    np.testing.assert_allclose(fit.row_offsets, matrix.mean(1), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"center": "mean"}, "choose from 'columns'"),
        ({"center": True}, "choose from 'columns'"),
        ({"center": "rows", "nonnegative": True}, "would constrain nothing"),
        ({"scale": "columns"}, "True or False"),
        ({"nonzeros": 18}, "must be a pair"),
        ({"nonzeros": (None, 0)}, "at least 1"),
        ({"nonzeros": (0.5, None)}, "must be an integer"),
        ({"nonzeros": (9, 9), "slack": 0.1}, "cannot go with slack"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(options, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        bj.factorize(P, 4, **options)


def test_nonzeros_keeps_the_strongest_entries():
    free = bj.factorize(P, 5)
    for count in (1, 30, 60):
        fit = bj.factorize(P, 5, nonzeros=(None, count))
        assert np.count_nonzero(fit.y) == count
        strengths = abs(Y) * norm(X, axis=0)[:, None]
        cut = np.where(strengths >= np.sort(strengths, axis=None)[-count], Y, 0)
        assert norm(fit.reconstruct() - P) <= 1.02 * norm(X @ cut - P)
        assert fit.error == pytest.approx(norm(fit.reconstruct() - P) / norm(P), rel=1e-4)
    assert recovery(fit.x, X)[1] > 0.95
    np.testing.assert_allclose(bj.factorize(P, 5, nonzeros=(None, 400)).y, free.y, atol=1e-4)


def test_nonzeros_holds_among_equal_entries_and_under_vmap():
    blocks = np.kron(np.eye(2, dtype="f4"), np.ones((6, 5), "f4"))
    fits = jax.vmap(lambda k: bj.factorize(blocks, 2, nonzeros=(k, k)))(np.array([3, 8, 0]))
    for member, count in enumerate((3, 8)):
        assert 0 < np.count_nonzero(fits.x[member]) <= count >= np.count_nonzero(fits.y[member])
    assert fits.status[2] == bj.Status.NONFINITE
    assert fits.explained.shape == (3, 2) and fits.predict([0], [0]).shape == (3, 1)


def test_predict_gives_cells_of_the_reconstruction(centred):
    fit, rows, columns = centred[1], np.array([[0], [99], [-1]]), np.array([3, 79])
    expected = np.asarray(fit.reconstruct())[rows, columns]
    np.testing.assert_allclose(fit.predict(rows, columns), expected, rtol=1e-6)
    traced = jax.jit(fit.predict)
    np.testing.assert_allclose(traced(rows, columns), expected, rtol=1e-6)
    assert np.isnan(traced(100, 0)) and fit.predict([], []).shape == (0,)
    with pytest.raises(ValueError, match="position 100, but there are only 100 rows"):
        fit.predict([100], [0])
    with pytest.raises(TypeError, match="columns must be positions"):
        fit.predict([0], ["gene1"])
    with pytest.raises(ValueError, match="pair by pair"):
        fit.predict([0, 1], [0, 1, 2])


def test_explained_is_what_each_score_adds_to_a_regression(centred):
    matrix, fit = centred
    misses = []
    for count in range(6):
        scores = np.c_[np.ones(100), fit.x[:, :count]]
        misses.append(norm(matrix - scores @ np.linalg.lstsq(scores, matrix)[0]) ** 2)
    np.testing.assert_allclose(fit.explained, -np.diff(misses) / misses[0], atol=2e-3)
    np.testing.assert_allclose(jax.jit(lambda f: f.explained)(fit), fit.explained, atol=1e-5)
    doubled = fit.replace(x=fit.x[:, [0, 0, 1]], y=fit.y[np.array([0, 0, 1])])
    assert doubled.explained[1] == 0 < doubled.explained[2]
