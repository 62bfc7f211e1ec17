"""Entries, each under two keys, gathered into a matrix."""

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.io.errors import ReadError, check_size, flag
from binno_jax.io.frames import natural_key
from binno_jax.io.options import Options
from binno_jax.io.result import Matrix, counted
from binno_jax.io.tables.grid import Coded
from binno_jax.io.tables.labels import as_labels
from binno_jax.io.tables.numbers import MISSING, TEXT, parse

MOST_DENSE = 50_000_000
REPEATS = "repeated pairs have their mean"


def from_entries(
    rows: Coded, columns: Coded, amounts: np.ndarray | None, notes: list[str], options: Options
) -> Matrix:
    """Without `amounts`, the entries are counted."""
    # To fill a long table is to give values to the pairs that it lacks.
    absent = options.absent or ("missing" if options.in_place else None)
    missing, measured = absent == "missing", amounts is not None
    ratings = measured and options.averages
    amounts = np.ones(len(rows.codes)) if amounts is None else amounts.astype(float, copy=False)
    check_size([len(amounts)], options.max_cells, "entries")
    (i, row_labels), (j, column_labels) = _in_order(rows), _in_order(columns)
    keyed = (i >= 0) & (j >= 0)
    if not keyed.any():
        raise ReadError("no line has both a row key and a column key")
    if unkeyed := int((~keyed).sum()):
        notes.append(f"left out {counted(unkeyed, 'line')} with a missing key")
        i, j, amounts = i[keyed], j[keyed], amounts[keyed]
    (i, row_labels), (j, column_labels) = _in_use(i, row_labels), _in_use(j, column_labels)
    shape = len(row_labels), len(column_labels)
    values, cells = gathered(amounts, i, j, shape, mean=ratings), shape[0] * shape[1]
    if measured:
        lacking = 0 if absent else cells - values.nnz
        _refuse_unsettled(lacking, 0 if options.absent or options.repeats else len(i) - values.nnz)
    how = "in" if ratings or values.nnz == len(i) else "summed into"
    notes.append(f"{counted(len(i), 'line')} {how} {counted(values.nnz, 'cell')}")
    notes += [REPEATS] * (ratings and values.nnz < len(i))
    if values.nnz < cells:
        notes.append(f"pairs with no line are {absent or 'zero'} (see --absent)")
    sparse = options.sparse
    if sparse is None:
        # Code that looks for NaN would take a sparse matrix's missing cells for zeros, so those
        # are dense for as long as they are allowed to be.
        sparse = cells > (options.max_cells if missing else min(MOST_DENSE, options.max_cells))
    if not sparse:
        check_size(shape, options.max_cells)
        entries, values = values.tocoo(), np.full(shape, np.nan if missing else 0.0)
        values[entries.row, entries.col] = entries.data
    return Matrix(values, tuple(row_labels), tuple(column_labels), notes=tuple(notes))


def _refuse_unsettled(lacking: int, repeated: int) -> None:
    """Sales add up, and are zero where there are none. Measurements and ratings do neither."""
    facts = [f"no line for {counted(lacking, 'pair')} of keys"] * bool(lacking)
    facts += [f"{counted(repeated, 'line')} with the keys of an earlier one"] * bool(repeated)
    if facts:
        raise ReadError(
            f"the table has {' and '.join(facts)}; for amounts, such as sales, pass "
            f"{flag('absent', 'zero')}: lacking pairs are 0 and repeats are summed; for "
            f"measurements or ratings, {flag('absent', 'missing')}: they are missing and repeats "
            "are averaged" + f"; {flag('repeats')} chooses 'sum' or 'mean' apart" * bool(repeated)
        )


def gathered(
    amounts: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple[int, int], *, mean: bool
) -> MatrixLike:
    """CSR, with the sum of the amounts in each cell, or the mean of those that are known."""
    import scipy.sparse

    def summed(terms: np.ndarray) -> MatrixLike:
        # Not the CSR constructor, which keeps the repeats in SciPy 1.13.0.
        return scipy.sparse.coo_array((terms, (i, j)), shape=shape).tocsr()

    values = summed(amounts)
    if mean and values.nnz < len(amounts):
        known = ~np.isnan(amounts)
        sums, counts = summed(np.where(known, amounts, 0)), summed(known.astype(amounts.dtype))
        with np.errstate(invalid="ignore"):
            values.data = sums.data / counts.data
    return values


def _in_order(keys: Coded) -> tuple[np.ndarray, list[str]]:
    """Each entry's place among the labels in natural order, or -1 where its key is missing."""
    names = as_labels(keys.cells, merge=True)
    parsed = {name: parse(name, ".") for name in names if name}
    # Among words NA may be Namibia; among numbers it is a missing key.
    numeric = all(kind != TEXT for _, kind in parsed.values())
    ordered = sorted(
        (name for name, (_, kind) in parsed.items() if not (numeric and kind == MISSING)),
        key=lambda name: (parsed[name][0], name) if numeric else (natural_key(name), name),
    )
    places = {name: place for place, name in enumerate(ordered)}
    return np.array([places.get(name, -1) for name in names], np.int32)[keys.codes], ordered


def _in_use(codes: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Labels seen only on lines that were left out would make empty rows and columns."""
    used = np.zeros(len(labels), bool)
    used[codes] = True
    if used.all():
        return codes, labels
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], [labels[k] for k in np.flatnonzero(used)]
