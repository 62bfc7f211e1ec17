"""The figure of a rank sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax.plot.figure import new_figure, whole_ticks
from binno_jax.selection.result import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = {
    "error": "relative error",
    "psi1": "upper objective ψ1",
    "psi2": "lower objective ψ2",
}


def sweep(*sweeps: Sweep) -> Figure:
    """Error, both objectives and stability against rank: means over starts, ±1 standard deviation.

    Several sweeps of one matrix are drawn together, named by method. The held-out error and the
    suggested rank are the first one's that has them.
    """
    if not sweeps or not all(isinstance(one, Sweep) for one in sweeps):
        raise TypeError("plot.sweep takes one or more results of rank_sweep")
    figure, (axes,) = new_figure(1, 4, 3.6)
    methods = [one.method for one in sweeps]
    for number, one in enumerate(sweeps, 1):
        table = one.table()
        label = one.method if methods.count(one.method) == 1 else f"{one.method} ({number})"
        for axis, name in zip(axes[:3], MEASURES, strict=True):
            band(axis, one.ranks, table[f"{name}_mean"], table[f"{name}_std"], label=label)
        stability = table.get("stability", np.full(len(one.ranks), np.nan))
        band(axes[3], one.ranks, stability, 0 * stability)

    tested = next((one for one in sweeps if one.suggested_rank is not None), None)
    if tested is not None:
        points = sorted(zip(tested.ranks, np.asarray(tested.held_out_error), strict=True))
        axes[0].plot(*zip(*points, strict=True), "k.--", linewidth=1, label="held-out error")
        for axis in axes:
            label = f"suggested rank: {tested.suggested_rank}"
            label += " (the range is too short)" * tested.too_short
            axis.axvline(tested.suggested_rank, color="0.5", linestyle=":", label=label)
    for axis, name in zip(
        axes, [*MEASURES.values(), "stability: 1 if all starts agree"], strict=True
    ):
        label_axes(axis, "rank", name)
    axes[3].set(yscale="linear", ylim=(min(axes[3].get_ylim()[0], 0.8), 1.02))
    figure.suptitle("Mean over starts, with a band of ±1 standard deviation")
    shared_legend(figure, axes[0])
    return figure


def band(axis: Axes, ranks: Any, mean: np.ndarray, deviation: np.ndarray, **style: Any) -> None:
    """A line with a band around it."""
    ranks, mean, deviation = (np.asarray(a)[np.argsort(ranks)] for a in (ranks, mean, deviation))
    (line,) = axis.plot(ranks, mean, marker=".", **style)
    colour = line.get_color()
    axis.fill_between(ranks, mean - deviation, mean + deviation, color=colour, alpha=0.2, lw=0)


def label_axes(axis: Axes, across: str, up: str) -> None:
    """Name the axes. The vertical one is logarithmic if its lines span more than a factor of 20."""
    axis.set(xlabel=across, ylabel=up)
    axis.grid(alpha=0.25)
    whole_ticks(axis.xaxis)
    drawn = [line.get_ydata() for line in axis.lines if line.get_transform() is axis.transData]
    values = np.concatenate(drawn)
    values = values[np.isfinite(values)]
    if values.size and values.max() > 20 * values.min() > 0:
        axis.set_yscale("log")


def shared_legend(figure: Figure, axis: Axes) -> None:
    """One legend under all the panels, where it hides no data."""
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
