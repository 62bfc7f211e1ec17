import jax
import numpy as np
import pytest
from sklearn.decomposition import non_negative_factorization

from binno_jax.baselines import nmfls

RNG = np.random.default_rng(0)
POSITIVE = RNG.random((12, 3)) @ RNG.random((3, 9)) + 0.05 * RNG.random((12, 9))


def error(fit, matrix):
    return np.linalg.norm(fit.reconstruct() - matrix) / np.linalg.norm(matrix)


def test_the_updates_are_scikit_learns(x64):
    start = nmfls(POSITIVE, 3, max_iter=1)
    # Transposed, because scikit-learn updates the left factor first.
    w, h, _ = non_negative_factorization(
        POSITIVE.T,
        np.array(start.y.T, order="C"),
        np.array(start.x.T, order="C"),
        init="custom",
        solver="mu",
        max_iter=49,
        tol=0,
    )
    fit = nmfls(POSITIVE, 3, max_iter=50)
    assert (fit.x.dtype, fit.n_iter, fit.converged) == (np.float64, 50, False)
    np.testing.assert_allclose(fit.reconstruct(), (w @ h).T, rtol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(fit.y, axis=1), 1)


@pytest.mark.parametrize("matrix", [POSITIVE, POSITIVE - 0.7], ids=["positive", "signed"])
def test_the_error_never_rises_and_factors_stay_nonnegative(x64, matrix):
    fits = [nmfls(matrix, 3, max_iter=count) for count in (*range(1, 20), 1000)]
    errors = [error(fit, matrix) for fit in fits]
    assert np.diff(errors).max() < 0
    assert errors[-1] > np.linalg.norm(np.minimum(matrix, 0)) / np.linalg.norm(matrix)
    assert min(min(fit.x.min(), fit.y.min()) for fit in fits) >= 0


def test_it_stops_near_the_truncated_svd_when_that_is_nonnegative():
    fit = nmfls(POSITIVE, 3, max_iter=50_000, tol=1e-5)
    s = np.linalg.svd(POSITIVE, compute_uv=False)
    assert fit.converged and fit.n_iter < 50_000
    assert error(fit, POSITIVE) == pytest.approx(np.linalg.norm(s[3:]) / np.linalg.norm(s), 0.02)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_fit_scales_with_the_matrix(scale):
    scaled = np.asarray(nmfls(scale * POSITIVE, 3).reconstruct(), float)
    np.testing.assert_allclose(scaled / scale, nmfls(POSITIVE, 3).reconstruct(), rtol=1e-3)


@pytest.mark.parametrize("matrix", [0 * POSITIVE, -POSITIVE], ids=["zero", "negative"])
def test_a_matrix_with_nothing_positive_is_fitted_by_zero(matrix):
    np.testing.assert_array_equal(nmfls(matrix, 3).reconstruct(), 0)


def test_a_nonfinite_member_of_a_batch_spoils_only_itself():
    batch = np.stack([POSITIVE, np.where(POSITIVE > 1, np.inf, POSITIVE)])
    fits = jax.jit(jax.vmap(lambda matrix: nmfls(matrix, 3)))(batch)
    np.testing.assert_allclose(fits.reconstruct()[0], nmfls(POSITIVE, 3).reconstruct(), rtol=1e-3)
    assert np.isnan(fits.x[1]).all() and np.isnan(fits.y[1]).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"matrix": POSITIVE * np.nan}, "NaN"),
        ({"rank": 10}, "rank"),
        ({"max_iter": -1}, "max_iter"),
        ({"tol": -1.0}, "tol"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        nmfls(**{"matrix": POSITIVE, "rank": 3, **changes})


def test_it_matches_lrslibrary_on_a_real_clip(data_dir):
    with np.load(data_dir / "demo-corrupted.npz") as data:
        matrix, clean = data["M"], data["clean"]
    fit = nmfls(matrix, 9)
    assert error(fit, matrix) == pytest.approx(0.0672, rel=0.02)
    psnr = -10 * np.log10(np.mean((fit.reconstruct() - clean) ** 2))
    assert psnr == pytest.approx(34.39, rel=0.02)
