"""`separate`: a clip in memory, split whole."""

import os
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from binno_jax._core.optional import require
from binno_jax._core.room import require_room
from binno_jax._core.struct import Struct
from binno_jax._core.validate import as_real, check_rank, check_scalar, is_traced
from binno_jax.video.components import principal
from binno_jax.video.memory import components, working_bytes
from binno_jax.video.pictures import magnitude
from binno_jax.video.sample import gather
from binno_jax.video.scene import compose, learn_scene


class Separation(Struct):
    """A clip's parts as NumPy arrays, in the clip's units.

    They are float32, or float64 for frames of float64 or of integers of 32 bits or more. The fit
    itself has float32's precision.

    Attributes:
        background: the frames' shape; `(x @ y).T`, moved by `shifts` and limited to the range of
            the clip's values.
        foreground: frames − background, signed.
        mask: (T, H, W), True on objects.
        x: a column for each component, an image once reshaped like a frame.
        y: a row for each component, its course over the T frames. Rows are orthogonal, have mean
            square 1, and come strongest first.
        shifts: (T, 2), how many pixels down and right the shaken scene lies in each frame; None
            if the camera kept still.
    """

    background: np.ndarray
    foreground: np.ndarray
    mask: np.ndarray
    x: np.ndarray
    y: np.ndarray
    shifts: np.ndarray | None = None

    @property
    def rank(self) -> int:
        """The number of components in the background."""
        return len(self.y)


def separate(
    frames: ArrayLike,
    rank: int | None = None,
    *,
    threshold: float | None = None,
    fixed_camera: bool = False,
    progress: bool = False,
) -> Separation:
    """Split a clip from a fixed camera into a low-rank background and what moves before it.

    Slight shake is followed. A clip in which the camera moves further, or cuts, is refused.

    Args:
        frames: (T, H, W) or (T, H, W, 3), integers or floats of any scale. There must be at least
            two, without NaN.
        rank: the background's rank. By default it has what changes of light and periodic motion
            call for.
        threshold: make the mask |foreground| > threshold, in any colour and the frames' units.
            By default each pixel is judged by how restless it is and by its neighbours.
        fixed_camera: vouch that the clip is one fixed shot, so that an object which fills the
            view is not taken for a cut.
        progress: show a progress bar.

    >>> frames = np.full((5, 6, 6), 200, np.uint8)
    >>> frames[2, 1:3, 1:3] = 50
    >>> parts = separate(frames)
    >>> parts.mask.sum(axis=(1, 2)).tolist(), round(float(parts.foreground.min()))
    ([0, 0, 4, 0, 0], -150)
    """
    clip = _as_clip(frames)
    count, size = len(clip), clip[0].size
    if rank is not None:
        rank = check_rank(rank, (size, count))
    if threshold is not None:
        check_scalar("threshold", threshold)
    dtype = np.result_type(clip.dtype, np.float32)
    _require_room(clip, dtype, rank)
    _check_values(clip, dtype)
    scene = learn_scene(gather(clip, rank), rank, fixed_camera)

    shape = (*clip.shape[:3], scene.x.shape[-1])
    mask, shifts = np.empty(shape[:3], bool), np.empty((count, 2))
    y, times = np.empty((len(scene.x), count)), [slice(0, 0)]
    for piece in scene.split(_counted(clip, progress), threshold):
        now = slice(times[-1].stop, times[-1].stop + len(piece.mask))
        mask[now], y[:, now], shifts[now] = piece.mask, piece.y, piece.shifts
        times.append(now)

    # The result is made from its factors, which drop the components that are only noise.
    span = scene.units.span
    x, y = principal(
        np.divide(scene.x.reshape(-1, size), span, dtype=float), y, rank or scene.rank(y)
    )
    x, y = (x * span).astype(dtype), y.astype(dtype)
    background, foreground = np.empty(shape, dtype), np.empty(shape, dtype)
    for now in times[1:]:
        background[now] = compose(x.reshape(-1, *shape[1:]), y[:, now], shifts[now], scene.units)
        np.subtract(
            clip[now].reshape(-1, *shape[1:]), background[now], foreground[now], dtype=dtype
        )
        if threshold is not None:
            mask[now] = magnitude(foreground[now]) > threshold
    parts = background.reshape(clip.shape), foreground.reshape(clip.shape), mask
    return Separation(*parts, x.T, y, shifts.astype(dtype) if shifts.any() else None)


def _as_clip(frames: ArrayLike) -> np.ndarray:
    if is_traced(frames):
        raise TypeError("separate picks its rank from the values, so it cannot run in jit or vmap")
    if isinstance(frames, (str, os.PathLike)):
        raise TypeError("frames must be an array: pass binno_jax.io.read_frames(path).frames")
    if np.ma.is_masked(frames):
        raise ValueError("frames has masked values; fill them, or use factorize with a mask")
    clip = np.asarray(as_real(frames, "frames"))
    if clip.ndim < 3 or clip.shape[3:] not in ((), (1,), (3,)):
        raise ValueError(f"frames must be (T, H, W) or (T, H, W, 3), got shape {clip.shape}")
    if clip.size == 0:
        raise ValueError(f"frames is empty: shape {clip.shape}")
    if len(clip) < 2:
        raise ValueError("telling what moves takes at least 2 frames, got 1")
    return clip


def _require_room(clip: np.ndarray, dtype: np.dtype, rank: int | None) -> None:
    count, pixels, size = len(clip), clip.shape[1] * clip.shape[2], clip[0].size
    colours = size // pixels
    factors = components(rank) * (size + count)
    result = count * (2 * size * dtype.itemsize + pixels) + dtype.itemsize * factors
    result = max(result, count * pixels + 32 * factors)  # making the factors, in float64
    require_room(
        clip.nbytes + working_bytes(count, pixels, colours, rank, dtype.itemsize, result),
        f"separating {'×'.join(map(str, clip.shape))} frames",
        f"; use {'fewer, smaller or grey' if colours > 1 else 'fewer or smaller'} frames, "
        "or the command `binno video`, which holds a few at a time",
    )


def _check_values(clip: np.ndarray, dtype: np.dtype) -> None:
    low, high = dtype.type(clip.min()), dtype.type(clip.max())
    if not (np.isfinite(low) and np.isfinite(high)):
        first = next(t for t, frame in enumerate(clip) if not np.isfinite(frame).all())
        kind = "NaN" if np.isnan(clip[first]).any() else "Inf"
        raise ValueError(f"frames holds {kind}, first in frame {first}; fill or drop such values")
    if max(-low, high) > np.finfo(dtype).max / 16:
        raise ValueError(f"frames holds values too large for {dtype} arithmetic; rescale it")


def _counted(clip: np.ndarray, progress: bool) -> Iterable[np.ndarray]:
    return require("tqdm.auto", "progress").tqdm(clip, desc="separate") if progress else clip
