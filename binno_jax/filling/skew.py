"""Skewed columns as shifted logarithms, and the fences beyond which a cell may be wild."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_PROBES = np.linspace(0.02, 0.98, 49)  # quantiles; a wild cell does not reach them
_WIDTHS = np.logspace(-5, 1, 37)  # in units of the distance from the column's end to its median
_NEARLY_NORMAL = 0.015  # of the quantiles' variance, that normal scores leave unexplained
_CHANCE = 4  # over the count of cells: what chance leaves unexplained, and its log-likelihood
_TAIL = 1.5  # times the spread of the middle 80%: about how far a normal column reaches
_GAP = 2  # a wild cell is so many times as far from the opposite decile as the cell before it


class Bends(NamedTuple):
    """A cell x becomes log(1 + (x − end)/width), or stays x where the width is zero.

    A negative width mirrors a column whose tail is to the left. Beyond `end` the map is linear.
    """

    ends: np.ndarray
    widths: np.ndarray

    def only(self, chosen: np.ndarray) -> "Bends":
        return Bends(self.ends, np.where(chosen, self.widths, 0))

    def forth(self, cells: np.ndarray) -> np.ndarray:
        out, bent = cells.copy(), self.widths != 0
        steps = (cells[..., bent] - self.ends[bent]) / self.widths[bent]
        out[..., bent] = np.sign(self.widths[bent]) * (
            np.log1p(steps.clip(0)) + steps.clip(None, 0)
        )
        return out

    def back(self, cells: np.ndarray) -> np.ndarray:
        out, bent = cells.copy(), self.widths != 0
        logs = np.sign(self.widths[bent]) * cells[..., bent]
        steps = np.expm1(logs.clip(0, 50)) + logs.clip(None, 0)
        out[..., bent] = self.ends[bent] + self.widths[bent] * steps
        return out


def quantiles(cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Observed cells of each column, which `np.nanquantile` would take one column at a time."""
    places = np.outer(levels, np.sum(~np.isnan(cells), 0) - 1).round().astype(int)
    return np.take_along_axis(np.sort(cells, 0), places.clip(0), 0)


def fences(cells: np.ndarray) -> np.ndarray:
    """Each column's low and high fence: in the first wide gap, so a long tail is inside."""
    deciles = np.array([0.1, 0.9])
    low, high = quantiles(cells, deciles)
    # If the middle is one value, such as zero, the other cells give the spread.
    others = quantiles(np.where(cells == low, np.nan, cells), deciles)
    spread = np.where(high > low, high - low, others[1] - others[0])
    least = np.where(spread > 0, _TAIL * spread, np.inf)

    def reach(distances: np.ndarray) -> np.ndarray:
        steps = np.fmax(np.sort(distances, 0), least)
        past = np.logical_or.accumulate(steps[1:] > _GAP * steps[:-1])
        return _GAP * np.max(steps[1:], 0, where=~past, initial=0).clip(least)

    return np.array([high - reach(high - cells), low + reach(cells - low)])


def outside(cells: np.ndarray, fences: np.ndarray) -> np.ndarray:
    return (cells < fences[0]) | (cells > fences[1])


def _choices(cells: np.ndarray) -> list[Bends]:
    """No bend; the plain logarithm, where it exists; and ever milder ones to the shorter side."""
    probes = quantiles(cells, _PROBES)
    tame, middle = np.where(outside(cells, fences(cells)), np.nan, cells), np.median(probes, 0)
    low, high = np.fmin.reduce(tame), np.fmax.reduce(tame)
    ends = np.asarray(np.where(probes.mean(0) > middle, low, high))
    units = middle - ends  # zero, and so no bend, if most cells are at the end
    # A bend much sharper than the step to the next value only makes an outlier of the end.
    least = np.min(np.abs(tame - ends), 0, where=np.abs(tame - ends) > 0, initial=np.inf)
    widths = np.sign(units) * np.maximum(
        np.outer(_WIDTHS, np.abs(units)), np.nan_to_num(least / 2, posinf=0)
    )
    logarithm = np.where(np.sign(ends) == np.sign(units), ends, 0)
    return [Bends(ends, each) for each in (np.zeros(len(ends)), logarithm, *widths)]


def _taken(choices: list[Bends], best: np.ndarray) -> Bends:
    widths = np.array([each.widths for each in choices])
    return Bends(choices[0].ends, np.take_along_axis(widths, best[None], 0)[0])


def straightening(cells: np.ndarray) -> Bends:
    """For each clearly skewed column, the bend that makes its quantiles most nearly normal."""
    probes, scores = quantiles(cells, _PROBES), np.array([*map(NormalDist().inv_cdf, _PROBES)])
    choices = _choices(cells)
    left = np.array([_unexplained(each.forth(probes), scores[:, None])[0] for each in choices])
    skewed = left[0] - left.min(0) > np.maximum(_NEARLY_NORMAL, _CHANCE / np.sum(cells == cells, 0))
    return _taken(choices, left.argmin(0) * skewed)


def likeliest(cells: np.ndarray, guesses: np.ndarray) -> Bends:
    """The bends under which the columns are most nearly linear in their guesses (Box and Cox).

    A column's own quantiles place its origin only roughly; the other columns do so precisely.
    """
    choices, fits = _choices(cells), []
    # A sharp enough bend would make the cell at the end as likely as one pleases.
    at_end = cells == choices[0].ends
    cells = np.where(at_end & (at_end.sum(0) == 1), np.nan, cells)
    counts = np.sum(~np.isnan(cells), 0)
    for each in choices:
        bent = each.forth(cells)
        left, spreads = _unexplained(bent, guesses)
        widths = np.abs(np.where(each.widths == 0, 1, each.widths))
        slopes = -np.log(widths) - (np.sign(each.widths) * bent).clip(0)
        fits.append(np.nansum(slopes, 0) - counts * (np.log(left) / 2 + np.log(spreads)))
    plain = np.arange(len(fits))[:, None] < 2  # these have no number that was fitted
    return _taken(choices, np.argmax(fits + _CHANCE * plain, 0))


def _unexplained(cells: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One less each column's squared correlation with its guesses, and its deviation."""
    seen = ~np.isnan(cells)
    a, b = (np.where(seen, each, 0) for each in (cells, guesses))
    a, b = (seen * (each - each.sum(0) / seen.sum(0)) for each in (a, b))
    sizes = np.abs(a).max(0).clip(1e-300)  # squares could overflow
    squares = np.sum((a / sizes) ** 2, 0).clip(1e-30)
    shared = np.sum(a / sizes * b, 0).clip(0) ** 2 / (squares * np.sum(b**2, 0).clip(1e-30))
    return (1 - shared).clip(1e-12), np.sqrt(squares / seen.sum(0)) * sizes
