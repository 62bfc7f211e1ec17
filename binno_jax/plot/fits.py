"""A picture of one factorization."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from binno_jax._core.types import Labels, MatrixLike
from binno_jax.factorization.fit import Fit
from binno_jax.io.factors import single_factors
from binno_jax.matrices.containers import Contents, is_sparse, unwrap
from binno_jax.plot.figure import heatmap, new_figure, place, plain, whole_ticks
from binno_jax.solvers.result import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELLED, _MOST_LINES, _MOST_IMAGES = 30, 150, 6


def fit(
    fit: Fit, matrix: MatrixLike = None, *, absent: Literal["zero", "missing"] | None = None
) -> Figure:
    """A figure of the factors, and of the objectives or else the components' sizes.

    Red is positive, blue negative, white zero and grey missing. Each component is scaled to its
    largest entry. Of a long factor, the lines that weigh most in each component are shown.
    With `center` or `scale`, every panel is of the centred, scaled matrix.

    Args:
        fit: what `factorize` returned.
        matrix: what it was given, to show beside the reconstruction and the residual. A clip
            from `read_matrix` is shown as frames.
        absent: as it was given to `factorize`, so that missing cells are not drawn as zeros.
    """
    x, y = single_factors(fit)
    if not len(y):  # none stood above the noise: draw an empty one
        x, y = np.zeros((len(x), 1)), np.zeros((1, y.shape[1]))
    y = y if fit.column_scale is None else y / np.asarray(fit.column_scale)
    frame_shape = getattr(matrix, "frame_shape", None)
    if matrix is None:
        figure, axes = new_figure(1, 3, 4.2)
    else:
        figure, axes = new_figure(2, 3, 7.0)
        contents = unwrap(matrix)
        contents = replace(contents, absent=absent) if absent else contents
        _comparison(axes[0], contents, fit, (x, y), frame_shape)
    if frame_shape:
        _images(axes[-1, 0], x, frame_shape)
        _courses(axes[-1, 1], y)
    else:
        _factor(axes[-1, 0], x, fit.row_labels, "X", "rows")
        _factor(axes[-1, 1], y.T, fit.column_labels, "Yᵀ", "columns")
    if fit.history is not None and int(fit.n_iter) > 1 and not _is_auto(fit):
        _objectives(axes[-1, 2], fit.history)
    else:
        _sizes(axes[-1, 2], x, y)
    place(axes[-1], 0.5, 2.85 if matrix is None else 3.0)
    if matrix is not None:
        place(axes[0], 4.5, 1.9)
    empty = np.sum(~(x.any(0) & y.any(1)))
    rank = f"Rank {len(y)}" + f" ({empty} empty)" * bool(empty) if len(fit.y) else "No component"
    figure.suptitle(f"{rank}, relative error {float(fit.error):.4g}")
    return figure


def _is_auto(fit: Fit) -> bool:
    """Its history is the lower level's until a last jump, which would read as divergence."""
    return fit.state is not None and fit.state.method == "auto"


def _scaled(factor: np.ndarray) -> np.ndarray:
    largest = np.abs(factor).max(0)
    return factor / np.where(largest > 0, largest, 1)


def _leading(factor: np.ndarray, count: int) -> np.ndarray:
    """`count` rows, in order: each component's largest, then each one's second largest, …"""
    ranked = np.argsort(-np.abs(factor), axis=0, kind="stable")[:count]
    zero = np.take_along_axis(factor, ranked, axis=0) == 0
    return np.sort(list(dict.fromkeys([*ranked[~zero], *ranked[zero]]))[:count])


def _factor(axis: Axes, factor: np.ndarray, labels: Labels, name: str, lines: str) -> None:
    numbered = labels is None or labels == tuple(range(len(factor)))
    leading = _leading(factor, _MOST_LINES if numbered else _MOST_LABELLED)
    heatmap(axis, _scaled(factor)[leading], 1)
    whole_ticks(axis.xaxis)
    ticks = np.arange(0, len(leading), -(-len(leading) // 10) if numbered else 1)
    names = [str(i + 1 if labels is None else labels[i]) for i in leading[ticks]]
    names = [plain(text if len(text) <= 22 else text[:21] + "…") for text in names]
    axis.set_yticks(ticks + 1, names, fontsize=8)
    axis.set_xlabel("component")
    part = f"\nleading {len(leading)} of {len(factor):,} {lines}" * (len(leading) < len(factor))
    used = factor[:, factor.any(0)] if factor.any() else factor
    where = " where in use" * (used.shape != factor.shape)
    axis.set_title(f"{name}: {np.mean(used == 0):.0%} zeros{where}{part}", fontsize=10)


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
        rows, columns = _leading(x, _MOST_LINES), _leading(y.T, _MOST_LINES)
        part = f", leading {len(rows)} × {len(columns)}" * (max(np.shape(values)) > _MOST_LINES)
    data = _cells(values, rows, columns, np.nan if contents.absent == "missing" else 0)
    if observed is not None:
        data[~_cells(observed, rows, columns).astype(bool)] = np.nan
    if frame_shape:  # grey levels mean something only in the clip's own units
        fitted, name = np.asarray(fit.predict(rows[:, None], columns[None], by="position")), "Data"
    else:
        fitted, (data, name) = x[rows] @ y[:, columns], _in_frame(data, fit, rows, columns)
    panels = {f"{name}{part}": data, "Reconstruction XY": fitted, "Residual": data - fitted}
    for axis, (title, cells) in zip(axes, panels.items(), strict=True):
        limit = _limit(cells if title == "Residual" else data)
        if not frame_shape:
            image = heatmap(axis, cells, limit)
        elif title == "Residual":
            image = heatmap(axis, cells.reshape(frame_shape), limit, aspect="equal")
        else:
            image = axis.imshow(cells.reshape(frame_shape), cmap="gray", vmin=0, vmax=1)
        axis.set(xticks=[], yticks=[])
        axis.set_title(title, fontsize=10)
        below = axis.inset_axes((0.1, -0.1, 0.8, 0.06))
        bar = axis.figure.colorbar(image, cax=below, orientation="horizontal")
        bar.ax.locator_params(axis="x", nbins=2 if frame_shape else 4)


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
    axis.set(xlabel="frame", ylabel="component", yticks=np.arange(len(courses)) + 1)
    axis.set_ylim(len(courses) + 0.5, 0.5)
    axis.set_title(f"Y over time: {np.mean(y == 0):.0%} zeros", fontsize=10)


def _objectives(axis: Axes, history: History) -> None:
    curves = np.array([history.psi1, history.psi2])
    for curve, name, style in zip(curves, ("ψ1, upper", "ψ2, lower"), ("-", "--"), strict=True):
        axis.plot(np.arange(len(curve)) + 1, curve, style, label=name)
    axis.set(xlabel="iteration", xscale="log", yscale="log" if np.nanmin(curves) > 0 else "linear")
    axis.set_title("Objectives", fontsize=10)
    axis.legend(frameon=False)


def _sizes(axis: Axes, x: np.ndarray, y: np.ndarray) -> None:
    axis.bar(np.arange(len(y)) + 1, np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=1))
    whole_ticks(axis.xaxis)
    axis.set(xlabel="component", xlim=(0.4, len(y) + 0.6), ylim=(0, None))
    axis.set_title("Size of each component,\n‖x‖·‖y‖", fontsize=10)
