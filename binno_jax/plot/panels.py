"""The panels that pictures of a fit are made of. Each draws on the axes that it is given."""

from __future__ import annotations

import datetime
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax._core.optional import require
from binno_jax._core.types import Labels
from binno_jax.factorization.report.factors import Factors
from binno_jax.factorization.report.summary import label_text, percent
from binno_jax.plot.figure import heatmap, plain, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

MOST_LABELLED = 30
MOST_CURVES = 10  # as many as there are colours
_FEWEST_POINTS = 8  # of a curve
# The correlation of neighbours that shows an order. Named items that are sorted by topic reach 0.8.
_SMOOTH = 0.9


def factor_name(factors: Factors, k: int) -> str:
    """A factor's number and share.

    Args:
        factors: those of a fit.
        k: which, from 0.
    """
    return f"factor {k + 1} ({percent(factors.shares[k])})"


def names(labels: Labels, places: np.ndarray) -> list[str]:
    """Short, plain names.

    Args:
        labels: of the rows or the columns, if they have any.
        places: the positions to name.
    """
    return [f"[{i}]" if labels is None else plain(label_text(labels[i], 24)) for i in places]


def leading(values: np.ndarray, count: int) -> np.ndarray:
    """Rows, in order: each column's largest, then each one's second largest, and so on.

    Args:
        values: a column for each factor.
        count: how many rows.
    """
    ranked = np.argsort(-np.abs(values), axis=0, kind="stable")[:count]
    zero = np.take_along_axis(values, ranked, axis=0) == 0
    return np.sort(list(dict.fromkeys([*ranked[~zero], *ranked[zero]]))[:count])


def positions(values: np.ndarray, labels: Labels) -> np.ndarray | None:
    """Where the rows lie along an axis such as time or wavelength; None if they have no order.

    Args:
        values: a column for each factor.
        labels: of its rows.
    """
    if len(values) < _FEWEST_POINTS or values.shape[1] > MOST_CURVES:
        return None
    places = np.arange(len(values)) if labels is None else _as_numbers(labels)
    steps = np.ones(1) if places is None else np.diff(places).astype(float)
    if places is not None and ((steps > 0).all() or (steps < 0).all()):
        whole = places.dtype.kind != "M" and not (places % 1).any()
        # Whole numbers that count from the start, or have uneven gaps, may only be identifiers.
        if not whole or (np.ptp(steps) == 0 and (steps[0] != 1 or places[0] > 1)):
            return places
    else:
        places = np.arange(len(values))
    centred = values - values.mean(0)
    smooth = np.sum(np.diff(values, axis=0) ** 2) < 2 * (1 - _SMOOTH) * np.sum(centred**2)
    return places if smooth and len(values) > MOST_LABELLED else None


def _as_numbers(labels: tuple[Any, ...]) -> np.ndarray | None:
    if all(isinstance(label, datetime.date) for label in labels):
        return np.array([str(label)[:19] for label in labels], "datetime64[s]")
    for kind in (float, "datetime64[s]"):
        try:
            if all(isinstance(label, (str, numbers.Real)) for label in labels):
                return np.array(labels, kind)
        except ValueError:
            continue
    return None


def curves(axis: Axes, places: np.ndarray, values: np.ndarray, legend: list[str]) -> None:
    """One of X and Y as a line for each factor, in the colours C0, C1, …

    Args:
        axis: where to draw.
        places: from `positions`.
        values: a column for each factor.
        legend: their names.
    """
    axis.axhline(0, color="0.8", linewidth=0.8)
    for k, name in enumerate(legend):
        axis.plot(places, values[:, k], color=f"C{k}", linewidth=1.2, label=name)
    if places.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axis.margins(x=0)
    axis.legend(fontsize=8, framealpha=0.7, edgecolor="none", loc="best")


def cells(axis: Axes, values: np.ndarray, rows: list[str], limit: float, digits: int) -> AxesImage:
    """One of X and Y as a table of colours, with its nonzero numbers where there is room.

    Args:
        axis: where to draw.
        values: a column for each factor.
        rows: the names of its rows.
        limit: the size at which the colours end.
        digits: the decimals of the numbers.
    """
    image, (count, rank) = heatmap(axis, values, limit), values.shape
    _, _, width, height = axis.get_position().bounds * np.tile(axis.figure.bbox.size, 2)
    width, height = (72 * length / axis.figure.dpi for length in (width / rank, height / count))
    ticks = np.arange(0, count, int(np.ceil(6.5 / height)) if count <= 2 * MOST_LABELLED else 15)
    axis.set_yticks(ticks + 1, [rows[i] for i in ticks], fontsize=8)
    whole_ticks(axis.xaxis, 12)
    axis.set_xlabel("factor")
    if (size := min(8, height - 0.5, width / 3.4)) >= 5:
        for i, k in np.argwhere(values.round(digits) != 0):
            colour = "white" if abs(values[i, k]) > 0.6 * limit else "black"
            text = f"{values[i, k]:.{digits}f}".replace("-", "−")
            axis.text(k + 1, i + 1, text, ha="center", va="center", fontsize=size, color=colour)
    return image


def shares(axis: Axes, factors: Factors, whole: str) -> None:
    """A bar for each factor's share.

    Args:
        axis: where to draw.
        factors: those of a fit.
        whole: what they are shares of.
    """
    count = len(factors.shares)
    bars = axis.bar(np.arange(count) + 1, 100 * factors.shares, color="0.45")
    if count <= MOST_CURVES:
        axis.bar_label(bars, fmt="{:.1f}", fontsize=8 if count <= 5 else 6)
    whole_ticks(axis.xaxis, 10)
    axis.margins(y=0.08)
    axis.set(xlabel="factor", ylabel=f"% of the {whole}", xlim=(0.4, count + 0.6), ylim=(0, None))
