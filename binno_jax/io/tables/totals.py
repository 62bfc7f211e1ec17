"""A row and a column of totals, and what they say about the missing cells."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

_ROUNDING = 0.01  # of a line's sum of magnitudes; published totals are often of unrounded terms
_ROUNDS = 100  # of sharing out along rows and then columns, which undo each other less each time


def adds_up(parts: np.ndarray, totals: np.ndarray) -> bool:
    """Whether `totals` are the sums down `parts`, give or take rounding and missing cells."""
    given, holes = ~np.isnan(totals), np.isnan(parts).sum(axis=0)
    if len(parts) < 2 or not given.any():
        return False
    gaps, sizes = totals - np.nansum(parts, axis=0), np.nan_to_num(np.abs(parts))
    close = np.abs(gaps) <= _ROUNDING * sizes.sum(axis=0)
    if (whole := given & (holes == 0)).any():
        return bool(max(close[whole].mean(), close[given].mean()) >= 0.5)
    # Every line has holes. Its total must still exceed each term, and leave room for likely ones.
    most = 2 * holes * sizes.max()
    likely = (gaps <= most) & (gaps >= -most * (parts < 0).any())
    return bool((close | (likely & (np.abs(totals) > sizes.max(axis=0))))[given].mean() >= 0.5)


class Totals(NamedTuple):
    """The sums of a matrix's rows and of its columns, NaN where none is given.

    `rows` and `columns` choose the cells that are summed: a kept total is not among them.
    """

    rows: np.ndarray
    columns: np.ndarray
    of_rows: np.ndarray
    of_columns: np.ndarray
    of_sections: tuple[tuple[slice, np.ndarray], ...] = ()  # the columns' sums over some rows

    @classmethod
    def none(cls, m: int, n: int) -> "Totals":
        return cls(np.ones(m, bool), np.ones(n, bool), np.full(m, np.nan), np.full(n, np.nan))

    def deduced(self, values: np.ndarray) -> np.ndarray:
        """A copy in which each cell that is the only hole under a total is the difference."""
        cells = values[np.ix_(self.rows, self.columns)]
        sides = self._sides(cells)
        while sum(_subtract(lines, totals) for lines, totals in sides):
            pass  # a cell found in its column may leave one hole in its row
        return self._placed(values, cells)

    def shared_out(self, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """The fills of the holes in `values`, moved to add up to what the totals leave."""
        known, cells = (each[np.ix_(self.rows, self.columns)] for each in (values, filled))
        holes = np.isnan(known) & ~np.isnan(cells)
        spreads = np.nan_to_num(np.fmax.reduce(known) - np.fmin.reduce(known))
        signed, given = (known < 0).any(), [np.isfinite(t).any() for _, t in self._sides(known)]
        weights = np.empty_like(cells)
        for _ in range(_ROUNDS if sum(given) > 1 else 1):
            for (lines, totals), (shares, _) in zip(
                *map(self._sides, (cells, weights)), strict=True
            ):
                if np.isfinite(totals).any():
                    # Amounts change in proportion, which keeps their sign.
                    weights[:] = np.where(holes, (spreads if signed else np.abs(cells)) + 1e-300, 0)
                    gaps = np.nan_to_num(totals - lines.sum(1))[:, None]
                    lines += gaps * (shares / np.maximum(shares.sum(1, keepdims=True), 1e-300))
        return self._placed(filled, cells)

    def _sides(self, cells: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Views of the cells, and the sums of their rows."""
        sections = [(cells[rows].T, totals) for rows, totals in self.of_sections]
        return [(cells, self.of_rows), (cells.T, self.of_columns), *sections]

    def _placed(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[np.ix_(self.rows, self.columns)] = cells
        return values


def telling(lines: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The totals of the rows of `lines`, or NaN if they do not show what the holes held."""
    holes = np.isnan(lines)
    holed = holes.any(axis=1)
    gaps, sizes = np.abs(totals - np.nansum(lines, axis=1)), np.nansum(np.abs(lines), axis=1)
    misses = gaps[~holed & np.isfinite(gaps)]
    rounding = (np.quantile(misses, 0.9) if len(misses) else 0) + 1e-12 * sizes
    skipping = not (gaps > rounding)[holed].any()  # as a spreadsheet's SUM does
    # A total that has further terms is no guide to a column that varies by less than they add.
    ranges = (np.fmax.reduce(lines) - np.fmin.reduce(lines))[holes.any(axis=0)]
    coarse = len(misses) and ((ranges > 0) & (ranges < 2 * np.median(misses))).any()
    return np.full(len(totals), np.nan) if skipping or coarse else totals


def _subtract(lines: np.ndarray, totals: np.ndarray) -> int:
    """Fill in the rows that have one hole and a total, and count them."""
    holes = np.isnan(lines)
    finite = np.isfinite(totals) & ~np.isinf(lines).any(axis=1)
    found = np.flatnonzero((holes.sum(axis=1) == 1) & finite)
    for k in found:
        # In decimals, so that 0.3 less 0.1 is 0.2.
        total, *terms = (Decimal(f"{v:.15g}") for v in (totals[k], *lines[k, ~holes[k]]))
        lines[k, holes[k]] = float(total - sum(terms))
    return len(found)
