"""Numbers as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.tables.grid import Cell, Grid

# What a cell holds. MISSING is a marker such as NA, where BLANK is nothing at all.
BLANK, MISSING, NUMBER, TEXT = range(4)

_MARKERS = re.compile(
    r"n\.?/?a\.?|<na>|[-+]?nan|null|none|missing|\\n|[-–—?.:]|--|\.\.\.?"
    r"|#(n/a|nv|div/0!|value!|ref!|num!|name\?|null!)"
)
_NAME = re.compile(r"[A-Za-z](?:[^\d\0]*+\d|[^\s\0]{8})")  # no number or marker, at a glance
_NAMES = re.compile(rf"(?:{_NAME.pattern}[^\0]*+\0)*+")
_TRUTH = {"true": 1.0, "false": 0.0}
_DIGITS = {
    decimal: re.compile(
        rf"(?:(?P<grouped>[1-9]\d{{0,2}}(?P<mark>[{group} '’])(?:\d{{2,3}}(?P=mark))*\d{{3}})|\d*)"
        rf"(?:[{decimal}]\d*)?(?:e[-+]?\d+)?"
    )
    for decimal, group in [(".", ","), (",", ".")]
}
CURRENCIES = "$€£¥₹"
_SIGNED = re.compile(rf"([-+]?) ?[{CURRENCIES}]? ?(-?)(.*?) ?([{CURRENCIES}%]?)(-?)")


def other_mark(decimal: str) -> str:
    return "," if decimal == "." else "."


def parse(cell: Cell, decimal: str) -> tuple[float, int]:
    """A cell's value, NaN if it has none, and its kind."""
    if isinstance(cell, str):
        if "_" in cell or other_mark(decimal) in cell:
            return _parse_spelled(cell, decimal)
        try:
            cell = float(cell.replace(",", ".")) if cell else ""
        except ValueError:
            return _parse_spelled(str(cell), decimal)
    if isinstance(cell, str):
        return math.nan, BLANK
    return cell, NUMBER if cell == cell else MISSING


@lru_cache(maxsize=4096)
def _parse_spelled(cell: str, decimal: str) -> tuple[float, int]:
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    if not text or _MARKERS.fullmatch(text):
        return math.nan, MISSING if text else BLANK
    if text in _TRUTH:
        return _TRUTH[text], NUMBER
    bracketed = text[0] + text[-1] == "()"
    parts = _SIGNED.fullmatch(text[1:-1] if bracketed else text.replace("–", "-"))
    if not parts or not re.match(r"[.,]?\d", parts[3]) or not _DIGITS[decimal].fullmatch(parts[3]):
        return math.nan, TEXT
    minuses = bracketed + (parts[1] + parts[2] + parts[5]).count("-")
    if minuses > 1:
        return math.nan, TEXT
    value = float(re.sub(f"[{other_mark(decimal)} '’]", "", parts[3]).replace(",", "."))
    return (-value if minuses else value) / (100 if parts[4] == "%" else 1), NUMBER


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(parse(cell, decimal)[1] == NUMBER for decimal in ".,")


def parse_all(
    cells: list[Cell], decimal: str, missing: frozenset[str] = frozenset()
) -> tuple[np.ndarray, np.ndarray]:
    """`parse` for many cells, in one vectorised step if they are plain numbers or empty."""
    if missing:
        cells = [
            "nan" if (text := str(cell).strip()) and text in missing else cell for cell in cells
        ]
    strings: list[Any] = cells
    try:
        joined = "\0".join(strings)
        if _NAMES.fullmatch(joined + "\0"):
            return np.full(len(cells), np.nan), np.full(len(cells), TEXT, np.int8)
        if "_" not in joined and other_mark(decimal) not in joined:
            strings = strings if decimal == "." else joined.replace(",", ".").split("\0")
            plain = np.array(strings, object)
            blank = plain == ""
            plain[blank] = math.nan
            values = plain.astype(float)
            return values, np.where(blank, BLANK, np.where(np.isnan(values), MISSING, NUMBER))
    except (TypeError, ValueError):
        pass
    values, kinds = np.full(len(cells), np.nan), np.full(len(cells), TEXT, np.int8)
    rest = [k for k, name in enumerate(map(_NAME.match, map(str, cells))) if not name]
    values[rest], kinds[rest] = np.array([parse(cells[k], decimal) for k in rest]).reshape(-1, 2).T
    return values, kinds


def guess_decimal(grid: Grid, cells: Iterable[tuple[int, Cell]]) -> str:
    """The decimal mark that the (row, cell) pairs show, noted on the grid if it is a choice."""
    votes: Counter[str] = Counter()
    unclear: dict[str, tuple[int, str]] = {}
    integers = False
    for row, cell in cells:
        if not isinstance(cell, str) or ("." not in cell and "," not in cell):
            integers = integers or str(cell).strip(" -").isdecimal()
            continue
        fits = [decimal for decimal in ".," if parse(cell, decimal)[1] == NUMBER]
        if len(fits) == 2:
            unclear.setdefault("," if "," in cell else ".", (row, cell.strip()))
        elif fits:
            votes[fits[0]] += 1
            if votes[fits[0]] >= 1000:
                break
    if votes[","] > votes["."]:
        grid.notes.append("decimal comma")
        return ","
    for mark, (row, cell) in ({} if votes else unclear).items():
        # Programs that separate by commas or spaces, or give every number three places, use
        # a decimal point. Spreadsheets follow their country, where 1.234 may be over a thousand.
        programmed = grid.delimiter == " " or (grid.delimiter in ("\t", "|") and not integers)
        if grid.delimiter != "," and not (mark == "." and programmed):
            raise ReadError(
                f"{cell!r} on {grid.place(row)} is {parse(cell, '.')[0]:g} with a decimal point "
                f"and {parse(cell, ',')[0]:g} with a decimal comma; "
                f"pass {flag('decimal', '.')} or {flag('decimal', ',')}"
            )
        if mark == ",":
            grid.notes.append(f"{cell!r} read as {parse(cell, '.')[0]:g} (see --decimal)")
    return "."


def not_a_number(grid: Grid, row: int, column: int, decimal: str, hint: str = "") -> ReadError:
    cell = str(grid.cell(row, column)).strip()
    where = f"{cell[:40]!r} on {grid.place(row)}, column {column + 1}"
    if is_number(cell):
        return ReadError(
            f"{where} does not fit the decimal mark {decimal!r}; "
            f"correct it or pass {flag('decimal', other_mark(decimal))}{hint}"
        )
    return ReadError(
        f"{where} is not a number; correct it, or name it in {flag('na_values')} if it means "
        f"missing{hint}"
    )
