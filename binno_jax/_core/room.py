"""Refusing work that cannot fit, before it is allocated."""

import contextlib
import ctypes
import functools
import os
from pathlib import Path

import jax

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _host_capacity() -> float:
    """Bytes on this host, within the limits of its container and of this process."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if windows := getattr(ctypes, "windll", None):
        # MEMORYSTATUSEX in eight words: the first starts with its size, the second is the total.
        status = (ctypes.c_uint64 * 8)(64)
        if windows.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    with contextlib.suppress(ImportError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(allowed)
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


@functools.cache
def _device_capacity() -> float:
    """Bytes on one accelerator, or on this host for a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or _host_capacity()


def capacity(*, host: bool = False) -> float:
    """The bytes a run may use on one device, or on the host. BINNO_MEMORY_LIMIT_GB overrides it."""
    detected = _host_capacity if host else _device_capacity
    override = os.environ.get("BINNO_MEMORY_LIMIT_GB")
    try:
        return float(override) * 1e9 if override else detected()
    except ValueError:
        raise ValueError(f"BINNO_MEMORY_LIMIT_GB must be a number, got {override!r}") from None


def history_bytes(iterations: int) -> int:
    """Six numbers an iteration, and a copy of them for the result."""
    return 2 * 6 * 8 * iterations


class TooLargeError(MemoryError, ValueError):
    """Bad input of the kind that would have exhausted memory."""


def require_room(needed: float, what: str, advice: str = "") -> None:
    """Raise if `needed` bytes exceed the capacity."""
    if needed > capacity():
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but "
            f"{capacity() / 1e9:.3g} GB is available{advice}"
        )
