"""netCDF: its classic files, and the CF conventions that HDF5 files from instruments share."""

import mmap
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from binno_jax.io.result import Matrix
from binno_jax.io.variables import Variable, choose

# What netCDF leaves in a cell that was never written. Bytes have no value to spare.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def read_classic(path: Path, name: str | None, max_cells: int) -> Matrix:
    """A netCDF-3 file. Those of version 4 are HDF5."""
    import scipy.io

    # From a map, a read of whatever size a damaged header declares ends with the file.
    with (
        path.open("rb") as source,
        mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as mapped,
        scipy.io.netcdf_file(mapped, mmap=False) as file,
    ):
        variables = {
            key: Variable(each.shape, partial(unpacked, each.data, vars(each), netcdf=True))
            for key, each in file.variables.items()
            if each.data.dtype.kind in "iuf"
        }
        name = choose(variables, name, clip=False)
        return Matrix(variables[name].read(max_cells), notes=(f"variable {name}",))


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any], *, netcdf: bool) -> np.ndarray:
    """The values that `stored` stands for, with NaN for fill values and invalid ones."""
    kind, values = stored.dtype, stored
    if kind.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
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
    default = _DEFAULT_FILLS.get(kind.str[1:])
    if netcdf and default and "_FillValue" not in attributes and values is stored:
        missing |= values == kind.type(default)
    ends = stated("valid_range")
    for key, end, beyond in ("valid_min", ends[:1], np.less), ("valid_max", ends[1:2], np.greater):
        for limit in (*stated(key), *end):
            # Limits are in stored units, unless they are fractions beside packed integers.
            missing |= beyond(physical if limit.dtype.kind == "f" != kind.kind else values, limit)
    return np.where(missing, np.nan, physical) if missing.any() else physical
