"""All that depends on JAX's release."""

from contextlib import AbstractContextManager

import jax
import jax.experimental
import jaxlib.version

_RELEASE = jaxlib.version.__version_info__[:2]

#: XLA still has its older CPU code generator.
HAS_OLDER_GENERATOR = _RELEASE <= (0, 10)
#: LAPACK's entry point is known to take the arguments for eigenvalues without vectors.
HAS_VALUES_ONLY = _RELEASE <= (0, 12)


def enable_x64(enabled: bool = True) -> AbstractContextManager[None]:
    """JAX's switch for 64-bit types, within a `with` block and for this thread alone."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def on_one_device(device: object) -> jax.sharding.Sharding:
    """The sharding of an array that lies whole on this device."""
    newer = "make_single_device_sharding"
    name = newer if hasattr(jax.sharding, newer) else "SingleDeviceSharding"
    return getattr(jax.sharding, name)(device)


def checks_varying() -> bool:
    """Whether the `shard_map` around this call has `check_vma`; assumed if JAX does not say."""
    return jax.config.values.get("check_vma", True)


def varying_axes(kind: jax.core.AbstractValue) -> frozenset[str]:
    """The axes of `shard_map` along which values of this type differ between devices."""
    return kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", frozenset())


def to_varying(value: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    """`value`, typed as differing along these axes too."""
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(value, axes, to="varying")
    return jax.lax.pvary(value, axes)  # type: ignore[attr-defined]
