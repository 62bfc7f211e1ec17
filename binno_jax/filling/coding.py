"""Variables as standardised columns: one for a number, and one for each level but the commonest.

A table of `values` has a column for each variable, with NaN for holes and a category's levels
counted from 0.
"""

from typing import NamedTuple

import numpy as np

from binno_jax.filling import skew
from binno_jax.filling.factors import enough_rows, factor_model
from binno_jax.filling.gaussian import Gaussian
from binno_jax.filling.skew import Bends

_ROUNDING = 8 * np.finfo(float).eps  # 0.3 and 0.1 + 0.2 are one value
_BENDINGS, _BENDING_ROWS = 2, 2000
_CLUSTER = 5  # different values beyond a fence, which the other columns may explain


class Coding(NamedTuple):
    """All but the first two have an entry for each coded column."""

    levels: np.ndarray  # how many each variable has; 0 for a number
    usual: np.ndarray  # its commonest level, or its value if it is constant; NaN if it is empty
    owners: np.ndarray  # the variable
    marks: np.ndarray  # the level; −1 for a number
    bends: Bends
    centres: np.ndarray
    spreads: np.ndarray
    fences: np.ndarray  # low and high, of the bent cells

    @property
    def numbers(self) -> np.ndarray:
        return self.marks < 0

    def groups(self) -> dict[int, np.ndarray]:
        """The coded columns of each variable that has any."""
        variables, starts = np.unique(self.owners, return_index=True)
        columns = np.split(np.arange(len(self.owners)), starts[1:])
        return dict(zip(variables.tolist(), columns, strict=False))

    def coded(self, values: np.ndarray) -> np.ndarray:
        cells = values[:, self.owners]
        return self.scaled(np.where(self.numbers | np.isnan(cells), cells, cells == self.marks))

    def scaled(self, cells: np.ndarray) -> np.ndarray:
        return (self.bends.forth(cells) - self.centres) / self.spreads

    def natural(self, table: np.ndarray) -> np.ndarray:
        """Coded columns in their own units: a level's is roughly its probability."""
        return self.bends.back(self.centres + self.spreads * table)

    def chances(self, natural: np.ndarray, variable: int) -> np.ndarray:
        """Each row's probabilities of a category's levels."""
        columns, out = self.owners == variable, np.zeros((len(natural), self.levels[variable]))
        out[:, self.marks[columns]] = natural[:, columns]
        out[:, int(self.usual[variable])] = 1 - out.sum(1)
        return out.clip(0) / out.clip(0).sum(1, keepdims=True)

    def decoded(self, natural: np.ndarray) -> np.ndarray:
        """Values, with each category's likeliest level."""
        values = np.tile(self.usual, (len(natural), 1))
        values[:, self.owners[self.numbers]] = natural[:, self.numbers]
        for variable in np.unique(self.owners[~self.numbers]):
            values[:, variable] = self.chances(natural, variable).argmax(1)
        return values

    def wild(self, table: np.ndarray, model: Gaussian) -> np.ndarray:
        """Cells beyond their fences that the rest of their rows do not lead one to expect."""
        found = skew.outside(table, (self.fences - self.centres) / self.spreads)
        for column in np.flatnonzero(found.any(0)):
            rows = np.flatnonzero(found[:, column])
            rest = table[rows]
            rest[:, column], cells = np.nan, table[rows, column]
            misses = np.abs(model.filled(rest)[:, column] - cells)
            found[rows, column] = misses > np.abs(cells) / 2
        return found


def learnt(
    values: np.ndarray, levels: np.ndarray, rank: int | None, key: int
) -> tuple[Coding, np.ndarray]:
    """The coding, and which of its cells are wild."""
    plain = _plain(values, levels)
    cells = plain.coded(values)
    bends = _bends(plain, enough_rows(cells, _BENDING_ROWS, key), rank, key)
    wild, fences = _suspects(bends, cells, plain.numbers)
    coding = plain._replace(bends=bends, fences=fences)
    if wild.any():
        few = [len(np.unique(c[w])) < _CLUSTER for c, w in zip(cells.T, wild.T, strict=True)]
        tame = np.where(wild & few, np.nan, cells)
        judge = _standardised(coding, tame)
        wild = judge.wild(judge.scaled(cells), factor_model(judge.scaled(tame), rank, key))
    return _standardised(coding, np.where(wild, np.nan, cells)), wild


def _suspects(bends: Bends, cells: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which cells lie beyond the fences, and those fences."""
    bent = bends.forth(cells)
    fences = np.where(numbers, skew.fences(bent), [[-np.inf], [np.inf]])
    return skew.outside(bent, fences), fences


def _plain(values: np.ndarray, levels: np.ndarray) -> Coding:
    """With no bend, offset or scale."""
    usual, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    pairs = []
    for j in np.flatnonzero(highest / 2 - usual / 2 > _ROUNDING * np.abs(usual)):
        if not levels[j]:
            pairs.append((j, -1))
            continue
        seen, counts = np.unique(values[~np.isnan(values[:, j]), j], return_counts=True)
        usual[j] = seen[counts.argmax()]
        pairs += [(j, level) for level in seen if level != usual[j]]
    (owners, marks), zeros = np.array(pairs, int).reshape(-1, 2).T, np.zeros(len(pairs))
    fences = np.array([zeros - np.inf, zeros + np.inf])
    return Coding(levels, usual, owners, marks, Bends(zeros, zeros), zeros, zeros + 1, fences)


def _standardised(coding: Coding, cells: np.ndarray) -> Coding:
    bent = coding.bends.forth(cells)
    sizes = np.fmax.reduce(np.abs(bent))  # squares could overflow
    centres, spreads = np.nanmean(bent / sizes, 0) * sizes, np.nanstd(bent / sizes, 0) * sizes
    return coding._replace(centres=centres, spreads=np.where(spreads > 0, spreads, 1))


def _bends(plain: Coding, cells: np.ndarray, rank: int | None, key: int) -> Bends:
    """Those that help: skewed columns may still add up linearly, as mixtures do."""
    bends = skew.straightening(cells).only(plain.numbers) if cells.size else plain.bends
    if not bends.widths.any():
        return bends
    cells = np.where(_suspects(bends, cells, plain.numbers)[0], np.nan, cells)

    def left_out(bends: Bends) -> tuple[np.ndarray, np.ndarray]:
        """Coded guesses, and their absolute misses: a few cells would decide the squares."""
        coding = _standardised(plain._replace(bends=bends), cells)
        table = coding.scaled(cells)
        guesses = factor_model(table, rank, key).left_out(table)
        found = coding.natural(guesses).clip(np.fmin.reduce(cells), np.fmax.reduce(cells))
        return guesses, np.nanmean(np.abs(found - cells), 0)

    for _ in range(_BENDINGS):
        bends = skew.likeliest(cells, left_out(bends)[0]).only(plain.numbers)
    return bends.only(left_out(bends)[1] < left_out(plain.bends)[1])
