"""`fill`: a table with its missing cells filled, in the container that it came in."""

import warnings
from typing import Any

import numpy as np

from binno_jax._core import blas
from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import check_count, check_scalar, is_traced
from binno_jax.filling import intervals
from binno_jax.filling.containers import opened
from binno_jax.filling.learn import complete


def fill(
    table: MatrixLike,
    rank: int | None = None,
    *,
    clip: bool = True,
    categories: bool = True,
    interval: float | None = None,
    draws: int | None = None,
    key: int = 0,
    report: bool = False,
) -> Any:
    """A copy of the table with its missing cells filled in. It cannot run under `jit`.

    Observed cells, labels, order, free text and identifiers stay as they are. It warns of wild
    cells, which it does not learn from, and if the fills are little better than means.

    Args:
        table: an array, masked array, DataFrame (pandas or Polars), DataArray, nested lists, or
            the result of `read_matrix`. Rows are samples.
        rank: the most components. By default they are counted, and weaker relations used too.
        clip: keep each fill within its column's observed range, unless its row's other cells lie
            beyond theirs, as in a trend, or hidden cells show that the range does harm.
        categories: fill categories, booleans, and columns of zeros and ones, with levels that
            exist. If False, the first two only help to predict, and the last get fractions.
        interval: a share such as 0.9. Return (filled, low, high), with that share of the holes'
            true values between low and high.
        draws: return a list of this many tables with random fills, for multiple imputation.
        key: a seed, for the draws and the choice of the cells that measure the error.
        report: return (what it would, report). The report prints itself. It has `rank`; `error`
            and `baseline_error`, the root mean square miss on numbers hidden in the pattern of the
            holes, in column standard deviations, of this method and of the column means; and
            `wrong` and `baseline_wrong`, the share of wrong levels.

    >>> table = np.outer(np.arange(30.0), [1.0, 2.0, 3.0, 4.0])
    >>> table[10, 1] = np.nan
    >>> round(float(fill(table)[10, 1]))
    20
    """
    if is_traced(table):
        raise TypeError("fill cannot run under jit, vmap or grad; factorize with mask= can")
    _check_intervals(interval, draws)
    key, given = check_count("key", key, least=0), opened(table, bool(categories))
    values, fillable = given.values, [kind.fillable for kind in given.kinds]
    any_holes = np.isnan(values[:, fillable]).any()
    found = [values] * (draws or (3 if interval else 1))
    if any_holes or report:
        found[0], wild, lesson = complete(values, given.levels, rank, bool(clip), key)
        given.warn_of(wild)
        with blas.one_thread():
            if any_holes and interval:
                found[1:] = intervals.interval(lesson, values, float(interval))
            if any_holes and draws:
                found = [*intervals.draws(lesson, values, draws)]
        if (empty := np.isnan(values).all(0)).any():
            message = f"columns with no observed cell stay missing: {empty.sum()} of {len(empty)}"
            warnings.warn(message, stacklevel=2)
        if lesson.report.is_poor and not report:
            warnings.warn(str(lesson.counted()), stacklevel=2)
    tables = [*map(given.rebuilt, found)]
    result = tables if draws else tuple(tables) if interval else tables[0]
    return (result, lesson.counted()) if report else result


def _check_intervals(interval: float | None, draws: int | None) -> None:
    if interval is not None and draws is not None:
        raise ValueError("give interval or draws, not both")
    if draws is not None:
        check_count("draws", draws)
    if interval is not None:
        check_scalar("interval", interval)
        if not 0 < interval < 1:
            raise ValueError(f"interval must be a share between 0 and 1, got {interval}")
