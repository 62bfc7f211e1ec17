"""A fit's components in their own units, with the bands that `ambiguity` found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax._core.types import Labels
from binno_jax.factorization.constrained.ranges import Ranges
from binno_jax.factorization.fit import Fit
from binno_jax.plot import panels
from binno_jax.plot.figure import whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_ranges(axes: Any, fit: Fit, ranges: Ranges) -> None:
    """Y, X and the shares.

    Args:
        axes: three of them.
        fit: what `factorize` returned.
        ranges: what `ambiguity` returned for it.
    """
    if not isinstance(ranges, Ranges):
        raise TypeError(f"ranges must be what ambiguity returns, got {type(ranges).__name__}")
    if (np.shape(ranges.x_low), np.shape(ranges.y_low)) != (fit.x.shape, fit.y.shape):
        raise ValueError("these ranges are of another fit: their shapes are not its factors'")
    shown = np.flatnonzero(np.asarray(fit.y).any(1))[: panels.MOST_CURVES]
    of_y = np.array([fit.y, ranges.y_low, ranges.y_high]).transpose(0, 2, 1)
    of_x = np.array([fit.x, ranges.x_low, ranges.x_high])
    _bands(axes[0], of_y[..., shown], shown, fit.column_labels, "column")
    _bands(axes[1], of_x[..., shown], shown, fit.row_labels, "row")
    axes[1].get_legend().remove()
    share, low, high = 100 * np.array([ranges.share, ranges.low, ranges.high])[:, shown]
    colours = [f"C{k}" for k in range(len(shown))]
    axes[2].bar(shown + 1, high - low, 0.6, low, color=colours, alpha=0.3)
    axes[2].hlines(share, shown + 0.7, shown + 1.3, colours)
    axes[2].set(xlabel="component", ylabel="its size, in % of the whole fit's", ylim=(0, None))
    whole_ticks(axes[2].xaxis, 10)
    for axis, title in zip(axes, ("Y and its range", "X and its range", "Shares"), strict=True):
        axis.set_title(title, fontsize=10)


def _bands(axis: Axes, values: np.ndarray, shown: np.ndarray, labels: Labels, line: str) -> None:
    """`values` stacks a factor, with a column for each component, and its two envelopes."""
    names, places = [f"component {k + 1}" for k in shown], panels.positions(values[0], labels)
    if places is not None:
        panels.curves(axis, places, values[0], names)
        for k in range(len(shown)):
            axis.fill_between(places, *values[1:, :, k], color=f"C{k}", alpha=0.25, linewidth=0)
        axis.set_xlabel(line)
        return
    # Lines without an order are not joined up.
    lines = panels.leading(values[0], panels.MOST_LABELLED)
    for k, name in enumerate(names):
        middle, low, high = values[:, lines, k]
        at = np.arange(len(lines)) + 0.8 * ((k + 0.5) / len(names) - 0.5)
        axis.hlines(at, low, high, f"C{k}", alpha=0.4, linewidth=2)
        axis.plot(middle, at, ".", color=f"C{k}", markersize=4, label=name)
    axis.set_yticks(np.arange(len(lines)), panels.names(labels, lines), fontsize=8)
    axis.set_ylim(len(lines) - 0.5, -0.5)
    axis.set_ylabel(
        f"leading {len(lines)} of {values.shape[1]:,} {line}s" * (len(lines) < values.shape[1])
    )
    axis.legend(fontsize=8, framealpha=0.7, edgecolor="none")
