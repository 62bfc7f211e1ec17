"""A first look at the data: its leading spectrum, its noise, and a Huber threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.linalg import divide
from binno_jax._core.types import Scalar
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.common.coordinate import minimise
from binno_jax.factorization.common.formulations import Norms, Scales
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum.svd import Spectrum, product_svd, truncated_svd

# Noise-free data still needs weights that dominate float32 rounding. Relative to a typical cell.
_NOISE_FLOOR = 1e-4
_ROBUST_NOISE_FLOOR = 1e-3
HUBER_EFFICIENCY = 1.345  # the threshold, in standard deviations, that is 95% efficient
ROBUST_CLIP = 1.041  # E min(z², c²) = c²/2 for normal z: a scale that ignores half the cells
_RIDGE_DECAY = 0.7
_MAX_ROUNDS = 100


class Survey(NamedTuple):
    """What `survey` finds."""

    spectrum: Spectrum
    scales: Scales
    tail: Array | None  # the energy beyond the spectrum, where that is M's own SVD
    delta: Array | None


def survey(coupling: FactorCoupling, rank: Rank, key: Array) -> Survey:
    """The truncated SVD, or with a mask or outliers a fit that stands in for it."""
    data, (m, n) = coupling.data, coupling.data.sides
    cells, real = data.cells(), jnp.asarray(rank.real, data.dtype)
    if coupling.by_cell:
        freedom = jnp.maximum(cells - real * (m + n - real), cells / 20)
        spectrum, noise = _pilot_fit(coupling, rank, key, freedom)
        tail = None
        delta = _threshold(coupling, noise) if coupling.robust else None
    else:
        spectrum = truncated_svd(data, rank, key)
        tail, delta = data.misfit(*spectrum.factors()), None
        floor = _NOISE_FLOOR * jnp.sqrt(data.energy() / cells)
        noise = jnp.maximum(jnp.sqrt(divide(tail, (m - real) * (n - real))), floor)
    scales = Scales(noise, spectrum.values.sum() / real, cells / (m * n), jnp.maximum(m, n))
    return Survey(spectrum, scales, tail, delta)


def _threshold(coupling: FactorCoupling, noise: Array) -> Array:
    return HUBER_EFFICIENCY * noise if coupling.threshold is None else coupling.threshold


def _winsorise(values: Array) -> Array:
    """Clip at four times the mean size of the clipped values, so outliers cannot steer an SVD."""
    size = jnp.abs(values)
    count = jnp.maximum(jnp.sum(size > 0, dtype=size.dtype), 1)
    bound = batching.fori_loop(
        0, 12, lambda _, b: 4 * jnp.minimum(size, b).sum() / count, size.max()
    )
    return jnp.clip(values, -bound, bound)


def _opening_ridge(coupling: FactorCoupling, largest: Array, rounds: Array) -> Scalar:
    """The zeros in a missing block pass for a strong component, which only a strong ridge ends."""
    return 0.0 if coupling.data.complete else largest * _RIDGE_DECAY ** (rounds + 1)


def _noise_ridge(coupling: FactorCoupling, noise: Array) -> Array:
    """A quarter of the singular values of the noise that the loss lets through."""
    m, n = coupling.data.sides
    bounded = jnp.minimum(noise, _threshold(coupling, noise)) if coupling.robust else noise
    return bounded * (coupling.data.cells() / (m * n) * jnp.maximum(m, n)) ** 0.5 / 4


def _ridge_step(
    loss: FactorCoupling, spectrum: Spectrum, first: Spectrum, weight: Array
) -> Spectrum:
    ridge = jnp.eye(len(first.values), dtype=weight.dtype) * weight
    x, y = spectrum.factors()
    # Beside one dominant component the early ridge zeroes the others, and zero never regrows.
    lost = (spectrum.values == 0) & (first.values > 0)
    y = jnp.where(lost[:, None], first.y * jnp.sqrt(weight), y)
    x = minimise(x, loss.normal_x(x, y), Norms(), False, ridge)
    y = minimise(y, loss.normal_y(x, y), Norms(), False, ridge)
    return product_svd(x, y)


def _pilot_fit(
    coupling: FactorCoupling, rank: Rank, key: Array, freedom: Array
) -> tuple[Spectrum, Array]:
    """Weighted least squares whose ridge and Huber threshold follow its own noise estimate down."""
    data, (m, n), robust = coupling.data, coupling.data.sides, coupling.robust
    cells = data.cells()
    tamed = data.holding(_winsorise(data.values)) if robust else data
    typical = jnp.sqrt(tamed.energy() / cells)
    floor = typical * (_ROBUST_NOISE_FLOOR if robust else _NOISE_FLOOR)

    def estimate(spectrum: Spectrum, noise: Array) -> Array:
        squares = data.standardised(data.residual(*spectrum.factors())) ** 2 * (cells / freedom)
        if robust:
            squares = jnp.minimum(squares, (ROBUST_CLIP * noise) ** 2) * (2 / ROBUST_CLIP**2)
        return jnp.maximum(jnp.sqrt(squares.sum() / cells), floor)

    def refine(carry: tuple[Array, Array, Spectrum, Array]) -> tuple[Array, Array, Spectrum, Array]:
        rounds, _, spectrum, noise = carry
        weight = _noise_ridge(coupling, noise)
        opening = _opening_ridge(coupling, first.values[0], rounds)
        opened = (opening <= weight) & (rounds >= 5)
        loss = coupling.with_threshold(_threshold(coupling, noise))
        spectrum = _ridge_step(loss, spectrum, first, jnp.maximum(weight, opening))
        new = estimate(spectrum, noise)
        return rounds + 1, (jnp.abs(new - noise) > 2e-3 * noise) | ~opened, spectrum, new

    first = truncated_svd(tamed, rank, key)
    filled = first._replace(values=first.values / (cells / (m * n)))
    start = jnp.int32(0), jnp.asarray(True), filled, typical
    return batching.while_loop(lambda c: c[1] & (c[0] < _MAX_ROUNDS), refine, start)[2:]
