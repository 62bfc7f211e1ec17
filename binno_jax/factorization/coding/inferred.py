"""A coder read off finished factors, where no loop left one."""

import jax.numpy as jnp
from jax import Array

from binno_jax._core import stacks
from binno_jax._core.linalg import diagonal, divide, inner, mm
from binno_jax.couplings.losses import LOSSES
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.priors.counts import Counts
from binno_jax.factorization.priors.thresholds import Thresholds

_SLACK = 0.9  # of the least nonzero entry, which a code may be and stay


def from_factors(
    loss: str,
    nonnegative: bool,
    x: Array,
    y: Array,
    offsets: Array | None,
    noise: Array,
    threshold: Array | None,
) -> Coder:
    """With the mean, the covariance and the zeros that x (k×m) shows. All is in M's units."""
    sizes = jnp.abs(x).max(1, keepdims=True)
    x, y, kind = divide(x, sizes), y * sizes, LOSSES[loss]
    centre, used = x.mean(1, keepdims=True), jnp.mean(x != 0, 1, x.dtype)
    coder = Coder.of(loss, Counts.flat(x, True), y, noise, offsets if kind.linked else None)
    coder = coder.turned(jnp.diag(sizes[:, 0]))
    if kind.rates:
        return coder.replace(prior=Counts.flat(x, True, jnp.hstack([centre, 1 + 0 * centre])))

    def inverse(matrix: Array) -> Array:
        return stacks.inverse(matrix[:, :, None])[:, :, 0]

    gram, dead = inner(coder.terms[1:], coder.terms[1:]), jnp.diag(1.0 * (used == 0))
    spread = inner(x - centre, x - centre) / x.shape[1]
    # The codes are shrunk: the prior's covariance is theirs plus what the cells left unsure.
    spread += inverse(gram + inverse(spread + jnp.diag(jnp.mean(x**2, 1)) + dead)) + dead
    # A code that is not zero is larger than the average one.
    widening = jnp.sqrt(jnp.where(used > 0, used, 1))
    precision = inverse(spread) * jnp.outer(widening, widening)
    odds = jnp.where(used > 0, 2 * jnp.log(divide(1 - used, used) + 1 / x.shape[1]), 0)
    least = _SLACK * jnp.min(jnp.where(x != 0, jnp.abs(x), 1), axis=1)
    table = jnp.stack([1.0 * (used < 1), odds, least], axis=1)
    if nonnegative:  # whose zeros come from the bound, and from no lack of evidence
        precision = jnp.diag(divide(1, diagonal(inverse(precision))))
    return coder.replace(
        prior=Thresholds(centre, precision, table, nonnegative),
        levels=None if kind.linked else offsets,
        threshold=None if threshold is None else divide(threshold, noise),
    )


def typical_noise(x: Array, y: Array, error: Array | float) -> Array:
    """The root mean square miss of a product that has this relative error."""
    size = jnp.abs(x).max() * jnp.abs(y).max()
    x, y = divide(x, jnp.abs(x).max()), divide(y, jnp.abs(y).max())
    fitted = jnp.sum(mm(inner(x, x), y) * y) / x.shape[1] / y.shape[1]
    eps = jnp.finfo(x.dtype).eps
    return size * jnp.sqrt(fitted * jnp.maximum(error, eps) ** 2 / jnp.maximum(1 - error**2, eps))
