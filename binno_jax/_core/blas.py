"""BLAS on one thread, for the length of a run.

On a CPU, JAX calls SciPy's OpenBLAS. It wakes its own threads for matrices as small as 40×40, and
they then spin against XLA's: a fit of a few milliseconds can take twice as long. NumPy's
threads spin likewise against another process.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # of each run under way; only the first saw the user's setting


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg.cython_lapack")  # JAX loads it only when it is needed
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The count is the process's, so it is restored when the last of overlapping runs ends."""
    with _lock:
        _limits.append(_libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
