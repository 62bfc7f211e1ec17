"""`factorize` on who picked what, and on frames with holes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import binno_jax as bj
from binno_jax.factorization import picks
from binno_jax.factorization.report import lookup
from binno_jax.factorization.request.options import Request
from binno_jax.io import Matrix, load_fit, save_fit
from tests.filling import peers


def shoppers(tastes):
    """Each of 1,200 rows picks mostly from three of that many groups of the 600 columns."""
    rng = np.random.default_rng(0)
    liked = (rng.integers(tastes, size=(1200, 3, 1)) == np.arange(600) % tastes).any(1)
    return peers.split(rng.random(liked.shape) < np.where(liked, min(tastes / 150, 0.9), 0.003))


def test_many_tastes_are_ranked_as_well_as_by_ease(tmp_path):
    bought, hidden = shoppers(200)
    names = tuple(f"u{k}" for k in range(1200))
    fit = bj.factorize(Matrix(bought, names))
    np.testing.assert_allclose(fit.transform(bought[:9]), fit.x[:9], atol=1e-4)
    top = fit.recommend(names, exclude=bought, by="label").columns
    ease = max(peers.ndcg(peers.by_ease(bought, ridge), hidden) for ridge in (10, 50, 250))
    assert peers.ndcg(top, hidden) > 0.95 * ease
    misses = np.asarray(fit.reconstruct()) - bought
    assert fit.error == pytest.approx(np.linalg.norm(misses) / bought.nnz**0.5, rel=1e-3)
    save_fit(tmp_path / "fit.npz", fit)
    assert load_fit(tmp_path / "fit.npz").summary() == fit.summary()


def test_few_tastes_other_values_or_any_option_leave_the_fit_to_the_default():
    assert [picks.fitted(shoppers(k)[0], Request()) for k in (10, 100)] == [None, None]
    bought = shoppers(200)[0]
    for options in ({"absent": "missing"}, {"nonnegative": True}, {"center": "columns"}):
        assert picks.fitted(bought, Request(**options)) is None
    assert picks.fitted(2 * bought, Request()) is None


def test_retail_is_ranked_as_well_as_by_ease(data_dir):
    bought, hidden = peers.retail(data_dir)
    fit = bj.factorize(bought)
    top = fit.recommend(np.arange(bought.shape[0]), exclude=bought).columns
    assert peers.ndcg(top, hidden) > 0.95 * peers.ndcg(peers.by_ease(bought, 100), hidden)
    assert fit.x.size + fit.y.size <= 16 * bought.nnz


def test_labels_are_indexed_once(monkeypatch):
    labels, spelt, spelling = tuple(range(5000, 6000)), [], lookup._spelling
    monkeypatch.setattr(lookup, "_spelling", lambda label: spelt.append(label) or spelling(label))
    assert [lookup.positions("rows", k, labels) for k in (5001, "5002", 5999)] == [1, 2, 999]
    assert len(spelt) < 1010


def test_exclude_is_left_as_it_was():
    seen = scipy.sparse.csr_array(([0.0, np.nan, 2.0], [0, 1, 2], [0, 3]), (1, 4))
    found = lookup.already_seen(seen, (1, 4), (None, None))(np.array([0]))
    assert found[1].tolist() == [0, 2] and seen.data[2] == 2


@pytest.mark.slow
def test_nan_in_a_frame_is_missing_and_said_to_be():
    frame = pd.DataFrame(np.outer(np.arange(1.0, 21), [1, 2, 3, 4])).mask(np.eye(20, 4) > 0)
    with pytest.warns(UserWarning, match="4 of the frame's 80 cells"):
        fit = bj.factorize(frame, 1)
    np.testing.assert_allclose(np.diag(fit.reconstruct()), [1, 4, 9, 16], rtol=0.02)
