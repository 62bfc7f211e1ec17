"""A low-rank background at the working size, with values from 0 to 1."""

from typing import NamedTuple

import numpy as np

from binno_jax.video.learn import Series, learn
from binno_jax.video.model import SharedCourses, fit_frames, fit_series
from binno_jax.video.pictures import box_mean
from binno_jax.video.robust import CUTOFF, median, only, product, quantile

#: How many series the light is learnt from, and how many are fitted at once.
SERIES = 2048
# A pixel is still when the motion in this square about it is within twice its least tenth.
_STILL_SIDE, _STILL_SHARE = 9, 0.1


class Background(NamedTuple):
    """A frame's background is Σ y_j·x_j, where y is 1, the offset, the gain and the courses."""

    x: np.ndarray  # (k, H, W, C)
    model: SharedCourses  # of the sample's frames
    probes: np.ndarray  # the series by which a frame's y is found
    probe_x: np.ndarray
    probe_noise: np.ndarray

    def light(self, frames: np.ndarray) -> np.ndarray:
        """The y of aligned frames, refitted from that of the most similar frame in the sample."""
        series, model = frames.reshape(len(frames), -1)[:, self.probes].T, self.model
        known = product(model.y, self.probe_x) + model.offset[:, None]
        largest_miss = CUTOFF * self.probe_noise
        like = [
            np.minimum(np.abs(known - frame), largest_miss).sum(1).argmin() for frame in series.T
        ]
        start = model._replace(
            offset=model.offset[like], gain=model.gain[like], courses=model.courses[:, like]
        )
        return fit_frames(series, self.probe_x, start, self.probe_noise).rows

    def refit(
        self, pixels: tuple[np.ndarray, ...], values: np.ndarray, still: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Fit some pixels anew to their `values`, (T, n, C), and return what is left of those."""
        model = self.model._replace(offset=y[1], gain=y[2], courses=y[3:])
        series = values.reshape(len(values), -1).T
        x = _fit_chunk(series, still.T.repeat(values.shape[2], 0), model)
        self.x[:, pixels[0], pixels[1]] = x.reshape(len(x), *values.shape[1:])
        return values - product(y, x).reshape(values.shape)


def stillness(pictures: np.ndarray, least_noise: float) -> np.ndarray:
    """Where and when grey pictures move about as little as they ever do, as in LaBGen."""
    change = box_mean(np.abs(np.diff(pictures, axis=0)), _STILL_SIDE)
    motion = np.concatenate([change, change[-1:]])
    np.minimum(motion[1:], change, out=motion[1:])
    least = quantile(np.moveaxis(motion, 0, -1), _STILL_SHARE)
    # What is stiller than the camera's noise, such as a burnt-out white van, has no better claim.
    return motion <= 2 * np.maximum(least, np.median(least)) + least_noise


def learn_background(
    frames: np.ndarray, still: np.ndarray, least_noise: float, rank: int | None
) -> Background:
    """Learn the light from a sample of the aligned frames' series, then fit all series to it."""
    table, colours = frames.reshape(len(frames), -1), frames.shape[3]
    calm, size = still.reshape(len(frames), -1), table.shape[1]

    def series(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return table.T[columns], calm.T[columns // colours]

    probes = np.sort(np.random.default_rng(0).choice(size, min(SERIES, size), replace=False))
    sample = Series(*series(probes), series((probes + colours) % size)[0], least_noise)
    model = learn(sample, None if rank is None else rank - 1)
    chunks = np.array_split(np.arange(size), -(-size // SERIES))
    x = np.hstack([_fit_chunk(*series(chunk), model) for chunk in chunks])
    probe_x = fit_series(sample.values, sample.still, model)
    noise = sample.noise(probe_x, model)
    return Background(x.reshape(-1, *frames.shape[1:]), model, probes, probe_x, noise)


def _fit_chunk(series: np.ndarray, still: np.ndarray, model: SharedCourses) -> np.ndarray:
    """The coefficients of `model.rows`."""
    x = fit_series(series, still, model, crowded=True)
    residual = model.residual(series, x)
    x = np.vstack([np.zeros_like(x[0]), np.ones_like(x[0]), x])

    def misfit(residual: np.ndarray) -> np.ndarray:
        return np.minimum(np.abs(residual), CUTOFF * model.noise).mean(1) / model.noise

    # Captions, black bars and burnt-out areas do not follow the light.
    lit = misfit(residual)
    poor = np.flatnonzero(lit > 1)
    level = median(only(still[poor], series[poor]))
    better = misfit(series[poor] - level[:, None]) < lit[poor] / 2
    x[:, poor[better]] = 0
    x[0, poor[better]] = level[better]
    return x
