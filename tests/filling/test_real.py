"""Categories, skew, wild cells, and the doubt in a fill."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine

import binno_jax as bj
from tests.filling import peers

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def low_rank(seed=0, shape=(300, 12)):
    """Rank 3 with noise 0.3, and 15% of the cells to hide."""
    rng = np.random.default_rng(seed)
    whole = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    return whole + 0.3 * rng.normal(size=shape), rng.random(shape) < 0.15


def rms(misses):
    return np.sqrt(np.mean(np.square(np.asarray(misses, float))))


WHOLE, HOLES = low_rank(shape=(200, 8))
TABLE = np.where(HOLES, np.nan, WHOLE)


@pytest.fixture(scope="module")
def plain():
    return bj.fill(TABLE)


def sites(seed=0, m=200):
    """A measurement that only its site explains, a flag that follows it, and bystanders."""
    rng = np.random.default_rng(seed)
    site = rng.integers(4, size=m)
    level = np.array([0, 10, 5, 20])[site] + rng.normal(size=m)
    columns = {"site": np.array([*"abcd"])[site], "level": level, "other": rng.normal(size=m)}
    whole = pd.DataFrame(columns).assign(
        high=pd.array(level > 7.5, "boolean"), odd=pd.array(site % 2, "Int64")
    )
    return whole, pd.DataFrame(rng.random(whole.shape) < 0.1, columns=whole.columns)


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_categories_predict_and_are_filled_in_their_own_types(dtype):
    whole, holes = sites()
    whole["site"] = whole["site"].astype(dtype)
    filled, report = bj.fill(whole.mask(holes), report=True)
    assert filled.dtypes.equals(whole.dtypes) and filled.notna().all(axis=None)
    assert rms((filled["level"] - whole["level"])[holes["level"] & ~holes["site"]]) < 1.3
    for name in ("site", "high", "odd"):
        assert (filled[name] == whole[name])[holes[name]].mean() > 0.9
    assert report.wrong < 0.1 < 0.4 < report.baseline_wrong and "categories" in str(report)


def test_categories_can_be_left_and_still_predict():
    whole, holes = sites()
    filled = bj.fill(whole.mask(holes), categories=False)
    assert filled[["site", "high"]].isna().equals(holes[["site", "high"]])
    assert filled["odd"].dtype == "Float64" and (filled["odd"] % 1 > 0).any()
    assert rms((filled["level"] - whole["level"])[holes["level"] & ~holes["site"]]) < 1.3


def test_free_text_and_identifiers_are_never_filled():
    rows = np.arange(200)
    others = {
        "note": [f"seen {k}" if k % 2 else "fine" for k in rows],
        "name": pd.Categorical([f"n{k}" for k in rows]),
        "PatientID": [f"p{k // 5}" for k in rows],
        "store_id": rows % 7 + 100.0,
        "remark": "checked",
    }
    table = pd.DataFrame(WHOLE[:, :3]).assign(**others).mask(HOLES)
    filled = bj.fill(table)
    pd.testing.assert_frame_equal(filled[[*others]], table[[*others]])
    assert filled[[0, 1, 2]].notna().all(axis=None)


def test_skewed_columns_are_filled_as_well_as_their_logarithms(plain):
    fills = bj.fill(np.exp(TABLE)), np.exp(plain)
    ours, by_logs = (np.abs(each - np.exp(WHOLE))[HOLES].mean() for each in fills)
    assert ours < 1.1 * by_logs


def test_a_skew_may_point_either_way_and_start_anywhere(plain):
    logs = np.log((3e7 - bj.fill(3e7 - 1e3 * np.exp(TABLE))) / 1e3)
    assert rms((logs - WHOLE)[HOLES]) < 1.1 * rms((plain - WHOLE)[HOLES])


def test_skewed_columns_that_add_up_are_left_straight():
    rng = np.random.default_rng(0)
    whole = rng.lognormal(size=(200, 2)) @ rng.normal(size=(2, 8))
    noisy = whole + 0.01 * rng.normal(size=whole.shape)
    assert np.median(np.abs(bj.fill(np.where(HOLES, np.nan, noisy)) - whole)[HOLES]) < 0.02


@pytest.mark.parametrize(("wild", "count"), [(-9999, 1), (2000, 1), (-9999, 12)])
def test_a_wild_cell_stays_is_named_and_does_no_harm(plain, wild, count):
    table, rows = TABLE + 20, np.flatnonzero(~HOLES[:, 2])[3 : 3 + count]
    table[rows, 2] = wild
    with pytest.warns(UserWarning, match=f"{wild} at row {rows[0]}, column 2"):
        filled = bj.fill(table)
    assert (filled[rows, 2] == wild).all()
    for cells in (HOLES, HOLES & (np.arange(8) == 2)):
        assert rms((filled - 20 - WHOLE)[cells]) < 1.1 * rms((plain - WHOLE)[cells])


def test_a_far_row_or_group_that_its_other_cells_explain_is_not_wild():
    signal = WHOLE[:, :1] * np.arange(1, 5)
    signal[0] = 40 * np.arange(1, 5)
    table = pd.DataFrame(signal + WHOLE[:, 4:] / 100).assign(site=["a", "b"] * 94 + ["c"] * 12)
    table["dose"] = WHOLE[:, 1] + 1000 * (table["site"] == "c")
    table.loc[0, 3] = table.loc[199, "dose"] = np.nan
    with warnings.catch_warnings(action="error"):
        filled = bj.fill(table)
    assert filled.loc[0, 3] == pytest.approx(160, rel=0.05)
    assert filled.loc[199, "dose"] == pytest.approx(1000, rel=0.05)


def test_the_least_cell_of_a_skewed_column_is_not_wild():
    wines = load_wine().data
    with warnings.catch_warnings(action="error"):
        bj.fill(np.where(np.random.default_rng(0).random((178, 14))[:, :13] < 0.1, np.nan, wines))


def test_few_rows_are_not_clipped_to_their_short_ranges():
    whole, holes = low_rank(shape=(20, 600))
    assert rms((bj.fill(np.where(holes, np.nan, whole)) - whole)[holes]) < 0.39


def test_units_do_not_matter_nor_do_the_offsets_of_columns_without_skew(plain):
    table, units = np.where(np.arange(8) < 4, np.exp(TABLE / 2), TABLE), np.logspace(-90, 90, 8)
    np.testing.assert_allclose(bj.fill(table * units) / units, bj.fill(table), atol=1e-6)
    np.testing.assert_allclose(bj.fill(TABLE + 20) - 20, plain, atol=1e-6)


def test_an_interval_covers_its_share_and_widens_where_less_is_known():
    whole, holes = low_rank(1, (1000, 6))
    filled, low, high = bj.fill(np.where(holes, np.nan, whole), interval=0.9)
    assert (low == whole)[~holes].all() and (high == whole)[~holes].all()
    assert (low <= filled).all() and (filled <= high).all()
    assert 0.87 < ((low <= whole) & (whole <= high))[holes].mean() < 0.93
    many = holes.sum(1, keepdims=True) > 2
    assert (high - low)[holes & many].mean() > 1.2 * (high - low)[holes & ~many].mean()


def test_draws_and_intervals_are_tables_like_the_first():
    whole, holes = sites(1)
    table = whole.mask(holes)
    tables, interval = bj.fill(table, draws=20), bj.fill(table, interval=0.9)
    assert isinstance(tables, list) and (len(tables), len(interval)) == (20, 3)
    for each in (*tables, *interval):
        assert each.notna().all(axis=None) and {*each["site"]} == {*"abcd"}
        pd.testing.assert_frame_equal(each.mask(holes), table)
    # Nothing predicts this column, so its draws vary as it does.
    drawn = [each["other"][holes["other"]] for each in tables]
    assert 0.8 < np.std(drawn) / table["other"].std() < 1.2
    told = holes["site"] & ~holes["level"]  # the sites' levels lie five deviations apart
    assert np.mean([(each["site"] == whole["site"])[told] for each in tables]) > 0.9


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"interval": 90}, "between 0 and 1"),
        ({"draws": 0}, "draws"),
        ({"interval": 0.9, "draws": 2}, "not both"),
    ],
)
def test_bad_options_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        bj.fill(TABLE, **options)


@pytest.mark.parametrize("name", ["auto", "penguins"])
def test_mixed_tables_are_filled_about_as_well_as_by_a_forest(data_dir, name):
    whole, hidden = peers.hidden_fifth(data_dir, name)
    table = whole.mask(hidden)
    ours, theirs = (peers.errors(f(table), whole, hidden) for f in (bj.fill, peers.by_forest))
    assert np.all(np.divide(ours, theirs) < 1.1)
