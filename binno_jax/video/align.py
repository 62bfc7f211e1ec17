"""Following the camera's shake by phase correlation with a reference picture."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from binno_jax.video.pictures import box_mean, move
from binno_jax.video.robust import median

_SMALLEST = 16  # pixels on a side, to hold anything to align by
_PEAK_WIDTH = 1.0  # pixels; finer detail is mostly noise and aliasing
_ABOUT = np.arange(-2, 3)  # the pixels that a peak of that width covers
_LEAST = 0.1  # pixels: the precision of a shift
_REFERENCE_FRAMES = 24
_TILES = 4  # on a side. Objects move a few of them; only the camera moves most.
# A shift must remove this share of the mismatch, and leave this match. A shake of a pixel removes
# about half and leaves over 0.5; drifting water, or an object before a blank wall, leaves less.
_GAIN, _MATCH = 0.1, 1 / 3
_FLAT = 1e-4  # of the range of values: a slope that has no direction


class Reference(NamedTuple):
    """A grey picture of the scene, with its `_spectrum` and `_directions`."""

    picture: np.ndarray
    spectrum: np.ndarray
    slopes: np.ndarray

    def locate(self, picture: np.ndarray) -> tuple[np.ndarray, float]:
        """How far down and right the scene lies in `picture`, and how well it matches, up to 1.

        The shift is zero unless it improves the match over most of the picture.
        """
        if min(picture.shape) < _SMALLEST:
            return np.zeros(2), 0.0
        surface = fft.irfft2(_spectrum(picture) * self.spectrum.conj(), picture.shape)
        slopes = _directions(picture)
        before = _match(slopes, self.slopes)
        # An object that stands in the reference makes a peak of its own while it moves.
        for _ in range(2):
            shift = _peak(surface)
            if np.abs(shift).max() < _LEAST:
                break
            after = _match(slopes, _directions(move(self.picture, shift)))
            if np.median(after - before - _GAIN * (1 - before)) > 0 and after.mean() > _MATCH:
                return shift, float(after.mean())
            surface[
                np.ix_(
                    *(
                        (round(amount) + _ABOUT) % side
                        for amount, side in zip(shift, surface.shape, strict=True)
                    )
                )
            ] = 0
        return np.zeros(2), float(before.mean())


def find_reference(pictures: np.ndarray) -> Reference:
    """The view from the camera's usual position: the median of the frames that agree best."""
    few = pictures[:: -(-len(pictures) // _REFERENCE_FRAMES)]
    anchor = as_reference(few[len(few) // 2])
    shifts, matches = map(np.array, zip(*map(anchor.locate, few), strict=True))
    best = matches >= np.sort(matches)[(len(few) - 1) // 2]
    shifts -= np.rint(np.median(shifts, axis=0))
    aligned = [
        move(picture, -shift) for picture, shift in zip(few[best], shifts[best], strict=True)
    ]
    return as_reference(median(np.stack(aligned, axis=-1)))


def as_reference(picture: np.ndarray) -> Reference:
    return Reference(picture, _spectrum(picture), _directions(picture))


def _spectrum(picture: np.ndarray) -> np.ndarray:
    """The phases alone, so that light does not matter, weighted to give a Gaussian peak."""
    window, weights = _tapers(picture.shape)
    spectrum = fft.rfft2((picture - picture.mean()) * window)
    return spectrum * (weights / (np.abs(spectrum) + 1e-12))


@lru_cache(1)
def _tapers(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    window = np.sqrt(np.outer(*map(np.hanning, shape)), dtype=np.float32)
    squares = np.add.outer(fft.fftfreq(shape[0]) ** 2, fft.rfftfreq(shape[1]) ** 2)
    return window, np.exp(-((np.pi * _PEAK_WIDTH) ** 2) * squares, dtype=np.float32)


def _peak(surface: np.ndarray) -> np.ndarray:
    """Where the surface, which wraps round, is highest, by a Gaussian through three points."""
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    shift = []
    for line, index in ((surface[:, column], row), (surface[row], column)):
        left, top, right = np.log(line.take(index + np.arange(-1, 2), mode="wrap").clip(1e-6))
        place = index + (right - left) / max(4 * top - 2 * left - 2 * right, 1e-6)
        shift.append((place + len(line) / 2) % len(line) - len(line) / 2)
    return np.array(shift)


def _directions(picture: np.ndarray) -> np.ndarray:
    """Which way the picture slopes, as unit complex numbers: every pixel has one vote."""
    smooth = box_mean(picture, 3)
    slopes = smooth[2:, 1:-1] - smooth[:-2, 1:-1] + 1j * (smooth[1:-1, 2:] - smooth[1:-1, :-2])
    return slopes * (1 / (np.abs(slopes) + _FLAT))


def _match(slopes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mean cosine between two pictures' slopes, in each tile."""
    votes = (slopes * others.conj()).real
    height, width = (side // _TILES for side in votes.shape)
    tiles = votes[: _TILES * height, : _TILES * width].reshape(_TILES, height, _TILES, width)
    return tiles.mean(axis=(1, 3))
