"""Loadings, shares and zeros, against the planted model and scikit-learn's factor analysis."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import spearmanr
from sklearn.decomposition import FactorAnalysis

import binno_jax as bj
from tests.real import load

ROWS, FRAMED = 777, {"center": "columns", "scale": True}
PATTERN = np.kron(np.eye(3), [0.85, 0.8, 0.75, 0.7, 0.65, 0.6]) * [[1], [0.9], [0.8]]
NAMES = [f"{trait}{i}" for trait in "abc" for i in range(6)]
TRAITS = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])


def ratings(seed=0):
    """Standardised, with PATTERN for their loadings."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(ROWS, 18)) * np.sqrt(1 - (PATTERN**2).sum(0))
    return rng.multivariate_normal(np.zeros(3), TRAITS, ROWS) @ PATTERN + noise


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame((ratings() + 8) * np.logspace(0, 2, 18), columns=NAMES)


@pytest.fixture(scope="module")
def fit(table):
    return bj.factorize(table, 3, **FRAMED)


def test_loadings_are_the_planted_ones_by_leading_factor(fit):
    found = fit.loadings()
    values = found.iloc[:, :3].to_numpy()
    assert np.all(np.diff(values.argmax(1)) >= 0) and np.all(values.sum(0) > 0)
    assert [name[0] for name in found.index] == [name[0] for name in NAMES]
    np.testing.assert_allclose(found.loc[NAMES].iloc[:, :3], PATTERN.T, atol=0.13)
    np.testing.assert_allclose(found.communality[NAMES], (PATTERN**2).sum(0), atol=0.1)
    np.testing.assert_allclose(fit.correlations, TRAITS, atol=0.12)


def test_they_give_back_the_correlations(fit, table):
    found = fit.loadings().loc[NAMES]
    values = found.drop(columns="communality")
    implied = values @ fit.correlations @ values.T + np.diag(1 - found.communality)
    standard = (table - table.mean()) / table.std(ddof=0)
    peer = FactorAnalysis(3).fit(standard).get_covariance()
    misses = [np.sqrt(np.mean(np.square(r - table.corr()))) for r in (implied, peer)]
    assert misses[0] < misses[1] + 0.01


def test_the_table_maps_to_x_and_y_whatever_their_signs(fit):
    signs = np.float32([-1, 1, -1])
    turned = fit.replace(x=fit.x * signs, y=fit.y * signs[:, None])
    np.testing.assert_allclose(turned.loadings(), fit.loadings(), atol=1e-6)
    for one in (fit, turned):
        found = one.loadings()
        components, signs = found.attrs["components"], found.attrs["signs"]
        assert np.all(np.diff(np.asarray(one.explained)[components]) <= 0)
        scores = np.asarray(one.x)[:, components] * signs
        np.testing.assert_allclose(one.correlations, np.corrcoef(scores.T), atol=1e-6)
        y = np.asarray(one.y)[components].T * signs
        np.testing.assert_array_equal(np.sign(found.loc[NAMES].iloc[:, :3]), np.sign(y))
        assert found.columns[0] == f"factor_1 ({'-' * (signs[0] < 0)}component_{components[0] + 1})"


def test_the_summary_has_the_tables_values_and_the_share_of_the_variance(fit, table):
    lines, found = fit.summary(top=2).splitlines(), fit.loadings().iloc[:2, 0]
    assert lines[1].endswith(", ".join(f"{name} ({v:+.2f})" for name, v in found.items()))
    left = np.mean(((table - np.asarray(fit.reconstruct())) / table.std(ddof=0)) ** 2)
    assert fit.error < 0.1 and lines[-2].endswith(f"{1 - left:.1%}  of the variance")
    assert lines[-1] == f"Factors correlate: 1 and 2 at {fit.correlations.iloc[0, 1]:+.2f}"
    odd = fit.replace(column_labels=("a\n\x1b[2Jb",) * 18).summary()
    assert len(odd.splitlines()) == len(lines) and "\x1b" not in odd and repr(odd) == str(odd)


@pytest.mark.filterwarnings("ignore:.*means")
@pytest.mark.parametrize("mean", [0, 3, 300])
def test_means_are_no_part_of_an_uncentred_fits_share(mean):
    matrix = ratings() + mean
    fit = bj.factorize(matrix, 4)
    share = 1 - np.mean((matrix - np.asarray(fit.reconstruct())) ** 2) / matrix.var(0).mean()
    assert float(fit.explained.sum()) == pytest.approx(share, abs=0.015)
    np.testing.assert_allclose(jax.jit(lambda f: f.explained)(fit), fit.explained, atol=1e-3)
    assert float(fit.error) == pytest.approx(
        np.linalg.norm(matrix - fit.reconstruct()) / np.linalg.norm(matrix), rel=1e-2
    )


def test_a_batch_is_refused(fit):
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda a: np.stack([a, a]), fit).loadings()


def scored(scores, noise, rng):
    matrix = scores / scores.std(0) @ PATTERN + noise * rng.normal(size=(ROWS, 18))
    return matrix, np.asarray(bj.factorize(matrix, 3, **FRAMED).x)


def matched(found, truth):
    """The columns of `found` in the order of `truth`'s, and their rank correlations."""
    agreement = np.abs(spearmanr(truth, found)[0][:3, 3:])
    pairs = linear_sum_assignment(-agreement)
    return found[:, pairs[1]], agreement[pairs]


@pytest.mark.parametrize("noise", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("spread", [0.8, 1.0, 1.3])
def test_skewed_scores_keep_their_order(spread, noise):
    rng = np.random.default_rng(10)
    truth = rng.lognormal(0, spread, (ROWS, 3))
    matrix, x = scored(truth, noise, rng)
    peer = FactorAnalysis(3, rotation="varimax").fit_transform(matrix)
    assert np.mean(x == 0) < 0.05
    assert np.all(matched(x, truth)[1] > matched(peer, truth)[1] - 0.02)


@pytest.mark.parametrize("noise", [0.05, 0.2])
@pytest.mark.parametrize("slab", [np.asarray, np.abs])
def test_sparse_scores_keep_their_zeros(slab, noise):
    rng = np.random.default_rng(11)
    truth = slab(rng.normal(size=(ROWS, 3))) * (rng.random((ROWS, 3)) < 0.25)
    x = matched(scored(truth, noise, rng)[1], truth)[0]
    assert np.mean(x[truth == 0] == 0) > 0.9 and np.all(x[abs(truth) > 0.5] != 0)


def promax(loadings):
    """Hendrickson and White's oblique rotation of varimax loadings."""
    turn = np.linalg.lstsq(loadings, loadings * np.abs(loadings) ** 3)[0]
    return loadings @ turn


def test_a_questionnaire_agrees_with_an_oblique_factor_analysis(data_dir):
    answers = pd.DataFrame(load("bfi").M).dropna()
    ours = bj.factorize(answers, 5, **FRAMED).loadings().sort_index().iloc[:, :5].to_numpy()
    analysis = FactorAnalysis(5, rotation="varimax").fit((answers - answers.mean()) / answers.std())
    units = [a / np.linalg.norm(a, axis=0) for a in (ours, promax(analysis.components_.T))]
    congruence = np.abs(units[0].T @ units[1])
    assert congruence[linear_sum_assignment(-congruence)].min() > 0.95
