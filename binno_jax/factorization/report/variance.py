"""How much of the columns' variance a fit explains. It works under `jit`, and on a batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from binno_jax._core.types import AnyArray
from binno_jax._core.validate import is_traced
from binno_jax.couplings.losses import kind_of
from binno_jax.factorization.priors.spike_slab import SpikeAndSlab


def _over(a: AnyArray, b: AnyArray) -> AnyArray:
    xp = jnp if is_traced((a, b)) else np
    return a / xp.where(b > 0, b, 1)


def shares(x: AnyArray, y: AnyArray) -> AnyArray:
    """The share of ‖xy‖² that each column of x explains beyond the columns before it.

    Args:
        x, y: the factors.
    """
    xp = np if isinstance(x, np.ndarray) else jnp
    if not x.shape[-1]:
        return x.sum(-2)
    # Gram–Schmidt: unlike a QR routine, it gives no direction to a column that adds none.
    rest, y = (_over(a, xp.abs(a).max((-2, -1), keepdims=True)) for a in (x, y))
    floors, parts = (rest**2).sum(-2) * (32 * np.finfo(x.dtype).eps) ** 2, []
    for k in range(x.shape[-1]):
        column = rest[..., :1]
        square = (column**2).sum(-2, keepdims=True)
        fresh = square > floors[..., k, None, None]
        column = xp.where(fresh, column, 0) / xp.sqrt(xp.where(fresh, square, 1))
        along = column.swapaxes(-1, -2) @ rest
        parts.append(((along @ y[..., k:, :]) ** 2).sum((-2, -1)))
        rest = rest[..., 1:] - column * along[..., 1:]
    found = xp.stack(parts, -1)
    return _over(found, found.sum(-1, keepdims=True))


def is_of_variance(fit: Any) -> bool:
    """Whether shares are of the variance. Parts that add up explain the means as well.

    Args:
        fit: a `Fit`.
    """
    return not (fit.nonnegative or kind_of(fit.loss or "squared").rates)


def _fitted(x: AnyArray, y: AnyArray) -> AnyArray:
    """The variance of each column of xy."""
    x = x - x.mean(-2, keepdims=True)
    return (x.swapaxes(-1, -2) @ x @ y * y).sum(-2) / x.shape[-2]


def hidden(fit: Any, units: AnyArray) -> AnyArray:
    """By column, the variance that shrinking took from the fitted cells.

    It is what the scores' prior has beyond the scores, and also the covariance of those cells with
    their misses. It is zero if no prior was learnt.

    Args:
        fit: a `Fit`.
        units: a unit for each column, in the array type and precision that are wanted.
    """
    xp, coder = (np if isinstance(units, np.ndarray) else jnp), fit.coder
    if coder is None or fit.nonnegative or fit.column_noise is None:
        return 0 * units
    if not isinstance(coder.prior, SpikeAndSlab) and fit.preference is None:
        return 0 * units
    x, y, terms, precision, gains, noise = (
        xp.asarray(a, units.dtype)
        for a in (*fit._terms(), coder.terms, coder.prior.precision, coder.noise, fit.column_noise)
    )
    scales = xp.sqrt(xp.diagonal(precision, 0, -2, -1))[..., None]
    terms = _over(terms[..., 1:, :] * _over(gains, units)[..., None, :], scales)
    spread = xp.linalg.pinv(_over(precision, scales * scales.swapaxes(-1, -2)), hermitian=True)
    sizes = xp.abs(x).max(-2, keepdims=True)
    seen = _fitted(_over(x, sizes), _over(y, units[..., None, :]) * sizes.swapaxes(-1, -2))
    return xp.clip((spread @ terms * terms).sum(-2) - seen, 0, _over(noise, units) ** 2)


def explained(fit: Any) -> AnyArray:
    """`Fit.explained`.

    Args:
        fit: a `Fit`.
    """
    xp = jnp if is_traced(fit) else np
    x, y = xp.asarray(fit.x), xp.asarray(fit.y)
    units = xp.ones(y.shape[:-2] + y.shape[-1:], y.dtype)
    if fit.column_scale is not None:
        units = xp.asarray(fit.column_scale)
        y = y / units[..., None, :]
    if fit.row_offsets is not None:
        y = y - y.mean(-1, keepdims=True)
    left = xp.asarray(fit.error) ** 2 if fit.unexplained is None else xp.asarray(fit.unexplained)
    found, means = xp.maximum(1 - left, 0), x.mean(-2, keepdims=True)
    if not x.shape[-1] or (fit.column_offsets is None and not is_of_variance(fit)):
        return shares(x, y) * found[..., None]
    if fit.column_offsets is None and not kind_of(fit.loss or "squared").linked:
        # A part of what is explained is the columns' means. To subtract it would cancel.
        for_x, for_y = (xp.abs(a).max((-2, -1), keepdims=True) for a in (x, y))
        x, means, y = _over(x, for_x), _over(means, for_x), _over(y, for_y)
        varying = (_fitted(x, y) + 2 * hidden(fit, units * (for_x * for_y)[..., 0])).sum(-1)
        found = found * _over(varying, varying + ((means @ y) ** 2).sum((-2, -1)))
        found = _over(found, found + left)
    elif fit.column_offsets is None and fit.column_error is not None:
        ones = _mean_votes(fit, xp)
        total = (ones * (1 - ones)).sum(-1)
        found = xp.maximum(_over(total - (xp.asarray(fit.column_error) ** 2).sum(-1), total), 0)
    return shares(x - means, y) * found[..., None]


def _mean_votes(fit: Any, xp: Any) -> AnyArray:
    """Each column's mean probability, over at most a few thousand rows."""
    x, y = fit._terms()
    return xp.asarray(fit._mean(x[..., :: x.shape[-2] // 4096 + 1, :] @ y)).mean(-2)
