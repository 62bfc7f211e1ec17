"""`jax.jit` with a shorter wait for the first call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from binno_jax._validate import is_traced

# A solver is a few hundred small kernels. The older CPU code generator, which these releases
# still have, compiles them in about 60% of the time, and they run as fast.
_HAS_OLDER_GENERATOR = (0, 7) <= jaxlib.version.__version_info__[:2] <= (0, 10)
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def jit(function: Callable[..., Any], static: str) -> Callable[..., Any]:
    """`function` compiled once for each shape and each value of the argument named `static`."""
    plain = jax.jit(function, static_argnames=static)
    if not _HAS_OLDER_GENERATOR:
        return plain
    quick = jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # Only an outermost jit takes options. Inside another, even a constant becomes a tracer.
        outermost = not is_traced((args, jax.device_put(0)))
        return (quick if outermost and jax.default_backend() == "cpu" else plain)(*args)

    return call
