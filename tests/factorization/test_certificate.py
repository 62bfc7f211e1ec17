import numpy as np
import pytest
from scipy.optimize import minimize

import binno_jax as bj
from binno_jax.factorization.spectrum.certificate import half_threshold
from tests import numpy_binno
from tests.support import reference

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("gamma", [0.0, 0.1, 1.0, 2.5])
def test_half_thresholding_is_the_minimiser_on_a_fine_grid(x64, gamma):
    values, grid = np.linspace(0, 6, 41), np.linspace(0, 6, 60_001)
    costs = (grid - values[:, None]) ** 2 / 2 + 2 * gamma * np.sqrt(grid)
    np.testing.assert_allclose(half_threshold(values, gamma), grid[costs.argmin(1)], atol=2e-4)


@pytest.mark.parametrize(("gammas", "kept"), [((0.05, 0.4), 2), ((2.0, 0.5), 1), ((9.0, 4.0), 0)])
@pytest.mark.filterwarnings("ignore:the factors are all zero")
def test_the_closed_form_matches_brute_force(x64, gammas, kept):
    left, right = (np.linalg.qr(RNG.standard_normal((n, 3)))[0] for n in (4, 3))
    matrix, weights = left * [5.0, 1.5, 0.5] @ right, (0.1, 0.1, *gammas)

    def lower(v):
        return numpy_binno.objectives(matrix, v[:8].reshape(4, 2), v[8:].reshape(2, 3), weights)[1]

    # Starts with no, one and two components, since each count has a basin of its own.
    zeroed = [np.zeros(14), np.r_[[1, 0] * 4, 1, 1, 1, 0, 0, 0], np.ones(14)]
    starts = [RNG.standard_normal(14) for _ in zeroed * 2]
    best = min(
        minimize(lambda v, z=z: lower(v * z), s).fun
        for z, s in zip(zeroed * 2, starts, strict=True)
    )
    fit = bj.factorize(matrix, 2, model=bj.SLRF(*weights), slack=0.0)
    assert best - 1e-4 <= lower(np.r_[fit.x.ravel(), fit.y.ravel()]) <= best + 1e-10
    assert fit.lower_gap <= 1e-12 and np.any(fit.x != 0, axis=0).sum() == kept


def test_the_gap_of_a_first_order_method_is_measured_from_the_optimum(x64):
    trace = reference("trace-synthetic")
    model, start = bj.SLRF(*trace["weights"]), (trace["x0"], trace["y0"])
    fit = bj.factorize(trace["M"], 5, model=model, method="binno", init=start, tol=0)
    s = np.linalg.svd(trace["M"], compute_uv=False)
    z = s[:5]
    for _ in range(50):
        z = s[:5] - 0.05 / np.sqrt(z)
    optimum = np.sum(s[5:] ** 2) / 2 + np.sum((z - s[:5]) ** 2 / 2 + 0.1 * np.sqrt(z))
    assert fit.lower_gap == pytest.approx(trace["psi2"][-1] / optimum - 1, abs=1e-9)


def test_the_randomized_svd_reaches_the_optimum(x64):
    left, right = (np.linalg.qr(RNG.standard_normal((n, 520)))[0] for n in (600, 520))
    s = 100 / np.arange(1, 521)
    fit = bj.factorize(left * s @ right, 4, model=bj.SLRF(0.0, 0.0, 0.0, 0.0), slack=0)
    assert fit.psi2 == pytest.approx(np.sum(s[4:] ** 2) / 2, rel=1e-8)
