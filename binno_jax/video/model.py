"""The background model, and the fit of each of its two factors given the other.

A series is one colour of one pixel through time. Series i has the background

    offset(t) + level_i·gain(t) + Σ_j weight_ij·course_j(t).

Offset and gain act on the whole picture, so no object can hide in them. The courses are the few
further patterns that the clip shows: uneven changes of light, and periodic motion.
"""

from typing import NamedTuple

import numpy as np

from binno_jax.video.robust import CUTOFF, deviation, median, mode, only, product, regress

# In fewer frames, one passing object makes up most of a series' differences.
_FRAMES_FOR_JITTER = 8
_DARKEST_GAIN = 0.1
# A fit holds in every light if the cells it explains show this share of each course's variance,
# and are this share of the still cells: a majority, but not one that a lingering object denies it.
_SPANNED, _EXPLAINED = 0.2, 0.6
_ROUNDS = 3  # in which the tolerance narrows to the noise
# A large change of light must explain this share of what a small one leaves: a crowd is no light.
_CONVINCING = 0.5
#: A series is restless if its noise is this many times the usual.
RESTLESS = 2.0


class SharedCourses(NamedTuple):
    """All that series share. `spread[j]` is the usual size of a weight on course j.

    It is NaN for a periodic course, which only restless series may use.
    """

    offset: np.ndarray
    gain: np.ndarray
    courses: np.ndarray
    spread: np.ndarray
    noise: float

    @property
    def y(self) -> np.ndarray:
        """The rows that each series has a coefficient for."""
        return np.vstack([self.gain, self.courses])

    @property
    def rows(self) -> np.ndarray:
        """Those rows, after a constant and the offset."""
        return np.vstack([np.ones(len(self.offset)), self.offset, self.y])

    def residual(self, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What the background with coefficients x leaves of `series`."""
        return series - self.offset - product(x, self.y)


def series_noise(residual: np.ndarray, least: float) -> np.ndarray:
    """Each series' own noise, or `least`. A lingering object hardly changes its differences."""
    if residual.shape[1] < _FRAMES_FOR_JITTER:
        return np.full(len(residual), least, np.float32)
    return np.fmax(deviation(np.diff(residual)) / 2**0.5, least)


def fit_series(
    series: np.ndarray, still: np.ndarray, model: SharedCourses, crowded: bool = False
) -> np.ndarray:
    """Each series' level and weights, as the columns of x.

    The level starts from the median of the `still` cells, so a crowd may hide it most of the time.
    With `crowded` it starts from their mode if more of them lie near that, which is safe only
    once the search for lamps is over, and has found none.
    """
    lit = series - model.offset
    levels = only(still, lit / np.maximum(model.gain, _DARKEST_GAIN))
    level = median(levels)
    lit -= level[:, None] * model.gain
    noise = series_noise(only(still, lit), model.noise)
    periodic = np.isnan(model.spread)[:, None]
    free = periodic & (noise > RESTLESS * model.noise)
    spread = np.where(periodic, model.noise / 10, model.spread[:, None])
    # Cells are at first trusted as far as plausible weights could have moved them.
    plausible_shift = np.where(
        free, 2 * noise, np.ptp(model.courses, axis=1, keepdims=True) * spread
    )
    first = np.sqrt(noise**2 + np.sum(plausible_shift**2, axis=0))
    ridge = np.vstack([np.full_like(noise, 1e-3), np.where(free, 0, (model.noise / spread) ** 2)])
    if crowded and periodic.all():
        shift = _to_mode(levels - level[:, None], noise, CUTOFF * first)
        level += shift
        lit -= shift[:, None] * model.gain
    x = np.zeros_like(ridge)
    if len(spread):
        x = _widening(lit, still, model.y, ridge, first, noise)
        noise = series_noise(only(still, lit - product(x, model.y)), model.noise)
    x = regress(lit, x, model.y, ridge, noise[None])
    x[0] += level
    return x


def _widening(
    lit: np.ndarray,
    still: np.ndarray,
    y: np.ndarray,
    ridge: np.ndarray,
    first: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Each series' fit from the narrowest first tolerance at which it holds in every light.

    The widest alone would take an object that stays while a lamp is on for that lamp's doing.
    """
    x, left = np.zeros_like(ridge), np.arange(len(lit))
    for share in (1 / 4, 1 / 2, 1):
        start, end = np.maximum(share * first[left], noise[left]), noise[left]
        scales = np.geomspace(start, end, _ROUNDS, endpoint=False)
        x[:, left] = regress(lit[left], 0 * x[:, left], y, ridge[:, left], scales)
        near = np.abs(lit[left] - product(x[:, left], y)) < CUTOFF * end[:, None]
        weights = near / np.maximum(near.sum(1, keepdims=True), 1)
        spanned = weights @ (y[1:] ** 2).T - (weights @ y[1:].T) ** 2
        seen = (near & still[left]).sum(1) > _EXPLAINED * still[left].sum(1)
        left = left[(spanned < _SPANNED * y[1:].var(1)).any(1) | ~seen]
        if not len(left):
            break
    return x


def _to_mode(centred: np.ndarray, noise: np.ndarray, plausible_shift: np.ndarray) -> np.ndarray:
    """Each row's mode where more cells lie near it than near zero, and otherwise zero."""
    shift = np.zeros_like(noise)
    rivals = np.flatnonzero(deviation(centred) > 2 * noise)  # the others have one level
    rows = centred[rivals]
    peak = mode(rows)[:, None]
    tolerance = np.maximum(plausible_shift[rivals, None], np.abs(peak) / 2)
    here, there = (np.fmax(tolerance - np.abs(rows - at), 0).sum(1) for at in (0, peak))
    shift[rivals] = np.where(there > here, peak[:, 0], 0)
    return shift


def fit_frames(
    series: np.ndarray, x: np.ndarray, model: SharedCourses, noise: np.ndarray
) -> SharedCourses:
    """The model with each frame's offset, gain and courses refitted to the coefficients x.

    Each series counts by its `noise`.
    """
    residual = model.residual(series, x)
    shift = median(residual.T)
    frame_weights = model.noise / noise
    design = np.vstack([np.ones_like(frame_weights), x]) * frame_weights
    squares, turn = np.linalg.eigh(
        np.einsum("ji,ki->jk", design, design, dtype=float) / len(frame_weights)
    )
    # Coefficients that vary no more than their noise, as on a blank wall, tell nothing.
    turn /= np.sqrt(np.where(squares > model.noise**2 / 4, squares, np.inf))
    basis = product(turn, design).astype(np.float32)

    zeros = np.zeros((len(basis), len(shift)), np.float32)

    def refit(shift: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frames = np.ascontiguousarray((residual - shift).T * frame_weights)
        change = regress(frames, zeros, basis, zeros, scales)
        explained = np.abs(frames - product(change, basis)) < CUTOFF * model.noise
        rows = np.vstack([model.offset + shift, model.y]) + (turn @ change).astype(np.float32)
        return rows, explained.mean(1)

    wide = np.fmax(deviation((residual - shift).T * frame_weights), model.noise)
    leap, by_leap = refit(shift, np.geomspace(wide + np.abs(shift), wide, _ROUNDS))
    step, by_step = refit(0 * shift, np.full((2, len(shift)), model.noise))
    rows = np.where(by_leap > by_step + _CONVINCING * (1 - by_step), leap, step)
    # A frame that is mostly covered tells nothing of the light.
    rows = np.where(np.maximum(by_leap, by_step) > _CONVINCING, rows, model.rows[1:].astype("f4"))
    # On a blank wall, a gain of zero would explain away the absence of the only object.
    rows = np.where(_bared(series, x[0], noise), np.vstack([model.offset + shift, model.y]), rows)
    return model._replace(offset=rows[0], gain=rows[1], courses=rows[2:])


def _bared(series: np.ndarray, levels: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The frames in which most of what stands out from a mainly blank wall is gone."""
    wall = median(levels)
    marks = np.abs(levels - wall) > CUTOFF * noise
    if marks.mean() > _CONVINCING:
        return np.zeros(series.shape[1], bool)
    walls, least = median(series.T), noise.min()
    gone = np.abs(series[marks] - walls) < CUTOFF * noise[marks, None]
    # A fade to black or white takes the wall along, and is a change of light.
    lit = (walls > wall / 2 - least) & (walls < (wall + 1) / 2 + least)
    return lit & (gone.sum(0) > _CONVINCING * marks.sum())
