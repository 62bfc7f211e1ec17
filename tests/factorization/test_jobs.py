"""A learnt rank, cells by label, and recommendations."""

import tracemalloc
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import binno_jax as bj

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("rank", "options"),
    [
        (2, {}),
        pytest.param(10, {}, marks=slow),
        pytest.param(40, {}, marks=slow),
        pytest.param(10, {"nonnegative": True}, marks=slow),
        pytest.param(10, {"center": "columns", "scale": True, "holes": 0.2}, marks=slow),
    ],
)
def test_a_planted_rank_is_learnt(rank, options):
    rng, options = np.random.default_rng(0), dict(options)
    x, y = rng.normal(size=(200, rank)), rng.normal(size=(rank, 150))
    signal = np.maximum(x, 0) @ np.maximum(y, 0) if "nonnegative" in options else x @ y
    if holes := options.pop("holes", 0):
        options["mask"] = rng.random(signal.shape) > holes
    fit = bj.factorize(signal + 0.3 * rng.normal(size=signal.shape), **options)
    assert fit.y.shape == (rank, 150) and fit.y.any(1).all() and "components" not in repr(fit)


def test_noise_has_no_component_and_is_still_a_fit(tmp_path):
    noise = np.random.default_rng(0).normal(size=(200, 150))
    with pytest.warns(UserWarning, match="no component stands above the noise"):
        fit = bj.factorize(noise)
    bj.io.save_fit(tmp_path / "fit.npz", fit)
    fit = bj.io.load_fit(tmp_path / "fit.npz")
    assert fit.x.shape == (200, 0) and not fit.reconstruct().any() and fit.predict(3, 4) == 0
    assert "0.0%" in fit.summary()
    with pytest.raises(TypeError, match="give a rank"):
        jax.jit(bj.factorize)(noise)


@pytest.fixture(scope="module")
def rated():
    rng = np.random.default_rng(0)
    stars = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12)) + 0.05 * rng.normal(size=(40, 12))
    stars[rng.random(stars.shape) < 0.3] = np.nan
    table = pd.DataFrame(stars, [str(i) for i in range(139, 99, -1)], range(12, 0, -1))
    return table, bj.factorize(table, 4, mask=table.notna(), center="columns")


def test_fewer_components_than_were_asked_for_are_shown(rated):
    assert "components=2 of 4" in repr(rated[1])


def test_a_number_matches_the_text_that_spells_it(rated):
    fit = rated[1]
    found = fit.predict([139, "100", 138.0], ["12", 1, np.int64(11)], by="label")
    np.testing.assert_array_equal(found, fit.predict([0, 39, 1], [0, 11, 1], by="position"))
    with pytest.raises(ValueError, match="none of the fit's rows is labelled 7"):
        fit.predict([139, 7], 1, by="label")
    with pytest.raises(ValueError, match="more than one of the fit's columns"):
        fit.replace(column_labels=(1,) * 12).predict(139, 1, by="label")
    with pytest.raises(ValueError, match="no labels"):
        fit.replace(row_labels=None).predict(139, 1, by="label")


@pytest.mark.parametrize("side", ["row", "column"])
@pytest.mark.parametrize("spell", [int, np.int16, float, str, "{:03}".format, "{:.1f}".format])
def test_numbers_that_could_be_labels_or_positions_are_refused(rated, side, spell):
    plain = rated[1].replace(row_labels=None, column_labels=None)
    count, fitted = {"row": 40, "column": 12}[side], np.asarray(plain.reconstruct())

    def labelled(labels):
        return plain.replace(**{f"{side}_labels": tuple(labels)})

    words = [f"item {i}" for i in range(1, count + 1)]
    for labels in (map(spell, range(1, count + 1)), [*words[1:], spell(3)]):
        fit = labelled(labels)
        for call in (partial(fit.predict, 3, 4), partial(fit.recommend, 3, exclude=None)):
            with pytest.raises(ValueError, match=f"{side} at.*by='label' or by='position'"):
                call()
        assert fit.predict(3, 4, by="position") == pytest.approx(fitted[3, 4], abs=1e-5)
    for labels in (map(spell, range(count)), words):
        assert labelled(labels).predict(3, 4) == pytest.approx(fitted[3, 4], abs=1e-5)
        assert labelled(labels).recommend(3, 1, exclude=None).columns == fitted[3].argmax()


def test_recommend_must_be_told_what_to_exclude(rated):
    with pytest.raises(TypeError, match="exclude"):
        rated[1].recommend(139, by="label")


def test_a_row_is_recommended_its_best_among_what_it_lacks(rated):
    table, fit = rated
    fitted = pd.DataFrame(np.asarray(fit.reconstruct()), table.index, table.columns)
    films, values = fit.recommend(range(100, 140), 3, exclude=table.iloc[::-1, ::-1], by="label")
    for user, own, scores in zip(range(100, 140), films, values, strict=True):
        best = fitted.loc[str(user)][table.loc[str(user)].isna()].nlargest(3)
        assert list(own) == [*best.index, None, None, None][:3]
        np.testing.assert_allclose(scores[: len(best)], best, atol=1e-5)
    places = np.nonzero(table.notna().to_numpy())
    entries = scipy.sparse.csr_array((0.0 * places[0], places), table.shape)  # a stored zero counts
    np.testing.assert_array_equal(
        fit.recommend(np.arange(39, -1, -1), 3, exclude=entries, by="position").values, values
    )


def test_recommendations_never_form_the_matrix(rated):
    x, y = np.ones((4000, 1), "f4"), np.arange(20_000, dtype="f4")[None]
    fit = rated[1].replace(x=x, y=y, column_offsets=None, constant_columns=None)
    tracemalloc.start()
    best = fit.recommend(np.arange(4000), 2, exclude=None, by="position").columns
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.all(best == [19_999, 19_998]) and peak < x.size * y.size * 4 / 3
