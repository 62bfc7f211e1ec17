"""`binno factorize`: from a file to labelled factors, a saved fit and a picture."""

from __future__ import annotations

import argparse
import importlib.util
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import ranges, resume, shared, tables, wording
from binno_jax.cli.reading import with_tables
from binno_jax.cli.shared import Report

if TYPE_CHECKING:
    from binno_jax.factorization.constrained.ranges import Ranges
    from binno_jax.factorization.fit import Fit
    from binno_jax.io.result import Matrix

HELP = "factorize a table, array or clip into two sparse factors"

_FILES = (*tables.FILES, "fit.npz", "fit.png", *ranges.FILES)
_LONG_RUN = 2e10  # operations; past this a bar is worth compiling afresh for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags.

    Args:
        parser: the command's own.
    """
    parser.usage = "%(prog)s FILE [--rank R | --resume FIT] [--out DIR] [options]"
    parser.epilog = (
        "With --out it writes x.csv, y.csv, loadings.csv, any offsets and scales, fit.npz and "
        "fit.png; without, it only reports. "
        "Example: binno factorize sales.csv --rank 5 --out results"
    )
    parser.add_argument(
        "-r",
        "--rank",
        type=shared.at_least(1),
        metavar="R",
        help="the number of components (default: learnt)",
    )
    parser.add_argument(
        "--resume",
        type=Path,
        metavar="FIT",
        help="continue the run in this fit.npz, or its folder, with its rank, model and method",
    )
    ranges.add_arguments(parser)
    shared.add_output_arguments(parser)
    shared.add_reader_arguments(parser)
    shared.add_model_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    """Do the work, write any files, and return what is to be printed.

    Args:
        args: the parsed flags.
    """
    from binno_jax._core.versions import enable_x64

    earlier = resume.restore(args) if args.resume else None
    options = shared.fit_options(args)
    precision = enable_x64() if args.float64 else nullcontext()  # --resume may set it
    target = args.out and shared.output_folder(args.out, _FILES, args.overwrite)
    with target or nullcontext() as folder, precision:
        matrix = shared.read_input(args)
        options = with_tables(args, options, matrix)
        record = resume.record(args, matrix)
        if earlier:
            options["state"] = resume.state(earlier, matrix, record)
        fit = _fit(matrix, args.rank, options)
        wording.warn_of_blank_lines(matrix)
        found = ranges.found(matrix, fit, options) if args.ambiguity else None
        if folder:
            _write(folder, fit, matrix, record, found)
        files = shared.written(folder) if folder else []

    reading, facts = shared.describe_input(args.file, matrix)
    data = {"input": facts, **_findings(fit), "learnt": record["learnt"], "files": files}
    data |= {"center": args.center, "scale": bool(args.scale), "loss": args.loss or "squared"}
    data["rank_learnt"] = args.rank is None and args.support is None
    data |= {"ranges": ranges.facts(found)} if found else {}
    lines = [
        reading,
        *_lines(data, fit.message),
        "",
        fit.summary(),
        "",
        *(ranges.lines(found) if found else ()),
        shared.ending(files, args.out),
    ]
    return Report("\n".join(lines), data)


def _fit(matrix: Matrix, rank: int | None, options: dict[str, Any]) -> Fit:
    from binno_jax import Status, factorize

    work = (matrix.values.size * (rank or 1) + 500_000) * options.get("max_iter", 1000)
    iterates = options.get("method", "auto") != "auto"
    wanted = iterates and work > _LONG_RUN and shared.on_terminal()
    bar = wanted and importlib.util.find_spec("tqdm") is not None
    with wording.naming_flags(), nullcontext() if bar else shared.working("fitting"):
        fit = factorize(matrix, rank, progress=bar, **options)
        if int(fit.status) == Status.NONFINITE:
            advice = "" if fit.y.dtype == "float64" else " or use --float64"
            raise ValueError(f"no fit, because a value overflowed; rescale the data{advice}")
    return fit


def _write(
    folder: Path, fit: Fit, matrix: Matrix, record: dict[str, Any], found: Ranges | None
) -> None:
    from binno_jax import plot
    from binno_jax.io.fits import write_fit

    with shared.working("writing"):
        tables.write_factors(folder, fit)
        write_fit(folder / "fit.npz", fit, record, overwrite=False)
        if found:
            ranges.write(folder, fit, found)
    shared.save_picture(lambda: plot.fit(fit, matrix, ranges=found), folder / "fit.png")


def _findings(fit: Fit) -> dict[str, Any]:
    import numpy as np

    from binno_jax import Status
    from binno_jax.factorization.report import factors, summary

    assert fit.state is not None
    x, y = np.asarray(fit.x), np.asarray(fit.y)
    found = factors.of(fit)

    def number(value: Any) -> Any:
        return np.asarray(value)[()]  # keeps its type, and so its digits

    return {
        "rank": len(y),
        "components_used": int(np.sum(x.any(0) & y.any(1))),
        "model": type(fit.model).__name__.lower(),
        "weights": {name: number(weight) for name, weight in vars(fit.model).items()},
        "method": fit.state.method,
        "dtype": y.dtype.name,
        "huber_delta": None if fit.huber_delta is None else number(fit.huber_delta),
        "status": Status(int(fit.status)).name,
        "n_iter": int(fit.n_iter),
        "total_iter": int(fit.state.iteration),
        **{name: number(getattr(fit, name)) for name in ("error", "psi1", "psi2", "lower_gap")},
        "uneven_noise": fit.column_noise is not None and bool(np.ptp(np.asarray(fit.column_noise))),
        "explained": np.asarray(fit.explained),
        "explained_of": summary.whole(fit),
        "factors": found.names,
        "correlations": found.correlations.astype(y.dtype),
        "zeros": {k: float(np.sum(f == 0) / max(f.size, 1)) for k, f in (("x", x), ("y", y))},
    }


def _lines(data: dict[str, Any], message: str) -> list[str]:
    from binno_jax.couplings.losses import kind_of
    from binno_jax.factorization.report.summary import percent
    from binno_jax.io.result import counted

    weights = ", ".join(f"{name} {weight:.4g}" for name, weight in data["weights"].items())
    missing = data["input"]["missing"]
    around = f", fitted around {counted(missing, 'missing cell')}" if missing else ""
    total = f" ({data['total_iter']:,} in all)" if data["total_iter"] > data["n_iter"] else ""
    share = percent(data["explained"].sum())
    rows = {"explained": f"{share} of the {data['explained_of']}{around}"}
    if data["explained_of"] != "variance":  # otherwise the means would flatter it
        rows["relative error"] = f"{data['error']:.4g}"
    if data["rank"]:
        rows["exact zeros"] = "{x:.0%} of X, {y:.0%} of Y".format(**data["zeros"])
    if not data["learnt"]:  # otherwise the weights did not shape the fit
        rows["objectives"] = f"upper {data['psi1']:.6g}, lower {data['psi2']:.6g}"
    if data["lower_gap"] >= 0 and data["rank"]:  # NaN where no optimum is known
        rows["lower gap"] = f"{data['lower_gap']:.2%} above the global optimum"
        if data["scale"] and data["learnt"]:
            rows["lower gap"] += " for equal noise, which --scale does not assume"
        elif data["uneven_noise"]:
            rows["lower gap"] += " for equal noise, which these columns do not have"
    if data["components_used"] < data["rank"]:
        used = f"{data['components_used']} of the {data['rank']} asked for are in use"
        rows["components"] = f"{used}; the others are zero"
    elif data["rank_learnt"]:
        rows["components"] = f"{data['rank']} found above the noise"
    if likelihood := kind_of(data["loss"]).rates and data["learnt"]:  # which has no penalties
        rows["deviance"] = f"{2 * data['psi2']:.6g}"
    if data["huber_delta"] is not None:
        rows["Huber delta"] = f"{data['huber_delta']:.4g}"
    if not likelihood:
        rows["weights"] = "none; shrinkage and zeros are learnt" if data["learnt"] else weights
    # The closed form of "auto" counts as one iteration, and has a certificate.
    if data["method"] != "auto" or data["total_iter"] > 1 or not data["lower_gap"] >= 0:
        rows["stopped"] = f"after {counted(data['n_iter'], 'iteration')}{total}: {message}"
    title = (
        f"Rank {data['rank']}, {data['model'].upper()}, method {data['method']}, {data['dtype']}"
    )
    title += {None: "", "both": ", rows and columns centred"}.get(
        data["center"], f", {data['center']} centred"
    )
    title += ", scaled" * data["scale"]
    return [title, *(f"  {name:<16}{text}" for name, text in rows.items())]
