"""The error to expect of a table's fills."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from binno_jax.filling.coding import Coding
from binno_jax.filling.trials import Trial, hole_weights

_POOR = 0.95  # of the baseline's error


class Report(NamedTuple):
    """How the fills did on hidden cells, and how means and commonest levels did. NaN if unknown."""

    rank: int | None = None  # until it is asked for
    error: float = np.nan  # of numbers, in their columns' standard deviations
    baseline_error: float = np.nan
    wrong: float = np.nan  # the share of wrong levels
    baseline_wrong: float = np.nan

    @property
    def is_poor(self) -> bool:
        ratios = (self.error, self.baseline_error), (self.wrong, self.baseline_wrong)
        known = [ours > _POOR * theirs for ours, theirs in ratios if not np.isnan(ours)]
        return bool(known) and all(known)

    def __str__(self) -> str:
        text = f"{self.rank} component{'s' * (self.rank != 1)} above the noise."
        text *= self.rank is not None
        if np.isnan(self.error):
            return f"{text} There is too little to measure the error to expect.".lstrip()
        text += (
            f" On hidden cells the error was {self.error:.3g} column standard deviations, "
            f"against {self.baseline_error:.3g} for the column means."
        )
        if not np.isnan(self.wrong):
            text += (
                f" {self.wrong:.0%} of hidden categories were wrong, "
                f"against {self.baseline_wrong:.0%} for the commonest level."
            )
        return text.lstrip() + " The fills are little better than those means." * self.is_poor


def measured(trial: Trial | None, coding: Coding, table: np.ndarray, share: float) -> Report:
    """Each column counts as often as it has holes. That `share` of those are in empty rows."""
    if trial is None:
        return Report()
    hidden, counts = trial.hidden, trial.hidden.sum(0)
    weights = hole_weights(table, counts)

    def means(losses: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
        chosen = weights * columns
        if not chosen @ counts:
            return np.full(2, np.nan)
        ours, theirs = (loss.sum(0, where=hidden) @ chosen / (chosen @ counts) for loss in losses)
        return np.array([(1 - share) * ours + share * theirs, theirs])

    truth, guesses = coding.natural(trial.truth), (coding.natural(trial.guesses), trial.baseline)
    cells = coding.natural(table)
    sizes = np.fmax.reduce(np.abs(cells))  # squares could overflow
    spreads = np.nanstd(cells / sizes, 0) * sizes
    # Without numbers to fill, the error is that of the levels' probabilities.
    numbers = coding.numbers | (not np.any(weights * coding.numbers))
    errors = means([((guess - truth) / spreads) ** 2 for guess in guesses], numbers) ** 0.5
    levels = coding.decoded(np.nan_to_num(truth))
    wrong = [(coding.decoded(guess) != levels)[:, coding.owners] for guess in guesses]
    shares = means(wrong, ~coding.numbers / np.bincount(coding.owners)[coding.owners])
    return Report(None, *errors.tolist(), *shares.tolist())


def about_wild(values: np.ndarray, wild: np.ndarray, rows: Sequence, columns: Sequence) -> str:
    """A warning that names the first few by their labels."""
    places = np.argwhere(wild)
    cells = [f"{values[i, j]:.7g} at row {rows[i]}, column {columns[j]!r}" for i, j in places[:3]]
    cells += [f"and {len(places) - 3} more"] * (len(places) > 3)
    return (
        "cells far from both their column and their row stay as they are, but were not used for "
        f"filling: {'; '.join(cells)}"
    )
