"""`fill` and `LowRankImputer`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.utils.estimator_checks import check_estimator

import binno_jax as bj
from binno_jax.filling.gaussian import FactorModel, FullModel
from binno_jax.sklearn import LowRankImputer
from tests import cases

RNG = np.random.default_rng(0)
UNITS = np.logspace(-3, 4, 8)
WHOLE = (
    RNG.normal(size=(200, 2)) @ RNG.normal(size=(2, 8)) + 0.1 * RNG.normal(size=(200, 8))
) * UNITS
WHOLE[:, 3] += 1.7e9
HOLES = RNG.random(WHOLE.shape) < 0.15
TABLE = np.where(HOLES, np.nan, WHOLE)


def error(filled):
    return np.sqrt(np.mean(((np.asarray(filled, float) - WHOLE) / WHOLE.std(0))[HOLES] ** 2))


def test_both_models_give_the_conditional_mean():
    rng = np.random.default_rng(1)
    model = FactorModel(rng.normal(size=5), rng.normal(size=(2, 5)), rng.random(5) + 0.1)
    row, covariance = np.array([[1.0, np.nan, -2.0, np.nan, 0.5]]), model.covariance()
    seen = ~np.isnan(row[0])
    weights = np.linalg.solve(covariance[seen][:, seen], (row[0] - model.mean)[seen])
    for each in (model, FullModel(model.mean, np.linalg.inv(covariance))):
        np.testing.assert_allclose(each.filled(row)[0], model.mean + covariance[:, seen] @ weights)


def test_only_the_holes_change_and_the_report_is_honest():
    filled, report = bj.fill(TABLE, report=True)
    np.testing.assert_array_equal(filled[~HOLES], WHOLE[~HOLES])
    assert report.rank == 2 and error(filled) < 0.3 and "column means" in str(report)
    assert report.baseline_error == pytest.approx(1, abs=0.05) and np.isnan(TABLE).any()
    # One set of 240 holes gives too noisy a truth, so average over several.
    tables = [np.where(np.roll(HOLES, k, 0), np.nan, WHOLE) for k in range(1, 6)]
    misses = [((bj.fill(t) - WHOLE) / WHOLE.std(0))[np.isnan(t)] for t in tables]
    assert report.error == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=0.2)


def test_a_data_frame_comes_back_whole():
    frame = pd.DataFrame(TABLE, index=[f"r{i // 2}" for i in range(200)]).add_prefix("c")
    frame["c7"] = frame["c7"].round().astype("Int64")
    frame.insert(2, "site", ["a", None] * 100)
    frame["day"], frame["unit"] = pd.date_range("2020-01-01", periods=200), [7, None] * 100
    frame["empty"] = np.nan
    with pytest.warns(UserWarning, match="no observed cell stay missing: 1 of"):
        filled = bj.fill(frame)
    for name in ("site", "day", "empty"):
        pd.testing.assert_series_equal(filled[name], frame[name])
    assert list(filled) == list(frame) and (filled["unit"] == 7).all()
    assert error(filled.filter(regex=r"^c\d")) < 0.3


def test_other_containers_keep_their_kind():
    expected = bj.fill(TABLE)
    frame = pl.DataFrame(TABLE, orient="row").fill_nan(None).with_columns(name=pl.lit("x"))
    np.testing.assert_array_equal(bj.fill(frame).drop("name").to_numpy(), expected)
    masked = bj.fill(np.ma.array(WHOLE, mask=HOLES))
    assert np.ma.isMaskedArray(masked) and masked.tolist() == expected.tolist()
    assert bj.fill(TABLE.tolist()) == expected.tolist()
    assert bj.fill(TABLE.astype("f4")).dtype == np.float32


def test_noise_is_said_to_be_no_better_than_its_means():
    with pytest.warns(UserWarning, match="0 components.*little better"):
        bj.fill(np.where(HOLES, np.nan, np.random.default_rng(1).normal(size=HOLES.shape)))


def test_the_imputer_fills_new_rows_and_may_leave_the_range():
    imputer = LowRankImputer().fit(TABLE)
    np.testing.assert_array_equal(imputer.transform(TABLE), bj.fill(TABLE))
    far = WHOLE.mean(0) + 20 * (WHOLE[:1] - WHOLE.mean(0))
    row = np.where(np.arange(8) == 7, np.nan, far)
    assert imputer.transform(row)[0, 7] == pytest.approx(far[0, 7], abs=4 * UNITS[7])


def rising(seed=0):
    """Eight series that rise together, with noise 1, and the last fifth of the first as holes."""
    rng = np.random.default_rng(seed)
    whole = np.outer(np.linspace(0, 100, 200), rng.uniform(0.5, 2, 8)) + rng.normal(size=(200, 8))
    return whole, np.outer(np.arange(200) >= 160, np.arange(8) == 0)


def miss(filled, whole, holes):
    """In the standard deviations of the observed cells, as the report has it."""
    return np.sqrt(np.mean(((filled - whole) / whole.std(0, where=~holes))[holes] ** 2))


@pytest.mark.parametrize("change", ["none", "falling", "units", "shuffled", "float32", "rank"])
def test_a_trend_is_followed_beyond_the_observed_range(change):
    whole, holes = rising(1)
    if change == "falling":
        whole[:, :3] *= -1
    if change == "units":
        whole = whole * UNITS - 1e6
    if change == "shuffled":
        order = np.ix_(*map(np.random.default_rng(0).permutation, whole.shape))
        whole, holes = whole[order], holes[order]
    table = np.where(holes, np.nan, whole)
    given = table.astype("f4") if change == "float32" else table
    filled, report = bj.fill(given, 3 if change == "rank" else None, report=True)
    real = miss(filled, whole, holes)
    assert real < 1.1 * miss(cases.by_chained_regressions(table), whole, holes)
    assert 1 / 1.5 < report.error / real < 1.5


def test_many_series_may_stop_together():
    whole, holes = (np.hstack(parts) for parts in zip(*map(rising, range(5)), strict=True))
    holes[160:, :20] = True
    assert np.sqrt(np.mean((bj.fill(np.where(holes, np.nan, whole)) - whole)[holes] ** 2)) < 1.2


def test_the_imputer_follows_a_trend_into_later_rows():
    whole = rising()[0]
    later = np.where(np.arange(8) == 0, np.nan, whole[160:])
    found = LowRankImputer().fit(whole[:160]).transform(later)[:, 0]
    slopes = np.linalg.lstsq(np.c_[np.ones(160), whole[:160, 1:]], whole[:160, 0])[0]
    least_squares = slopes[0] + later[:, 1:] @ slopes[1:]
    misses = [np.linalg.norm(each - whole[160:, 0]) for each in (found, least_squares)]
    assert misses[0] < 1.1 * misses[1]


def test_fills_of_ordinary_rows_stay_within_their_columns_range():
    votes = np.where(HOLES, np.nan, np.median(WHOLE, 0) < WHOLE)
    filled, free = (bj.fill(votes, clip=clip, categories=False) for clip in (True, False))
    assert filled.min() == 0 and filled.max() == 1 and free.min() < 0 and free.max() > 1


@pytest.mark.parametrize("pattern", ["twins", "stacked", "blank rows", "one hard column"])
def test_the_reported_error_is_that_of_cells_like_the_holes(pattern):
    rng = np.random.default_rng(2)
    whole = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 8)) + 0.1 * rng.normal(size=(200, 8))
    rows, columns = np.indices(whole.shape)
    if pattern == "twins":
        whole[:, 4:] = 3 * whole[:, :4] + 1
    if pattern == "one hard column":
        whole[:, 5] += 2 * rng.normal(size=200)
    holes = {
        "twins": np.tile(HOLES[:, :4], 2),
        "stacked": (rows < 100) == (columns < 4),
        "blank rows": HOLES | (rows % 5 == 0),
        "one hard column": (columns == 5) & (rows % 3 == 0),
    }[pattern]
    filled, report = bj.fill(np.where(holes, np.nan, whole), report=True)
    assert 1 / 1.5 < report.error / miss(filled, whole, holes) < 1.5


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (np.full((3, 3), np.nan), "nothing to fill from"),
        ([[1, np.inf], [np.nan, 2]], "Inf at row 0, column 1"),
        (scipy.sparse.eye_array(3), "absent='missing'"),
        (pd.DataFrame({"a": ["x", None]}), "empty"),
    ],
)
def test_what_cannot_be_filled_is_refused(table, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        bj.fill(table)


@pytest.mark.slow
def test_estimator_checks():
    results = check_estimator(LowRankImputer(), on_fail=None, on_skip=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["glass", "sonar"])
def test_real_tables_are_filled_better_than_by_chained_regressions(name):
    table, error_of = cases.a_fifth_hidden(name)
    assert error_of(bj.fill(table)) < 0.99 * error_of(cases.by_chained_regressions(table))
