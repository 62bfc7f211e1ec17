"""Choosing among the three models, by cells that are hidden like the table's own holes."""

from typing import NamedTuple

import numpy as np

from binno_jax.filling import gaussian, holes, kernels, limits
from binno_jax.filling.coding import Coding
from binno_jax.filling.factors import factor_model
from binno_jax.filling.gaussian import FactorModel, Gaussian

_RIDGED = 0.75  # an average with the covariance's own fill beats either
_PRIOR_ROWS = 4, 0.25  # for each column: what the factor model counts for in a full covariance
_MOST_WORK = 3e10  # multiplications that a refinement may take
_FOLDS, _ENOUGH_CELLS = 8, 2500  # hidden in all
_CLEARLY = 0.98  # of the clipped fills' loss; short of that, the range is the safer


class Recipe(NamedTuple):
    """How a table is to be modelled."""

    rank: int | None
    key: int
    share: float = 0.0  # of the table's own covariance; 0 for the factor model alone
    ridged: float = 0.0  # the share of the fill that comes from linear regressions
    curved: bool = False  # whether kernels correct it
    clip: bool = False
    fullest: float = 0.0  # the largest share that was tried

    def normal(self, factors: FactorModel, table: np.ndarray) -> Gaussian:
        if not self.share:
            return factors
        full = gaussian.refined(factors, table, self.share)
        return (
            gaussian.regressions(full, table)._replace(share=self.ridged) if self.ridged else full
        )

    def corrections(
        self, model: Gaussian, table: np.ndarray, coding: Coding, wanted: np.ndarray, rough: bool
    ) -> tuple[kernels.Correction, ...]:
        """For those variables whose coded columns are `wanted`."""
        groups = [columns for columns in coding.groups().values() if wanted[columns[0]]]
        landmarks = kernels.ROUGH if rough else kernels.LANDMARKS
        return kernels.learnt(model, table, groups, self.key, landmarks) if self.curved else ()


class Trial(NamedTuple):
    """Coded rows, some of whose cells were hidden and then filled."""

    truth: np.ndarray
    hidden: np.ndarray
    guesses: np.ndarray
    variances: np.ndarray  # as the normal model has them
    baseline: np.ndarray  # the means of the other cells, in natural units


def best(
    table: np.ndarray, coding: Coding, rank: int | None, clip: bool, key: int
) -> tuple[Recipe, Trial | None]:
    """The recipe, and how it did; None if no cell could be hidden."""
    (m, n), recipe = table.shape, Recipe(rank, key, clip=clip)
    masks = _hidden_cells(table, coding, key)
    if not masks:
        return recipe, None
    rests = [np.where(hidden, np.nan, table) for hidden in masks]
    # A column counts as often as it has holes, and a category's levels count as one column.
    sizes = np.where(coding.numbers, 1, coding.spreads) ** 2
    sizes /= np.bincount(coding.owners, sizes)[coding.owners]
    weights = sizes * hole_weights(table, np.sum(masks, (0, 1)))

    def loss(guesses: list[np.ndarray]) -> float:
        pairs = zip(guesses, masks, strict=True)
        return sum(np.sum((guess - table) ** 2, 0, where=mask) for guess, mask in pairs) @ weights

    full, ridged, curved = _affordable(table, len(coding.groups())) if rank is None else [False] * 3
    recipes = [recipe] + [recipe._replace(share=m / (m + k * n)) for k in _PRIOR_ROWS if full]
    recipes = [each._replace(fullest=recipes[-1].share) for each in recipes]
    recipes += [recipes[1]._replace(ridged=_RIDGED)] if ridged else []
    factors, options = [factor_model(rest, rank, key) for rest in rests], []
    for each in recipes:
        models = [*map(each.normal, factors, rests)]
        options.append((each, models, [a.filled(b) for a, b in zip(models, rests, strict=True)]))
    recipe, models, guesses = min(options, key=lambda option: loss(option[2]))
    if curved:
        each, wanted = recipe._replace(curved=True), np.any(masks, (0, 1))
        bent = [
            kernels.corrected(
                model, each.corrections(model, rest, coding, wanted, rough=True), rest
            )
            for model, rest in zip(models, rests, strict=True)
        ]
        recipe, guesses = min((recipe, guesses), (each, bent), key=lambda pair: loss(pair[1]))
    if clip:
        inside = [
            guess.clip(*limits.companions(rest).widened(rest, *limits.ranges(rest, coding.numbers)))
            for guess, rest in zip(guesses, rests, strict=True)
        ]
        recipe = recipe._replace(clip=bool(loss(guesses) > _CLEARLY * loss(inside)))
        guesses = inside if recipe.clip else guesses
    parts = []
    for model, rest, hidden, guess in zip(models, rests, masks, guesses, strict=True):
        rows = hidden.any(1)
        means = np.tile(np.nanmean(coding.natural(rest), 0), (rows.sum(), 1))
        parts.append((table[rows], hidden[rows], guess[rows], model.variances(rest[rows]), means))
    return recipe, Trial(*map(np.concatenate, zip(*parts, strict=True)))


def hole_weights(table: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """For each column, how many of its holes each of its `hidden` cells stands for."""
    missing = np.isnan(table).sum(0)
    return (missing if missing @ hidden else hidden) / np.maximum(hidden, 1)


def _hidden_cells(table: np.ndarray, coding: Coding, key: int) -> list[np.ndarray]:
    if len(table) < 2:
        return []
    _, firsts, variables = np.unique(coding.owners, return_index=True, return_inverse=True)
    missing, rng = np.isnan(table[:, firsts]), np.random.default_rng([key, 1])
    masks: list[np.ndarray] = []
    cells = 0
    while cells < _ENOUGH_CELLS and len(masks) < _FOLDS:
        hidden = holes.like_holes(missing, rng)
        masks.append(hidden & ~(hidden | missing).all(0))
        cells += masks[-1].sum()
    return [hidden[:, variables] for hidden in masks if hidden.any()]


def _affordable(table: np.ndarray, variables: int) -> list[bool]:
    """Whether to try a full covariance, linear regressions, and kernels."""
    (m, n), missing = table.shape, np.isnan(table).sum(1) + table.shape[1] * holes.SHARE
    # Many small inverses run far below the speed of one large product.
    once = 2 * (np.sum(missing**3) + m * n**2.0)
    full, rows = 8 * (once + 2 * n**3.0), min(m, kernels.ROWS_EACH * kernels.LANDMARKS)
    curved = variables * rows * (once / m + min(m, kernels.LANDMARKS) ** 2)
    # With few rows for each column, a model's own misses are too small to learn from.
    works = full, full + (m + 10 * n) * n**3.0, full + curved if m > 3 * n else np.inf
    return [work <= _MOST_WORK for work in works]
