"""Learning from a sample of series how the background changes, and in how many ways."""

from typing import NamedTuple

import numpy as np

from binno_jax.video.model import SharedCourses, fit_frames, fit_series, series_noise
from binno_jax.video.robust import CUTOFF, deviation, median, only

#: No more are found unasked, which bounds the memory.
MOST_COURSES = 8
_FRAMES_FOR_COURSES = 12  # in fewer, any pattern explains much of any series
_LIGHT_PASSES = 3
_EXPLAINED = 0.4  # a series follows a course that explains this share of it
_MOST, _MANY, _SOME = 0.6, 0.1, 0.02  # shares of the picture
_RESTLESS = 3.0  # times the usual noise
_CYCLES = 4


class Series(NamedTuple):
    """Rows of values in time, the cells where little moves, and the neighbouring pixels' rows."""

    values: np.ndarray
    still: np.ndarray
    beside: np.ndarray
    least_noise: float

    def noise(self, x: np.ndarray, model: SharedCourses) -> np.ndarray:
        """Each series' noise about a fit, unswayed by passing objects."""
        return series_noise(only(self.still, model.residual(self.values, x)), model.noise)


def learn(sample: Series, courses: int | None) -> SharedCourses:
    """The model of a sample of series.

    It has the courses that are light or periodic motion, and others to make up `courses`.
    """
    series, still, beside, least_noise = sample
    count = series.shape[1]
    blank = np.zeros((1, count), np.float32)
    steady = SharedCourses(blank[0], blank[0] + 1, blank[:0], blank[0, :0], least_noise)
    # Still cells see through a crowd, but mix the levels before and after a change of light.
    starts = []
    for level in (median(only(still, series))[None], median(series)[None]):
        model = _with_noise(steady, sample, series - level.T)
        starts.append(_alternate(sample, level, model, 2))
    model, x = min(starts, key=lambda start: start[0].noise)

    if count >= _FRAMES_FOR_COURSES:
        for _ in range(_LIGHT_PASSES):
            residual = model.residual(series, x)
            found = _light(residual, series, beside, model.noise)[
                : MOST_COURSES - len(model.courses)
            ]
            if not len(found):
                break
            model, x = _extend(sample, x, model, found)
        found = _periodic(model.residual(series, x), model.noise)
        found = found[: MOST_COURSES - len(model.courses)]
        model = _append(model, found, np.full(len(found), np.nan, np.float32))
    if courses is not None and courses > len(model.courses):
        x = fit_series(series, still, model)
        votes = _votes(model.residual(series, x), model.noise)
        found = _patterns(votes, courses - len(model.courses))
        model = _append(model, found, np.full(len(found), model.noise, np.float32))
    return model


def _with_noise(model: SharedCourses, sample: Series, residual: np.ndarray) -> SharedCourses:
    series = sample.values
    # Black bars and burnt-out areas would pass for a noiseless camera.
    live = (series.max(1) > 0.1) & (series.min(1) < 0.9) | (np.ptp(series, axis=1) > 0)
    kept = live if live.mean() > 1 - _MOST else slice(None)
    if series.shape[1] < _FRAMES_FOR_COURSES:
        # A fit to so few frames takes up some of the noise; differences keep all of it.
        noise = deviation(np.diff(residual[kept]).ravel()) / 2**0.5
    else:
        noise = deviation(only(sample.still, residual)[kept][::4])
    # The quietest quarter, since a crowd can disturb most of the picture.
    return model._replace(noise=max(float(np.quantile(noise, 0.25)), sample.least_noise))


def _alternate(
    sample: Series, x: np.ndarray, model: SharedCourses, rounds: int
) -> tuple[SharedCourses, np.ndarray]:
    for _ in range(rounds):
        model = fit_frames(sample.values, x, model, sample.noise(x, model))
        x = fit_series(sample.values, sample.still, model)
        model = _with_noise(model, sample, model.residual(sample.values, x))
    return model, x


def _append(model: SharedCourses, courses: np.ndarray, spread: np.ndarray) -> SharedCourses:
    return model._replace(
        courses=np.vstack([model.courses, courses]), spread=np.append(model.spread, spread)
    )


def _extend(
    sample: Series, x: np.ndarray, model: SharedCourses, found: np.ndarray
) -> tuple[SharedCourses, np.ndarray]:
    """The model refitted with further courses."""
    before = model.residual(sample.values, x)
    before -= before.mean(1, keepdims=True)
    weights = np.einsum("it,jt->ji", before, found) / before.shape[1]
    whole = np.mean(before**2, axis=1)
    left = whole - np.sum(weights**2, axis=0)
    # Series that objects cross would inflate the spread, which is what keeps objects out.
    clean = left <= np.maximum(2 * np.abs(np.median(left)), whole / 10)
    spread = np.quantile(np.abs(weights[:, clean]), 0.95, axis=1) / 2
    model = _append(model, found, np.maximum(spread, model.noise / 10))
    return _alternate(sample, fit_series(sample.values, sample.still, model), model, 2)


def _votes(residual: np.ndarray, noise: float) -> np.ndarray:
    """Centred rows of at most unit length, with outliers cut back: every series has one vote."""
    limit = CUTOFF * np.maximum(deviation(residual), noise)[:, None]
    votes = residual.clip(-limit, limit)
    votes -= votes.mean(1, keepdims=True)
    least = noise * residual.shape[1] ** 0.5
    return votes / np.maximum(np.linalg.norm(votes, axis=1, keepdims=True), least)


def _patterns(votes: np.ndarray, count: int = MOST_COURSES) -> np.ndarray:
    """The leading patterns in time, each with mean square 1."""
    patterns = np.linalg.eigh(votes.T @ votes)[1][:, ::-1]
    return patterns.T[:count] * votes.shape[1] ** 0.5


def _light(
    residual: np.ndarray, series: np.ndarray, beside: np.ndarray, noise: float
) -> np.ndarray:
    """The patterns that most series follow, or that many follow while keeping their texture."""
    votes, count = _votes(residual, noise), residual.shape[1]
    patterns = _patterns(votes)
    chosen = []
    for pattern in patterns:
        likeness = np.einsum("it,t->i", votes, pattern) / count**0.5
        follow = likeness**2 > max(_EXPLAINED, 8 / count)
        if _MANY < follow.mean() <= _MOST:
            aligned = votes[follow] * np.sign(likeness[follow, None])
            chosen.append(_keeps_texture(series[follow] - beside[follow], aligned, pattern))
        else:
            chosen.append(follow.mean() > _MOST)
    return patterns[chosen]


def _keeps_texture(detail: np.ndarray, votes: np.ndarray, pattern: np.ndarray) -> bool:
    """Whether detail is alike when series swing up and down: light keeps it, an object hides it."""
    agreement = np.maximum(votes * pattern, 0)
    sides = (agreement * (pattern < 0) + 1e-12, agreement * (pattern > 0) + 1e-12)
    low, high = (np.average(detail, 1, weights) for weights in sides)
    weaker, stronger = sorted(float(np.linalg.norm(side)) for side in (low, high))
    return bool(low @ high > 0.8 * weaker * stronger) and weaker > 0.4 * stronger


def _periodic(residual: np.ndarray, noise: float) -> np.ndarray:
    """The repeating patterns of the series that are never at rest, such as an escalator's."""
    restless = series_noise(residual, noise) > _RESTLESS * noise
    if restless.mean() < _SOME:
        return residual[:0]
    patterns = _patterns(_votes(residual, noise) * restless[:, None])
    return patterns[[_repeats(pattern) for pattern in patterns]]


def _repeats(pattern: np.ndarray) -> bool:
    """Whether the autocorrelation turns negative and comes back, in time for several cycles."""
    count = len(pattern)
    power = np.abs(np.fft.rfft(pattern, 2 * count)) ** 2
    lags = np.arange(count // _CYCLES + 1)
    likeness = np.fft.irfft(power)[lags] / (count - lags)
    return bool(np.any(np.logical_or.accumulate(likeness < 0) & (likeness > 0.7)))
