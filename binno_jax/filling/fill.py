"""`fill`: a table with its missing cells filled, in the container that it came in."""

import warnings
from typing import Any

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import check_count, is_traced
from binno_jax.filling.containers import opened
from binno_jax.filling.learn import Completion, complete


def fill(
    table: MatrixLike,
    rank: int | None = None,
    *,
    clip: bool = True,
    key: int = 0,
    report: bool = False,
) -> Any:
    """A copy of the table with its missing cells filled in. It cannot run under `jit`.

    Observed cells, labels, order and columns that are not numbers stay as they are. A column of
    integers that has holes becomes floats. It warns if the fills are little better than means.

    Args:
        table: an array, masked array, DataFrame (pandas or Polars), DataArray, nested lists, or
            the result of `read_matrix`. Rows are samples.
        rank: the most components. By default they are counted, and weaker correlations used too.
        clip: keep each fill within its column's observed range, unless its row's other cells lie
            beyond theirs, as in a trend.
        key: a seed, for the choice of the cells that measure the error.
        report: return (table, report). The report prints itself, and has `rank`, and `error` and
            `baseline_error`: the root mean square miss on cells hidden in the pattern of the holes,
            in column standard deviations, of this method and of the column means.

    >>> table = np.outer(np.arange(30.0), [1.0, 2.0, 3.0, 4.0])
    >>> table[10, 1] = np.nan
    >>> round(float(fill(table)[10, 1]))
    20
    """
    if is_traced(table):
        raise TypeError("fill cannot run under jit, vmap or grad; factorize with mask= can")
    values, rebuilt = opened(table)
    if report or np.isnan(values).any():
        done = complete(values, rank=rank, clip=bool(clip), key=check_count("key", key, least=0))
    else:
        done = Completion(values, 0, np.nan, np.nan)
    if (empty := np.isnan(done.values).any(0)).any():
        message = f"columns with no observed cell stay missing: {empty.sum()} of {len(empty)}"
        warnings.warn(message, stacklevel=2)
    if done.is_poor and not report:
        warnings.warn(str(done), stacklevel=2)
    return (rebuilt(done.values), done) if report else rebuilt(done.values)
