"""`binno fill`: the user's own file, with its missing cells filled."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from binno_jax.cli import output, reading, shared, wording
from binno_jax.cli.shared import Report

if TYPE_CHECKING:
    import numpy as np

    from binno_jax.io.refill.source import Source

HELP = "fill the missing cells of a table, and change nothing else"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --out FILLED [options]"
    parser.epilog = "Example: binno fill survey.csv --out filled.csv"
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--out", type=Path, required=True, metavar="FILLED", help="the file to write"
    )
    group.add_argument("--overwrite", action="store_true", help="replace it; it may be FILE itself")
    group = parser.add_argument_group("filling")
    group.add_argument(
        "-r", "--rank", type=shared.at_least(1), metavar="R", help="default: learnt from the table"
    )
    group.add_argument(
        "--no-clip", action="store_true", help="let fills leave their column's observed range"
    )
    group.add_argument(
        "--no-categories",
        action="store_true",
        help="leave the holes among words, and give fractions among zeros and ones",
    )
    group.add_argument("--seed", type=shared.at_least(0), default=0, metavar="N", help="default: 0")
    reading.add_reader_arguments(parser, without=("sparse",))


def run(args: argparse.Namespace) -> Report:
    from binno_jax.io.atomic import refuse_existing
    from binno_jax.io.result import counted

    out = args.out
    refuse_existing(out, args.overwrite)
    if out.parent.is_file():
        raise NotADirectoryError(f"cannot write {out}: {out.parent} is a file")
    with output.staging(out.parent) as folder:
        source = reading.read_to_fill(args)
        filled, summary, findings = _complete(source, args)
        # As with `cp`, the copy of a private table is private.
        mode = 0o600 if out.exists() else args.file.stat().st_mode & 0o666 | 0o600
        (folder / out.name).touch(mode)
        with shared.working("writing"):
            count, notes = source.write(folder / out.name, filled)
        refuse_existing(out, args.overwrite)  # it may have appeared meanwhile
        output.publish(folder)

    text, facts = shared.describe_input(args.file, source.matrix)
    # All of it stays in the file, and categories among the text are used.
    text = text.replace("left out text", "text").replace("left out ", "passed over ")
    left = int(source.variables.holes.sum()) - count
    ending = f"Wrote {out}: {counted(count, 'cell')} filled" + f", {left:,} not" * bool(left)
    lines = [text, *summary, ending, *(f"  {note}" for note in notes)]
    data = {"input": facts, **findings, "filled": count, "unfilled": left, "notes": notes}
    return Report("\n".join(lines), data | {"files": [out]})


def _complete(
    source: Source, args: argparse.Namespace
) -> tuple[np.ndarray, list[str], dict[str, Any]]:
    """The filled values, and what the report says of them in words and in JSON."""
    import numpy as np

    from binno_jax.filling import learn, report
    from binno_jax.io.errors import listing
    from binno_jax.io.result import counted

    matrix, totals, (values, levels, holes, _) = source.matrix, source.totals, source.variables
    values, numbers = values.copy(), np.s_[:, : matrix.values.shape[1]]
    values[numbers] = totals.deduced(values[numbers]) if totals else values[numbers]
    missing = holes & np.isnan(values)
    exact = int(holes.sum() - missing.sum())
    summary = [f"The totals give {counted(exact, 'cell')} exactly."] * bool(exact)
    rows, columns = (
        labels or range(1, size + 1)
        for labels, size in zip(
            (matrix.row_labels, matrix.column_labels), matrix.values.shape, strict=True
        )
    )
    if np.isnan(values).all():
        raise ValueError(f"{args.file}: no cell is observed, so there is nothing to fill from")
    if (empty := np.isnan(values).all(axis=0)).any():
        names = listing(columns[j] for j in np.flatnonzero(empty))
        warnings.warn(f"columns with no observed cell stay as they are: {names}", stacklevel=2)
    if not holes.any():
        hint = "if a code such as -999 means missing, give --na-values=-999"
        warnings.warn(f"no cell is missing, so nothing was filled; {hint}", stacklevel=2)
    if not missing[:, ~empty].any():
        return values, summary, dict.fromkeys(report.Report._fields)
    with wording.naming_flags(), shared.working("fitting"):
        filled, wild, lesson = learn.complete(
            values, levels, args.rank, not args.no_clip, args.seed
        )
    if wild.any():
        hint = "if one is a code for missing, name it in --na-values"
        warnings.warn(f"{report.about_wild(values, wild, rows, columns)}; {hint}", stacklevel=2)
    if totals:
        filled[numbers] = totals.shared_out(values[numbers], filled[numbers])
    found = lesson.counted()
    return filled, [*summary, str(found)], found._asdict()
