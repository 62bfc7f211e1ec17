"""A picture of one factorization."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from binno_jax._core.types import Labels, MatrixLike
from binno_jax.factorization.constrained.ranges import Ranges
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.report import factors as report
from binno_jax.factorization.report import summary, variance
from binno_jax.factorization.report.factors import Factors
from binno_jax.io.factors import single_factors
from binno_jax.matrices.containers import Contents, is_sparse, unwrap
from binno_jax.plot import panels
from binno_jax.plot.factors import draw_loadings, draw_scores
from binno_jax.plot.figure import heatmap, new_figure
from binno_jax.plot.ranges import draw_ranges
from binno_jax.solvers.result import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES, _MOST_IMAGES = 150, 6
_MOST_SWINGS = 40  # across their range, beyond which curves hide each other
_SPARSE = 0.3  # with this share of zeros, their pattern says more than a cloud of points does


def fit(
    fit: Fit,
    matrix: MatrixLike = None,
    *,
    absent: Literal["zero", "missing"] | None = None,
    ranges: Ranges | None = None,
) -> Figure:
    """A figure of the factors' loadings, scores and shares, as `Fit.loadings` has them.

    Red is positive, blue negative, white zero and grey missing. Of a long factor, the lines that
    weigh most are shown. Rows or columns that have an order, as dates and wavelengths do, are
    drawn as curves. A first-order method's objectives stand under the shares.

    Args:
        fit: what `factorize` returned.
        matrix: what it was given, to show beside the reconstruction and the residual, centred and
            scaled as it was fitted. A clip from `read_matrix` is shown as frames.
        absent: as it was given to `factorize`, so that missing cells are not drawn as zeros.
        ranges: what `ambiguity` returned. The components are then drawn in their own units and
            order, each within its band.
    """
    (x, y), found = single_factors(fit), report.of(fit)
    frame_shape, rank = getattr(matrix, "frame_shape", None), len(found.shares)
    figure, axes = new_figure(1, 3, 4.8 if matrix is None else 7.4, width_ratios=[5, 4, 3])
    lower = axes[0]
    if matrix is not None:
        figure.clear()
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.7, 4.4])[:, 0]
        contents = unwrap(matrix)
        contents = replace(contents, absent=absent) if absent else contents
        if not len(y):
            x, y = np.zeros((len(x), 1)), np.zeros((1, y.shape[1]))
        y = y if fit.column_scale is None else y / np.asarray(fit.column_scale)
        _comparison(above.subplots(1, 3), contents, fit, (x, y), frame_shape)
        lower = below.subplots(1, 3, width_ratios=[5, 4, 3])
    figure.suptitle(_headline(fit, found))
    if not rank:
        for axis in lower:
            axis.set_axis_off()
        return figure
    if ranges is not None:
        draw_ranges(lower, fit, ranges)
        return figure

    if frame_shape:
        _courses(lower[0], found.profiles.T)
        _images(lower[1], found.scores, frame_shape)
    else:
        image = draw_loadings(lower[0], found, fit.column_labels, panels.MOST_LABELLED)
        if image and not lower[0].texts:  # numbers need no key
            _colour_bar(image, "standardised loading")
        lower[0].set_title(_title("Loadings, Y", found.profiles), fontsize=10)
        _scores(lower[1], found, fit.row_labels)
    last = lower[2]
    if fit.history is not None and int(fit.n_iter) > 1 and not _is_auto(fit):
        grid = last.get_subplotspec().subgridspec(2, 1)
        last.set_subplotspec(grid[0])
        _objectives(last.figure.add_subplot(grid[1]), fit.history)
    panels.shares(last, found, summary.whole(fit))
    last.set_title("Shares", fontsize=10)
    return figure


def _headline(fit: Fit, found: Factors) -> str:
    if not len(found.shares):
        return "No component"
    empty = len(fit.y) - len(found.shares)
    text = f"Rank {len(fit.y)}" + f" ({empty} empty)" * bool(empty)
    text += f": {summary.percent(found.shares.sum())} of the {summary.whole(fit)} explained"
    return text + f", relative error {float(fit.error):.4g}" * (not variance.is_of_variance(fit))


def _title(name: str, values: np.ndarray) -> str:
    zeros = np.mean(values == 0)
    return name + f": {zeros:.0%} zeros" * bool(zeros >= 0.005)


def _colour_bar(image: Any, label: str | None = None) -> None:
    style = {"orientation": "horizontal", "aspect": 25, "pad": 0.02, "shrink": 0.9}
    bar = image.axes.figure.colorbar(image, ax=image.axes, label=label, **style)
    bar.ax.locator_params(axis="x", nbins=4)


def _scores(axis: Axes, found: Factors, labels: Labels) -> None:
    count, rank = found.scores.shape
    axis.set_title(_title("Scores, X", found.scores), fontsize=10)
    places = panels.positions(found.scores, labels)
    travel = np.abs(np.diff(found.scores, axis=0)).sum(0)
    if places is not None and np.all(travel <= _MOST_SWINGS * np.ptp(found.scores, axis=0)):
        panels.curves(axis, places, found.scores, [f"factor {k + 1}" for k in range(rank)])
        axis.set(xlabel="row", ylabel="score, in standard deviations")
    elif count <= panels.MOST_LABELLED or np.mean(found.scores == 0) >= _SPARSE:
        numbered = labels is None or labels == tuple(range(count))
        rows = panels.leading(found.scores, _MOST_LINES if numbered else panels.MOST_LABELLED)
        values = found.scores[rows]
        image = panels.cells(axis, values, panels.names(labels, rows), _limit(values), 1)
        if not axis.texts:
            _colour_bar(image, "score, in standard deviations")
        axis.set_ylabel(f"leading {len(rows)} of {count:,} rows" * (len(rows) < count))
    else:
        draw_scores(axis, found, [0, 1][:rank])


def _is_auto(fit: Fit) -> bool:
    """Its history is the lower level's until a last jump, which would read as divergence."""
    return fit.state is not None and fit.state.method == "auto"


def _scaled(factor: np.ndarray) -> np.ndarray:
    largest = np.abs(factor).max(0)
    return factor / np.where(largest > 0, largest, 1)


def _comparison(
    axes: Any,
    contents: Contents,
    fit: Fit,
    factors: tuple[np.ndarray, np.ndarray],
    frame_shape: Any,
) -> None:
    (x, y), values, observed = factors, contents.values, contents.observed
    if np.shape(values) != (len(x), y.shape[1]):
        raise ValueError(f"the matrix has shape {np.shape(values)}, the fit {len(x), y.shape[1]}")
    if frame_shape:
        rows, columns = np.arange(len(x)), np.array([y.shape[1] // 2])
        part = f", frame {columns[0] + 1}"
    else:
        rows, columns = (panels.leading(factor, _MOST_LINES) for factor in (x, y.T))
        part = f"\nleading {len(rows)} × {len(columns)}" * (max(np.shape(values)) > _MOST_LINES)
    data = _cells(values, rows, columns, np.nan if contents.absent == "missing" else 0)
    if observed is not None:
        data[~_cells(observed, rows, columns).astype(bool)] = np.nan
    if frame_shape:  # grey levels mean something only in the clip's own units
        fitted, name = np.asarray(fit.predict(rows[:, None], columns[None], by="position")), "Data"
    else:
        fitted, (data, name) = x[rows] @ y[:, columns], _in_frame(data, fit, rows, columns)
    blocks = {f"{name}{part}": data, "Reconstruction XY": fitted, "Residual": data - fitted}
    for axis, (title, cells) in zip(axes, blocks.items(), strict=True):
        limit = _limit(cells if title == "Residual" else data)
        if not frame_shape:
            image = heatmap(axis, cells, limit)
        elif title == "Residual":
            image = heatmap(axis, cells.reshape(frame_shape), limit, aspect="equal")
        else:
            image = axis.imshow(cells.reshape(frame_shape), cmap="gray", vmin=0, vmax=1)
        axis.set(xticks=[], yticks=[])
        axis.set_title(title, fontsize=10)
        _colour_bar(image)


def _in_frame(
    data: np.ndarray, fit: Fit, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, str]:
    """The block as the components see it, and its name. Offsets and units would drown them."""
    if fit.column_offsets is not None:
        data = data - np.asarray(fit.column_offsets)[columns]
    if fit.column_scale is not None:
        data = data / np.asarray(fit.column_scale)[columns]
    if fit.row_offsets is not None:
        data = data - np.asarray(fit.row_offsets)[rows, None]
    centred = fit.column_offsets is not None or fit.row_offsets is not None
    return data, "Data" + ", centred" * centred + ", scaled" * (fit.column_scale is not None)


def _cells(values: Any, rows: np.ndarray, columns: np.ndarray, absent: float = 0) -> np.ndarray:
    """A dense block, without making a sparse matrix dense."""
    if not is_sparse(values):
        return np.asarray(values)[np.ix_(rows, columns)].astype(float)
    if not hasattr(values, "tocsr"):  # JAX's own indexing would compile many programs
        from scipy.sparse import coo_array

        values = values.to_bcoo() if hasattr(values, "to_bcoo") else values
        places = np.asarray(values.indices)
        real = (places < values.shape).all(1)  # the rest is padding
        values = coo_array((np.asarray(values.data)[real], tuple(places[real].T)), values.shape)
    entries = values.tocsr()[rows][:, columns].tocoo()
    entries.sum_duplicates()
    block = np.full(entries.shape, absent, float)
    block[entries.row, entries.col] = entries.data
    return block


def _limit(cells: np.ndarray) -> float:
    """A colour range that a few outliers do not flatten."""
    sizes = np.abs(cells[np.isfinite(cells) & (cells != 0)])
    return float(np.quantile(sizes, 0.98)) if sizes.size else 1.0


def _images(axis: Axes, x: np.ndarray, frame_shape: tuple[int, int]) -> None:
    images = _scaled(x[:, :_MOST_IMAGES]).T
    across = 1 if len(images) < 3 else 2
    down = -(-len(images) // across)
    for j, image in enumerate(images):
        tile = axis.inset_axes(
            (j % across / across, 1 - (j // across + 1) / down, 0.96 / across, 0.96 / down)
        )
        heatmap(tile, image.reshape(frame_shape), 1, aspect="equal")
        tile.set(xticks=[], yticks=[])
        number = tile.text(0.06, 0.94, str(j + 1), transform=tile.transAxes)
        number.set(fontsize=8, va="top", backgroundcolor="white")
    axis.set_axis_off()
    axis.set_title(f"X as images: {np.mean(x == 0):.0%} zeros", fontsize=10)


def _courses(axis: Axes, y: np.ndarray) -> None:
    courses = _scaled(y[:_MOST_IMAGES].T).T
    for j, course in enumerate(courses, 1):
        axis.axhline(j, color="0.85", linewidth=0.8)
        axis.plot(np.arange(len(course)) + 1, j - 0.45 * course, color="C0")
    axis.set(xlabel="frame", ylabel="factor", yticks=np.arange(len(courses)) + 1)
    axis.set_ylim(len(courses) + 0.5, 0.5)
    axis.set_title(f"Y over time: {np.mean(y == 0):.0%} zeros", fontsize=10)


def _objectives(axis: Axes, history: History) -> None:
    curves = np.array([history.psi1, history.psi2])
    for curve, name, style in zip(curves, ("ψ1, upper", "ψ2, lower"), ("-", "--"), strict=True):
        axis.plot(np.arange(len(curve)) + 1, curve, style, label=name)
    axis.set(xlabel="iteration", xscale="log", yscale="log" if np.nanmin(curves) > 0 else "linear")
    axis.set_title("Objectives", fontsize=10)
    axis.legend(frameon=False, fontsize=8)
