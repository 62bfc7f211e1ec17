"""Frames from any source: their colours, size and levels, and gathering them into one array."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.errors import ReadError, check_size, dimensions

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as in MATLAB's rgb2gray
_TINT = 3  # levels between the colours of a grey whose chroma an encoder rounded by one step


def natural_key(name: str) -> list[str | int]:
    """A sort key that puts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def uniform(
    frames: Iterable[np.ndarray], colour: bool, finite: bool = True
) -> Iterator[np.ndarray]:
    """Frames that are all (H, W), or all (H, W, 3), and of one type."""
    first = None
    for count, source in enumerate(frames, 1):
        frame = _with_channels(source, colour)
        first = first or _kind(frame)
        if _kind(frame) != first:
            raise ReadError(f"frame {count} is {_kind(frame)} but frame 1 is {first}")
        if finite and frame.dtype.kind == "f" and not np.isfinite(frame).all():
            raise ReadError(f"frame {count} holds NaN or Inf; fill or drop such values")
        yield frame
    if first is None:
        raise ReadError("holds no frames")


def stack(
    frames: Iterable[np.ndarray], colour: bool, max_cells: int, finite: bool = True
) -> np.ndarray:
    """(T, H, W) or (T, H, W, 3), in the frames' own type."""
    # A bytearray grows in place, where np.stack would hold every frame twice.
    data = bytearray()
    for count, frame in enumerate(uniform(frames, colour, finite), 1):
        check_size((count, *frame.shape), max_cells, each=2 * frame.itemsize)
        data += frame.tobytes()
    return np.frombuffer(data, frame.dtype).reshape(count, *frame.shape)


def white_level(frames: np.ndarray) -> int:
    """The value that stands for white: set by the type if it can be, else by the range."""
    if frames.dtype.kind == "u" and frames.itemsize <= 2:
        return int(np.iinfo(frames.dtype).max)
    peak = max(-float(frames.min()), float(frames.max()))
    if not np.isfinite(peak):
        raise ReadError("the frames hold NaN or Inf; fill or drop such values")
    # Converting white to grey in floating point can land just above 1.
    return 1 if peak <= 1.001 else full_scale(peak)


def full_scale(peak: float) -> int:
    """The largest value of the fewest bits, from 8 up, that hold `peak`.

    >>> full_scale(200), full_scale(3071)
    (255, 4095)
    """
    return (1 << max(round(peak).bit_length(), 8)) - 1


def shown_white(peak: float, dtype: np.dtype) -> float:
    """The value to show as white in a clip whose largest is `peak`.

    >>> [shown_white(peak, np.dtype(float)) for peak in (0.9, 1.1, 200)]
    [1, 1.1, 255]
    """
    # Floats nearer to 1 than to 255, by ratio, have overshot through noise or a filter.
    if dtype.kind == "f" and peak < 255**0.5:
        return max(1, peak)
    return 1 if peak <= 1 and dtype != np.uint8 else full_scale(peak)


def has_colour(frame: np.ndarray) -> bool:
    """Whether a frame has three colours, which differ anywhere by more than rounding."""
    if frame.ndim == 2:
        return False
    if frame.dtype != np.uint8:
        return bool((frame[..., 1:3] != frame[..., :1]).any())
    return bool((np.abs(frame[..., 1:3].astype(np.int16) - frame[..., :1]) > _TINT).any())


def as_bytes(frame: np.ndarray, white: float) -> np.ndarray:
    """The nearest of 256 levels from 0 to `white`."""
    levels = np.multiply(frame, 255 / white, dtype=np.float32)
    return np.rint(levels, out=levels).clip(0, 255, out=levels).astype(np.uint8)


def narrowed(frames: np.ndarray, sources: Iterable[np.ndarray]) -> np.ndarray:
    """uint8 if the frames were made from `sources` that hold only 8-bit levels.

    Otherwise they keep their values, except that 0 to 1 becomes 0 to 255.
    """
    white = white_level(frames)
    # The type's rounding error, in levels.
    slack = 255 * max(np.finfo(frames.dtype).eps, 1e-6) if frames.dtype.kind == "f" else 1e-3
    if white in (1, 255) or frames.dtype == np.uint16:
        errors = (np.abs(frame * (255 / white) - as_bytes(frame, white)) for frame in sources)
        if all(error.max() <= slack for error in errors):
            return stack((as_bytes(f, white) for f in frames), frames.ndim == 4, frames.size)
    return frames * np.float32(255) if white == 1 else frames


def resized(frame: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The frame at (height, width), each pixel the mean of the area it covers."""
    pillow = require("PIL.Image", "video")

    def scaled(pixels: np.ndarray) -> np.ndarray:
        return np.asarray(pillow.fromarray(pixels).resize(size[::-1], pillow.Resampling.BOX))

    if frame.dtype == np.uint8:
        return scaled(frame)
    planes = np.moveaxis(np.atleast_3d(frame), -1, 0).astype(np.float32)
    return np.dstack([scaled(plane) for plane in planes]).reshape(*size, *frame.shape[2:])


def array_frames(array: np.ndarray) -> np.ndarray:
    """Check that an array is a clip."""
    is_clip = array.ndim == 3 or (array.ndim == 4 and array.shape[-1] in (1, 3, 4))
    if not is_clip or array.dtype.kind not in "biuf":
        raise ReadError(
            f"an array of {dimensions(array.shape)} {array.dtype} is not a clip: real numbers, "
            "frames x height x width, with or without a last axis of 3 colours"
        )
    return array


def _with_channels(frame: np.ndarray, colour: bool) -> np.ndarray:
    if frame.ndim == 2 or frame.shape[-1] == 1:
        grey = frame.reshape(frame.shape[:2])
        return np.repeat(grey[..., None], 3, axis=-1) if colour else grey
    if colour:
        return frame[..., :3]
    luma = sum(frame[..., channel] * weight for channel, weight in enumerate(_LUMA))
    return np.asarray(luma if frame.dtype.kind == "f" else np.rint(luma), frame.dtype)


def _kind(frame: np.ndarray) -> str:
    return f"{dimensions(frame.shape[:2])} {frame.dtype}"
