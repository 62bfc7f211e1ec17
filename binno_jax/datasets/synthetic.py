"""Generated data with a known answer. Everything is NumPy and fixed by its seed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Planted(NamedTuple):
    """A noisy `matrix` (m, n) and the sparse factors `x` (m, r), `y` (r, n) behind it."""

    matrix: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Scene(NamedTuple):
    """Noisy uint8 `frames`, their noise-free empty `background`, and a (T, H, W) object `mask`."""

    frames: np.ndarray
    background: np.ndarray
    mask: np.ndarray


class Corrupted(NamedTuple):
    """A `matrix` with outliers and the low-rank `clean` one under them; one column a frame."""

    matrix: np.ndarray
    clean: np.ndarray


class Market(NamedTuple):
    """log(1 + quantity) as a goods × customers `matrix`, with the labels of both axes."""

    matrix: Any  # a NumPy array, or a SciPy sparse one on request
    goods: tuple[str, ...]
    customers: tuple[str, ...]


def planted(
    rank: int = 5,
    *,
    shape: tuple[int, int] = (100, 80),
    density: float = 0.3,
    noise: float = 0.01,
    seed: int = 0,
) -> Planted:
    """The paper's synthetic model, M = XY + noise · N, with N standard normal.

    Args:
        rank: the number of components.
        shape: that of M.
        density: the probability that an entry of X or Y is standard normal rather than zero.
        noise: the standard deviation of the noise.
        seed: fixes the draw.

    >>> matrix, x, y = planted(3)
    >>> matrix.shape, x.shape, y.shape
    ((100, 80), (100, 3), (3, 80))
    >>> round(float(np.std(matrix - x @ y)), 3)
    0.01
    """
    m, n = _sides(shape)
    _check_range("rank", rank, 1, min(m, n))
    _check_range("density", density, 0, 1)
    _check_range("noise", noise, 0)
    rng = np.random.default_rng(seed)
    x, y = (
        np.where(rng.random(size) < density, rng.standard_normal(size), 0.0)
        for size in ((m, rank), (rank, n))
    )
    return Planted(x @ y + noise * rng.standard_normal((m, n)), x, y)


def moving_square(
    n_frames: int = 50,
    *,
    shape: tuple[int, int] = (48, 48),
    size: int | None = None,
    colour: bool = False,
    noise: float = 0.01,
    seed: int = 0,
) -> Scene:
    """A square that crosses a textured background, which brightens by 20% over the clip.

    Before rounding to uint8 the background has rank 1.

    Args:
        n_frames: the clip's length.
        shape: a frame's height and width.
        size: the square's side, by default a sixth of the frame's shorter side.
        colour: make RGB frames rather than grey ones.
        noise: the standard deviation of the pixel noise, as a share of full scale.
        seed: fixes the draw.

    >>> frames, background, mask = moving_square(20, colour=True)
    >>> frames.shape, frames.dtype.name, mask.shape, int(mask[0].sum())
    ((20, 48, 48, 3), 'uint8', (20, 48, 48), 64)
    """
    height, width = _sides(shape)
    size = max(1, min(shape) // 6) if size is None else size
    _check_range("n_frames", n_frames, 1)
    _check_range("size", size, 1, min(shape))
    _check_range("noise", noise, 0)
    rng = np.random.default_rng(seed)
    channels = 3 if colour else 1

    rows, columns = np.ogrid[:height, :width]
    phase = rng.uniform(0, 2 * np.pi, (2, channels))
    waves = np.sin(9 * rows[..., None] / height + phase[0]) * np.sin(
        13 * columns[..., None] / width + phase[1]
    )
    texture = 0.35 + 0.12 * waves + rng.uniform(-0.05, 0.05, (height, width, 1))
    time = np.linspace(0, 1, n_frames)[:, None, None]
    background = (1 + 0.2 * time[..., None]) * texture

    # Constant speed along the diagonal: a square that lingers would become background.
    top, left = np.rint(time * (height - size)), np.rint(time * (width - size))
    mask = (top <= rows) & (rows < top + size) & (left <= columns) & (columns < left + size)
    frames = np.where(mask[..., None], (0.95, 0.85, 0.05) if colour else 0.95, background)
    frames += noise * rng.standard_normal(frames.shape)

    def pixels(values: np.ndarray) -> np.ndarray:
        levels = np.rint(255 * values.clip(0, 1)).astype(np.uint8)
        return levels if colour else levels[..., 0]

    return Scene(pixels(frames), pixels(background), mask)


def corrupt(
    frames: ArrayLike,
    rank: int = 9,
    *,
    fraction: float = 0.05,
    magnitude: float = 0.33,
    seed: int = 0,
) -> Corrupted:
    """The paper's video test: a clip's low-rank part with sparse outliers.

    The frames, (T, H, W) or (T, H, W, 3), become the columns of a matrix, pixels in row-major
    order. Integers are taken as levels 0 to 255 and divided by 255; floats are used as they are.
    `clean` is that matrix's truncated SVD of the given rank. In `matrix`, a random `fraction` of
    the entries is multiplied by 1 ± `magnitude`. `seed` fixes the draw.

    >>> matrix, clean = corrupt(moving_square().frames)
    >>> matrix.shape, int(np.linalg.matrix_rank(clean)), float(np.mean(matrix != clean))
    ((2304, 50), 9, 0.05)
    """
    clip = np.asarray(frames)
    if clip.ndim not in (3, 4) or clip.size == 0:
        raise ValueError(f"frames must have shape (T, H, W) or (T, H, W, 3), not {clip.shape}")
    data = clip.reshape(len(clip), -1).T.astype(np.float64)
    if not np.isfinite(data).all():
        raise ValueError("frames must be finite, but hold NaN or Inf")
    if np.issubdtype(clip.dtype, np.integer):
        if data.min() < 0 or data.max() > 255:
            raise ValueError("integer frames must lie in 0 to 255; pass others as floats in [0, 1]")
        data /= 255
    _check_range("rank", rank, 1, min(data.shape))
    _check_range("fraction", fraction, 0, 1)
    _check_range("magnitude", magnitude, 0)

    u, s, vt = np.linalg.svd(data, full_matrices=False)
    clean = (u[:, :rank] * s[:rank]) @ vt[:rank]
    rng = np.random.default_rng(seed)
    hit = rng.choice(clean.size, round(fraction * clean.size), replace=False)
    matrix = clean.copy()
    matrix.flat[hit] *= 1 + magnitude * rng.choice((-1.0, 1.0), hit.size)
    return Corrupted(matrix, clean)


def synthetic_market(
    *, shape: tuple[int, int] = (60, 100), segments: int = 6, seed: int = 0
) -> Market:
    """A generated stand-in for `online_retail`, for use without a network.

    Each good and each customer belongs to one of the `segments`. A customer buys 75% of the goods
    of their own segment and 17% of the others, in log-normal quantities. The defaults match the
    real matrix in shape, share of nonzeros (27%) and scale; they say nothing about real trade.
    `seed` fixes the draw.

    >>> market = synthetic_market()
    >>> market.matrix.shape, market.goods[0], market.customers[-1]
    ((60, 100), 'good 1', 'customer 100')
    """
    m, n = _sides(shape)
    _check_range("segments", segments, 1)
    rng = np.random.default_rng(seed)
    own = rng.integers(segments, size=(m, 1)) == rng.integers(segments, size=n)
    buys = rng.random((m, n)) < np.where(own, 0.75, 0.17)
    log_size = 3.6 + 1.6 * own + rng.normal(0, 0.5, (m, 1)) + rng.normal(0, 0.8, n)
    quantity = buys * np.ceil(rng.lognormal(log_size, 0.7))
    # Largest totals first, as in the real matrix.
    quantity = quantity[np.ix_(*(np.argsort(-quantity.sum(axis)) for axis in (1, 0)))]
    return Market(
        np.log1p(quantity),
        tuple(f"good {i + 1}" for i in range(m)),
        tuple(f"customer {j + 1}" for j in range(n)),
    )


def _sides(shape: tuple[int, int]) -> tuple[int, int]:
    if np.shape(shape) != (2,) or min(shape) < 1:
        raise ValueError(f"shape must be two positive integers, not {shape!r}")
    return shape


def _check_range(name: str, value: float, low: float, high: float = np.inf) -> None:
    if not (np.isfinite(value) and low <= value <= high):
        bounds = f"finite and at least {low}" if high == np.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, not {value!r}")
