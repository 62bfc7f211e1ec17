"""The default on real tables, beside the simplest fits, and padded as users' calls are."""

import itertools
import runpy

import numpy as np
import pytest
from scipy.special import kl_div
from sklearn.decomposition import NMF

import binno_jax as bj
from tests import real

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
LIMIT = 1.1  # times the baseline's error

#: Each table compiles anew for each loss and each pair of (nonnegative, scale), so they take turns.
PAIRS = itertools.cycle(
    [(False, False), (True, True), (True, False), (False, False), (False, True)]
)
TABLES = "glass sonar air metro senate baltimore pancreas batonrouge bfi raman".split()  # noqa: SIM905
WITH_HUBER = "glass", "air", "baltimore"


@pytest.mark.parametrize(("name", "pair"), [*zip(TABLES, PAIRS, strict=False)])
def test_no_fit_is_far_worse_than_the_simplest(name, pair):
    floor = runpy.run_path(str(real.path("../floor.py")))
    figures = floor["figures"](real.load(name).M.astype(float), *pair)
    figures = list(itertools.islice(figures, 4 if name in WITH_HUBER else 2))
    assert max(figures) <= LIMIT, figures


@pytest.mark.parametrize("name", ["glass", "bfi", "pancreas"])
def test_nor_is_one_at_a_learnt_rank(name):
    floor, table = runpy.run_path(str(real.path("../floor.py"))), real.load(name).M.astype(float)
    present = np.isfinite(table)
    seen = present & (np.random.default_rng(0).random(table.shape) > 0.15)
    guesses = [floor["iterated_svd"](table, seen, r) for r in range(1, min(table.shape[1], 16))]
    guesses.append(bj.factorize(table, mask=seen, center="columns").reconstruct())
    *theirs, ours = (np.linalg.norm((guess - table)[present & ~seen]) for guess in guesses)
    assert ours <= LIMIT * min(theirs)


@pytest.mark.parametrize("name", ["pancreas", "melanoma"])
def test_nor_is_one_of_counts(name):
    counts = real.load(name).M
    fit = bj.factorize(counts, loss="poisson")
    peer = NMF(11, beta_loss="kullback-leibler", solver="mu")  # at the true rank
    theirs = kl_div(counts, peer.fit_transform(counts) @ peer.components_ + 1e-9).sum()
    assert abs(len(fit.y) - 11) <= 2 and kl_div(counts, fit.reconstruct()).sum() <= LIMIT * theirs


def test_nor_is_one_with_uncertainties():
    floor, data = runpy.run_path(str(real.path("../floor.py"))), real.load("batonrouge")
    seen = np.random.default_rng(0).random(data.M.shape) > 0.15
    weights = seen / data.uncertainty.astype(float) ** 2
    fit = bj.factorize(data.M, 5, mask=seen, nonnegative=True, uncertainty=data.uncertainty)
    guesses = [*(floor["plain_nmf"](data.M, weights, r) for r in range(1, 6)), fit.reconstruct()]
    misses = (((guess - data.M) / data.uncertainty)[~seen] for guess in guesses)
    *theirs, ours = map(np.linalg.norm, misses)
    assert ours <= LIMIT * min(theirs)
