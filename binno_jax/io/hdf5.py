"""HDF5 files: plain ones, AnnData's .h5ad, loom, and those of 10x Genomics.

They are read with h5py, since only arrays are kept, and installing anndata can replace pandas.
"""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from binno_jax._core.optional import require
from binno_jax._core.room import require_room
from binno_jax._core.types import MatrixLike
from binno_jax.io import tenx
from binno_jax.io.errors import ReadError, check_size, flag, listing
from binno_jax.io.netcdf import read_netcdf, unpacked, without_levels
from binno_jax.io.result import Matrix
from binno_jax.io.variables import Variable, choose

#: An `h5py.Group` or an `h5py.Dataset`; the package has no types.
Node: TypeAlias = Any
_Names: TypeAlias = tuple[str, ...] | None

_PARTS = ("data", "indices", "indptr")
_LABEL_BYTES = 64  # of a Python string, beside its characters
# Loom fixes no names for its labels: these are loompy's, Scanpy's and velocyto's.
_LOOM_ROWS, _LOOM_COLUMNS = ("Gene", "var_names", "Accession"), ("CellID", "obs_names")
# The tables that name the rows and the columns of each part of an AnnData.
_AXES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw": ("obs", "raw/var"),
    "obsm": ("obs", None),
    "obsp": ("obs", "obs"),
    "varm": ("var", None),
    "varp": ("var", "var"),
}


def read_hdf5(path: Path, name: str | None, max_cells: int, feature_type: str | None) -> Matrix:
    with require("h5py", "io").File(path, "r") as file:
        if _is_netcdf(file):
            return tenx.of_type(read_netcdf(path, name, max_cells), 0, None, feature_type)
        asked = name.strip("/") if name else None
        variables = _variables(file, asked)
        annotated, loom = "obs" in file and "var" in file, "row_attrs" in file
        main = "X" if annotated else "matrix" if loom else None
        name = choose(variables, asked or (main if main in variables else None), clip=False)
        if annotated and not asked and not name.startswith(("X", "layers/", "raw")):
            raise ReadError(f"has no X, only {name}; to read that, pass {flag('variable', name)}")
        values, node = variables[name].read(max_cells), file[name]
        notes = [f"variable {name}"]
        layers = [key for key in variables if key.startswith(("layers/", "raw/X"))]
        if main in variables and layers:
            notes.append(f"also holds {listing(layers)} (see --variable)")

        def along(axis: int, labels: Node) -> _Names:
            if labels is None or axis >= values.ndim:
                return None
            return _strings(labels, values.shape[axis], max_cells)

        rows = columns = types = None
        if annotated and (axes := _AXES.get(name.partition("/")[0])):
            tables = [axis and file.get(axis) for axis in axes]
            rows, columns = along(0, _index(tables[0])), along(1, _index(tables[1]))
            if axes[1] and axes[1].endswith("var"):
                types = along(1, _first(file, axes[1], ["feature_types"]))
        elif loom and (name == main or name in layers):
            rows = along(0, _first(file, "row_attrs", _LOOM_ROWS))
            columns = along(1, _first(file, "col_attrs", _LOOM_COLUMNS))
        elif hasattr(node, "keys") and "barcodes" in node:
            keys = (
                ("features/id", "features/name") if "features" in node else ("genes", "gene_names")
            )
            rows = tenx.feature_labels(*(along(0, node[key]) or () for key in keys))
            columns = along(1, node["barcodes"])
            types = along(0, node.get("features/feature_type"))
            notes.append(tenx.NOTE)
    whole = Matrix(values, rows, columns, notes=tuple(notes))
    return tenx.of_type(whole, int(annotated), types, feature_type)


def _variables(file: Node, asked: str | None) -> dict[str, Variable]:
    found: dict[str, Variable] = {}

    def visit(name: str, node: Node) -> None:
        if "pandas_type" in node.attrs:
            raise ReadError("this is a pandas HDFStore; save the frame with to_parquet instead")
        if name.rpartition("/")[0] in found:
            return  # a part of a sparse matrix
        if not hasattr(node, "keys"):
            if node.dtype.kind in "biufc" and node.shape is not None:
                found[name] = Variable(node.shape, partial(_dense, node))
        elif all(part in node for part in _PARTS):
            size = node.attrs.get("shape", node.attrs.get("h5sparse_shape", node.get("shape")))
            if size is not None:
                shape = int(size[0]), int(size[1])
                stored = max(len(node[part]) - (part == "indptr") for part in _PARTS)
                found[name] = Variable(shape, partial(_sparse, node, shape), stored)

    file.visititems(visit)
    # That walk gives each array one name and follows no link, where NeXus files have many.
    seen = any(f"{key}/".startswith(f"{asked}/") for key in found)
    if asked and not seen and (node := file.get(asked)) is not None:
        visit(asked, node)
        for key, member in node.items() if hasattr(node, "keys") else ():
            if member is not None:
                visit(f"{asked}/{key}", member)
    return found


def _dense(dataset: Node) -> np.ndarray:
    return without_levels(unpacked(np.asarray(dataset[()]), dataset.attrs))


def _is_netcdf(file: Node) -> bool:
    """Older files show it only in their dimensions."""

    def is_dimension(_: str, node: Node) -> bool | None:
        named = "netCDF dimension" in str(node.attrs.get("NAME"))
        return named or "_Netcdf4Dimid" in node.attrs or None

    return "_NCProperties" in file.attrs or bool(file.visititems(is_dimension))


def _sparse(group: Node, shape: tuple[int, int]) -> MatrixLike:
    import scipy.sparse

    stated = str([group.attrs.get(key) for key in ("encoding-type", "h5sparse_format", "format")])
    fits = [len(group["indptr"]) == side + 1 for side in shape]
    by_column = "csc" in stated or "barcodes" in group or not fits[0]
    if all(fits) and not by_column and "csr" not in stated:
        raise ReadError(f"{group.name} does not say whether it is stored by row or by column")
    kind = scipy.sparse.csc_array if by_column else scipy.sparse.csr_array
    matrix = kind(tuple(group[part][()] for part in _PARTS), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _strings(node: Node, count: int | None, max_cells: int) -> tuple[str, ...]:
    """The `count` labels in `node`. Their number is checked before any is read."""
    if hasattr(node, "keys") and "categories" not in node:  # pandas' types are groups of arrays
        return _strings(node["values"], count, max_cells)
    array = node["codes"] if hasattr(node, "keys") else node
    if count is not None and array.size != count:
        raise ReadError(f"damaged: {array.size:,} labels for a side of {count:,}")
    check_size([array.size], max_cells, "labels")
    require_room(array.size * (array.dtype.itemsize + _LABEL_BYTES), f"reading {array.name}")
    if array is not node:
        names = (*_strings(node["categories"], None, max_cells), "")
        return tuple(names[code] for code in array[()])
    cells = node[node.dtype.names[0]] if node.dtype.names else node[()]
    return tuple(c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells)


def _index(table: Node) -> Node:
    """An AnnData table's index. Before version 0.7 it was the first field of one array."""
    return table.get(table.attrs.get("_index", "_index")) if hasattr(table, "keys") else table


def _first(file: Node, group: str, names: Iterable[str]) -> Node:
    table = file.get(group)
    return next((table[name] for name in names if hasattr(table, "keys") and name in table), None)
