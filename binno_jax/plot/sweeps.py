"""The figure of a rank sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax.factorization.report import summary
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
    """What a rank is chosen by: the share explained, the error on hidden cells, and stability.

    Where weights shaped the fits, a row above has their error and both objectives, as means over
    the starts with a band of ±1 standard deviation.

    Args:
        *sweeps: results of `rank_sweep` on one matrix. Several are drawn together, named by method.
            The suggested rank is the first one's that has any.
    """
    if not sweeps or not all(isinstance(one, Sweep) for one in sweeps):
        raise TypeError("plot.sweep takes one or more results of rank_sweep")
    weighted = any(map(_is_weighted, sweeps))
    figure, axes = new_figure(1 + weighted, 3, 3.3 + 2.6 * weighted)
    methods, (shares, hidden, stability) = [one.method for one in sweeps], axes[-1]
    for number, one in enumerate(sweeps, 1):
        table, blank = one.table(), np.full(len(one.ranks), np.nan)
        label = one.method if methods.count(one.method) == 1 else f"{one.method} ({number})"
        for axis, name in zip(axes[0], MEASURES if weighted else (), strict=False):
            band(axis, one.ranks, table[f"{name}_mean"], table[f"{name}_std"])
        band(shares, one.ranks, 100 * explained(one), blank, label=label if sweeps[1:] else None)
        band(hidden, one.ranks, table.get("held_out_error", blank), blank)
        band(stability, one.ranks, table.get("stability", blank), blank)

    tested = next((one for one in sweeps if one.suggested_rank is not None), None)
    whole = summary.whole(next(iter(sweeps[0].best.values())))
    names = [f"% of the {whole} explained", "hidden cells’ error, relative to M"]
    names = [*MEASURES.values()] * weighted + [*names, "stability: 1 if all starts agree"]
    for axis, name in zip(axes.flat, names, strict=True):
        if tested is not None:
            label = f"suggested rank: {tested.suggested_rank}"
            label += " (the range is too short)" * tested.too_short
            axis.axvline(tested.suggested_rank, color="0.5", linestyle=":", label=label)
        label_axes(axis, "rank", name)
        if not any(np.isfinite(line.get_ydata()).any() for line in axis.lines[: len(sweeps)]):
            axis.text(0.5, 0.5, "not measured", ha="center", transform=axis.transAxes)
            axis.set(xlim=shares.get_xlim(), yticks=[])
    shares.set(yscale="linear")
    shares.set_ylim(0, 1.04 * shares.get_ylim()[1])  # a flat curve would lie on the frame
    stability.set(yscale="linear", ylim=(min(stability.get_ylim()[0], 0.8), 1.02))
    if tested is not None or sweeps[1:]:
        shared_legend(figure, shares)
    return figure


def explained(one: Sweep) -> np.ndarray:
    """The share that each rank's best fit explains.

    Args:
        one: a result of `rank_sweep`.
    """
    return np.array([np.asarray(one.best[rank].explained, float).sum() for rank in one.ranks])


def _is_weighted(one: Sweep) -> bool:
    state = one.best[one.ranks[0]].state
    return state is None or state.algorithm in (None, "weighted", "first-order")


def band(axis: Axes, ranks: Any, mean: np.ndarray, deviation: np.ndarray, **style: Any) -> None:
    """A line with a band around it.

    Args:
        axis: where to draw.
        ranks: in any order.
        mean, deviation: for each rank, the line's height and half the band's.
        **style: for `Axes.plot`.
    """
    ranks, mean, deviation = (np.asarray(a)[np.argsort(ranks)] for a in (ranks, mean, deviation))
    (line,) = axis.plot(ranks, mean, marker=".", **style)
    colour = line.get_color()
    axis.fill_between(ranks, mean - deviation, mean + deviation, color=colour, alpha=0.2, lw=0)


def label_axes(axis: Axes, across: str, up: str) -> None:
    """Name the axes. The vertical one is logarithmic if its lines span more than a factor of 20.

    Args:
        axis: with its lines drawn.
        across, up: the names.
    """
    axis.set(xlabel=across, ylabel=up)
    axis.grid(alpha=0.25)
    whole_ticks(axis.xaxis)
    drawn = [line.get_ydata() for line in axis.lines if line.get_transform() is axis.transData]
    values = np.concatenate(drawn)
    values = values[np.isfinite(values)]
    if values.size and values.max() > 20 * values.min() > 0:
        axis.set_yscale("log")


def shared_legend(figure: Figure, axis: Axes) -> None:
    """One legend under all the panels, where it hides no data.

    Args:
        figure: the panels' figure.
        axis: the one whose lines are named.
    """
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
