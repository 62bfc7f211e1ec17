"""JAX's arrays and keys in pickles, without the names of JAX's private modules, which move."""

import importlib.util
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

# Where one release of JAX or another has kept what a pickled key names.
_KEY_MODULES = "prng", "random.prng", "random.threefry2x32", "random.rbg"


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return self.call


def array(values: Any) -> Array:
    """Pickles call this by name."""
    return jnp.asarray(values)


def key(data: np.ndarray, kind: str) -> Array:
    """Pickles call this by name."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl=kind)


def native(value: Any) -> Any:
    """An older release pickled a key with a copy of its generator, which JAX takes for another."""
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return key(np.asarray(jax.random.key_data(value)), str(jax.random.key_impl(value)))
    return value


def partial(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Partial:
    """Pickles call this by name."""
    return Partial(function, *arguments, **keywords)


def portable(value: Any) -> Any:
    """What to pickle in place of `value`, which may hold arrays in plain containers."""
    if isinstance(value, Array):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = np.asarray(jax.random.key_data(value))
            return _Call(key, data, str(jax.random.key_impl(value)))
        is_number = not value.ndim and jax.typeof(value).weak_type
        return _Call(array, value.item() if is_number else np.asarray(value))
    if isinstance(value, Partial):
        return _Call(partial, value.func, portable(value.args), portable(value.keywords))
    if type(value) is dict:
        return {name: portable(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(portable, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(portable, value))
    return value


class _Remains:
    """What a pickle says of an object whose class this JAX does not have."""

    parts: tuple[Any, ...]

    def __new__(cls, *parts: Any) -> "_Remains":
        remains = super().__new__(cls)
        remains.parts = parts
        return remains


class _Missing(types.ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.lstrip("_").startswith(("PRNG", "threefry_", "rbg_", "unsafe_rbg_")):
            return _Remains
        raise AttributeError(name)


def accept_old_keys() -> None:
    """Let `pickle` read a key that another release of JAX wrote, for `revived` to finish."""
    for name in (f"jax._src.{name}" for name in _KEY_MODULES):
        try:
            exists = name in sys.modules or importlib.util.find_spec(name) is not None
        except ModuleNotFoundError:
            exists = False
        if not exists:
            sys.modules[name] = _Missing(name)


def revived(stored: Any) -> Array:
    """The key that was pickled, by whichever release of JAX."""
    if not isinstance(stored, _Remains):
        return stored
    fields = vars(stored)
    return key(fields["_base_array"], fields["_impl"].parts[5])
