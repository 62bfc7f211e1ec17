"""A matrix that has been read, in the form that was asked for."""

from dataclasses import replace

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.io.entries import REPEATS, gathered
from binno_jax.io.errors import ReadError, check_size, dimensions
from binno_jax.io.frames import array_frames, stack, white_level
from binno_jax.io.options import Options
from binno_jax.io.result import Matrix


def as_matrix(found: Matrix, options: Options) -> Matrix:
    """An array as floats, without the columns and the values that the options leave out."""
    array = found.values
    if array.dtype.kind == "c":
        raise ReadError("holds complex numbers; save their real part or their magnitude")
    if array.ndim < 2 or 0 in array.shape:
        raise ReadError(f"holds an array of shape ({dimensions(array.shape)}), not a matrix")
    matrix = _from_frames(found, options) if array.ndim > 2 else _from_cells(found, options)
    values, names = matrix.values, matrix.column_labels
    if options.use_columns or options.drop_columns:
        kept = options.chosen(range(values.shape[1]), names, values.shape[1])
        values = (values if isinstance(values, np.ndarray) else _csr(values))[:, kept]
        names = names and tuple(names[column] for column in kept)
    return replace(matrix, values=values, column_labels=names)


def _from_cells(found: Matrix, options: Options) -> Matrix:
    array, notes = found.values, found.notes
    exact = np.float32 if array.dtype == np.float32 else np.float64
    if isinstance(array, np.ndarray):
        options.hide(values := array.astype(exact, copy=False), array)
        return replace(found, values=values)
    values = array if array.format == "coo" else _csr(array)
    values.data, stored = values.data.astype(exact, copy=False), values.data
    options.hide(values.data, stored)
    if values.format == "coo" and options.averages:
        values = gathered(values.data, values.row, values.col, values.shape, mean=True)
        notes += (REPEATS,) * (values.nnz < len(stored))
    return replace(found, values=values, notes=notes)


def _from_frames(found: Matrix, options: Options) -> Matrix:
    array = found.values
    check_size(array.shape[:3], options.max_cells, each=array.itemsize + 5)
    frames = array if array.ndim == 3 else stack(array_frames(array), False, array.size, False)
    stored = frames.reshape(len(frames), -1).T
    pixels = stored.astype(np.float32, order="C")
    options.hide(pixels, stored)
    known = stored[~np.isnan(pixels)] if np.isnan(pixels.min()) else stored
    white = white_level(known) if known.size else 1
    pixels /= white
    np.minimum(pixels, 1, out=pixels)
    notes = found.notes + (f"values divided by {white}",) * (white != 1)
    return Matrix(pixels, frame_shape=(frames.shape[1], frames.shape[2]), notes=notes)


def stored_as(matrix: Matrix, options: Options) -> Matrix:
    """Dense or CSR. A CSR array whose absent cells are missing stores its zeros, and no NaN."""
    values, missing = matrix.values, options.absent == "missing"
    if isinstance(values, np.ndarray) and not options.sparse:
        return matrix
    import scipy.sparse

    if isinstance(values, np.ndarray) and missing:
        places = np.nonzero(~np.isnan(values))
        values = scipy.sparse.coo_array((values[places], places), shape=values.shape)
    values = _csr(values)
    if missing and (unknown := np.isnan(values.data)).any():
        starts = np.append(0, np.cumsum(~unknown))[values.indptr]
        parts = values.data[~unknown], values.indices[~unknown], starts
        values = scipy.sparse.csr_array(parts, shape=values.shape)
    matrix = replace(matrix, values=values, absent="missing" if missing else None)
    return as_dense(matrix, options.max_cells) if options.sparse is False else matrix


def as_dense(matrix: Matrix, max_cells: int) -> Matrix:
    """A sparse matrix as an array, with NaN for missing cells."""
    check_size(matrix.values.shape, max_cells)
    values = matrix.values.toarray()
    if matrix.absent == "missing":
        entries, absent = matrix.values.tocoo(), np.ones(values.shape, bool)
        absent[entries.row, entries.col] = False
        values[absent] = np.nan
    return replace(matrix, values=values, absent=None)


def _csr(values: MatrixLike) -> MatrixLike:
    import scipy.sparse

    if hasattr(values, "check_format"):
        # Indices out of range would otherwise crash SciPy's compiled code.
        values.check_format(full_check=True)
    return scipy.sparse.csr_array(values)
