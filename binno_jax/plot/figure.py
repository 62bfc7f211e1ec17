"""What every figure shares."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from binno_jax._core.optional import require
from binno_jax.io.atomic import atomic_path

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

WIDTH = 9.0  # inches; text stays readable when a page shows the figure 800 pixels wide


def new_figure(
    rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes, made without pyplot, so it needs no display.

    Args:
        rows, columns: how many axes.
        height, width: in inches.
        **options: for `Figure.subplots`.
    """
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    # Notebooks show a figure only once pyplot has been set up; this works without it.
    figure._repr_png_ = lambda: _png(figure)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _png(figure: Figure) -> bytes:
    import io

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def plain(text: object) -> str:
    """A user's text, with dollar signs kept from starting a formula.

    Args:
        text: a label or a title.
    """
    return str(text).replace("$", r"\$")


def heatmap(
    axis: Axes, cells: np.ndarray, limit: float, aspect: Literal["auto", "equal"] = "auto"
) -> AxesImage:
    """Cells numbered from 1: blue at −limit, white at zero, red at +limit, and grey if NaN.

    Args:
        axis: where to draw.
        cells: a matrix.
        limit: the size at which the colours end.
        aspect: "equal" for square cells.
    """
    colours = require("matplotlib.colors", "plot").LinearSegmentedColormap.from_list(
        "signed", ["#08306b", "#4292c6", "white", "#ef6548", "#7f0000"], N=255
    )
    rows, columns = cells.shape
    return axis.imshow(
        cells,
        cmap=colours.with_extremes(bad="0.6"),
        vmin=-limit,
        vmax=limit,
        aspect=aspect,
        interpolation="nearest",
        extent=(0.5, columns + 0.5, rows + 0.5, 0.5),
    )


def whole_ticks(axis: Axis, most: int = 6) -> None:
    """Ticks at whole numbers only.

    Args:
        axis: an x or y axis.
        most: how many intervals it may have.
    """
    locator = require("matplotlib.ticker", "plot").MaxNLocator(most, integer=True, min_n_ticks=1)
    axis.set_major_locator(locator)


def save(figure: Figure, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a figure atomically, in the format of the path's suffix.

    Args:
        figure: what a function of `plot` returned.
        path: the file, such as "scores.png" or "scores.pdf".
        overwrite: replace a file that is there.
    """
    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=110)
