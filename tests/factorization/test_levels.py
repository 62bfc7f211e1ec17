"""Choosing both levels: `uncertainty`, `known` and `prefer`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize import nnls
from sklearn.decomposition import FastICA

import binno_jax as bj
from binno_jax.sklearn import SparseLowRank
from tests import real
from tests.support import kaiser_varimax, recovery

RNG = np.random.default_rng(0)
X = RNG.exponential(size=(150, 4)) * (RNG.random((150, 4)) < 0.7)
Y = RNG.exponential(size=(4, 40)) * (RNG.random((4, 40)) < 0.5)
NOISE = RNG.normal(size=(150, 40))
M = (X @ Y + 0.05 * NOISE).astype(np.float32)
U = 0.1 * np.exp(1.5 * RNG.normal(size=M.shape))
UNEVEN = (X @ Y + U * NOISE).astype(np.float32)
slow = pytest.mark.slow


def miss(fitted):
    return np.sqrt(np.mean((np.asarray(fitted) - X @ Y) ** 2))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"nonnegative": True}, marks=slow),
        pytest.param({"center": "both", "loss": "huber"}, marks=slow),
        pytest.param({"nonnegative": True, "loss": "huber"}, marks=slow),
        pytest.param({"slack": 0.0}, marks=slow),
    ],
)
def test_uncertain_cells_count_for_less_whatever_the_common_factor(options):
    fit, again = (bj.factorize(UNEVEN, 4, uncertainty=c * U, **options) for c in (1, 1e4))
    assert miss(fit.reconstruct()) < 0.03 < np.sqrt(np.mean(U**2)) / 20
    np.testing.assert_allclose(again.reconstruct(), fit.reconstruct(), atol=0.05)


def test_infinite_uncertainty_is_a_mask():
    seen = np.random.default_rng(1).random(M.shape) > 0.2
    table = np.where(seen, M, np.nan)
    stated = bj.factorize(table, 4, uncertainty=np.where(seen, 3.0, np.inf))
    masked = bj.factorize(table, 4, mask=seen)
    np.testing.assert_allclose(stated.reconstruct(), masked.reconstruct(), atol=0.01)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"center": "columns"}])
def test_the_share_that_is_left_is_that_of_q(options):
    fit = bj.factorize(UNEVEN, 4, uncertainty=U, **options)
    about = UNEVEN - np.average(UNEVEN, 0, U**-2) * ("center" in options)
    left = (norm((UNEVEN - fit.reconstruct()) / U) / norm(about / U)) ** 2
    assert float(fit.unexplained) == pytest.approx(left, rel=1e-2)
    assert 1 - 3 * left < fit.explained.sum() <= 1


def test_the_loss_is_half_of_q():
    problem = bj.SLRF(0, 0, 0, 0).problem(UNEVEN, uncertainty=U)
    x, y = X.astype("f4"), Y.astype("f4")
    assert problem.coupling(x, y) == pytest.approx(np.sum(NOISE**2) / 2, rel=1e-3)
    assert bj.check_gradients(problem, x + 0.1, y).ok


def test_uncertainties_are_aligned_by_label_and_serve_the_estimator():
    table, stated = pd.DataFrame(UNEVEN).add_prefix("c"), pd.DataFrame(U).add_prefix("c")
    estimator = SparseLowRank(4)
    codes = estimator.fit_transform(table, uncertainty=stated.iloc[::-1, ::-1])
    assert miss(estimator.inverse_transform(codes)) < 0.03
    assert miss(estimator.inverse_transform(estimator.transform(table))) > 0.1


@slow
def test_stored_entries_take_uncertainties():
    rng = np.random.default_rng(0)
    signal, seen = (
        rng.normal(size=(200, 2)) @ rng.normal(size=(2, 200)),
        rng.random((200, 200)) < 0.15,
    )
    stated = np.where(rng.random(seen.shape) < 0.3, 3, 0.01)
    entries = scipy.sparse.csr_array((signal + stated * rng.normal(size=seen.shape)) * seen)
    fit = bj.factorize(entries, 2, absent="missing", uncertainty=stated)
    assert np.std(fit.reconstruct() - signal) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"nonnegative": True},
        pytest.param({}, marks=slow),
        pytest.param({"center": "columns", "scale": True, "loss": "huber"}, marks=slow),
        pytest.param({"nonnegative": True, "uncertainty": 0.05}, marks=slow),
        pytest.param({"nonnegative": True, "prefer": "pure"}, marks=slow),
    ],
)
def test_known_components_stay_and_the_others_are_found(options):
    known = (Y[[2, 0]] * [[1e3], [1e-3]]).astype(np.float32)
    fit = bj.factorize(M, 4, known=known, **options)
    np.testing.assert_array_equal(fit.y[:2], known)
    assert recovery(fit.y[2:].T, Y[[1, 3]].T)[0] > 0.995 and miss(fit.reconstruct()) < 0.03
    amounts = fit.x[:, :2] * np.array([1e3, 1e-3]) - X[:, [2, 0]]
    assert np.std(amounts, axis=0).max() < 0.1


def test_with_every_component_known_it_is_least_squares():
    rows = M[:3]  # fewer than the components
    signed = bj.factorize(rows, 4, known=Y)
    np.testing.assert_allclose(signed.x, np.linalg.lstsq(Y.T, rows.T)[0].T, atol=1e-4)
    alike = Y + 3
    fits = jax.vmap(lambda m: bj.factorize(m, 4, known=alike, nonnegative=True))(
        M.reshape(2, 75, 40)
    )
    expected = [nnls(alike.T, row)[0] for row in M]
    np.testing.assert_allclose(fits.x.reshape(150, 4), expected, atol=1e-3)
    assert np.all(fits.status == bj.Status.CONVERGED)


@slow
def test_known_components_alone_resist_outliers_beside_offsets():
    rng = np.random.default_rng(2)
    offsets, seen = rng.normal(size=(150, 1)), rng.random(M.shape) > 0.1
    table = M + offsets + 50 * (rng.random(M.shape) < 0.02)
    fit = bj.factorize(table, 5, known=np.vstack([Y, np.ones(40)]), loss="huber", mask=seen)
    assert fit.status == bj.Status.CONVERGED
    assert np.median(abs(fit.reconstruct() - offsets - X @ Y)) < 0.03


def varimax(x, y):
    return -jnp.sum(jnp.var(y**2, axis=1))


def test_varimax_as_a_function_is_kaisers():
    fit = bj.factorize(M, 4, center="columns", prefer=varimax)
    x, y = np.asarray(fit.x, float), np.asarray(fit.y, float)
    np.testing.assert_allclose(np.cov(x.T, bias=True), np.eye(4), atol=1e-4)
    assert fit.preference == pytest.approx(float(varimax(x, y)), rel=1e-4)
    assert recovery(y.T, kaiser_varimax(x @ y, 4))[0] > 1 - 1e-5
    assert fit.error < 1.02 * bj.factorize(M, 4, center="columns").error


@slow
def test_independent_components_are_as_good_as_fasticas():
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(2000, 4))
    mixed = sources @ rng.normal(size=(4, 10)) + 0.05 * rng.normal(size=(2000, 10))
    fit = bj.factorize(
        mixed, 4, center="columns", prefer=lambda x, y: jnp.mean(jnp.logaddexp(x, -x))
    )
    theirs = FastICA(4, random_state=0).fit_transform(mixed)
    assert recovery(fit.x, sources)[0] > recovery(theirs, sources)[0] - 1e-4


@slow
def test_a_function_may_close_over_a_vmapped_target():
    targets = np.stack([Y, -Y[::-1]]).astype(np.float32)

    def towards(target):
        return bj.factorize(M, 4, prefer=lambda x, y: -jnp.sum(y * target)).y

    found = np.asarray(jax.vmap(towards)(targets))
    cosines = np.sum(found * targets, 2) / norm(found, axis=2) / norm(targets, axis=2)
    assert cosines.min() > 0.7
    np.testing.assert_allclose(found[1], -found[0, ::-1], atol=0.01)


@pytest.fixture(scope="module")
def mixture():
    """Overlapping spectra with no zeros, mixed so that a few rows are nearly pure."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    parts = 0.3 + np.exp(-(((grid - np.array([[0.25], [0.5], [0.75]])) / 0.2) ** 2))
    table = rng.dirichlet(np.full(3, 0.4), 150) @ parts + 0.005 * NOISE
    return table, parts, bj.factorize(table, 3, nonnegative=True)


def test_pure_parts_are_found_where_sparse_ones_are_wrong(mixture):
    table, parts, plain = mixture
    fit = bj.factorize(table, 3, nonnegative=True, prefer="pure")
    assert recovery(fit.y.T, parts.T)[0] > 0.999 > 0.99 > recovery(plain.y.T, parts.T)[0]
    assert fit.error <= 1.02 * plain.error and min(fit.x.min(), fit.y.min()) >= 0
    np.testing.assert_allclose(fit.y.sum(1), 1, rtol=1e-5)


@slow
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_function_chooses_among_nonnegative_fits(mixture, loss):
    def overlap(x, y):
        return jnp.sum(jnp.triu(y @ y.T, 1))

    table, options = 1000 * mixture[0], {"nonnegative": True, "loss": loss}
    plain, fit = (bj.factorize(table, 3, prefer=p, **options) for p in ("pure", overlap))
    assert fit.preference == pytest.approx(float(overlap(fit.x, fit.y)), rel=1e-4)
    assert fit.preference < 0.9 * overlap(plain.x, plain.y)
    assert fit.error <= 1.025 * bj.factorize(table, 3, **options).error


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"uncertainty": np.ones(7)}, "does not broadcast"),
        ({"uncertainty": np.arange(40)}, "it is 0 at row 0, column 0"),
        ({"uncertainty": np.full(40, np.nan)}, "it is nan at row 0"),
        ({"uncertainty": 1, "scale": True}, "a scale cancels"),
        ({"known": Y[:, :9]}, "40 columns"),
        ({"known": np.r_[Y, Y]}, "counts the 8 known"),
        ({"known": 0 * Y[0]}, "row 0 of known is all zero"),
        ({"known": -Y, "nonnegative": True}, "known is negative"),
        ({"known": Y[:1], "method": "binno"}, "needs the default method"),
        ({"known": Y, "prefer": varimax}, "nothing to choose"),
        ({"prefer": "pure"}, "needs nonnegative=True"),
        ({"prefer": "smooth"}, "choose from"),
        ({"prefer": varimax, "nonzeros": (9, 9)}, "cannot go with nonzeros"),
        ({"prefer": lambda x, y: x}, "one real number"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(options, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        bj.factorize(M, 4, **options)


@slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "degrees"), [("samson", 3.5), ("jasper", 10.8)])
def test_the_pure_spectra_of_a_scene_are_found(name, degrees):
    """The limits are those of VCA, and of a separate minimum-volume program."""
    data = real.load(name)
    fit = bj.factorize(data.M, len(data.parts), nonnegative=True, prefer="pure")
    assert real.angles(fit.y, data.parts).mean() <= degrees
