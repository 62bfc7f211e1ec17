"""What a command is built from. A typical `run`:

    options = fit_options(args)
    with output_folder(args.out, ["table.csv", "picture.png"], args.overwrite) as folder:
        matrix = read_input(args)
        with working("fitting"):
            result = ...
        save_picture(lambda: plot.fit(result), folder / "picture.png")
        files = written(folder)
    text, facts = describe_input(args.file, matrix)
    return Report(text, {"input": facts, "files": files})

A command prints nothing itself: it raises, warns, or returns a report. `main` adds --json.
"""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from binno_jax._core.optional import require
from binno_jax.cli.flags import (
    UsageError,
    add_model_arguments,
    amount,
    at_least,
    fit_options,
)
from binno_jax.cli.output import add_output_arguments, output_folder
from binno_jax.cli.reading import add_reader_arguments, read_input
from binno_jax.cli.terminal import on_terminal, working

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from binno_jax.io.result import Matrix

__all__ = [
    "Report",
    "UsageError",
    "add_model_arguments",
    "add_output_arguments",
    "add_reader_arguments",
    "amount",
    "at_least",
    "describe_input",
    "ending",
    "fit_options",
    "on_terminal",
    "output_folder",
    "read_input",
    "save_picture",
    "working",
    "written",
]


class Report(NamedTuple):
    """What a command found: `text` for people, and `data` for --json."""

    text: str
    data: dict[str, Any]

    def json(self) -> str:
        """`data` as strict JSON: arrays become lists, paths strings, NaN and Inf null."""
        return json.dumps(_plain(self.data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if getattr(value, "dtype", None) == "float32":
        import numpy as np

        from binno_jax.io.tables.write import shortest

        value = shortest(np.asarray(value))
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, range)):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def describe_input(path: Path, matrix: Matrix) -> tuple[str, dict[str, Any]]:
    """What was read, for a report's text and for its data."""
    import numpy as np

    from binno_jax.io.result import missing_cells

    dense = isinstance(matrix.values, np.ndarray)
    facts = {
        "file": path,
        "shape": matrix.values.shape,
        "sparse": not dense,
        "header": matrix.column_labels is not None,
        "row_labels": matrix.row_labels is not None,
        "missing": missing_cells(matrix),
        "frame_shape": matrix.frame_shape,
        "notes": matrix.notes,
    }
    return f"Read {path}: " + matrix.describe().replace("\n", "\n  "), facts


def save_picture(draw: Callable[[], Figure], path: Path) -> None:
    """Write the figure that `draw` returns, or warn that matplotlib is missing."""
    from binno_jax.plot.figure import save

    with working("drawing"):
        try:
            require("matplotlib.figure", "plot")
        except ImportError as error:
            warnings.warn(f"{path.name} was not drawn: {error}", stacklevel=2)
        else:
            save(draw(), path)


def ending(files: list[Path], folder: Path | None) -> str:
    """A report's last line."""
    names = ", ".join(file.name for file in files)
    return f"Wrote {names} to {folder}" if files else "Nothing written: give --out DIR for that"


def written(stage: Path) -> list[Path]:
    """Where the files now in the folder that `output_folder` yielded will be."""
    return [stage.parent / path.name for path in sorted(stage.iterdir())]
