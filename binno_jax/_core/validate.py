"""Checks on arguments. Values are examined only when they are not traced."""

import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def is_traced(tree: object) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_type(dtype: DTypeLike) -> np.dtype:
    """The type to compute in: float32 stays, half precision widens, the rest is JAX's default."""
    if jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_real(values: Any, name: str) -> Any:
    """`values` as a NumPy or JAX array of real numbers, in the type it came in."""
    if not isinstance(values, jax.Array):
        if isinstance(values, (list, tuple)) and is_traced(values):
            return jnp.asarray(values)
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: its rows must have one length") from error
        if values.dtype == object:
            values = _from_objects(values, name)
    if jnp.issubdtype(values.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; only real numbers are supported")
    if values.dtype.kind in "USMm" or not (
        jnp.issubdtype(values.dtype, jnp.number) or values.dtype == bool
    ):
        found = "text" if values.dtype.kind in "US" else f"{values.dtype} values"
        raise TypeError(f"{name} must be numeric, but it holds {found}")
    return values


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    if any(isinstance(cell, (str, bytes)) for cell in values.flat):
        raise TypeError(f"{name} must be numeric, but it holds text")
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numeric: {error}") from error


def as_float(values: Any, name: str, dtype: DTypeLike | None = None, advice: str = "") -> Any:
    """`values` as a finite floating-point array. NumPy input stays on the host."""
    given = as_real(values, name)
    with np.errstate(over="ignore"):
        array = given.astype(dtype or float_type(given.dtype), copy=False)
    # An outer jit would stage the test of a closed-over array instead of running it.
    with jax.ensure_compile_time_eval():
        if not is_traced(array) and not _all_finite(array):
            raise ValueError(_describe_nonfinite(given, array, name, advice))
    return array


def _all_finite(array: Any) -> bool:
    if isinstance(array, jax.Array):
        if len(array.devices()) > 1 or next(iter(array.devices())).platform != "cpu":
            return bool(jnp.isfinite(array).all())
        array = np.asarray(array)
    return array.size == 0 or bool(np.isfinite(array.min()) and np.isfinite(array.max()))


def _describe_nonfinite(given: Any, array: Any, name: str, advice: str) -> str:
    if not getattr(array, "is_fully_addressable", True):
        return f"{name} holds NaN or Inf{advice}"
    bad = ~np.isfinite(np.asarray(array))
    index = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
    value = float(np.asarray(given)[index])
    place = f"row {index[0]}, column {index[1]}" if len(index) == 2 else f"index {index}"
    if np.isfinite(value):
        return f"{name} holds {value:g} at {place}, too large for {array.dtype}; rescale it"
    kind = "NaN" if np.isnan(value) else "Inf"
    return f"{name} holds {kind} at {place} (non-finite entries: {bad.sum()}){advice}"


def check_matrix_shape(shape: tuple[int, ...], name: str) -> None:
    """Refuse anything but a 2-D shape with at least one cell."""
    if len(shape) != 2:
        raise ValueError(f"{name} must be a 2-D matrix, but it is {len(shape)}-D: shape {shape}")
    if 0 in shape:
        raise ValueError(f"{name} is empty: shape {shape}")


def as_matrix(values: Any, name: str = "the matrix", advice: str = "") -> Any:
    """`values` as a finite, non-empty, floating-point matrix."""
    array = as_real(values, name)
    check_matrix_shape(array.shape, name)
    matrix = as_float(array, name, advice=advice)
    if isinstance(array, np.ndarray):
        check_not_tiny(array, matrix.dtype, name)
    return matrix


def check_not_tiny(values: np.ndarray, dtype: DTypeLike, name: str) -> None:
    """Refuse values that would all be zeros, or lose their digits, in the type computed in."""
    info = np.finfo(dtype)
    least = float(info.tiny / info.eps)
    # The first few nearly always settle it.
    if values.dtype.kind == "f" and np.abs(values.flat[:1000]).max(initial=0) < least:
        largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
        if 0 < largest < least:
            raise ValueError(
                f"{name}'s largest entry is {largest:g}, too small for {info.dtype}; rescale it"
            )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it must be static, not traced")
    if isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def check_rank(rank: Any, shape: tuple[int, ...]) -> int:
    """`rank` as an integer from 1 to the shorter side of `shape`."""
    rank = check_count("rank", rank)
    if rank > min(shape):
        raise ValueError(
            f"rank must be at most min(m, n) = {min(shape)} for a "
            f"{shape[0]}×{shape[1]} matrix, got {rank}"
        )
    return rank


def check_positions(name: str, values: Any, length: int) -> Any:
    """`values` as an array of indices into `length` items, from the end if negative."""
    index = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if not is_traced(index) and index.dtype.kind == "f" and np.all(index % 1 == 0):
        index = index.clip(-(2**62), 2**62).astype(
            np.int64
        )  # as in a table of (row, column, value)
    if index.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be positions, which are whole numbers; got {index.dtype}. "
            "For labels, pass by='label'"
        )
    if not is_traced(index) and index.size:
        for end in (int(index.min()), int(index.max())):
            if not -length <= end < length:
                raise ValueError(f"{name} holds position {end}, but there are only {length} {name}")
    return index


def check_nonnegative(name: str, value: Any) -> None:
    """Refuse a weight or tolerance that is negative, not finite or not a number."""
    if is_traced(value):
        return
    if value is None:
        raise TypeError(f"{name} must be a number, got None")
    array = np.asarray(as_real(value, name))
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite, got {value}")
    if np.any(array < 0):
        raise ValueError(f"{name} must not be negative, got {value}")


def check_scalar(name: str, value: Any) -> None:
    """Like `check_nonnegative`, for arguments that are a single number."""
    check_nonnegative(name, value)
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}; use jax.vmap")


def check_choice(name: str, value: Any, choices: Collection[object]) -> None:
    """Refuse a name that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
