"""Observed cells to hide, chosen so that they are as hard to fill as the table's own holes."""

import numpy as np

SHARE = 0.1  # of the observed cells, at most
_COLUMN_SHARE = 0.5  # of one column's, at most
_DIGITS = 16


def like_holes(holes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The holes moved to other rows, and thinned; random cells if there is no hole.

    Cells that are missing together are then hidden together, and a gap in a series stays a gap.
    """
    if not holes.any():
        return rng.random(holes.shape) < SHARE
    hidden = _moved(holes, rng) & ~holes
    # A number for each cell whose binary digits are further moved holes, so that thinning by it
    # also keeps cells together.
    order = np.zeros(holes.shape, np.uint16)
    for shift in rng.integers(len(holes), size=_DIGITS):
        order = 2 * order + np.roll(holes, shift, 0)
    rows, columns = np.nonzero(hidden)
    whole = holes.sum(1) == 0  # these come first: a row's own holes make its other cells harder
    first = np.lexsort((rng.random(len(holes))[rows], order[rows, columns], whole[rows]))[::-1]
    rows, columns, observed = rows[first], columns[first], np.sum(~holes, 0)
    spared = _earlier(columns) >= np.floor(_COLUMN_SHARE * observed[columns])
    spared |= np.cumsum(~spared) > np.ceil(SHARE * observed.sum())
    hidden[rows[spared], columns[spared]] = False
    return hidden


def _moved(holes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Few holes are copied several times, but no row gets those of two rows."""
    m, rows = len(holes), np.flatnonzero(holes.any(1))
    copies = int(np.ceil(SHARE / holes.mean(0).max()))
    source = np.full(m, -1)
    for shift in rng.integers(1, m, size=copies):
        source[(rows + shift) % m] = rows
    return holes[source] & (source >= 0)[:, None]


def _earlier(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many equal ones come before it."""
    order, counts = np.argsort(groups, kind="stable"), np.empty_like(groups)
    counts[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return counts
