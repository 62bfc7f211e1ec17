"""A first look at the data: its leading spectrum, its noise, and a Huber threshold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from binno_jax._linalg import divide
from binno_jax.couplings.factors import CellLoss, FactorCoupling
from binno_jax.factorization.coordinate import minimise
from binno_jax.factorization.models import Norms, Scales
from binno_jax.factorization.starts import Rank, Spectrum, product_svd, truncated_svd

# Noise-free data still needs weights that dominate float32 rounding. Relative to a typical cell.
_NOISE_FLOOR = 1e-4
_ROBUST_NOISE_FLOOR = 1e-3
_HUBER_EFFICIENCY = 1.345  # the threshold, in standard deviations, that is 95% efficient
_CLIP = 1.041  # E min(z², c²) = c²/2 for normal z: a scale that ignores half the cells
_RIDGE_DECAY = 0.7
_MAX_ROUNDS = 100


class Survey(NamedTuple):
    """What `survey` finds."""

    spectrum: Spectrum
    scales: Scales
    tail: Array | None  # the energy beyond the spectrum, where that is M's own SVD
    delta: Array | None


def observed_cells(coupling: FactorCoupling) -> Any:
    """How many cells the loss counts."""
    mask, (m, n) = getattr(coupling, "mask", None), coupling.data.shape
    return float(m * n) if mask is None else jnp.maximum(mask.sum(dtype=coupling.data.dtype), 1)


def survey(coupling: FactorCoupling, rank: Rank, robust: bool, key: Array) -> Survey:
    """The truncated SVD, or with a mask or outliers a fit that stands in for it."""
    data, (m, n) = coupling.data, coupling.data.shape
    cells, real = observed_cells(coupling), jnp.asarray(rank.real, coupling.data.dtype)
    if isinstance(coupling, CellLoss):
        freedom = jnp.maximum(cells - real * (m + n - real), cells / 20)
        spectrum, noise = _pilot_fit(coupling, rank, robust, key, freedom)
        tail = None
        delta = _threshold(coupling, noise) if robust else None
    else:
        spectrum = truncated_svd(data, rank, key)
        tail, delta = data.misfit(*spectrum.factors()), None
        floor = _NOISE_FLOOR * jnp.sqrt(data.energy() / cells)
        noise = jnp.maximum(jnp.sqrt(divide(tail, (m - real) * (n - real))), floor)
    scales = Scales(noise, spectrum.values.sum() / real, cells / float(m * n), max(m, n))
    return Survey(spectrum, scales, tail, delta)


def _threshold(coupling: CellLoss, noise: Array) -> Array:
    return _HUBER_EFFICIENCY * noise if coupling.delta is None else coupling.delta


def _winsorise(values: Array) -> Array:
    """Clip at four times the mean size of the clipped values, so outliers cannot steer an SVD."""
    size = jnp.abs(values)
    count = jnp.maximum(jnp.sum(size > 0, dtype=size.dtype), 1)
    bound = lax.fori_loop(0, 12, lambda _, b: 4 * jnp.minimum(size, b).sum() / count, size.max())
    return jnp.clip(values, -bound, bound)


def _pilot_fit(
    coupling: CellLoss, rank: Rank, robust: bool, key: Array, freedom: Array
) -> tuple[Spectrum, Array]:
    """Weighted least squares whose ridge and Huber threshold follow its own noise estimate down."""
    data, (m, n), cells = coupling.data, coupling.data.shape, observed_cells(coupling)
    observed = cells / float(m * n)
    tamed = data.replace(values=_winsorise(data.values)) if robust else data
    typical = jnp.sqrt(tamed.energy() / cells)
    floor = typical * (_ROBUST_NOISE_FLOOR if robust else _NOISE_FLOOR)

    def estimate(spectrum: Spectrum, noise: Array) -> Array:
        squares = coupling.residual(*spectrum.factors()) ** 2 * (cells / freedom)
        if robust:
            squares = jnp.minimum(squares, (_CLIP * noise) ** 2) * (2 / _CLIP**2)
        return jnp.maximum(jnp.sqrt(squares.sum() / cells), floor)

    def refine(carry: tuple[Array, Array, Spectrum, Array]) -> tuple[Array, Array, Spectrum, Array]:
        rounds, _, spectrum, noise = carry
        loss = coupling.replace(delta=_threshold(coupling, noise)) if robust else coupling
        bounded = jnp.minimum(noise, loss.delta) if loss.delta is not None else noise
        weight = bounded * (observed * max(m, n)) ** 0.5 / 4
        # The zeros in a missing block pass for a strong component, which only a strong ridge ends.
        opening = 0 if coupling.mask is None else first.values[0] * _RIDGE_DECAY ** (rounds + 1)
        opened = (opening <= weight) & (rounds >= 5)
        weight = jnp.maximum(weight, opening)
        ridge = jnp.eye(rank.stored, dtype=noise.dtype) * weight
        x, y = spectrum.factors()
        # Beside one dominant component the early ridge zeroes the others, and zero never regrows.
        lost = (spectrum.values == 0) & (first.values > 0)
        y = jnp.where(lost[:, None], first.y * jnp.sqrt(weight), y)
        x = minimise(x, loss.normal_x(x, y), Norms(), False, ridge)
        y = minimise(y, loss.normal_y(x, y), Norms(), False, ridge)
        spectrum = product_svd(x, y)
        new = estimate(spectrum, noise)
        return rounds + 1, (jnp.abs(new - noise) > 2e-3 * noise) | ~opened, spectrum, new

    first = truncated_svd(tamed, rank, key)
    start = jnp.int32(0), jnp.asarray(True), first._replace(values=first.values / observed), typical
    return lax.while_loop(lambda c: c[1] & (c[0] < _MAX_ROUNDS), refine, start)[2:]
