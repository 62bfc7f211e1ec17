"""The frames that a clip is learnt from, gathered in one pass and in bounded memory."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from binno_jax.video.pictures import shrink

#: Larger frames are shrunk to this for all decisions, so that those mean the same at any size.
WORKING_PIXELS = 80_000
#: Detail is learnt from as many whole frames as fit in this many bytes, within these limits.
WHOLE_BYTES, FEWEST_WHOLE, MOST_WHOLE = 256e6, 4, 64
_FRAMES = 192
_FARTHEST = 16  # frames from an end: under a second's motion, and a bound on the memory
#: The most frames that are kept for the clip's ends.
END_FRAMES = 2 * _FARTHEST.bit_length() + 1


class Sample(NamedTuple):
    """Evenly spaced frames, (H, W, C), by their place in the clip."""

    small: dict[int, np.ndarray]  # shrunk by `factor`, as floats
    ends: dict[int, np.ndarray]  # likewise: frames between those, ever closer to the clip's ends
    whole: dict[int, np.ndarray]  # some of the same, unless `factor` is 1
    factor: int
    shape: tuple[int, ...]  # of the whole clip: (T, H, W, C)
    dtype: np.dtype
    low: float
    high: float

    def grey(self) -> "Sample":
        """The sample of a clip whose three colours are equal, with one of them."""
        for frames in (self.small, self.ends, self.whole):
            frames.update((time, frame[..., :1].copy()) for time, frame in frames.items())
        return self._replace(shape=(*self.shape[:3], 1))


def shrinking_factor(pixels: int) -> int:
    return max(math.ceil(math.sqrt(pixels / WORKING_PIXELS)), 1)


def sample_size(rank: int | None) -> int:
    """The most frames that are kept; more than half as many are, if the clip has them."""
    return max(_FRAMES, 2 * (rank or 0))


def gather(frames: Iterable[np.ndarray], rank: int | None) -> Sample:
    """Sample frames of one shape, (H, W) or (H, W, C), however many there turn out to be."""
    small: dict[int, np.ndarray] = {}
    whole: dict[int, np.ndarray] = {}
    ends: dict[int, np.ndarray] = {}
    stride = whole_stride = 1
    low, high = math.inf, -math.inf
    for time, frame in enumerate(map(np.atleast_3d, frames)):
        factor = shrinking_factor(frame[..., 0].size)
        low, high = min(low, float(frame.min())), max(high, float(frame.max()))
        if time % stride == 0:
            small[time] = shrink(frame, factor, np.result_type(frame.dtype, np.float32))
        if time % whole_stride == 0 and factor > 1:
            whole[time] = frame
        ends = {t: kept for t, kept in (ends | {time: frame}).items() if _near_an_end(t, time)}
        if len(small) > sample_size(rank):
            stride *= 2
            small = _every(stride, small)
        if len(whole) > np.clip(WHOLE_BYTES / frame.nbytes, FEWEST_WHOLE, MOST_WHOLE):
            whole_stride *= 2
        whole_stride = max(whole_stride, stride)
        whole = _every(whole_stride, whole)
    dtype = np.result_type(frame.dtype, np.float32)
    if factor > 1:
        whole[time] = frame
    ends = {t: shrink(kept, factor, dtype) for t, kept in ends.items() if t not in small}
    return Sample(small, ends, whole, factor, (time + 1, *frame.shape), frame.dtype, low, high)


def _near_an_end(time: int, last: int) -> bool:
    """Whether a frame is one of those about 1, 2, 4, ... frames from the first or the last.

    They show the place of an object that stands there for nearly all of a long clip.
    """
    step = min(time & -time, _FARTHEST)
    return min(time, last - time) < 2 * step


def _every(stride: int, frames: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {time: frame for time, frame in frames.items() if time % stride == 0}
