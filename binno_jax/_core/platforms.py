"""Where a computation runs, which `jax.default_device` or an argument's own device may decide."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from binno_jax._core.types import PyTree

T = TypeVar("T")


def on_cpu(arguments: PyTree = ()) -> bool:
    """For an eager call with these arguments."""
    placed = (leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "committed", False))
    device = next(
        (d for leaf in placed for d in leaf.devices()), jax.config.values["jax_default_device"]
    )
    return (getattr(device, "platform", device) or jax.devices()[0].platform) == "cpu"


def either(*operands: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """`lax.platform_dependent`. Without an accelerator, tracing the other branch is spared."""
    if _has_accelerator():
        return lax.platform_dependent(*operands, cpu=cpu, default=default)
    return cpu(*operands)


def _has_accelerator() -> bool:
    return jax.devices()[0].platform != "cpu" or not on_cpu()
