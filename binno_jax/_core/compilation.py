"""`jax.jit` with a shorter wait for the first call."""

import contextlib
import functools
import gc
import inspect
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from binno_jax._core import fingerprint, forks, platforms, programs, versions
from binno_jax._core.types import PyTree
from binno_jax._core.validate import is_traced

_FOR_ALL: dict[str, bool | int | str] = {
    # A solver is a few hundred small kernels. The older code generator compiles them in about 60%
    # of the time, and they run as fast.
    **({"xla_cpu_use_fusion_emitters": False} if versions.HAS_OLDER_GENERATOR else {}),
    # LLVM's costliest passes take a sixth of the compilation, and do not shorten the run.
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
# On arrays that fit a core's cache, a kernel gains nothing from heavy optimisation, and loses by
# being split between cores.
_CACHE_BYTES = 1 << 20
_FOR_SMALL_ARRAYS: dict[str, bool | int | str] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Reworking the loops takes a quarter of a brief run's compilation, and does not shorten the run.
LOOP_PASSES = (
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator,"
    "post_scatter_expansion_simplification"
)
_FOR_BRIEF_RUNS: dict[str, bool | int | str] = _FOR_SMALL_ARRAYS | {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": f"{_FOR_SMALL_ARRAYS['xla_disable_hlo_passes']},{LOOP_PASSES}",
    # In this order kernels stay on one thread; waking another can take longer than a brief run.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# Only `jax.jit` itself honours these.
_SPECIAL_MODES = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
# A program takes some 550 memory mappings, and Linux ends a process at 65,530.
_HELD = 48
_held: OrderedDict[Hashable, Compiled] = OrderedDict()  # the least recently used first
_holding = threading.Lock()


def _options(small: bool, brief: bool = False) -> dict[str, bool | int | str]:
    """XLA's options for a CPU, less any that the user has set."""
    options = _FOR_ALL | (_FOR_SMALL_ARRAYS if small else {}) | (_FOR_BRIEF_RUNS if brief else {})
    flags = os.environ.get("XLA_FLAGS", "")
    return _accepted(tuple(option for option in options.items() if option[0] not in flags))


@functools.cache
def _accepted(options: tuple[tuple[str, bool | int | str], ...]) -> dict[str, bool | int | str]:
    """Those that this release of XLA knows. To it, any other is an error."""

    def try_options(x: PyTree) -> PyTree:
        return x

    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(try_options).lower(np.float32(0)).compile(dict(options))  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return (
            {k: v for one in options for k, v in _accepted((one,)).items()} if options[1:] else {}
        )
    return dict(options)


def is_eager(arguments: PyTree) -> bool:
    """Whether a call would run at once. Inside a `jit`, even a constant becomes a tracer."""
    forks.refuse_if_forked()
    return not is_traced((arguments, jax.device_put(0)))


def is_ordinary(arguments: PyTree) -> bool:
    """Whether an eager call runs on the first device alone, in none of JAX's special modes."""
    if any(getattr(jax.config, mode) for mode in _SPECIAL_MODES):
        return False
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = versions.on_one_device(jax.devices()[0])
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    return all(type(a.sharding) is type(first) and a.sharding == first for a in arrays)


def jit(
    function: Callable[..., Any], static: str | None = None, brief: bool = False
) -> Callable[..., Any]:
    """`function` compiled once for each shape and each value of the argument named `static`.

    Arguments go by position. Later processes reuse the program, unless the call holds a function
    or class from outside this package. For a run that is `brief`, a CPU's code is left unoptimised:
    it compiles in 40% of the time, and runs two to four times as long.
    """
    plain = jax.jit(function, static_argnames=static)

    @functools.cache
    def tuned(small: bool) -> Wrapped:
        return jax.jit(function, static_argnames=static, compiler_options=_options(small, brief))

    place = list(inspect.signature(function).parameters).index(static) if static else None
    compiling: dict[Hashable, threading.Lock] = {}

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if not is_eager(args):  # only an outermost jit takes options
            return plain(*args)
        dynamic = tuple(arg for i, arg in enumerate(args) if i != place)
        leaves, tree = jax.tree.flatten(dynamic)
        small = max((getattr(leaf, "nbytes", 0) for leaf in leaves), default=0) <= _CACHE_BYTES
        on_cpu = platforms.on_cpu(leaves)
        if not is_ordinary(leaves):
            return (tuned(small) if on_cpu else plain)(*args)
        value, types = None if place is None else args[place], tuple(map(_type_of, leaves))
        key = call, value, tree, types, fingerprint.settings()
        if (program := _recall(key)) is not None:
            return program(*dynamic)
        name = None
        if programs.is_enabled() and fingerprint.is_own(value, tree):
            name = fingerprint.name(function, value, tree, repr((types, small, brief)))

        def jitted() -> Wrapped:
            # JAX keeps a function's programs as long as the function, so each gets its own.
            own = functools.wraps(function)(lambda *given: function(*given))
            options = _options(small, brief) if on_cpu else None
            return jax.jit(own, static_argnames=static, compiler_options=options)

        # Threads that want the same program wait for the first one's.
        with compiling.setdefault(key, threading.Lock()):
            if (program := _recall(key)) is None:
                try:
                    program, result = _first_call(jitted, args, dynamic, name)
                    _hold(key, program)
                finally:
                    compiling.pop(key, None)
                return result
        return program(*dynamic)

    return call


def _recall(key: Hashable) -> Compiled | None:
    with _holding:
        if key in _held:
            _held.move_to_end(key)
        return _held.get(key)


def _hold(key: Hashable, program: Compiled) -> None:
    with _holding:
        _held[key] = program
        full = len(_held) > _HELD
        while len(_held) > _HELD - full * _HELD // 4:
            _held.popitem(last=False)
    if full:
        gc.collect()  # a program is part of a cycle, and Python does not see its size


def _type_of(leaf: PyTree) -> tuple[Hashable, ...]:
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type, getattr(leaf, "committed", False)


def _first_call(
    jitted: Callable[[], Wrapped],
    args: tuple[PyTree, ...],
    dynamic: tuple[PyTree, ...],
    name: str | None,
) -> tuple[Compiled, PyTree]:
    if name and (program := programs.load(name)):
        # A loaded program is trusted once it has run: missing code shows only then.
        with contextlib.suppress(Exception):
            return program, jax.block_until_ready(program(*dynamic))
    program = programs.compile_and_keep(jitted().trace(*args), name)
    return program, program(*dynamic)
