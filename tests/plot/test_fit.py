import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import binno_jax as bj
from binno_jax import plot
from binno_jax.io import Matrix
from binno_jax.solvers.result import History

X = np.array([[1.0, 0], [0, 0], [2, -1], [0, 4]])
Y = np.array([[1.0, 0, 2], [0, 3, 0]])
FIT = bj.Fit(X, Y, 1.0, 2.0, 1, 0, None, None, bj.SLRF(), 0.0, 0.25)


def bcoo(a):
    return BCOO.from_scipy_sparse(scipy.sparse.coo_array(a))


def titled(figure, start):
    (axis,) = [axis for axis in figure.axes if axis.get_title().startswith(start)]
    return axis


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array, bcoo, Matrix])
def test_residual(form):
    figure = plot.fit(FIT, form(X @ Y + np.eye(4, 3)))
    np.testing.assert_allclose(titled(figure, "Residual").images[0].get_array(), np.eye(4, 3))
    assert titled(figure, "Scores, X: 50% zeros")


def test_hidden_cells_are_not_drawn_as_data():
    figure = plot.fit(FIT, np.ma.array(X @ Y, mask=np.eye(4, 3)))
    np.testing.assert_array_equal(titled(figure, "Data").images[0].get_array().mask, np.eye(4, 3))


def test_offsets_and_scales_are_taken_off_and_empty_components_counted():
    rows, columns, units = np.arange(4.0), np.array([5.0, 60, 700]), np.array([1.0, 10, 100])
    x, y = np.pad(X, ((0, 0), (0, 1))), np.pad(Y * units, ((0, 1), (0, 0)))
    fit = FIT.replace(x=x, y=y, row_offsets=rows, column_offsets=columns, column_scale=units)
    figure = plot.fit(fit, (X @ Y + np.eye(4, 3) + rows[:, None]) * units + columns)
    np.testing.assert_allclose(titled(figure, "Residual").images[0].get_array(), np.eye(4, 3))
    assert titled(figure, "Data, centred, scaled") and "(1 empty)" in figure.get_suptitle()
    assert titled(figure, "Scores, X: 50% zeros")


def test_absent_entries_are_not_drawn_as_zeros():
    stored = scipy.sparse.csr_array(X @ Y)
    for figure in (
        plot.fit(FIT, Matrix(stored, absent="missing")),
        plot.fit(FIT, stored, absent="missing"),
    ):
        np.testing.assert_array_equal(titled(figure, "Data").images[0].get_array().mask, X @ Y == 0)


def test_the_headline_and_the_bars_are_shares_of_the_variance():
    # FIT misses by a quarter of M's norm, in a direction that X cannot reach.
    misses = np.sum((X @ Y) ** 2) / 15
    share = 1 - misses / (misses + 4 * (X @ Y).var(0).sum())
    figure = plot.fit(FIT)
    heights = [bar.get_height() for bar in titled(figure, "Shares").patches]
    assert sum(heights) == pytest.approx(100 * share, rel=1e-5) and heights[0] > heights[1]
    assert figure.get_suptitle() == f"Rank 2: {share:.1%} of the variance explained"
    iterated = FIT.replace(n_iter=3, history=History(*[np.array([3.0, 2, 1])] * 6))
    assert titled(plot.fit(iterated), "Objectives").lines[0].get_ydata().tolist() == [3, 2, 1]


def test_a_clip_is_shown_as_frames():
    figure = plot.fit(FIT, Matrix(X @ Y, frame_shape=(2, 2)))
    assert titled(figure, "Data, frame 2").images[0].get_array().tolist() == [[0, 0], [-3, 12]]


def test_a_long_factor_shows_the_rows_that_matter_and_labels_stay_text(tmp_path):
    x = np.zeros((500, 2))
    x[400, 0], x[450, 1] = 1, 1e-3
    figure = plot.fit(FIT.replace(x=x, row_labels=tuple(f"$^{i}^$" for i in range(500))))
    shown = {label.get_text() for label in titled(figure, "Scores").get_yticklabels()}
    assert {r"\$^400^\$", r"\$^450^\$"} < shown
    plot.save(figure, tmp_path / "fit.png")  # as a formula, a label would not parse
    with pytest.raises(FileExistsError):
        plot.save(figure, tmp_path / "fit.png")


def test_bad_input():
    with pytest.raises(ValueError, match="shape"):
        plot.fit(FIT, Y)
    with pytest.raises(ValueError, match="batch"):
        plot.fit(jax.tree.map(lambda a: np.stack([a, a]), FIT))
