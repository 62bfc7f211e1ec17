import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import binno_jax as bj
from binno_jax import plot

# Uncorrelated scores of variance 1. The second component is the stronger, and points down.
X = np.tile([[1.0, 1], [1, -1], [-1, 1], [-1, -1]], (10, 1))
Y = np.array([[0.6, 0, 0.3], [0, -0.8, -0.4]])
GROUPS = np.where(X[:, 0] > 0, "$up^$", "_down")


def fitted(y=Y, x=X, **fields):
    """Every column of M has variance 1."""
    misses = np.sqrt(1 - (y**2).sum(0))
    fit = bj.Fit(x, y, 1.0, 2.0, 1, 0, None, None, bj.SLRF(), 0.0, 0.1, column_error=misses)
    return fit.replace(unexplained=np.mean(misses**2), column_offsets=0 * misses, **fields)


def test_scores_by_group_with_shares_on_the_axes(tmp_path):
    figure = plot.scores(fitted(), GROUPS)
    (axis,) = figure.axes
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("factor 1 (26.7%)", "factor 2 (15.0%)")
    assert [text.get_text() for text in axis.get_legend().texts] == [r"\$up^\$", "_down"]
    np.testing.assert_allclose(axis.collections[0].get_offsets(), X[X[:, 0] > 0, ::-1] * [-1, 1])
    plot.save(figure, tmp_path / "scores.pdf")


def test_a_series_is_matched_by_label_and_numbers_get_a_scale():
    fit = fitted(row_labels=tuple(f"r{i}" for i in range(40)))
    ages = pd.Series(np.arange(40.0), fit.row_labels, name="age")
    axis, bar = plot.scores(fit, ages[::-1]).axes
    assert axis.collections[0].get_array().tolist() == ages.tolist() and bar.get_ylabel() == "age"
    with pytest.raises(ValueError, match="lacks"):
        plot.scores(fit, ages.rename(str.upper))


def test_loadings_have_numbers_and_one_scale_on_the_users_axes():
    axis = Figure().subplots(1, 2)[1]
    assert plot.loadings(fitted(column_labels=tuple("abc")), ax=axis) is axis.figure
    np.testing.assert_allclose(axis.images[0].get_array(), [[0.8, 0], [0.4, 0.3], [0, 0.6]])
    assert [label.get_text() for label in axis.get_yticklabels()] == list("bca")
    assert [text.get_text() for text in axis.texts] == ["0.80", "0.40", "0.30", "0.60"]
    assert axis.images[0].get_clim() == (-1, 1)


def test_a_biplots_labels_keep_apart_at_any_size():
    y = np.linspace([0.5, 0.3], [0.52, 0.3], 15).T
    figure = plot.biplot(fitted(y, column_labels=tuple(f"item {i}" for i in range(15))), GROUPS)
    for size in (7, 4.5):
        figure.set_size_inches(size, size)
        figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in figure.axes[0].texts if text.get_visible()]
        assert len(boxes) == 15
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


PEAKS = 0.6 * np.exp(-((np.arange(60) - np.array([[20], [40]])) ** 2) / [[100], [50]])
ROUGH = PEAKS[:, np.random.default_rng(0).permutation(60)]


@pytest.mark.parametrize(
    ("y", "labels", "first"),
    [
        (PEAKS, None, 0),
        (ROUGH, tuple(str(400.5 + i) for i in range(60)), 400.5),
        (ROUGH, tuple(range(1960, 2020)), 1960),
        (ROUGH, tuple(pd.date_range("2020-01-01", periods=60)), np.datetime64("2020-01-01")),
        (ROUGH, None, None),
        (ROUGH, tuple(12000 + i * i for i in range(60)), None),  # customers' numbers
    ],
)
def test_columns_with_an_order_are_curves(y, labels, first):
    axis = plot.fit(fitted(y, column_labels=labels)).axes[0]
    assert len(axis.images) == (first is None)
    if first is not None:
        assert axis.lines[1].get_xdata()[0] == first
        np.testing.assert_allclose([line.get_ydata() for line in axis.lines[1:]], y)


def test_one_factor_and_bad_input():
    single = fitted(Y[:1], X[:, :1])
    assert plot.scores(single).axes[0].get_xlabel() == "row"
    with pytest.raises(ValueError, match="two factors"):
        plot.biplot(single)
    with pytest.raises(ValueError, match="from 1 to 2"):
        plot.scores(fitted(), factors=(1, 3))
    with pytest.raises(ValueError, match="each of the 40 rows"):
        plot.scores(fitted(), GROUPS[1:])
    with pytest.raises(ValueError, match="no component"):
        plot.loadings(fitted(0 * Y))
