"""What is learnt from a table in order to fill it, and rows like its own."""

from typing import NamedTuple

import numpy as np

from binno_jax._core import blas
from binno_jax._core.validate import check_count
from binno_jax.factorization.rank.learn import MOST, counted
from binno_jax.factorization.request.arguments import admit
from binno_jax.factorization.request.options import Request
from binno_jax.filling import coding as codings
from binno_jax.filling import kernels, limits, trials
from binno_jax.filling.coding import Coding
from binno_jax.filling.factors import enough_rows, factor_model
from binno_jax.filling.gaussian import Gaussian
from binno_jax.filling.report import Report, measured
from binno_jax.filling.trials import Recipe, Trial

_MOST_ROWS = 20_000  # to learn a column from


class Imputer(NamedTuple):
    """Enough to fill each row from its own other cells."""

    coding: Coding
    model: Gaussian
    corrections: tuple[kernels.Correction, ...] = ()
    bounds: limits.Bounds | None = None  # in the columns' own units
    companions: limits.Companions | None = None  # which lift the bounds

    def tamed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coded table without its wild cells, and which of the values those are."""
        table, wild = self.coding.coded(values), np.zeros(values.shape, bool)
        rows, columns = np.nonzero(self.coding.wild(table, self.model))
        table[rows, columns], wild[rows, self.coding.owners[columns]] = np.nan, True
        return table, wild

    def guesses(self, table: np.ndarray) -> np.ndarray:
        return kernels.corrected(self.model, self.corrections, table)

    def natural(self, guesses: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Coded guesses for the table's cells, in their own units and within their bounds."""
        found = self.coding.natural(guesses)
        if self.bounds is None:
            return found
        lifted = self.companions and self.companions.widened(table, *self.bounds)
        return found.clip(*(lifted or self.bounds))

    @blas.one_thread()
    def filled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values with their NaN replaced and the others untouched; and which are wild."""
        table, wild = self.tamed(values)
        found = self.coding.decoded(self.natural(self.guesses(table), table))
        return np.where(np.isnan(values), found, values), wild


class Lesson(NamedTuple):
    """An imputer, and how it came about."""

    imputer: Imputer
    report: Report
    recipe: Recipe
    table: np.ndarray  # the coded rows that it learnt from, without wild cells
    trial: Trial | None
    wild: np.ndarray  # which of the values were left out

    def counted(self) -> Report:
        """The report with its rank. That is `factorize`'s rule, which has to be compiled."""
        table, seen = self.table.astype(np.float32), ~np.isnan(self.table)
        if not seen.any():
            return self.report._replace(rank=0)
        request = Request(mask=seen, center="columns", scale=True, key=self.recipe.key)
        most = self.recipe.rank or MOST // 2
        return self.report._replace(rank=counted(*admit(table, request), most).components)


@blas.one_thread()
def learn(values: np.ndarray, levels: np.ndarray, rank: int | None, clip: bool, key: int) -> Lesson:
    """From float64 values with NaN for holes. `levels` counts each category's, and is else 0."""
    if np.isnan(values).all():
        raise ValueError("no cell of the table is observed, so there is nothing to fill from")
    rank = None if rank is None else check_count("rank", rank)
    coding, wild_cells = codings.learnt(values, levels, rank, key)
    wild = np.zeros(values.shape, bool)
    wild[:, coding.owners] = wild_cells
    tame = np.where(wild, np.nan, values)
    table = coding.coded(tame)
    blank = np.isnan(table).all(1).mean() / max(np.isnan(table).mean(), 1e-12) if table.size else 0
    table = enough_rows(table, _MOST_ROWS, key)
    recipe, trial = trials.best(table, coding, rank, clip, key)
    factors = factor_model(table, rank, key)
    model = recipe.normal(factors, table)
    everything = np.ones(table.shape[1], bool)
    imputer = Imputer(coding, model, recipe.corrections(model, table, coding, everything, False))
    if recipe.clip and table.size:
        bounds = limits.ranges(tame[:, coding.owners], coding.numbers)
        imputer = imputer._replace(bounds=bounds, companions=limits.companions(table))
    report = measured(trial, coding, table, blank)
    return Lesson(imputer, report, recipe, table, trial, wild)


def complete(
    values: np.ndarray, levels: np.ndarray, rank: int | None, clip: bool, key: int
) -> tuple[np.ndarray, np.ndarray, Lesson]:
    """The filled values, which of them are wild, and what was learnt."""
    lesson = learn(values, levels, rank, clip, key)
    filled, wild = lesson.imputer.filled(values)
    return filled, wild | lesson.wild, lesson
