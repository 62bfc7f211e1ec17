"""All that is learnt from a sample of a clip, and splitting any of its frames with that."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from binno_jax._core.validate import check_rank
from binno_jax.video.align import Reference, find_reference
from binno_jax.video.background import Background, learn_background, stillness
from binno_jax.video.components import count_components, projection
from binno_jax.video.ghosts import Film, remove_ghosts
from binno_jax.video.mask import Norms, detect, learn_norms, sharpen
from binno_jax.video.pictures import enlarge, grey, magnitude, move, shrink, uncovered
from binno_jax.video.sample import Sample
from binno_jax.video.shadows import shadows
from binno_jax.video.watch import Watch

#: A piece has at most this many values, unless one frame has more, and this many frames.
PIECE_CELLS, PIECE_FRAMES = 1 << 19, 64


class Piece(NamedTuple):
    """The parts of a few frames (T, H, W, C), with each frame's y and shift."""

    background: np.ndarray
    foreground: np.ndarray
    mask: np.ndarray
    y: np.ndarray
    shifts: np.ndarray


class ValueRange(NamedTuple):
    """The clip's values run from `low` to `high`; the working size has them from 0 to 1."""

    low: float
    high: float
    dtype: np.dtype

    @property
    def span(self) -> float:
        return self.high - self.low or 1.0

    def scaled(self, values: np.ndarray) -> np.ndarray:
        scaled = np.subtract(values, self.low, dtype=self.dtype)
        scaled /= self.span
        return scaled.astype(np.float32, copy=False)


class Scene(NamedTuple):
    """`x` holds the background's pictures at full size, in the clip's units."""

    x: np.ndarray
    small: Background
    reference: Reference
    norms: Norms
    keep: np.ndarray  # projects y to the rank that was asked for
    units: ValueRange
    factor: int
    fixed_camera: bool  # taken on trust, and not checked

    def rank(self, y: np.ndarray) -> int:
        """How many components of the background with these y stand out from the noise."""
        return count_components(_with_origin(self.small, self.units), y, self.small.model.noise)

    def split(self, frames: Iterable[np.ndarray], threshold: float | None) -> Iterator[Piece]:
        """The parts of the clip, a piece at a time. It ends by refusing a camera that moved."""
        watch, rest = Watch(self.reference), map(np.atleast_3d, frames)
        length = int(np.clip(PIECE_CELLS // self.x[0].size, 1, PIECE_FRAMES))
        while piece := list(islice(rest, length)):
            yield self._split(np.stack(piece), watch, threshold)
        if not self.fixed_camera:
            watch.check()

    def _split(self, frames: np.ndarray, watch: Watch, threshold: float | None) -> Piece:
        units, factor = self.units, self.factor
        small = units.scaled(np.stack([shrink(frame, factor, units.dtype) for frame in frames]))
        shifts = np.array([watch.locate(picture) for picture in grey(small)])
        y = self.keep @ self.small.light(_moved(small, -shifts))
        background = compose(self.x, y, shifts * factor, units)
        foreground = np.subtract(frames, background, dtype=units.dtype)
        if threshold is not None:
            mask = magnitude(foreground) > threshold
            return Piece(background, foreground, mask, y, shifts * factor)

        behind = _moved(_small_background(self.small.x, y, units), shifts)
        sizes, black = magnitude(small - behind), -max(units.low, 0) / units.span
        usual = _moved(np.broadcast_to(self.norms.usual, sizes.shape), shifts)
        doubtful = shadows(small - black, behind - black)
        unseen = np.stack([uncovered(sizes.shape[1:], shift) for shift in shifts])
        norms = self.norms._replace(usual=usual).of_each_object(sizes * ~unseen, doubtful)
        limits = norms.limits(doubtful | unseen)
        mask = detect(sizes / limits)
        if factor > 1:
            sizes, limits = (np.multiply(a, units.span, dtype=units.dtype) for a in (sizes, limits))
            each = zip(mask, sizes, limits, foreground, strict=True)
            mask = np.stack([sharpen(m, s, limit, f, factor) for m, s, limit, f in each])
        return Piece(background, foreground, mask, y, shifts * factor)


def compose(x: np.ndarray, y: np.ndarray, shifts: np.ndarray, units: ValueRange) -> np.ndarray:
    """The backgrounds of some frames from pictures x, as the shaken camera saw them."""
    background = _moved(np.einsum("jt,j...->t...", y.astype(x.dtype), x), shifts)
    return np.clip(background, units.low, units.high, out=background)


def learn_scene(sample: Sample, rank: int | None, fixed_camera: bool) -> Scene:
    """Learn from a sample, which is emptied to spare memory."""
    if sample.shape[0] < 2:
        raise ValueError("telling what moves takes at least 2 frames, got 1")
    units = ValueRange(sample.low, sample.high, np.result_type(sample.dtype, np.float32))
    times, even = [*sample.small, *sample.ends], len(sample.small)
    frames = np.empty((len(times), *sample.small[0].shape), np.float32)
    if rank is not None:
        check_rank(rank, (int(np.prod(sample.shape[1:])), sample.shape[0]))
    for frame, time in zip(frames, times, strict=True):
        frame[...] = units.scaled((sample.small if time in sample.small else sample.ends).pop(time))
    least_noise = _least_noise(frames[:even], sample.dtype, units)

    reference = find_reference(grey(frames[:even]))
    watch = Watch(reference)
    located = [watch.locate(grey(frame)) for frame in frames[:even]]
    if not fixed_camera:
        watch.check(stride=times[1])  # before the work; splitting checks the frames between
    shifts = np.array(located + [reference.locate(grey(frame))[0] for frame in frames[even:]])
    for frame, shift in zip(frames, shifts, strict=True):
        frame[...] = move(frame, -shift)
    still = np.zeros(frames.shape[:3], bool)
    still[:even] = stillness(grey(frames[:even]), least_noise)
    small = learn_background(frames[:even], still[:even], least_noise, rank)
    y = small.model.rows
    if even < len(frames):
        y = np.hstack([y, small.light(frames[even:])])
    order = np.argsort(times)
    lights = y[:, order].astype(np.float32)
    film = Film.of(
        [frames[index] for index in order],
        lambda time, box: _small_background(small.x[:, *box], lights[:, time, None], units)[0],
    )
    still[order] = remove_ghosts(small, film, lights, still[order])
    del film

    keep = np.eye(len(y)) if rank is None else projection(_with_origin(small, units), y, rank)
    sizes = np.empty(still.shape, np.float32)
    for size, frame, light in zip(sizes, frames, (keep @ y).T, strict=True):
        size[...] = magnitude(frame - _small_background(small.x, light[:, None], units)[0])
    norms = learn_norms(sizes, still, small.model.noise)

    x = np.empty((len(small.x), *sample.shape[1:]), units.dtype)
    for picture, blocks in zip(x, small.x, strict=True):
        picture[...] = enlarge(blocks, sample.factor, picture.shape)
    if sample.whole:
        used = [times.index(time) for time in sample.whole]
        seen = sizes[used] < 2 * norms.limits(np.False_)
        for index, weights in zip(used, _detail_weights(y[2:, used], seen), strict=True):
            whole = units.scaled(sample.whole.pop(times[index]))
            detail = move(whole, -shifts[index] * sample.factor)
            detail -= enlarge(frames[index], sample.factor, detail.shape)
            for picture, weight in zip(x[2:], weights, strict=True):
                picture += enlarge(weight, sample.factor, detail.shape)[..., None] * detail
    x *= units.span
    x[0] += units.low
    return Scene(x, small, reference, norms, keep, units, sample.factor, fixed_camera)


def _detail_weights(y: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(T, k, H, W): least squares on the frames in which a block is `seen`, as weights on them.

    A block's pixels share the solution, which makes full-size pictures cost one sum.
    """
    ridge = np.diag([1e-2] + [1.0] * (len(y) - 1))  # a course needs more than one frame's word
    weights = np.empty((len(seen), len(y), *seen.shape[1:]), np.float32)
    for row in range(seen.shape[1]):
        masked_courses = seen[:, row].T[:, None] * y
        weights[:, :, row] = np.linalg.solve(masked_courses @ y.T + ridge, masked_courses).T
    return weights


def _moved(pictures: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    if not shifts.any():
        return pictures
    moved = [move(picture, shift) for picture, shift in zip(pictures, shifts, strict=True)]
    return np.stack(moved) if len(moved) > 1 else moved[0][None]


def _with_origin(small: Background, units: ValueRange) -> np.ndarray:
    """The rows of x with zero where the clip has it, which decides their rank."""
    x = small.x.reshape(len(small.x), -1).astype(float)
    x[0] += units.low / units.span
    return x


def _small_background(x: np.ndarray, y: np.ndarray, units: ValueRange) -> np.ndarray:
    background = np.einsum("jt,j...->t...", y.astype(np.float32), x)
    background += ((y[0] - 1) * (units.low / units.span))[:, None, None, None].astype(np.float32)
    return background.clip(0, 1, out=background)


def _least_noise(frames: np.ndarray, dtype: np.dtype, units: ValueRange) -> float:
    """The rounding error of the values, as a share of their range."""
    some = frames.reshape(len(frames), -1)[:, :: frames[0].size // 2000 | 1]
    contrast = float(np.ptp(np.quantile(some[:: len(some) // 16 + 1], [0.01, 0.99])))
    if dtype.kind in "iu":
        step = min(1 / units.span, 0.25)
    else:
        # Floats are often scaled integers. The smallest change shows it, unless it is an object.
        changes = np.abs(np.diff(some, axis=0))
        step = min(float(changes.min(where=changes > 0, initial=1)), 0.01)
    peak = max(-units.low, units.high) / units.span
    return max(0.4 * step, 1e-3 * contrast, 1e-6, 1e-6 * peak * (dtype.itemsize <= 4))
