import copy
import pickle
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import binno_jax as bj
from binno_jax._core import versions
from binno_jax.datasets import planted
from binno_jax.sklearn import SparseLowRank

M, X_TRUE, Y_TRUE = planted(5)


@pytest.fixture(scope="module")
def fitted():
    return SparseLowRank(5).fit(M)


@pytest.fixture(scope="module")
def ratings():
    """Rank 2 with both offsets and uneven units and noise; the cells that are seen; the fit."""
    rng = np.random.default_rng(0)
    units, noise = np.logspace(0, 2, 60), np.where(np.arange(60) % 3, 0.2, 1.0)
    signal = rng.normal(size=(500, 2)) @ rng.normal(size=(2, 60)) + rng.normal(size=(500, 1))
    signal /= np.sqrt(signal.var(0) + noise**2)
    table = (signal + 5 + noise * rng.normal(size=signal.shape) / 2) * units
    seen = rng.random(table.shape) < 0.18
    options = {"center": "both", "scale": True, "absent": "missing"}
    return table, seen, SparseLowRank(2, **options).fit(entries(table, seen))


def entries(table, seen):
    return scipy.sparse.coo_array((table[seen], np.nonzero(seen)), table.shape)


def round_trip(estimator, rows):
    return estimator.inverse_transform(estimator.transform(rows))


def recovery(x):
    """The mean |cosine| with the planted columns, and the share of the support that is right."""
    cosines = np.abs(np.corrcoef(X_TRUE.T, x.T)[:5, 5:])
    rows, order = linear_sum_assignment(-cosines)
    return cosines[rows, order].mean(), np.mean((x[:, order] != 0) == (X_TRUE != 0))


def test_estimator_checks():
    results = check_estimator(SparseLowRank(), on_fail=None, on_skip=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 40


def test_codes_are_as_good_as_the_factorization(fitted):
    with versions.enable_x64(True):
        fit = bj.factorize(M, 5, history=False)
    np.testing.assert_array_equal(fitted.components_, fit.y)
    codes = fitted.transform(M)
    (match, support), (best_match, best_support) = recovery(codes), recovery(np.asarray(fit.x))
    assert match > best_match - 1e-5 > 0.999
    assert support > best_support - 0.01 > 0.95
    assert codes.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_array_equal(SparseLowRank(5).fit_transform(M), codes)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(M), codes)


def test_a_row_does_not_depend_on_its_batch(fitted, monkeypatch):
    rows = M.copy()
    rows[::3, ::2] = rows[7] = np.nan
    together = fitted.transform(rows)
    assert not together[7].any()
    alone = np.vstack([fitted.transform(row[None]) for row in rows])
    np.testing.assert_allclose(alone, together, atol=1e-12)
    monkeypatch.setattr("binno_jax.factorization.coding.apply._MOST_ROWS", 16)
    np.testing.assert_allclose(fitted.transform(rows), together, atol=1e-12)


def test_missing_cells_are_filled_in():
    hidden = np.random.default_rng(1).random(M.shape) < 0.2
    estimator = SparseLowRank(5)
    filled = estimator.inverse_transform(estimator.fit_transform(np.where(hidden, np.nan, M)))
    assert np.std((filled - X_TRUE @ Y_TRUE)[hidden]) < 0.01  # the noise's


def test_sparse_input_equals_dense(fitted):
    sparse = scipy.sparse.csc_matrix(M)
    np.testing.assert_allclose(fitted.transform(sparse), fitted.transform(M), atol=1e-12)
    assert fitted.score(sparse) == pytest.approx(fitted.score(M))


def test_sparse_input_is_never_dense():
    big = scipy.sparse.diags_array(0.5 ** np.arange(20_000).clip(0, 30)).tocsr()
    SparseLowRank(2).fit(big)  # compiling is slow while allocations are traced
    tracemalloc.start()
    estimator = SparseLowRank(2).fit(big)
    codes, score = estimator.transform(big), estimator.score(big)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 20
    assert np.flatnonzero(np.abs(codes).sum(1) > 1e-3).tolist() == [0, 1] and score < 0


def test_the_score_stops_rising_at_the_planted_rank():
    search = GridSearchCV(SparseLowRank(), {"n_components": [3, 5, 15]}, cv=2, refit=False)
    few, right, many = search.fit(M).cv_results_["mean_test_score"]
    assert few < 100 * right and many == pytest.approx(right, rel=0.05)
    assert -search.best_score_ == pytest.approx(0.01**2, rel=0.5)


def test_pipeline_with_pandas_output():
    table = pd.DataFrame(M, index=range(100, 200)).add_prefix("f")
    pipeline = make_pipeline(SparseLowRank(5), LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(table, X_TRUE[:, 0]).score(table, X_TRUE[:, 0]) > 0.999
    codes = pipeline[0].transform(table)
    assert list(codes.columns) == [f"sparselowrank{j}" for j in range(5)]
    assert codes.index.equals(table.index)


def test_explained_variance_adds_up_to_that_of_the_svd(fitted):
    squares = np.linalg.svd(M, compute_uv=False) ** 2
    shares = fitted.explained_variance_ratio_
    assert shares.sum() == pytest.approx(squares[:5].sum() / squares.sum(), abs=1e-4)
    assert shares.shape == (5,) and shares.dtype == np.float64 and fitted.mean_ is None


def test_ratings_are_coded_as_they_were_fitted(ratings):
    table, seen, estimator = ratings
    stored, dense = entries(table, seen), np.where(seen, table, np.nan)
    with versions.enable_x64(True):
        options = {"center": "both", "scale": True, "absent": "missing", "history": False}
        fit = jax.device_get(bj.factorize(stored, 2, **options))
    codes, own = estimator.transform(stored), np.column_stack([fit.x, fit.row_offsets])
    assert np.linalg.norm(codes - own) < 1e-9 * np.linalg.norm(own)
    fitted = fit.x @ fit.y + np.outer(fit.row_offsets, fit.column_scale) + fit.column_offsets
    np.testing.assert_allclose(estimator.inverse_transform(own), fitted)
    assert estimator.get_feature_names_out()[1:].tolist() == [
        "sparselowrank1",
        "sparselowrank_offset",
    ]
    np.testing.assert_allclose(estimator.transform(dense), codes, atol=1e-9)
    assert estimator.score(stored) == pytest.approx(estimator.score(dense))
    frame = pd.DataFrame(dense).astype(pd.SparseDtype(float, np.nan))
    np.testing.assert_allclose(estimator.transform(frame), codes, atol=1e-9)
    with pytest.raises(ValueError, match="more than one entry"):
        estimator.transform(scipy.sparse.coo_array(([1.0, 2.0], ([0, 0], [3, 3])), (1, 60)))


@pytest.mark.parametrize("cells", [0, 1, 3])
def test_a_row_with_few_cells_does_no_worse_than_the_means(ratings, cells):
    table, _, estimator = ratings
    seen = np.random.default_rng(1).random(table.shape).argsort(1) < cells
    misses = (round_trip(estimator, entries(table, seen)) - table) / table.std(0)
    assert np.sqrt(np.mean(misses[~seen] ** 2)) < (1.02, 0.95, 0.8)[min(cells, 2)]


def test_centred_sparse_rows_equal_dense_ones():
    rows = np.where(np.abs(M) > 0.1, M, 0) + (np.arange(80) < 5)
    estimator = SparseLowRank(5, center="columns", nonzeros=(60, None)).fit(rows)
    codes, sparse = estimator.transform(rows), scipy.sparse.csr_array(rows)
    assert 50 <= np.count_nonzero(codes) <= 60
    np.testing.assert_allclose(estimator.transform(sparse), codes, atol=1e-9)
    assert estimator.score(sparse) == pytest.approx(estimator.score(rows))


def test_masked_cells_are_missing(fitted):
    hidden = np.random.default_rng(1).random(M.shape) < 0.2
    masked, holes = np.ma.array(np.where(hidden, 999, M), mask=hidden), np.where(hidden, np.nan, M)
    assert np.abs(round_trip(SparseLowRank(5).fit(masked), masked) - M).max() < 0.1
    for rows in (masked, list(masked), bj.io.Matrix(holes)):
        np.testing.assert_array_equal(fitted.transform(rows), fitted.transform(holes))
    assert fitted.score(masked) == fitted.score(holes)


def test_edited_components_are_followed(fitted):
    y, codes, estimator = fitted.components_, fitted.transform(M), copy.deepcopy(fitted)
    order, lengths = [3, 0, 4, 1, 2], np.linalg.norm(y, axis=1) * [1, -1, 1, 1, -1]
    estimator.components_[:] = (y / lengths[:, None])[order]
    np.testing.assert_allclose(estimator.transform(M), (codes * lengths)[:, order], atol=1e-9)
    assert estimator.score(M) == pytest.approx(fitted.score(M))

    estimator.components_ = y[:2]
    assert estimator.transform(M).shape == (100, 2) == (100, len(estimator.get_feature_names_out()))
    estimator.components_ = other = np.random.default_rng(0).normal(size=(7, 80))
    np.testing.assert_allclose(estimator.transform(M), M @ np.linalg.pinv(other), atol=1e-4)


def test_an_estimator_pickled_without_the_later_parameters():
    folder = Path(__file__).parent / "released"
    old = pickle.loads((folder / "objects.pickle").read_bytes())["estimator"]
    rows, codes = (np.load(folder / "inputs.npz")[name] for name in ("M", "codes"))
    assert clone(old).get_params() == SparseLowRank(3).get_params()
    np.testing.assert_allclose(old.inverse_transform(codes), codes @ old.components_)
    own = old.transform(rows)
    old.components_ = 2 * old.components_[::-1]
    np.testing.assert_allclose(old.transform(rows), own[:, ::-1] / 2, atol=1e-9)
    assert old.fit(M).explained_variance_ratio_.shape == (3,)


@pytest.fixture(scope="module")
def uncertain():
    rng = np.random.default_rng(0)
    stated = np.where(rng.random((120, 8)) < 0.25, 5, 0.05)
    signal = rng.normal(size=(120, 2)) @ rng.normal(size=(2, 8))
    return signal + stated * rng.normal(size=stated.shape), stated


def test_new_rows_never_get_the_training_rows_uncertainties(uncertain):
    table, stated = uncertain
    estimator = SparseLowRank(2, uncertainty=stated[:60]).fit(table[:60])
    fewer = estimator.transform(table[60:119])
    np.testing.assert_allclose(estimator.transform(table[60:])[:59], fewer, atol=1e-9)
    told = estimator.inverse_transform(estimator.transform(table[60:], stated[60:]))
    assert np.median(np.abs(told - table[60:])[stated[60:] < 1]) < 0.05
    own = clone(estimator).fit_transform(table[:60])
    np.testing.assert_allclose(own, estimator.transform(table[:60], stated[:60]), atol=1e-9)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_with_uncertainties_finds_the_rank(uncertain, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(SparseLowRank(), {"n_components": [1, 2]}, cv=3, refit=False)
        assert search.fit(uncertain[0], uncertainty=uncertain[1]).best_params_["n_components"] == 2


def test_bad_input(fitted):
    with pytest.raises(NotFittedError):
        SparseLowRank().inverse_transform(M)
    with pytest.raises(ValueError, match="n_features=80"):
        SparseLowRank(81).fit(M)
    with pytest.raises(ValueError, match="every cell"):
        SparseLowRank().fit(M * np.nan)
    with pytest.raises(ValueError, match="5 components"):
        fitted.inverse_transform(M)
    with pytest.raises(ValueError, match="infinity"):
        fitted.transform(M + np.inf)
    with pytest.raises(ValueError, match="dense"):
        fitted.transform(scipy.sparse.csr_array(M * np.nan))


def test_no_small_row_of_counts_is_coded_as_nothing():
    for rng in map(np.random.default_rng, range(3)):
        rates = rng.dirichlet(np.full(4, 0.5), 120) @ rng.dirichlet(np.full(96, 0.3), 4)
        counts = rng.poisson(rates * np.exp(rng.normal(6.5, 1.8, (120, 1)))).astype("f4")
        assert SparseLowRank(4, nonnegative=True).fit_transform(counts).any(1).all()


def test_components_alone_do_not_make_a_fitted_estimator():
    estimator = SparseLowRank(5)
    estimator.components_ = Y_TRUE
    with pytest.raises(NotFittedError):
        estimator.transform(M)
