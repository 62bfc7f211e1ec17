"""netCDF files, and the CF conventions that HDF5 files from instruments share."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.errors import ReadError
from binno_jax.io.result import Matrix
from binno_jax.io.variables import Variable, choose


def read_netcdf(path: Path, name: str | None, max_cells: int) -> Matrix:
    """Of any version."""
    with require("netCDF4", "io").Dataset(path.resolve()) as file:
        nodes = dict(_numeric(file))
        found = {key: Variable(node.shape, partial(_values, node)) for key, node in nodes.items()}
        name = choose(found, name and name.strip("/"), clip=False)
        values, axes = without_levels(found[name].read(max_cells)), nodes[name].get_dims()
        if file.data_model.startswith("NETCDF3"):
            _refuse_cut(path, nodes)
        rows, columns = map(_coordinates, axes) if len(axes) == 2 else (None, None)
        return Matrix(values, rows, columns, notes=(f"variable {name}",))


def without_levels(values: np.ndarray) -> np.ndarray:
    """A single level, or member of an ensemble, between time and space is no axis of a clip."""
    while values.ndim > 3 and values.shape[1] == 1:
        values = values[:, 0]
    return values


def _refuse_cut(path: Path, nodes: dict[str, Any]) -> None:
    """Past a cut the library reads zeros from a file, but from memory it fails or reads padding."""
    # It reads ahead for the header, so a small file needs that padding.
    small = path.stat().st_size < 1 << 24
    content = path.read_bytes() + b"\xa5" * (1 << 16) if small else np.memmap(path, mode="r")
    with require("netCDF4", "io").Dataset("padded", memory=content) as padded:
        for name, node in nodes.items():
            for each in (pair := (node, padded[name])):
                each.set_auto_maskandscale(False)
            last = tuple(size - 1 for size in node.shape)
            if node.size and len({np.asarray(each[last]).tobytes() for each in pair}) > 1:
                raise ReadError(f"truncated: it ends before the last value of {name}")


def _numeric(group: Any) -> Iterator[tuple[str, Any]]:
    for name, node in group.variables.items():
        if isinstance(node.datatype, np.dtype) and node.datatype.kind in "iuf":
            yield f"{group.path}/{name}".lstrip("/"), node
    for each in group.groups.values():
        yield from _numeric(each)


def _values(node: Any) -> np.ndarray:
    """The library ignores a mark or a limit of another type than the data, as many files have."""
    node.set_auto_maskandscale(False)
    default = require("netCDF4", "io").default_fillvals[node.dtype.str[1:]]
    # Bytes have no value to spare for a cell that was never written.
    return unpacked(node[...], node.__dict__, default if node.dtype.itemsize > 1 else None)


def _coordinates(axis: Any) -> tuple[str, ...] | None:
    node, library = axis.group().variables.get(axis.name), require("netCDF4", "io")
    if node is None or node.dimensions[:1] != (axis.name,):
        return None
    cells, units = node[...], str(getattr(node, "units", ""))
    cells = library.chartostring(cells) if cells.dtype == "S1" and cells.ndim == 2 else cells
    if re.match(r"(second|minute|hour|day)s? since \d", units):
        cells = library.num2date(cells, units, getattr(node, "calendar", "standard"))
    return tuple(str(cell).removesuffix(" 00:00:00").removesuffix(".0") for cell in cells)


def unpacked(
    stored: np.ndarray, attributes: Mapping[str, Any], default: float | None = None
) -> np.ndarray:
    """The values that `stored` stands for, with NaN for fill values and invalid ones."""
    kind, values = stored.dtype, stored
    # Before it had unsigned types, a range beyond a signed byte's said that bytes have no sign.
    tops = [
        top for key in ("valid_range", "valid_max") for top in np.ravel(attributes.get(key, []))
    ]
    wide = kind.itemsize == 1 and any(isinstance(t, np.integer) and int(t) > 127 for t in tops)
    if kind.kind == "i" and (wide or "true" in str(attributes.get("_Unsigned")).lower()):
        values = stored.view(kind.str.replace("i", "u"))
    physical = values
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        physical = values.astype(float) * scale + offset

    def stated(key: str) -> np.ndarray:
        """An attribute's numbers, rounded or wrapped as the data's were."""
        numbers = np.ravel(attributes.get(key, []))
        if numbers.dtype.kind not in "iuf":
            return np.empty(0)
        if kind.kind == "f" or (values is not stored and numbers.dtype.kind == "i"):
            with np.errstate(over="ignore"):
                return numbers.astype(values.dtype)
        return numbers

    missing = np.isin(values, stated("_FillValue")) | np.isin(values, stated("missing_value"))
    if default and "_FillValue" not in attributes and values is stored:
        missing |= values == kind.type(default)
    ends = stated("valid_range")
    for key, end, beyond in ("valid_min", ends[:1], np.less), ("valid_max", ends[1:2], np.greater):
        for limit in (*stated(key), *end):
            # Limits are in stored units, unless they are fractions beside packed integers.
            missing |= beyond(physical if limit.dtype.kind == "f" != kind.kind else values, limit)
    return np.where(missing, np.nan, physical) if missing.any() else physical
