"""`binno apply`: the codes of new rows, under a saved fit."""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from pathlib import Path

from binno_jax.cli import flags, resume, shared, wording
from binno_jax.cli.reading import with_tables
from binno_jax.cli.shared import Report

HELP = "code new rows with a saved fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FIT FILE [--out DIR] [options]"
    parser.epilog = (
        "With --out it writes x.csv, and row_offsets.csv if the fit has those. Columns are matched "
        "by name. Example: binno apply results new.csv --out coded"
    )
    parser.add_argument("fit", type=Path, metavar="FIT", help="a fit.npz, or its folder")
    shared.add_reader_arguments(parser)
    shared.add_output_arguments(parser)
    group = parser.add_argument_group("model")
    flags.add_flags(group, flags.TABLES, without=("known", "support"))
    group.add_argument("--loss", metavar="NAME", help="only for an older fit that does not show it")


def run(args: argparse.Namespace) -> Report:
    import numpy as np

    from binno_jax._core.versions import enable_x64
    from binno_jax.io import write_table
    from binno_jax.io.factors import component_names
    from binno_jax.io.result import counted

    fit, saved = resume.opened(args.fit)
    if np.ndim(fit.x) != 2 or not len(fit.y):
        raise ValueError(f"{args.fit} cannot be applied: it is a batch, or has no component")
    resume.read_alike(args, saved)
    args.float64 = fit.y.dtype == np.float64
    target = args.out and shared.output_folder(
        args.out, ("x.csv", "row_offsets.csv"), args.overwrite
    )
    with target or nullcontext() as folder, enable_x64() if args.float64 else nullcontext():
        matrix = shared.read_input(args)
        options = with_tables(args, {}, matrix)
        with wording.naming_flags(), shared.working("coding"):
            codes = np.asarray(fit.transform(matrix, loss=args.loss, **options))
        if not np.isfinite(codes).all():
            raise ValueError("no codes, because a value overflowed")
        wording.warn_of_blank_lines(matrix)
        names = component_names(len(fit.y))
        if folder:
            write_table(folder / "x.csv", codes[:, : len(names)], matrix.row_labels, names)
        if folder and fit.row_offsets is not None:
            write_table(folder / "row_offsets.csv", codes[:, -1:], matrix.row_labels, ["offset"])
        files = shared.written(folder) if folder else []

    reading, facts = shared.describe_input(args.file, matrix)
    zeros = float(np.mean(codes[:, : len(names)] == 0))
    coded = f"Coded {counted(len(codes), 'row')} in {counted(len(names), 'component')}"
    lines = reading, f"{coded}, with {zeros:.0%} exact zeros", shared.ending(files, args.out)
    return Report(
        "\n".join(lines), {"input": facts, "rank": len(names), "zeros": zeros, "files": files}
    )
