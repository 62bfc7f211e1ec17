"""The paper's measures of a fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from binno_jax._core import forks, promotion
from binno_jax._core.validate import as_float, as_real, check_scalar, float_type, is_traced
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import formulate
from binno_jax.matrices.containers import aligned_mask

__all__ = ["policy_score", "psnr", "relative_error", "sparsity"]

_OVERSHOOT = 2  # floats up to this are still a picture from 0 to 1, after noise or a fit


def _compared(
    reference: ArrayLike, estimate: ArrayLike, mask: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The reference, and its difference from the estimate."""
    forks.refuse_if_forked()
    pair = [as_real(reference, "reference"), as_real(estimate, "estimate")]
    mask = None if mask is None else as_real(aligned_mask(reference, mask), "mask")
    for name, other in (("estimate", pair[1]), ("mask", mask)):
        if other is not None and jnp.shape(other) != pair[0].shape:
            raise ValueError(f"{name} has shape {jnp.shape(other)}, reference {pair[0].shape}")
    dtype = jnp.promote_types(*(float_type(values.dtype) for values in pair))
    # float32 would round away the difference between large integers, so the host takes it.
    wide = any(values.dtype.itemsize > 2 and values.dtype.kind in "iu" for values in pair)
    on_host = wide and not is_traced((pair, mask))
    if on_host:
        pair = [np.asarray(values, float) for values in pair]
    if mask is not None:
        pair = [(np if on_host else jnp).where(mask, values, 0) for values in pair]
    precision = float if on_host else dtype
    first, second = (
        as_float(pair[0], "reference", precision),
        as_float(pair[1], "estimate", precision),
    )
    return jnp.asarray(first, dtype), jnp.asarray(first - second, dtype)


@promotion.standard
def relative_error(
    reference: ArrayLike, estimate: ArrayLike, mask: ArrayLike | None = None
) -> Array:
    """‖reference − estimate‖/‖reference‖, over the cells where `mask` is True.

    >>> round(float(relative_error([3.0, 4.0], [3.0, 3.0])), 6)
    0.2
    """
    reference, misses = _compared(reference, estimate, mask)
    # In the reference's own unit, squares neither overflow nor vanish.
    unit = jnp.abs(reference).max(initial=0)
    unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
    miss = jnp.sum((misses / unit) ** 2)
    return jnp.sqrt(miss / jnp.where(miss == 0, 1, jnp.sum((reference / unit) ** 2)))


@promotion.standard
def psnr(reference: ArrayLike, estimate: ArrayLike, peak: ArrayLike | None = None) -> Array:
    """10·log10(peak²/MSE) in decibels, where MSE is the mean of (reference − estimate)².

    By default `peak` is the range of the images' 8- or 16-bit integer type, or 1 for floats from
    0 to 1. Other images are refused without it; under `jax.jit`, larger floats give NaN.

    >>> round(float(psnr([0.0, 0.0], [0.1, -0.1])), 3)
    20.0
    >>> round(float(psnr(np.uint8([10, 20]), np.uint8([13, 17]))), 1)
    38.6
    """
    pair = as_real(reference, "reference"), as_real(estimate, "estimate")
    misses = _compared(*pair)[1]
    if peak is None:
        peak = _peak(*pair)
    else:
        check_scalar("peak", peak)
    return -10 * jnp.log10(jnp.mean((misses / jnp.asarray(peak, misses.dtype)) ** 2))


def _peak(reference: Any, estimate: Any) -> ArrayLike:
    types = [values.dtype for values in (reference, estimate)]
    sizes = {dtype.itemsize for dtype in types if dtype.kind in "iu" and dtype.itemsize <= 2}
    if len(sizes) == 1:
        return 256 ** sizes.pop() - 1
    if sizes or reference.dtype.kind in "iu":
        raise ValueError(f"{types[0]} and {types[1]} do not say which value is white; pass peak")
    largest = abs(reference).max(initial=0)
    if is_traced(largest):
        return jnp.where(largest > _OVERSHOOT, jnp.nan, 1.0)
    if largest > _OVERSHOOT:
        raise ValueError(f"reference reaches {float(largest):g}, so white is not 1; pass peak")
    return 1.0


@promotion.standard
def sparsity(factor: ArrayLike, threshold: ArrayLike = 0.0) -> Array:
    """The share of the entries of `factor` of magnitude at most `threshold` (the paper: 1e-3)."""
    forks.refuse_if_forked()
    check_scalar("threshold", threshold)
    return jnp.mean(jnp.abs(as_float(factor, "factor")) <= threshold)


@promotion.standard
def policy_score(fit: Fit) -> Array:
    """The upper level's penalties at a fit: for RMC, λ1‖X‖_* + λ2‖Y‖₁. Lower is better.

    With `scale=True`, Y is that of the scaled matrix, as it is in ψ1.
    """
    forks.refuse_if_forked()
    y = fit.y if fit.column_scale is None else fit.y / fit.column_scale[None]
    for_x, for_y = (norms.penalty(False) for norms in formulate(fit.model).levels()[0])
    return for_x.value(fit.x) + for_y.value(y)
