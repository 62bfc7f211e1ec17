"""Ending a compiled loop on Ctrl-C.

Python can stop waiting for a program, but not the program, and every later call would queue behind
it. A callback could, but would keep the program out of the cache. So the loop looks its condition
up in a table of two booleans, whose memory a CPU shares with the host.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core.compilation import is_eager, is_ordinary
from binno_jax._core.types import PyTree

_ALIGNMENT = 64  # in bytes; JAX copies an array that starts elsewhere


@contextlib.contextmanager
def switch(arguments: PyTree) -> Iterator[Array | None]:
    """The table for one eager call, which an exception switches off.

    None if the call is traced, or runs on several devices, which must all stop at the same pass.
    """
    if not (is_eager(arguments) and is_ordinary(arguments)):
        yield None
        return
    memory = np.zeros(2 * _ALIGNMENT, bool)
    table = memory[-memory.ctypes.data % _ALIGNMENT :][:2]
    table[1] = True
    try:
        yield jax.device_put(table, may_alias=True)
    except BaseException:
        table[1] = False
        raise


def unless_off(going: Array, table: Array | None) -> Array:
    """`going`, until the switch is off. As the index, it keeps the look-up inside the loop."""
    return going if table is None else table[going.astype(jnp.int32)]
