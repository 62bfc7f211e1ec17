"""Delimited text as a grid."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.options import Options
from binno_jax.io.result import counted
from binno_jax.io.tables.encoding import read_text
from binno_jax.io.tables.even import even_grid
from binno_jax.io.tables.grid import Cell, Grid
from binno_jax.io.tables.numbers import is_number

# In order of trust: a comma or a space may be part of a number, the others never are.
_DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_NAMES = {delimiter: name for name, delimiter in _DELIMITERS.items()}
_LONG_CELL = re.compile(r'"(?<![^,;|\t\n]")(?:[^"\n]|"")*+\n(?:[^"]|"")*+"(?=[,;|\t\n])')
_STAND_IN = "\x1f"  # for a delimiter of several characters


def text_grids(path: Path, options: Options, step: int | None = None) -> Iterator[Grid]:
    """The table whole, or in pieces of about `step` characters that share their notes."""
    delimiter, skip_rows = options.delimiter, options.skip_rows
    text, notes = read_text(path, options.encoding, options.max_cells, wide=step is None)
    if declared := re.match(r'"?sep=(.)"?\1*[^\S\n]*(\n|$)', text, re.IGNORECASE):
        skip_rows, delimiter = max(skip_rows, 1), delimiter or declared[1]
    text = _without_markup(text, skip_rows, notes)
    if delimiter is None:
        head = _LONG_CELL.sub("x", text[: 1 << 22].lstrip("\n"))
        delimiter = _guess_delimiter(line[0] for line in re.finditer(r"[^\n]+", head))
        if delimiter != ",":
            notes.append(f"{_NAMES.get(delimiter, repr(delimiter))}-separated")
    delimiter = written = {**_DELIMITERS, r"\t": "\t"}.get(delimiter, delimiter)
    if len(delimiter) != 1:
        if not re.fullmatch(r"\W+", delimiter):
            raise ReadError(
                f"{flag('delimiter')} takes a character, several signs or {', '.join(_DELIMITERS)}"
            )
        text, delimiter = text.replace(delimiter, _STAND_IN), _STAND_IN

    start, number = 0, 1
    while start < len(text):
        stop = _end_of_piece(text, start, step) if step else len(text)
        piece = text[start:stop]
        grid = even_grid(piece, number, delimiter, notes)
        if grid is None:
            numbered = list(_records(piece.split("\n"), number, delimiter))
            grid = Grid([r for _, r in numbered], [n for n, _ in numbered], delimiter, notes)
        grid.source = written
        if grid.lines:
            yield grid
        start, number = stop + 1, number + (stop < len(text) and piece.count("\n")) + 1


def _end_of_piece(text: str, start: int, step: int) -> int:
    """A line's end outside quotes. The last piece is never short, so it holds all the footnotes."""
    stop = text.find("\n", start + step, max(len(text) - step, 0))
    quotes = text.count('"', start, max(stop, start))
    # Quotes that stay open for as long as a piece are inch marks.
    while 0 <= stop < start + 2 * step and quotes % 2:
        stop, last = text.find("\n", stop + 1), stop
        quotes += text.count('"', last, stop)
    return len(text) if stop < 0 else stop


def _without_markup(text: str, skip_rows: int, notes: list[str]) -> str:
    """Lines are emptied rather than removed, so that messages count them as an editor does."""
    if skip_rows:
        *skipped, text = text.split("\n", skip_rows)
        text = "\n" * len(skipped) + text * (len(skipped) == skip_rows)
    if re.match(r"\n*(![A-Za-z].*\n+){2}", text):
        text, count = re.subn(r"(?m)^![A-Za-z].*", "", text)
        notes.append(f"skipped {counted(count, 'comment')} marked with !")
    # Letters after a number could be its unit, except where a corner such as geo\time
    # announces the layout of official statistics, in which they are its status.
    if re.search(r"\w\\(?i:time|geo)", text[:2000]):
        flagged = r'(?m)((?:^|[\t;,"]) ?(?:[-\d.]+|:)) [A-Za-z@]{1,4}(?= ?(?:[\t;,"]|$))'
        text, count = re.subn(flagged, r"\1", text)
        notes += [f"ignored the status letters of {counted(count, 'value')}"] * bool(count)
    return text


def _records(
    lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, str | list[Cell]]]:
    numbered = enumerate(lines, first)

    def continued(number: int, line: str, taken: list[str]) -> Iterator[str]:
        """The reader asks for another line only while inside quotes."""
        yield (line.strip() if delimiter == " " else line) + "\n"
        for _, following in numbered:
            taken.append(following)
            yield following + "\n"
        raise ReadError(f"the quote on line {number} is never closed; the file may be truncated")

    # The limit is the process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    blank, closed = (
        f'{delimiter} \t"\xa0',
        re.compile(rf'(?:[^"]|"")*+"\s*($|{re.escape(delimiter)})'),
    )
    for number, line in numbered:
        if not line.strip(blank) or line.startswith("```"):  # a fence, as chat programs write
            continue
        if '"' not in line:
            yield number, line
            continue
        taken: list[str] = []
        rows = csv.reader(
            continued(number, line, taken), delimiter=delimiter, skipinitialspace=True
        )
        cells: list[Cell] = [*next(rows)]
        # A stray quote would swallow the lines up to one that opens another cell.
        if taken and not closed.match(taken[-1]):
            raise ReadError(f"the quote on line {number} is never closed; mend that line")
        yield number, cells


def _guess_delimiter(lines: Iterator[str]) -> str:
    sample = list(islice(filter(str.strip, lines), 60))
    sample = [line[:2000] for line in sample if not line.startswith(("#", "```"))] or sample

    def split(delimiter: str) -> list[list[str]]:
        rows = [
            next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
            for line in sample
        ]
        return [row for row in rows if len(row) > 1]

    # Titles and notes do not vote: only lines that split into at least one number do.
    splits = {delimiter: split(delimiter) for delimiter in _NAMES}
    votes = {key: sum(any(map(is_number, row)) for row in rows) for key, rows in splits.items()}
    if not any(votes.values()):
        if sample and all("::" in line for line in sample):
            return "::"
        votes = {key: len(rows) * (key != " ") for key, rows in splits.items()}
    if (
        sample
        and votes[" "] == len(sample)
        and all(is_number(cell) for row in splits[" "] for cell in row)
    ):
        return "\t" if votes["\t"] == len(sample) and not re.search(r"\d \d", sample[0]) else " "
    most = max(votes.values())
    best = next(key for key, count in votes.items() if count > most / 2) if most else ","
    # "Sales 2024" above a single column does not make it a space-separated table.
    return "," if best == " " and sum(map(is_number, sample)) >= most else best
