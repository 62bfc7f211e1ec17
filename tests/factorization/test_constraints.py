"""Constrained fits and their ranges. Cases share shapes and kinds of sets, and so programs."""

import jax
import numpy as np
import pytest
import scipy.sparse
from optax import projections
from scipy.optimize import linear_sum_assignment, minimize

import binno_jax as bj
from binno_jax import prox
from binno_jax.io import load_fit, save_fit
from tests import real

CLOSURE = prox.Simplex(axis=1), None
ONE_PEAK = prox.Unimodal(axis=0), None
TIMES = np.linspace(0, 1, 70)[:, None]


def spectra(rng, rank):
    shape = 3, rank, 1
    offsets = (np.linspace(0, 1, 80) - rng.uniform(size=shape)) / rng.uniform(0.08, 0.25, shape)
    return np.sum(rng.uniform(0.3, 1, shape) * np.exp(-(offsets**2)), axis=0)


def mixed(rng, x, y, noise=0.003):
    exact = x @ y
    return (exact + noise * exact.max() * rng.normal(size=exact.shape)).astype(np.float32), x, y


def chromatogram(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(-(((TIMES - [0.32, 0.44, 0.56, 0.68]) / 0.11) ** 2)) * rng.uniform(0.5, 1, 4)
    return mixed(rng, x, spectra(rng, 4))


def kinetics(seed):
    rng, a = np.random.default_rng(seed), np.exp(-6 * TIMES)
    b = 2 * (np.sqrt(a) - a)
    return mixed(rng, np.hstack([a, b, 1 - a - b]), spectra(rng, 3))


def closed(matrix, **options):
    return bj.factorize(matrix, 3, nonnegative=True, constraints=CLOSURE, **options)


def shares(x, y):
    return np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=1) / np.linalg.norm(x @ y)


def covered(ranges, fit, x, y):
    unit = np.asarray(fit.y) / np.linalg.norm(fit.y, axis=1, keepdims=True)
    order = linear_sum_assignment(-y @ unit.T)[1]
    low, high = np.asarray(ranges.low)[order], np.asarray(ranges.high)[order]
    return (low <= shares(x, y)) & (shares(x, y) <= high)


def width(ranges):
    return np.mean(np.asarray(ranges.high) - np.asarray(ranges.low))


def has_one_peak(v):
    top = np.argmax(v)
    return np.all(np.diff(v[: top + 1]) >= 0) and np.all(np.diff(v[top:]) <= 0)


def on_the_simplex(row, y):
    """Least squares, by SciPy."""
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    options = {"bounds": [(0, 1)] * 3, "constraints": total, "tol": 1e-14}
    return minimize(lambda x: np.sum((x @ y - row) ** 2), np.ones(3) / 3, **options).x


@pytest.mark.parametrize("unit", [1.0, 1e20, 1e-20])
def test_closure_holds_in_any_units_and_costs_no_more_than_the_truth(unit):
    matrix, x, y = kinetics(0)
    fit = closed(matrix * np.float32(unit))
    assert fit.status == bj.Status.CONVERGED
    assert min(np.min(fit.x), np.min(fit.y)) >= 0
    np.testing.assert_allclose(np.sum(fit.x, 1), 1, atol=1e-6)
    misses = np.asarray(fit.reconstruct(), float) / unit - matrix
    assert np.linalg.norm(misses) < np.linalg.norm(x @ y - matrix)
    assert fit.error == pytest.approx(np.linalg.norm(misses) / np.linalg.norm(matrix), 1e-3)


def test_a_saved_fit_codes_new_rows_within_its_sets(tmp_path):
    matrix, _, y = kinetics(0)
    save_fit(tmp_path / "fit.npz", closed(matrix))
    fit = load_fit(tmp_path / "fit.npz")
    rows = np.vstack([matrix[::9], 2 * y[:1], 0 * y[:1]])
    codes = np.asarray(fit.transform(rows))
    np.testing.assert_allclose(codes.sum(1), 1, atol=1e-6)
    wanted = [on_the_simplex(row, np.asarray(fit.y, float)) for row in rows]
    np.testing.assert_allclose(codes, wanted, atol=2e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"constraints": prox.Unimodal()}, TypeError, "must be a pair"),
        ({"constraints": ("unimodal", None)}, TypeError, "must be a pair"),
        ({"constraints": (prox.L1(1.0), None)}, ValueError, "is a penalty"),
        ({"constraints": (None, prox.Support(np.ones((70, 3))))}, ValueError, "does not suit Y"),
        ({"constraints": (prox.Unimodal(axis=2), None)}, ValueError, "does not suit X"),
        ({"constraints": CLOSURE, "method": "palm"}, ValueError, "needs the default method"),
        ({"constraints": CLOSURE, "nonzeros": (9, None)}, ValueError, "prox.TopK"),
    ],
)
def test_what_makes_no_sense_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        bj.factorize(kinetics(0)[0], 3, **options)


def test_one_peak_resolves_chromatograms():
    angles = []
    for matrix, _, y in map(chromatogram, range(4)):
        fit = bj.factorize(matrix, 4, nonnegative=True, constraints=ONE_PEAK)
        assert all(map(has_one_peak, np.asarray(fit.x).T))
        angles.append(real.angles(fit.y, y).mean())
    assert np.mean(angles) <= 3


def test_a_pattern_sets_the_rank_and_the_order_and_narrows_the_ranges():
    matrix, x, y = kinetics(1)
    for order in ([0, 1, 2], [2, 0, 1]):
        sets = CLOSURE[0] + prox.Support(x[:, order] > 0.003)
        fit = bj.factorize(matrix, nonnegative=True, constraints=(sets, None))
        assert not np.asarray(fit.x)[x[:, order] <= 0.003].any()
        assert np.linalg.norm(fit.y[order.index(0)] - y[0]) < 0.02 * np.linalg.norm(y[0])
    ranges, plain = bj.ambiguity(matrix, fit), bj.factorize(matrix, 3, nonnegative=True)
    assert covered(ranges, fit, x, y).all()
    assert width(ranges) < width(bj.ambiguity(matrix, plain))
    empty_row = CLOSURE[0] + prox.Support((TIMES > 0) & (x > -1))
    with pytest.raises(ValueError, match="constraints on X cannot hold together"):
        bj.factorize(matrix, nonnegative=True, constraints=(empty_row, None))


def test_sparse_counts_with_a_known_spectrum_and_a_set_of_ones_own(tmp_path):
    _, x, y = kinetics(2)
    counts, known = np.random.default_rng(0).poisson(100 * x @ y), 100 * y[2:].astype(np.float32)
    own = prox.Projection(jax.vmap(projections.projection_simplex))
    options = {"loss": "poisson", "known": known, "constraints": (own, None)}
    fit = bj.factorize(scipy.sparse.csr_array(counts), 3, **options)
    np.testing.assert_array_equal(fit.y[:1], known)
    np.testing.assert_allclose(np.sum(fit.x, 1), 1, atol=1e-5)
    rates = np.asarray(fit.reconstruct())
    assert np.linalg.norm(rates - 100 * x @ y) < 0.4 * np.linalg.norm(counts - 100 * x @ y)
    save_fit(tmp_path / "fit.npz", fit)
    with pytest.raises(ValueError, match="constraint of your own"):
        load_fit(tmp_path / "fit.npz").transform(counts)


def test_two_exact_components_have_lawton_and_sylvestres_range():
    for seed, breadth in enumerate([0.11, 0.35, 0.11, 0.35]):
        rng = np.random.default_rng(seed)
        x, y = np.exp(-(((TIMES - [0.44, 0.56]) / breadth) ** 2)), spectra(rng, 2) + 0.05 * seed
        # Each spectrum lies between the first mixture with a zero and the most extreme row.
        first = np.linspace(-np.min(y[0] / y[1]), np.min(x[:, 1] / x[:, 0]), 30)
        second = np.linspace(-np.min(y[1] / y[0]), np.min(x[:, 0] / x[:, 1]), 30)
        turns = [np.array([[1, a], [b, 1]]) for a in first for b in second]
        every = np.array([shares(x @ np.linalg.inv(turn), turn @ y) for turn in turns])
        matrix = (x @ y).astype(np.float32)
        fit = bj.factorize(matrix, 2, nonnegative=True)
        ranges, order = bj.ambiguity(matrix, fit), np.argsort(np.argmax(fit.x, 0))
        np.testing.assert_allclose(np.asarray(ranges.low)[order], every.min(0), rtol=0.01)
        np.testing.assert_allclose(np.asarray(ranges.high)[order], every.max(0), rtol=0.01)


def test_ranges_hold_the_true_shares_and_close_on_separable_data():
    inside = []
    for matrix, x, y in map(kinetics, range(4)):
        fit = bj.factorize(matrix, 3, nonnegative=True)
        inside.extend(covered(ranges := bj.ambiguity(matrix, fit), fit, x, y))
    assert np.mean(inside) >= 0.9 and width(ranges) > 0.1
    assert np.all((ranges.y_low <= fit.y) & (fit.y <= ranges.y_high) & (ranges.y_low >= 0))
    x[:3], y[:, :3] = np.eye(3), np.eye(3)
    matrix = (x @ y).astype(np.float32)
    assert width(bj.ambiguity(matrix, bj.factorize(matrix, 3, nonnegative=True))) < 1e-3
    with pytest.raises(ValueError, match=r"of shape \(70, 80\), not \(60, 80\)"):
        bj.ambiguity(matrix[:60], fit)


def test_closure_finds_the_spectra_of_a_scene(data_dir):
    """The limit is that of a separate minimum-volume program."""
    scene = real.load("samson")
    fit = closed(scene.M / scene.M.sum(1, keepdims=True))
    assert real.angles(fit.y, scene.parts).mean() <= 3.3
