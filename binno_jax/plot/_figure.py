"""What every figure shares."""

from pathlib import Path
from typing import Any

from binno_jax._optional import require
from binno_jax.io.atomic import atomic_path

WIDTH = 9.0  # inches; text stays readable when a page shows the figure 800 pixels wide


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure and its 2-D array of axes, made without pyplot, so it needs no display."""
    figure = require("matplotlib.figure", "plot").Figure((WIDTH, height), layout="constrained")
    # Notebooks show a figure only once pyplot has been set up; this works without it.
    figure._repr_png_ = lambda: _png(figure)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _png(figure: Any) -> bytes:
    import io

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def plain(text: Any) -> str:
    """A user's text, with dollar signs kept from starting a formula."""
    return str(text).replace("$", r"\$")


def save(figure: Any, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=110)
