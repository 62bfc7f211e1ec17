"""Intervals and random draws for the holes, scaled by how far hidden cells were missed."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from binno_jax.filling.coding import Coding
from binno_jax.filling.factors import factor_model
from binno_jax.filling.learn import Imputer, Lesson
from binno_jax.filling.trials import Trial, hole_weights

_POOLING = 30  # hidden cells that count in a column for as much as all other columns do
_POWERS = np.logspace(-0.5, 1, 13)  # of a category's rough probabilities
_UNLIKELY = 0.01  # no level that exists is ruled out
_PASSES = 16  # categories are drawn one after another, or in this many batches


def _trial(lesson: Lesson) -> Trial:
    if lesson.trial is None:
        raise ValueError(
            "the table has too few observed cells, or columns that vary, to measure an error"
        )
    return lesson.trial


def _quantile(scores: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The conformal one: it allows for a further score."""
    order = np.argsort(scores)
    place = np.searchsorted(np.cumsum(weights[order]), level * (weights.sum() + weights.mean()))
    return scores[order[min(place, len(order) - 1)]]


def _scores(lesson: Lesson) -> np.ndarray:
    """Misses of numbers in the normal model's deviations; NaN for other cells."""
    trial = _trial(lesson)
    counted = trial.hidden & lesson.imputer.coding.numbers
    return np.abs(trial.guesses - trial.truth) / np.where(counted, trial.variances, np.nan) ** 0.5


def _pooled(scores: np.ndarray) -> np.ndarray:
    """Each column's mean, drawn towards that of a typical column."""
    counts, sums = np.sum(~np.isnan(scores), 0), np.nansum(scores, 0)
    typical = np.median(sums[sums > 0] / counts[sums > 0]) if sums.any() else 1
    return (sums + _POOLING * typical) / (counts + _POOLING)


def _reach(lesson: Lesson, level: float) -> np.ndarray:
    """For each column, the deviations within which that share of its holes lie."""
    scores = _scores(lesson)
    counted, sizes = ~np.isnan(scores), _pooled(scores)
    if not counted.any():
        return sizes * NormalDist().inv_cdf((1 + level) / 2)
    weights = np.broadcast_to(hole_weights(lesson.table, counted.sum(0)), counted.shape)
    return sizes * _quantile((scores / sizes)[counted], weights[counted], level)


def _categories(coding: Coding, trial: Trial) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each category, its hidden cells' rough probabilities, and their true levels."""
    guesses, truth = coding.natural(trial.guesses), coding.natural(np.nan_to_num(trial.truth))
    for variable, columns in coding.groups().items():
        if coding.levels[variable]:
            rows = trial.hidden[:, columns[0]]
            chances, right = (coding.chances(part[rows], variable) for part in (guesses, truth))
            yield variable, chances, right.argmax(1)


def interval(lesson: Lesson, values: np.ndarray, level: float) -> list[np.ndarray]:
    """Low and high values. A category's are the first and last of its plausible levels."""
    imputer, coding = lesson.imputer, lesson.imputer.coding
    table = imputer.tamed(values)[0]
    guesses = imputer.guesses(table)
    widths = _reach(lesson, level) * np.sqrt(imputer.model.variances(table))
    low, high = (coding.decoded(imputer.natural(guesses + k * widths, table)) for k in (-1, 1))
    natural, found = coding.natural(guesses), [*_categories(coding, _trial(lesson))]
    missed_chances = [1 - chances[np.arange(len(right)), right] for _, chances, right in found]
    scores = np.concatenate([*missed_chances, []])
    least = 1 - _quantile(scores, np.ones(len(scores)), level) if len(scores) else 1 - level
    for variable, _, _ in found:
        chances = coding.chances(natural, variable)
        plausible = chances >= np.minimum(least, chances.max(1, keepdims=True))
        low[:, variable] = plausible.argmax(1)
        high[:, variable] = chances.shape[1] - 1 - plausible[:, ::-1].argmax(1)
    return [np.where(np.isnan(values), side, values) for side in (low, high)]


def _sharpened(chances: np.ndarray, power: float) -> np.ndarray:
    chances = chances.clip(_UNLIKELY) ** power
    return chances / chances.sum(1, keepdims=True)


def _best_power(chances: np.ndarray, right: np.ndarray) -> float:
    """By likelihood, with a standard normal prior on its logarithm."""
    rows = np.arange(len(right))
    fits = [np.log(_sharpened(chances, power)[rows, right]).sum() for power in _POWERS]
    return _POWERS[np.argmax(fits - np.log(_POWERS) ** 2 / 2)]


def draws(lesson: Lesson, values: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Each from a fit to resampled rows, to carry the fit's uncertainty as well as the noise."""
    trial, recipe, coding = _trial(lesson), lesson.recipe, lesson.imputer.coding
    powers = {j: _best_power(chances, right) for j, chances, right in _categories(coding, trial)}
    sizes, table = _pooled(_scores(lesson) ** 2) ** 0.5, lesson.imputer.tamed(values)[0]
    # Only kernels can beat the normal model's noise, which a fit to resampled rows understates.
    sizes = sizes.clip(0 if recipe.curved else 1) * (1 + min(table.shape[1] / len(table), 0.25))
    rng = np.random.default_rng([recipe.key, 3])
    # Shrinkage helps a single fill, but would bias what is estimated from the draws.
    recipe = recipe._replace(share=recipe.fullest, ridged=0.0)
    whole = recipe.normal(factor_model(lesson.table, recipe.rank, recipe.key), lesson.table)
    corrections = recipe.corrections(whole, lesson.table, coding, np.isnan(table).any(0), False)
    for _ in range(count):
        rows = lesson.table[rng.integers(len(lesson.table), size=len(lesson.table))]
        model = recipe.normal(factor_model(rows, recipe.rank, recipe.key), rows)
        imputer = lesson.imputer._replace(model=model, corrections=corrections)
        rest = _with_levels(imputer, table, powers, rng)
        # A drawn row's miss has the joint distribution of the real row's (Matheron's rule).
        sample = model.sample(len(rest), rng)
        misses = sample - model.filled(np.where(np.isnan(rest), np.nan, sample))
        found = coding.decoded(imputer.natural(imputer.guesses(rest) + sizes * misses, table))
        yield np.where(np.isnan(values), found, values)


def _with_levels(
    imputer: Imputer, table: np.ndarray, powers: dict[int, float], rng: np.random.Generator
) -> np.ndarray:
    """The coded table with its categories drawn, each given those before it."""
    coding, groups, table = imputer.coding, imputer.coding.groups(), table.copy()
    holes = {j: np.isnan(table[:, groups[j][0]]) for j in powers}
    for batch in np.array_split([j for j in powers if holes[j].any()], _PASSES):
        natural = coding.natural(imputer.guesses(table)) if len(batch) else table
        for j in batch.tolist():
            columns, rows = groups[j], np.flatnonzero(holes[j])
            chances = _sharpened(coding.chances(natural[rows], j), powers[j])
            # The greatest of log-probabilities plus Gumbel noise is a draw.
            drawn = np.argmax(np.log(chances) + rng.gumbel(size=chances.shape), 1)
            marks = drawn[:, None] == coding.marks[columns]
            table[rows[:, None], columns] = (marks - coding.centres[columns]) / coding.spreads[
                columns
            ]
    return table
