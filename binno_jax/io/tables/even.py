"""A large text table, left as bytes. pandas parses the runs of lines that all split alike."""

import csv
import io
import re
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.tables.grid import Cell, Coded, Grid
from binno_jax.io.tables.numbers import BLANK, MISSING, NUMBER, parse_all

_LARGE = 1 << 20  # characters; less is read before pandas would have loaded
_LINE, _QUOTE = b'\n"'


class _Records(Sequence):
    """Each is made when it is asked for."""

    def __init__(self, data: bytes, starts: np.ndarray, ends: np.ndarray, delimiter: str) -> None:
        self.data, self.starts, self.ends, self.delimiter = data, starts, ends, delimiter

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return _Records(self.data, self.starts[at], self.ends[at], self.delimiter)
        line = self.data[self.starts[at] : self.ends[at]].decode()
        return next(csv.reader([line], delimiter=self.delimiter)) if '"' in line else line


class EvenGrid(Grid):
    records: Any

    def __init__(
        self, records: _Records, lines: Any, lengths: np.ndarray, notes: list[str]
    ) -> None:
        super().__init__([], lines, records.delimiter, notes)
        self.records, self.lengths, self.width = records, lengths, int(lengths.max())
        self._words: dict[tuple[range, str], Any] = {}

    def may_hold(self, signs: str) -> bool:
        data, plain = self.records.data, self.records.data.isascii()
        return any(sign.encode() in data for sign in signs if sign.isascii() or not plain)

    def mentioning(self, words: Sequence[str], rows: range) -> list[int]:
        data = self.records.data.lower()
        places = [found.start() for word in words for found in re.finditer(word.encode(), data)]
        found = np.unique(np.searchsorted(self.records.ends, places)).tolist()
        return [row for row in found if row in rows]

    def _bytes(self, rows: range) -> bytes:
        return self.records.data[self.records.starts[rows[0]] : self.records.ends[rows[-1]]]

    def _frame(self, rows: range, **options: Any) -> Any:
        """None unless the lines are all of the full width, with no blank ones between them."""
        part, records = slice(rows.start, rows.stop), self.records
        if not rows or (self.lengths[part] != self.width).any():
            return None
        if (records.starts[part][1:] != records.ends[part][:-1] + 1).any():
            return None
        read, content = require("pandas", "io").read_csv, io.BytesIO(self._bytes(rows))
        pieces = options.get("dtype") is object  # quicker, where no type is inferred piece by piece
        return read(content, sep=self.delimiter, header=None, low_memory=pieces, **options)

    def coded(self, column: int, rows: range) -> Coded:
        if (rows, "") not in self._words:
            self._words = {(rows, ""): self._frame(rows, dtype="category", na_filter=False)}
        if (frame := self._words[rows, ""]) is None:
            return super().coded(column, rows)
        return Coded(frame[column].cat.codes.to_numpy(int), frame[column].cat.categories.tolist())

    def column(self, column: int, rows: range) -> list[Cell]:
        if (key := (rows, str(column))) not in self._words:
            frame = self._frame(rows, dtype=object, na_filter=False, usecols=[column])
            self._words = {
                key: super().column(column, rows) if frame is None else frame[column].tolist()
            }
        return self._words[key]

    def parsed(self, rows: range, decimal: str, words: frozenset[str]) -> Any:
        content = self._bytes(rows)
        mark = next(
            (m for m in ("NA", "nan", "NaN") if m[0].encode() in content and m.encode() in content),
            "",
        )
        options = {"keep_default_na": False, "na_values": [mark], "decimal": decimal}
        # Before release 3.1, pandas' default misses the last of 17 digits.
        if [*map(int, require("pandas", "io").__version__.split(".")[:2])] < [3, 1]:
            options["float_precision"] = "round_trip"
        if words or (frame := self._frame(rows, **options)) is None:
            return None
        values, kinds = np.empty(frame.shape), np.empty(frame.shape, np.int8)
        plain = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
        where = slice(None) if plain.all() else plain  # a mask is slower to assign through
        values[:, where] = numbers = frame.loc[:, plain].to_numpy(float)
        kinds[:, where] = np.where(
            np.isnan(numbers), np.int8(MISSING if mark else BLANK), np.int8(NUMBER)
        )
        for column in np.flatnonzero(~plain):
            cells = frame[column].to_numpy(object, na_value=mark).tolist()
            values[:, column], kinds[:, column] = parse_all([*map(str, cells)], decimal)
        return values, kinds


def even_grid(text: str, first_line: int, delimiter: str, notes: list[str]) -> Grid | None:
    """None unless the text is large, and its separators and quotes are as programs write them."""
    if len(text) < _LARGE or not delimiter.isascii() or "`" in text or not find_spec("pandas"):
        return None
    if delimiter == " " and re.search(r"\t|  | \n|\n |\A ", text):
        return None
    data = text.encode() + b"\n" * (not text.endswith("\n"))
    array = np.frombuffer(data, np.uint8)
    marks, ends = array == ord(delimiter), np.flatnonzero(array == _LINE)
    lines = np.arange(first_line, first_line + len(ends))
    if b'"' in data:
        quotes, bounds = np.flatnonzero(array == _QUOTE), (ord(delimiter), _LINE, _QUOTE)
        beside = np.append(array[quotes[::2] - 1], array[quotes[1::2] + 1])
        if len(quotes) % 2 or not np.isin(beside, bounds).all():
            return None
        inside = np.logical_xor.accumulate(array == _QUOTE)
        marks &= ~inside
        lines, ends = lines[np.append(True, ~inside[ends[:-1]])], ends[~inside[ends]]
    starts = np.append(0, ends[:-1] + 1)
    lengths = np.diff(np.searchsorted(np.flatnonzero(marks), ends), prepend=0) + 1
    blank, kept = f'{delimiter} \t"\xa0\n', np.ones(len(ends), bool)
    doubtful = np.isin(np.arange(256), [*blank.encode()])
    for row in np.flatnonzero(doubtful[array[starts]] & doubtful[array[ends - 1]]).tolist():
        kept[row] = bool(data[starts[row] : ends[row]].decode().strip(blank))
    if not kept.any():
        return None
    records = _Records(data, starts[kept], ends[kept], delimiter)
    return EvenGrid(records, lines[kept].data, lengths[kept], notes)
