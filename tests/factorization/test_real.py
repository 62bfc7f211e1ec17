"""The default on real tables. The limits are the best peers' figures."""

import numpy as np
import pytest

import binno_jax as bj
from tests import cases
from tests.real import load


@pytest.mark.parametrize(
    ("name", "rank", "options", "limit"),
    [
        ("jester", 10, {"center": "both"}, 3.985),
        ("gtex", 10, {"scale": True}, 1.56),
        ("bfi", 5, {"center": "columns"}, 1.18),
    ],
)
def test_held_out_cells_are_predicted_as_well_as_by_the_best_peer(name, rank, options, limit):
    table, error = cases.held_out(name)
    fit = bj.factorize(table, rank, mask=np.isfinite(table), **options)
    assert error(fit.reconstruct()) <= limit


def test_a_questionnaire_falls_into_its_traits():
    answers = load("bfi").M
    fit = bj.factorize(answers, 5, mask=np.isfinite(answers), center="columns")
    assert cases.right_traits(np.asarray(fit.y)) >= 24 and np.all(fit.x != 0)
    assert np.mean(fit.y == 0) >= 0.1


def test_eighteen_loadings_explain_pitprops_as_well_as_the_elastic_net():
    for matrix in map(cases.pitprops, range(5)):
        fit = bj.factorize(matrix, 6, nonzeros=(None, 18))
        assert np.count_nonzero(fit.y) <= 18 and cases.adjusted_variance(matrix, fit.y) >= 0.758


def test_so_do_small_samples_of_it():
    answers, counts = load("bfi").M, []
    for seed in range(30):
        sample = answers[np.random.default_rng(seed).permutation(len(answers))[:800]]
        fit = bj.factorize(sample, 5, mask=np.isfinite(sample), center="columns")
        counts.append(cases.right_traits(np.asarray(fit.y)))
    assert np.mean(counts) >= 24.6  # 24.7, less one standard error of 30 draws


def test_word_counts_are_advised_the_loss_for_counts():
    with pytest.warns(UserWarning, match="loss='poisson'") as caught:
        bj.factorize(load("tr11").M, 9, nonnegative=True)
    assert "scale" not in str(caught[0].message)
