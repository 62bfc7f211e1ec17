"""`binno sweep`: from a file to a table over ranks, a suggested rank and a picture."""

from __future__ import annotations

import argparse
import csv
import importlib.util
import re
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import shared, tables, wording
from binno_jax.cli.reading import with_tables
from binno_jax.cli.shared import Report

if TYPE_CHECKING:
    from binno_jax.io.result import Matrix
    from binno_jax.selection.result import Sweep

HELP = "fit a range of ranks from several starts, and suggest a rank"

_FILES = ("sweep.csv", "sweep.png", *tables.FILES)
_DEFAULT_TOP = 10
_MEMBER_FIELDS = ("error", "psi1", "psi2", "n_iter")


def _spans(text: str) -> list[range]:
    """Ranges, not a list: a mistyped end is refused against the matrix before it is expanded."""
    spans = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d+)(?:(?:-|:|\.\.)(\d+)(?::([1-9]\d*))?)?", part.strip())
        first, last, step = found.groups() if found else ("0", None, None)
        spans.append(range(int(first), int(last or first) + 1, int(step or 1)))
        if not spans[-1] or spans[-1].start < 1:
            raise argparse.ArgumentTypeError(
                f"expected ranks from 1, such as 2-30, 2-30:4 or 3,5,8, got {text!r}"
            )
    return spans


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags.

    Args:
        parser: the command's own.
    """
    parser.usage = "%(prog)s FILE [--ranks LIST] [--n-init N] [--out DIR] [options]"
    parser.epilog = (
        "With --out it writes sweep.csv, sweep.png and the suggested rank's best factors, x.csv, "
        "y.csv and loadings.csv, with any offsets and scales. "
        "Example: binno sweep sales.csv --ranks 2-12 --out results"
    )
    parser.add_argument(
        "--ranks",
        type=_spans,
        metavar="LIST",
        help=f"such as 2-30 (both ends included), 2-30:4 (every fourth) or 3,5,8 "
        f"(default: 1-{_DEFAULT_TOP})",
    )
    parser.add_argument(
        "--n-init",
        type=shared.at_least(1),
        default=10,
        metavar="N",
        help="starts at each rank (default: 10)",
    )
    parser.add_argument(
        "--no-held-out", action="store_true", help="skip held-out error and the suggested rank"
    )
    shared.add_output_arguments(parser)
    shared.add_reader_arguments(parser)
    shared.add_model_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    """Do the work, write any files, and return what is to be printed.

    Args:
        args: the parsed flags.
    """
    options = shared.fit_options(args)
    target = shared.output_folder(args.out, _FILES, args.overwrite) if args.out else nullcontext()
    with target as folder:
        matrix = shared.read_input(args)
        options = with_tables(args, options, matrix)
        sweep = _sweep(matrix, args, options)
        wording.warn_of_blank_lines(matrix)
        if folder:
            _write(folder, sweep)
        files = shared.written(folder) if folder else []

    from binno_jax import Status
    from binno_jax.factorization.report import summary
    from binno_jax.plot.sweeps import explained

    shares = explained(sweep)
    reading, facts = shared.describe_input(args.file, matrix)
    data = {
        "input": facts,
        "method": sweep.method,
        "ranks": sweep.ranks,
        "suggested_rank": sweep.suggested_rank,
        "too_short": sweep.too_short,
        "explained": shares,
        "stability": sweep.stability,
        "held_out_error": sweep.held_out_error,
        **{name: getattr(sweep, name) for name in _MEMBER_FIELDS},
        "status": [[Status(code).name for code in row] for row in sweep.status],
        "files": files,
    }
    listed = (f"{k}: {summary.percent(v)}" for k, v in zip(sweep.ranks, shares, strict=True))
    whole = summary.whole(sweep.best[sweep.ranks[0]])
    lines = [reading, f"Share of the {whole} explained, by rank: {', '.join(listed)}"]
    lines += [f"Method {sweep.method}, mean ± standard deviation over starts", str(sweep)]
    if sweep.too_short:
        lines[-1] += " with --ranks"
    if sweep.suggested_rank is not None:
        lines += ["", sweep.best[sweep.suggested_rank].summary(), ""]
    ending = shared.ending(files, args.out)
    return Report("\n".join([*lines, ending]), data)


def _sweep(matrix: Matrix, args: argparse.Namespace, options: dict[str, Any]) -> Sweep:
    from binno_jax import Status
    from binno_jax._core.validate import check_rank
    from binno_jax.selection.sweep import rank_sweep

    shape = matrix.values.shape
    spans = args.ranks or [range(1, min(_DEFAULT_TOP, *shape) + 1)]
    check_rank(max(span[-1] for span in spans), shape)
    bar = shared.on_terminal() and importlib.util.find_spec("tqdm") is not None
    settings = {"n_init": args.n_init, "held_out": not args.no_held_out, "progress": bar}
    with wording.naming_flags(), nullcontext() if bar else shared.working("fitting"):
        sweep = rank_sweep(matrix, sorted(set().union(*spans)), **settings, **options)
    if (sweep.status == Status.NONFINITE).all():
        raise ValueError("no fit, because a value overflowed; rescale the data or use --float64")
    return sweep


def _write(folder: Path, sweep: Sweep) -> None:
    from binno_jax.plot.sweeps import explained
    from binno_jax.plot.sweeps import sweep as draw

    table = {name: column.tolist() for name, column in sweep.table().items()}
    table["explained"] = explained(sweep).tolist()
    if sweep.error.dtype == "float32":  # its means have no more digits than it has
        for name, column in table.items():
            table[name] = [float(f"{v:.9g}") if isinstance(v, float) else v for v in column]
    with (folder / "sweep.csv").open("w", newline="") as file:
        rows = zip(*table.values(), strict=True)
        csv.writer(file, lineterminator="\n").writerows([table, *rows])
    if sweep.suggested_rank is not None:
        tables.write_factors(folder, sweep.best[sweep.suggested_rank])
    shared.save_picture(lambda: draw(sweep), folder / "sweep.png")
