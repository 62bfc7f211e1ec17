"""Scores and loadings, as `Fit.loadings` has them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax._core.optional import require
from binno_jax._core.types import Labels
from binno_jax._core.validate import check_count
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.report import factors as report
from binno_jax.factorization.report.factors import Factors
from binno_jax.factorization.report.summary import label_text
from binno_jax.io.factors import single_factors
from binno_jax.plot import panels
from binno_jax.plot.figure import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS, _COLOURS = "os^Dv", 10
_ARROWS = "#7f0000"


def scores(
    fit: Fit, groups: Any = None, *, factors: tuple[int, int] = (1, 2), ax: Axes | None = None
) -> Figure:
    """The rows as points, at their scores on two factors, in standard deviations.

    Args:
        fit: what `factorize` returned. With one factor, the other axis is the row's position.
        groups: a label for each row, to colour by. A Series is matched by its index. Numbers with
            more than ten values get a colour scale.
        factors: which two, numbered from 1 as in `Fit.loadings`.
        ax: matplotlib axes to draw on. By default there is a new figure.
    """
    found = _factors_of(fit)
    pair, groups = _pair(found, factors), _matched(groups, fit)
    axis = _axes(ax, 6.5, 4.8)
    draw_scores(axis, found, pair, groups)
    return _figure(axis)


def biplot(
    fit: Fit,
    groups: Any = None,
    *,
    factors: tuple[int, int] = (1, 2),
    top: int = 15,
    ax: Axes | None = None,
) -> Figure:
    """`scores`, with an arrow for each leading column. The top and right axes measure loadings.

    Args:
        fit: what `factorize` returned, with at least two factors.
        groups: a label for each row, to colour by, as in `scores`.
        factors: which two, numbered from 1 as in `Fit.loadings`.
        top: the most arrows.
        ax: matplotlib axes to draw on. By default there is a new figure.
    """
    found, top = _factors_of(fit), check_count("top", top)
    pair, groups = _pair(found, factors), _matched(groups, fit)
    if len(pair) < 2:
        raise ValueError("a biplot needs two factors, and this fit has one; use plot.loadings")
    axis, loadings = _axes(ax, 7.0, 5.8), found.loadings[:, pair]
    draw_scores(axis, found, pair, groups, alpha=0.5)
    shown = panels.leading(loadings, top)
    shown = shown[loadings[shown].any(1)]
    shown = shown[np.argsort(-np.hypot(*loadings[shown].T), kind="stable")]
    reach = np.quantile(np.abs(found.scores[:, pair]), 0.99)
    stretch = max(reach, 1) / (np.abs(loadings).max() or 1)
    tips = stretch * loadings[shown]
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003}
    axis.quiver(*0 * tips.T, *tips.T, color=_ARROWS, headwidth=4, zorder=3, **style)
    axis.update_datalim(np.vstack([1.3 * tips, [0, 0]]))
    axis.autoscale_view()
    scale = (lambda v: v / stretch, lambda v: v * stretch)
    across, up = axis.secondary_xaxis("top", scale), axis.secondary_yaxis("right", scale)
    across.set_xlabel(f"loading on factor {pair[0] + 1}", color=_ARROWS)
    up.set_ylabel(f"loading on factor {pair[1] + 1}", color=_ARROWS)
    for side in (across, up):
        side.tick_params(colors=_ARROWS)

    from binno_jax.plot.labels import Labels

    Labels(axis, tips, panels.names(fit.column_labels, shown), _ARROWS)
    _figure(axis).draw_without_rendering()  # which places the labels
    return _figure(axis)


def loadings(fit: Fit, *, top: int = panels.MOST_LABELLED, ax: Axes | None = None) -> Figure:
    """The table of `Fit.loadings` with its numbers, in one colour scale for all factors.

    Columns that have an order, as wavelengths and dates do, are drawn as curves in M's units.

    Args:
        fit: what `factorize` returned.
        top: the most rows of the table. Those that lead each factor are shown.
        ax: matplotlib axes to draw on. By default there is a new figure.
    """
    found, top = _factors_of(fit), check_count("top", top)
    if panels.positions(found.profiles, fit.column_labels) is None:
        count, rank = min(top, len(found.loadings)), len(found.shares)
        axis = _axes(ax, min(3.2 + 0.6 * rank, 12), max(1.3 + 0.2 * count, 2.6))
    else:
        axis = _axes(ax, 7.0, 4.0)
    if image := draw_loadings(axis, found, fit.column_labels, top):
        axis.figure.colorbar(image, ax=axis, label="standardised loading")
    return _figure(axis)


def draw_loadings(axis: Axes, found: Factors, labels: Labels, top: int) -> Any:
    """Curves, or else a table, whose image it returns.

    Args:
        axis: where to draw.
        found: the fit's factors.
        labels: its columns' labels.
        top: the most rows of a table.
    """
    count, rank = found.loadings.shape
    if (places := panels.positions(found.profiles, labels)) is not None:
        legend = [panels.factor_name(found, k) for k in range(rank)]
        panels.curves(axis, places, found.profiles, legend)
        axis.set(xlabel="column", ylabel="loading, in the data's units")
        return None
    rows = found.order[np.isin(found.order, panels.leading(found.loadings, top))]
    limit = max(1.0, np.abs(found.loadings).max())
    if len(rows) < count:
        axis.set_ylabel(f"leading {len(rows)} of {count:,} columns")
    return panels.cells(axis, found.loadings[rows], panels.names(labels, rows), limit, 2)


def draw_scores(
    axis: Axes, found: Factors, pair: list[int], groups: Any = None, alpha: float = 0.75
) -> None:
    """A point for each row.

    Args:
        axis: where to draw.
        found: the fit's factors.
        pair: the one or two to show, from 0.
        groups: None, or their name and an array with a label for each row.
        alpha: the points' opacity.
    """
    points, titles = found.scores[:, pair], [panels.factor_name(found, k) for k in pair]
    if len(pair) == 1:
        points, titles = np.c_[np.arange(len(points)), points], ["row", *titles]
    size = float(np.clip(8000 / len(points), 4, 22))
    style: dict[str, Any] = {"s": size, "alpha": alpha, "lw": 0, "rasterized": len(points) > 5000}
    for line in (axis.axhline, axis.axvline)[: len(pair)]:
        line(0, color="0.85", linewidth=0.8, zorder=0)
    axis.set(xlabel=titles[0], ylabel=titles[1])
    if groups is None:
        axis.scatter(*points.T, color="0.4", **style)
        return
    title, values = groups
    if values.dtype.kind in "iuf" and len(np.unique(values)) > _COLOURS + 1:
        style["plotnonfinite"] = True
        colours = require("matplotlib", "plot").colormaps["viridis"].with_extremes(bad="0.7")
        marks = axis.scatter(points[:, 0], points[:, 1], c=values, cmap=colours, **style)
        axis.figure.colorbar(marks, ax=axis, label=title)
        return
    members, handles = _members(values), []
    for k, rows in enumerate(members.values()):
        marker, order = _MARKERS[k // _COLOURS], 2 - len(rows) / len(points)  # small ones on top
        handles.append(
            axis.scatter(*points[rows].T, color=f"C{k}", marker=marker, zorder=order, **style)
        )
    key: dict[str, Any] = {"ncols": len(members) // 26 + 1, "markerscale": (22 / size) ** 0.5}
    if len(members) > _COLOURS:  # it would hide the points
        key |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    axis.legend(handles, list(members), title=title, fontsize=8, title_fontsize=8, **key)


def _members(values: np.ndarray) -> dict[str, list[int]]:
    """Each group's rows, under its name."""
    members: dict[str, list[int]] = {}
    for row, value in enumerate(values.tolist()):
        blank = value is None or str(value) in ("nan", "<NA>", "NaT")
        members.setdefault("(missing)" if blank else plain(label_text(value, 200)), []).append(row)
    if len(members) > _COLOURS * len(_MARKERS):
        raise ValueError(f"{len(members)} groups are too many to tell apart; merge the small ones")
    numeric = values.dtype.kind in "iuf"
    return dict(sorted(members.items(), key=lambda kv: values[kv[1][0]] if numeric else kv[0]))


def _matched(groups: Any, fit: Fit) -> tuple[str | None, np.ndarray] | None:
    if groups is None:
        return None
    if hasattr(groups, "reindex") and fit.row_labels is not None:
        wanted = list(fit.row_labels)
        if list(groups.index) != wanted and groups.index.is_unique:
            known = set(groups.index).issuperset(wanted)
            if not known and list(groups.index) != list(range(len(wanted))):
                raise ValueError("the index of groups lacks some of the fit's rows")
            groups = groups.loc[wanted] if known else groups
    values, name = np.asarray(groups), getattr(groups, "name", None)
    if values.shape != (len(fit.x),):
        raise ValueError(
            f"groups must have a label for each of the {len(fit.x)} rows, got shape {values.shape}"
        )
    return None if name in (None, "") else plain(label_text(name)), values


def _factors_of(fit: Fit) -> Factors:
    single_factors(fit)
    if not len((found := report.of(fit)).shares):
        raise ValueError("this fit has no component to draw")
    return found


def _pair(found: Factors, factors: Any) -> list[int]:
    rank = len(found.shares)
    if np.shape(factors) != (2,):
        raise ValueError(f"factors must be a pair such as (1, 2), got {factors!r}")
    pair = [check_count("factors", k) - 1 for k in factors]
    if rank == 1 and pair == [0, 1]:
        return [0]
    if max(pair) >= rank:
        raise ValueError(f"factors are numbered from 1 to {rank}, got {tuple(factors)}")
    return pair


def _axes(given: Axes | None, width: float, height: float) -> Axes:
    if given is None:
        return new_figure(1, 1, height, width)[1][0, 0]
    if not isinstance(given, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(given).__name__}")
    return given


def _figure(axis: Axes) -> Figure:
    return axis.figure.figure  # the whole one, if the axes are in a subfigure
