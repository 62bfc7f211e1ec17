"""The Poisson loss."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import kl_div
from sklearn.decomposition import NMF

import binno_jax as bj
from binno_jax.sklearn import SparseLowRank
from tests import real
from tests.support import recovery

RNG = np.random.default_rng(0)
PARTS = RNG.dirichlet(np.full(60, 0.2), 4)
AMOUNTS = RNG.dirichlet(np.full(4, 0.3), 120) * np.exp(RNG.normal(5, 1, (120, 1)))
C = RNG.poisson(AMOUNTS @ PARTS).astype(np.float32)


def half_deviance(counts, rates):
    return kl_div(counts, np.asarray(rates, float))


@pytest.fixture(scope="module")
def fit():
    return bj.factorize(C, 4, loss="poisson")


@pytest.mark.filterwarnings("ignore")
def test_the_loss_is_as_low_as_scikit_learns_and_the_zeros_are_exact(fit):
    peer = NMF(4, beta_loss="kullback-leibler", solver="mu", max_iter=2000, tol=1e-7)
    theirs = half_deviance(C, peer.fit_transform(C) @ peer.components_).sum()
    ours = half_deviance(C, fit.reconstruct()).sum()
    assert fit.psi2 == pytest.approx(ours, rel=1e-3) and ours < 1.002 * theirs
    assert fit.status == bj.Status.CONVERGED and recovery(fit.y.T, PARTS.T)[0] > 0.99
    assert min(fit.x.min(), fit.y.min()) == 0 and np.mean(fit.y == 0) > 0.1


def test_sparse_counts_under_jit_give_the_same(fit):
    from jax.experimental.sparse import BCOO

    sparse = jax.jit(lambda c: bj.factorize(c, 4, loss="poisson"))(BCOO.fromdense(C))
    assert half_deviance(fit.reconstruct() + 1e-3, sparse.reconstruct() + 1e-3).mean() < 1e-3


def test_missing_counts_are_predicted():
    seen = np.random.default_rng(1).random(C.shape) > 0.2
    rates = bj.factorize(np.where(seen, C, np.nan), 4, mask=seen, loss="poisson").reconstruct()
    assert np.corrcoef(rates[~seen], (AMOUNTS @ PARTS)[~seen])[0, 1] > 0.95


def test_a_saved_run_continues(fit, tmp_path):
    options = {"loss": "poisson", "init": (np.ones((120, 4)), PARTS + 0.01)}
    first = bj.factorize(C, 4, max_iter=2, **options)
    bj.io.save_fit(tmp_path / "fit.npz", first)
    rest = bj.factorize(C, 4, loss="poisson", state=bj.io.load_fit(tmp_path / "fit.npz").state)
    assert first.psi2 > rest.psi2 == pytest.approx(float(fit.psi2), rel=2e-3)
    with pytest.raises(ValueError, match="another model or loss"):
        bj.factorize(C, 4, nonnegative=True, state=first.state)


def test_the_papers_method_and_the_checks_take_it():
    problem = bj.SLRF(0.1, 0.1, 0.1, 0.1).problem(C, loss="poisson")
    x, y = (AMOUNTS + 1).astype("f4") / 10, 10 * (PARTS + 0.01).astype("f4")
    assert problem.coupling(x, y) == pytest.approx(half_deviance(C, x @ y).sum(), rel=1e-4)
    assert bj.check_gradients(problem, x, y).ok
    run = bj.factorize(C, 4, loss="poisson", method="binno", max_iter=50)
    steps = np.diff(run.history.psi2[: run.n_iter])
    assert run.n_iter > 10 and steps.max() <= 0 and run.x.min() >= 0


def test_the_estimator_codes_rows_as_the_fit_did(fit):
    estimator = SparseLowRank(4, loss="poisson").fit(C)
    for rows in (C, scipy.sparse.csr_array(C)):
        rates = estimator.inverse_transform(estimator.transform(rows))
        assert half_deviance(C, rates).sum() == pytest.approx(float(fit.psi2), rel=2e-3)
    assert -2 < estimator.score(C) < -0.3  # a cell's deviance is about 1, and less for tiny rates


@pytest.mark.slow
def test_the_rank_is_found_by_deviance():
    sweep = bj.rank_sweep(scipy.sparse.csr_array(C), range(2, 7), n_init=3, loss="poisson")
    assert sweep.suggested_rank == 4 and sweep.stability[2] > 0.99 > sweep.stability[4]
    assert bj.factorize(C, loss="poisson").y.shape == (4, 60)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_a_negative_cell_is_refused_by_position(form):
    counts = C.copy()
    counts[7, 3] = -2
    with pytest.raises(ValueError, match="holds -2 at row 7, column 3"):
        bj.factorize(form(counts), 4, loss="poisson")


@pytest.mark.parametrize(
    "option",
    [{"center": "rows"}, {"scale": True}, {"uncertainty": 1.0}, {"slack": 0}, {"nonzeros": (9, 9)}],
)
def test_what_counts_cannot_have_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        bj.factorize(C, 4, loss="poisson", **option)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pancreas", "melanoma"])
def test_mutational_signatures_are_found(name):
    data = real.load(name)
    assert recovery(bj.factorize(data.M, 11, loss="poisson").y.T, data.parts.T)[0] >= 0.96


@pytest.mark.slow
def test_the_amounts_of_known_signatures_are_found():
    data = real.load("pancreas")
    amounts = bj.factorize(data.M, 11, loss="poisson", known=data.parts).x
    assert np.abs(amounts - data.amounts).sum() <= 0.08 * data.amounts.sum()
