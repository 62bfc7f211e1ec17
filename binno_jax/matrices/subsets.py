"""Some rows of checked data, and labelled rows in the order of a fit's columns."""

import jax
import numpy as np

from binno_jax._core.types import Labels, MatrixLike
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import NAME, aligned, is_sparse, labels_of, unwrap
from binno_jax.matrices.dense import Dense


def rows_of(data: Data, rows: slice | np.ndarray) -> Data:
    """On the host, those rows of a matrix that is not padded."""
    if isinstance(data, Dense):
        return jax.tree.map(lambda cells: np.asarray(cells)[rows], data)
    from binno_jax.matrices.compress import indexed

    kept = np.arange(data.shape[0])[rows]
    starts = np.asarray(data.across.starts)  # type: ignore[attr-defined]
    lengths = starts[kept + 1] - starts[kept]
    firsts = np.append(0, np.cumsum(lengths))
    entries = np.arange(firsts[-1]) + np.repeat(starts[kept] - firsts[:-1], lengths)
    values, places = (np.asarray(a)[entries] for a in (data.values, data.across.places))  # type: ignore[attr-defined]
    part = indexed(values, places, firsts, data.shape[1], not data.complete)
    if data.complete:
        return part
    rest = {name: vars(data)[name] for name in ("mask", "precision")}
    return part.replace(**jax.tree.map(lambda a: np.asarray(a)[entries], rest))


def with_columns(
    labels: Labels, rows: MatrixLike, mask: MatrixLike | None, uncertainty: MatrixLike | None
) -> tuple[MatrixLike, MatrixLike | None, MatrixLike | None, str | None]:
    """Labelled rows and their tables with the columns of these `labels`; and what they call absent.

    Other columns are left out. One that sparse rows lack is a column without entries.
    """
    contents, places = (
        unwrap(rows, dense=mask is not None),
        column_places(labels, labels_of(rows)[1]),
    )
    if places is None:
        return rows, mask, uncertainty, contents.absent
    sparse, shape = is_sparse(contents.values), np.shape(contents.values)
    if (lacking := places < 0).all() or (lacking.any() and not sparse):
        names = [label for label, lacks in zip(labels or (), lacking, strict=True) if lacks]
        raise ValueError(
            f"the rows lack {len(names)} of the fit's columns, such as {names[0]!r}; add them as "
            "missing cells, or pass np.asarray(rows) to go by position"
        )

    def taken(table: MatrixLike, name: str) -> MatrixLike:
        if table is None:
            return None
        table = aligned(rows, table, name, (0, 1))
        if not is_sparse(table):
            return np.broadcast_to(table, shape)[:, places]
        wider = table.tocsr(copy=True)
        wider.resize(shape[0], shape[1] + 1)
        return wider[:, places]

    cells = taken(contents.values, NAME)
    if contents.observed is not None:
        cells = np.ma.array(cells, mask=~taken(contents.observed, NAME))
    return cells, taken(mask, "mask"), taken(uncertainty, "uncertainty"), contents.absent


def column_places(wanted: Labels, given: Labels) -> np.ndarray | None:
    """Where each label is among those `given`, or −1; None to go by position."""
    if wanted is None or given is None:
        return None
    # As text, since NaN differs from itself and a file's labels are all strings.
    ours, theirs = ([str(label) for label in labels] for labels in (wanted, given))
    places = {label: place for place, label in enumerate(theirs)}
    unnamed = [*map(str, range(len(ours)))]  # as pandas numbers columns that have no labels
    if ours == theirs or (unnamed in (ours, theirs) and not set(ours) <= set(theirs)):
        return None
    if len(set(ours)) < len(ours) or (
        len(places) < len(theirs) and any(theirs.count(label) > 1 for label in ours)
    ):
        raise ValueError(
            "column labels repeat and differ from the fit's, so they cannot be matched; "
            "pass np.asarray(rows) to go by position"
        )
    return np.array([places.get(label, -1) for label in ours])
