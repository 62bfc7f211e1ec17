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


def unsure(fit: Any, x: AnyArray) -> AnyArray:
    """The covariance that shrinking took from the scores; zero if they were not shrunk by a prior.

    Args:
        fit: a `Fit`.
        x: its scores, in the array type and precision that are wanted.
    """
    xp, coder, rank = (np if isinstance(x, np.ndarray) else jnp), fit.coder, x.shape[-1]
    centred = x - x.mean(-2, keepdims=True)
    seen = centred.swapaxes(-1, -2) @ centred / x.shape[-2]
    if coder is None or fit.nonnegative or fit.column_noise is None:
        return 0 * seen
    learnt = isinstance(coder.prior, SpikeAndSlab) or fit.preference is not None
    if not learnt or coder.basis.shape[-2] != rank + (fit.row_offsets is not None):
        return 0 * seen
    basis = xp.asarray(coder.basis, x.dtype)[..., -rank:, 1:]
    precision = xp.asarray(coder.prior.precision, x.dtype)
    units = xp.sqrt(xp.diagonal(precision, 0, -2, -1))[..., None, :]
    basis, precision = _over(basis, units), _over(precision, units * units.swapaxes(-1, -2))
    return basis @ xp.linalg.pinv(precision, hermitian=True) @ basis.swapaxes(-1, -2) - seen


def hidden(fit: Any, x: AnyArray, y: AnyArray, units: AnyArray) -> AnyArray:
    """By column, the covariance of the fitted cells with their misses, which shrinking leaves.

    Args:
        fit: a `Fit`.
        x: its scores.
        y: its loadings over `units`.
        units: a unit for each column.
    """
    xp = np if isinstance(x, np.ndarray) else jnp
    if fit.column_noise is None:
        return 0 * y.sum(-2)
    noise = _over(xp.asarray(fit.column_noise, x.dtype), units)
    return xp.clip((unsure(fit, x) @ y * y).sum(-2), 0, noise**2)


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
        size = xp.abs(x).max((-2, -1))[..., None] * xp.abs(y).max((-2, -1))[..., None]
        y, units = _over(y, size[..., None]), units * size
        spread = (x - means).swapaxes(-1, -2) @ (x - means) / x.shape[-2]
        varying = ((spread @ y * y).sum(-2) + 2 * hidden(fit, x, y, units)).sum(-1)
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
