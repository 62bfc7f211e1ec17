"""What the default learns: shrinkage, zeros, and how many components there are."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import binno_jax as bj
from binno_jax._core.stacks import inverse
from binno_jax.datasets import planted
from tests import cases
from tests.numpy_binno import objectives
from tests.support import recovery, truncated

P, X, Y = planted(4, shape=(100, 80), noise=0.05)


def rms(values):
    return np.sqrt(np.mean(np.asarray(values, float) ** 2))


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return bj.factorize(*args, **options)


def test_a_stack_of_inverses_agrees_with_lapack():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(7, 4, 9)) * np.logspace(-4, 4, 4)[:, None]
    stack = roots @ roots.transpose(0, 2, 1)
    found = inverse(stack.transpose(1, 2, 0).astype("f4")).transpose(2, 0, 1)
    np.testing.assert_allclose(found, np.linalg.inv(stack), rtol=2e-3)


@pytest.mark.filterwarnings("ignore:a few columns")
@pytest.mark.parametrize("name", cases.PLANTED)
def test_planted_cases_reach_the_prototypes_figures(name):
    ratios = []
    for matrix, signal in (cases.planted_case(name, seed) for seed in range(3)):
        fit = bj.factorize(matrix, 5, scale=name == "uneven noise")
        ratios.append(norm(fit.reconstruct() - signal) / norm(truncated(matrix, 5) - signal))
    assert np.mean(ratios) <= cases.PLANTED[name] + 0.05


def test_each_component_of_each_factor_has_its_own_sparsity():
    rng = np.random.default_rng(0)
    shares = np.array([0.1, 0.25, 0.4, 1])
    x, y = rng.normal(size=(100, 4)), rng.normal(size=(4, 80)) * (rng.random((80, 4)) < shares).T
    fit = quietly(x @ y + 0.05 * rng.normal(size=(100, 80)), 5)
    assert np.all(fit.x[:, :4] != 0)
    found = np.sort(np.mean(fit.y[:4] != 0, axis=1))
    np.testing.assert_allclose(found, np.sort(np.mean(y != 0, axis=1)), atol=0.04)


@pytest.mark.parametrize("hidden", [0, 0.3])
def test_a_rank_that_is_too_high_does_no_harm(hidden):
    mask = np.random.default_rng(0).random(P.shape) >= hidden if hidden else None
    right, high = (quietly(P, rank, mask=mask) for rank in (4, 15))
    assert rms(high.reconstruct() - X @ Y) <= 1.1 * rms(right.reconstruct() - X @ Y)
    assert recovery(high.x, X)[1] > 0.95 and not high.y[6:].any()


def test_the_objectives_the_error_and_the_gap_are_those_of_the_factors():
    fit = quietly(P, 5)
    x, y, weights = (
        np.asarray(fit.x, float),
        np.asarray(fit.y, float),
        list(vars(fit.model).values()),
    )
    np.testing.assert_allclose([fit.psi1, fit.psi2], objectives(P, x, y, weights), rtol=1e-4)
    assert fit.error == pytest.approx(norm(P - x @ y) / norm(P), rel=1e-4)
    np.testing.assert_allclose(fit.column_error, norm(P - x @ y, axis=0) / 10, rtol=1e-4)
    # The optimum, by a search over each singular value.
    values, sizes = np.linalg.svd(P, compute_uv=False), np.linspace(0, 1, 200_001)[:, None]
    costs = ((1 - sizes) * values[:5]) ** 2 / 2 + 2 * float(weights[2]) * np.sqrt(
        sizes * values[:5]
    )
    optimum = costs.min(0).sum() + np.sum(values[5:] ** 2) / 2
    assert fit.lower_gap == pytest.approx(float(fit.psi2) / optimum - 1, abs=1e-4)


def test_pure_noise_is_called_that():
    noise = np.random.default_rng(1).normal(size=P.shape)
    with pytest.warns(UserWarning, match="no component stands above the noise"):
        assert bj.factorize(noise, 5).error == pytest.approx(1)


def test_lines_of_zeros_keep_zero_factors_and_do_not_pass_for_quiet_data():
    matrix = np.pad(P[:50, :40] + 0.3 * np.cos(np.arange(40)), ((0, 50), (0, 40)))
    fit, inner = quietly(matrix, 5), quietly(matrix[:50, :40], 5)
    assert not fit.x[50:].any() and not fit.y[:, 40:].any()
    np.testing.assert_allclose(fit.x[:50], inner.x, atol=2e-3)


@pytest.mark.parametrize("size", [1e-20, 1e15])
def test_any_magnitude_gives_the_same_fit(size):
    fit, scaled = quietly(P, 5), quietly(size * P.astype(float), 5)
    np.testing.assert_allclose(scaled.x / np.sqrt(size), fit.x, atol=1e-4)
    assert scaled.error == pytest.approx(float(fit.error), rel=1e-4)


def test_a_matrix_too_small_for_given_weights_or_for_float32_is_named():
    with pytest.warns(UserWarning, match="too small for float32"):
        assert bj.factorize(1e-25 * P, 5, slack=0.0).error == pytest.approx(1)
    with pytest.raises(ValueError, match="too small for float32"):
        bj.factorize(1e-60 * P.astype(float), 5)


@pytest.mark.parametrize(
    ("level", "loss"), [(1e5, "squared"), (1e6 * (np.arange(80) == 3), "squared"), (1e4, "huber")]
)
def test_a_huge_level_hides_no_component(level, loss):
    matrix = P.astype(float) + level
    with pytest.warns(UserWarning, match="center='columns'"):
        fit = bj.factorize(matrix, 5, loss=loss)
    assert fit.y.any(1).all()
    misses = np.asarray(fit.x, float) @ np.asarray(fit.y, float) - matrix
    assert rms(np.delete(misses, 3, 1)) < 0.08 and rms(misses[:, 3]) < 2  # float32 has 7 digits


def test_a_dominant_component_with_heavy_tails_converges_in_float32():
    rng = np.random.default_rng(0)
    matrix = P + 100 * np.outer(rng.lognormal(size=100), rng.lognormal(size=80))
    seen = rng.random(P.shape) > 0.4
    fit = bj.factorize(matrix, 5, mask=seen)
    assert fit.status == bj.Status.CONVERGED and rms((fit.reconstruct() - matrix)[~seen]) < 0.06


@pytest.mark.filterwarnings("ignore:the columns' means")
def test_few_ratings_are_predicted_better_than_by_their_mean():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        taste = 0.38 * rng.normal(size=(400, 4)) @ rng.normal(size=(4, 200))
        stars = np.clip(np.round(3.5 + taste + 0.65 * rng.normal(size=taste.shape)), 1, 5)
        seen = np.zeros(stars.size, bool)
        seen[rng.choice(stars.size, 4000, replace=False)] = True
        seen = seen.reshape(stars.shape)
        fit = bj.factorize(scipy.sparse.csr_array(stars * seen), 4, absent="missing")
        ratios.append(rms((fit.reconstruct() - stars)[~seen]) / stars.std())
    assert np.mean(ratios) < 0.97 and max(ratios) < 1


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_stored_entries_give_what_a_mask_gives(loss):
    rng = np.random.default_rng(0)
    matrix = planted(2, shape=(100, 80), density=1.0, noise=0.05).matrix
    seen = rng.random(P.shape) < 0.18
    entries = scipy.sparse.coo_array((matrix[seen], np.nonzero(seen)), P.shape)
    sparse = bj.factorize(entries, 5, absent="missing", loss=loss)
    dense = bj.factorize(matrix, 5, mask=seen, loss=loss)
    np.testing.assert_allclose(sparse.reconstruct(), dense.reconstruct(), atol=0.02)
    assert rms((sparse.reconstruct() - matrix)[~seen]) < 0.08


def test_a_spare_component_does_not_fit_the_outliers_among_few_cells():
    rng = np.random.default_rng(0)
    signal = planted(2, shape=P.shape, density=1.0, noise=0).matrix
    seen = rng.random(P.shape) < 0.25
    outliers = rng.choice([-30, 0, 30], P.shape, p=[0.03, 0.94, 0.03])
    matrix = signal + 0.1 * rng.normal(size=P.shape) + outliers
    fit = bj.factorize(matrix, 5, mask=seen, loss="huber")
    assert rms((fit.reconstruct() - signal)[~seen]) < 0.1


def test_a_run_continues_to_the_same_result():
    options = {"mask": np.random.default_rng(0).random(P.shape) > 0.3, "tol": 0, "max_iter": 2}
    first = bj.factorize(P, 5, center="both", **options)
    second = bj.factorize(P, 5, center="both", state=first.state, **options)
    whole = bj.factorize(P, 5, center="both", **options | {"max_iter": 4})
    assert first.status == bj.Status.MAX_ITER and abs(first.x - whole.x).max() > 1e-4
    np.testing.assert_allclose(second.x, whole.x, atol=2e-5)
    with pytest.raises(ValueError, match="state was left by a fit with another"):
        bj.factorize(P, 5, state=first.state, **options)


def test_a_larger_weight_never_gives_markedly_fewer_zeros():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(100, 4)) @ Y + 0.5 * rng.normal(size=P.shape)
    fits = [bj.factorize(matrix, 4, model=bj.SLRF(w, w)) for w in np.logspace(2, 12, 11)]
    zeros = np.array([np.mean(fit.y == 0) for fit in fits])
    assert zeros.min() > 0.6 and zeros.max() - zeros.min() < 0.06
