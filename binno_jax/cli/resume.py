"""What `binno factorize --resume` keeps of a run, and how it takes it up again."""

import argparse
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import constraints
from binno_jax.cli.flags import TABLES, WEIGHTS, given
from binno_jax.cli.reading import READING

if TYPE_CHECKING:
    from binno_jax.factorization.fit import Fit
    from binno_jax.io import Matrix
    from binno_jax.solvers.result import State

#: The settings that are saved beside a fit, as JSON.
Run = dict[str, Any]

# Settings that a Fit does not hold. The first defines the problem, so it cannot change.
_SETTINGS = ("nonnegative", "slack", "tol", "seed", "nonzeros", "absent", *constraints.FLAGS)


def learns(args: argparse.Namespace) -> bool:
    """Whether the flags leave shrinkage and sparsity to the data."""
    plain = args.method in (None, "auto") and args.model in (None, "slrf")
    return plain and not given(args, [*WEIGHTS, "slack"])


def record(args: argparse.Namespace, matrix: "Matrix") -> Run:
    """The settings to save beside a fit, and a checksum of its data."""
    import numpy as np

    cells = matrix.values if isinstance(matrix.values, np.ndarray) else matrix.values.data
    return {name: getattr(args, name) for name in _SETTINGS} | {
        "nonnegative": bool(args.nonnegative),
        "learnt": learns(args),
        "huber_delta": args.huber_delta,
        "loss": args.loss,
        "scale": bool(args.scale),
        "prefer": args.prefer,
        **{name: str(path.resolve()) for name, path in given(args, TABLES).items()},
        "reading": given(args, READING),
        "checksum": zlib.crc32(np.ascontiguousarray(cells).data),
    }


def opened(path: Path) -> tuple["Fit", Run]:
    """A fit.npz, or the one in a folder, with what the command knew of it."""
    from binno_jax.io.fits import read_fit

    fit, run = read_fit(path / "fit.npz" if path.is_dir() else path)
    stated = {name: run[name] for name in ("loss", "nonnegative", "absent") if run.get(name)}
    return fit.replace(**stated), run


def read_alike(args: argparse.Namespace, run: Run) -> None:
    """Without flags for reading, take the saved run's."""
    if not given(args, READING):
        vars(args).update({name: run.get("reading", {}).get(name) for name in READING})
    args.absent = args.absent or run.get("absent")


def restore(args: argparse.Namespace) -> tuple["Fit", Run]:
    """Fill `args` from the saved run, and return that run. A flag may not contradict it."""
    import numpy as np

    path, (fit, run) = args.resume, opened(args.resume)
    if fit.state is None or np.ndim(fit.x) != 2 or not len(fit.y):
        raise ValueError(f"{path} cannot be continued: it is a batch, or has no state or component")
    offsets = (fit.row_offsets is not None) + 2 * (fit.column_offsets is not None)
    fixed = {
        "rank": len(fit.y),
        "model": type(fit.model).__name__.lower(),
        "method": fit.state.method,
        "loss": fit.loss or args.loss,
        "nonnegative": run.get("nonnegative", fit.nonnegative),
        "center": (None, "rows", "columns", "both")[offsets],
        "scale": run.get("scale", fit.column_scale is not None and args.uncertainty is None),
    }
    stated = fit.state.method != "auto" or fit.state.algorithm == "weighted"
    if run.get("learnt", fit.column_error is not None and not stated):
        # Its weights only price it. Given back, they would select another method.
        fixed |= dict.fromkeys([*vars(fit.model), "slack"])
        fixed["huber_delta"] = run.get("huber_delta", args.huber_delta)
    else:
        numbers = {**vars(fit.model), "huber_delta": fit.huber_delta}
        fixed |= {name: float(value) for name, value in numbers.items() if value is not None}
    for name, saved in fixed.items():
        # A weight was rounded to the run's precision.
        now, then = (
            fit.y.dtype.type(value) if isinstance(value, float) else value
            for value in (getattr(args, name), saved)
        )
        if now is not None and now != then:
            flag = f"--{name.replace('_', '-')}"
            how = "without it" if saved is None or saved is False else f"with {name} {then!s}"
            raise ValueError(f"drop {flag} to continue {path}, which was made {how}")
        setattr(args, name, saved)
    read_alike(args, run)
    for name in _SETTINGS:
        if getattr(args, name) is None:
            setattr(args, name, run.get(name))
    args.prefer = args.prefer or run.get("prefer")
    for name in TABLES.keys() & run.keys():
        setattr(args, name, getattr(args, name) or Path(run[name]))
    args.float64 |= fit.y.dtype == np.float64
    return fit, run


def state(earlier: tuple["Fit", Run], matrix: "Matrix", now: Run) -> "State | None":
    """The state to continue from, once the matrix is known to suit it."""
    fit, run = earlier
    shapes = (len(fit.x), fit.y.shape[1]), matrix.values.shape
    if shapes[0] != shapes[1]:
        raise ValueError(
            "the saved fit is of a {} x {} matrix, not {} x {}".format(*shapes[0], *shapes[1])
        )
    if run.get("checksum", now["checksum"]) != now["checksum"]:
        warnings.warn("the data differ from those of the saved run", stacklevel=2)
    return fit.state
