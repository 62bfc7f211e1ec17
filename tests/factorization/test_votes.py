"""The Bernoulli loss, which has no code of its own beyond its class."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import binno_jax as bj
from binno_jax.sklearn import SparseLowRank
from tests import real

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(120, 2)), RNG.normal(size=(2, 100))
CHANCES = expit(1.5 * X @ Y + RNG.normal(size=100))
VOTES, SEEN = 1.0 * (RNG.random(CHANCES.shape) < CHANCES), RNG.random(CHANCES.shape) < 0.8
OPTIONS = {"loss": "bernoulli", "center": "columns", "mask": SEEN}


def test_hidden_votes_get_probabilities_near_the_true_ones():
    fit = bj.factorize(VOTES, 2, **OPTIONS)
    found, (rows, columns) = np.asarray(fit.reconstruct()), np.nonzero(~SEEN)
    np.testing.assert_allclose(found, expit(fit.x @ fit.y + fit.column_offsets), atol=1e-6)
    np.testing.assert_allclose(fit.predict(rows, columns), found[~SEEN], atol=1e-6)
    assert log_loss(VOTES[~SEEN], found[~SEEN]) < 1.12 * log_loss(VOTES[~SEEN], CHANCES[~SEEN])
    assert fit.error == pytest.approx(
        np.linalg.norm((VOTES - found)[SEEN]) / VOTES[SEEN].sum() ** 0.5, 1e-4
    )
    np.testing.assert_allclose(fit.recommend([0], 1, exclude=None).values, found[0].max(), 1e-5)


def test_coin_tosses_get_no_component_and_unanimous_votes_stay_finite():
    tosses = 1.0 * (RNG.random(VOTES.shape) < RNG.random(100))
    tosses[:, 0], tosses[:, 1] = 0, 1
    fit = bj.factorize(tosses, 3, **OPTIONS)
    assert not np.any(fit.y) and np.abs(fit.reconstruct()[0] - tosses.mean(0)).max() < 0.1


def test_with_every_component_known_it_is_logistic_regression():
    fit = bj.factorize(VOTES[:5], 2, known=Y, loss="bernoulli")
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-8)
    np.testing.assert_allclose(fit.x, [peer.fit(Y.T, row).coef_[0] for row in VOTES[:5]], atol=2e-3)


def test_the_slopes_are_those_of_autodiff():
    problem = bj.SLRF(1, 1, 1, 1).problem(VOTES[:6, :5], mask=SEEN[:6, :5], loss="bernoulli")
    assert bj.check_gradients(problem, X[:6], Y[:, :5])


def test_other_cells_and_meaningless_options_are_refused():
    with pytest.raises(ValueError, match="zeros and ones, but the matrix holds -1 at row 0"):
        bj.factorize(2 * VOTES - 1, 2, loss="bernoulli")
    for name, value in {"scale": True, "uncertainty": 1.0, "nonnegative": True}.items():
        with pytest.raises(ValueError, match=f"{name} cannot go with loss='bernoulli': "):
            bj.factorize(VOTES, 2, loss="bernoulli", **{name: value})


@pytest.mark.slow
def test_the_rank_is_found_by_the_rule_a_sweep_and_the_estimators_score():
    assert len(bj.factorize(VOTES, **OPTIONS).y) == 2
    sweep = bj.rank_sweep(VOTES, [1, 2, 3], n_init=2, **OPTIONS)
    assert sweep.suggested_rank == 2 and sweep.held_out_error[1] < 0.9 * sweep.held_out_error[0] < 1
    one, two = (
        SparseLowRank(r, loss="bernoulli").fit(VOTES[:100]).score(VOTES[100:]) for r in (1, 2)
    )
    assert -2 * np.log(2) < one < two


@pytest.mark.slow
def test_senate_votes_are_predicted_better_than_by_least_squares():
    table = real.load("senate").M
    votes, cast = np.nan_to_num(table), np.isfinite(table)
    hidden = cast & (np.random.default_rng(0).random(table.shape) < 0.2)
    ours, squared = (
        np.asarray(bj.factorize(votes, 3, mask=cast & ~hidden, loss=loss).reconstruct(), float)[
            hidden
        ]
        for loss in ("bernoulli", "squared")
    )
    assert log_loss(votes[hidden], ours) < log_loss(votes[hidden], squared.clip(0.01, 0.99))
