"""Reading and writing whole clips."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from binno_jax.io.errors import MAX_CELLS, check_size, dimensions, flag, naming
from binno_jax.io.ffmpeg import video_writer
from binno_jax.io.footage import Footage, open_footage
from binno_jax.io.formats import expected, format_of
from binno_jax.io.frames import as_bytes, has_colour, narrowed, shown_white, stack, white_level


@dataclass(frozen=True, eq=False, repr=False)
class Clip:
    """`frames` is (T, H, W) or (T, H, W, 3). `fps` is 25 if the file states no rate."""

    frames: np.ndarray
    fps: float

    def __repr__(self) -> str:
        return f"Clip({dimensions(self.frames.shape)}, fps={self.fps:g})"


def read_frames(
    path: str | os.PathLike[str],
    *,
    colour: bool | None = None,
    variable: str | None = None,
    max_frames: int | None = None,
    max_cells: int = MAX_CELLS,
) -> Clip:
    """Read a video, a TIFF stack, a folder of images, or an array in a .mat, .npy or .npz file.

    The frames are uint8 unless the footage has more levels than that holds. It then keeps its
    type and values, except that floats from 0 to 1 are multiplied by 255.

    Video deeper than 8 bits gives uint16, and HDR is not tone-mapped. A display matrix or an EXIF
    tag is applied. NaN, and frames of unequal size, are refused.

    Args:
        path: the file or folder.
        colour: True for RGB frames, False for grey ones. By default they are grey only if no
            frame has any colour.
        variable: the array to take from a .mat or .npz file, such as `"clips{3}"`.
        max_frames: keep only this many frames from the start.
        max_cells: refuse a clip with more values than this.
    """
    path = Path(path)
    if max_frames is not None and max_frames < 1:
        raise ValueError(f"{flag('max_frames')} must be at least 1, not {max_frames}")
    kind = format_of(path)
    with naming(path, expected(path, kind)):
        footage = open_footage(path, kind, variable, max_frames, max_cells)
        frames = _if_grey(footage, max_cells) if colour is None and footage.colour else None
        if frames is None:
            frames = _gather(footage, footage.colour if colour is None else colour, max_cells)
        if frames.dtype != np.uint8:
            frames = narrowed(frames, footage.frames())
    return Clip(frames, footage.fps)


def decode(path: Path, kind: str, max_cells: int) -> np.ndarray:
    """A clip's grey frames in the file's own type, with any NaN. There must be room for floats."""
    footage = open_footage(path, kind, max_cells=max_cells)
    check_size((footage.length if footage.exact else 1, *footage.size), max_cells, each=6)
    return _gather(footage, False, max_cells, finite=False)


def _if_grey(footage: Footage, max_cells: int) -> np.ndarray | None:
    """The frames of a grey clip that is stored as colour, as most are; None at the first colour."""
    coloured = False

    def frames() -> Iterator[np.ndarray]:
        nonlocal coloured
        for frame in footage.frames():
            # Equal floats would be rounded by mixing them.
            yield frame if frame.dtype == np.uint8 else np.atleast_3d(frame)[..., 0]
            if coloured := has_colour(frame):
                return

    grey = _gather(footage._replace(frames=frames), False, max_cells)
    return None if coloured else grey


def _gather(footage: Footage, colour: bool, max_cells: int, finite: bool = True) -> np.ndarray:
    shape = (footage.length if footage.exact else 1, *footage.size)
    check_size((*shape, 3) if colour else shape, max_cells, each=2)
    return stack(footage.frames(), colour, max_cells, finite)


def write_video(
    path: str | os.PathLike[str], frames: ArrayLike, fps: float, *, overwrite: bool = False
) -> None:
    """Write frames, (T, H, W) or (T, H, W, 3), as 8-bit H.264 that browsers play.

    White is the largest value of bool, uint8 and uint16; in other types 1 or 255, or for larger
    values the next power of two less one. For floats that pass 1 but not 16 it is their largest.
    The format is lossy and needs even sizes: an odd one repeats its last row or column.

    Args:
        path: the file to write.
        frames: grey or RGB.
        fps: frames a second.
        overwrite: replace the file if it exists.
    """
    clip = np.asarray(frames)
    if clip.dtype.kind not in "biuf":
        raise TypeError(f"frames must be real numbers, such as uint8 or bool, not {clip.dtype}")
    if clip.ndim < 3 or clip.shape[3:] not in ((), (3,)) or clip.size == 0:
        raise ValueError(f"frames must be (T, H, W) or (T, H, W, 3), not {clip.shape}")
    if clip.min() < 0:
        raise ValueError(f"frames has values down to {clip.min()}, but black is 0; shift them")
    white: float = white_level(clip)
    if clip.dtype.kind == "f":
        white = shown_white(float(clip.max()), clip.dtype)
    with video_writer(path, (clip.shape[1], clip.shape[2]), fps, overwrite) as write:
        for frame in clip:
            write(frame if clip.dtype == np.uint8 else as_bytes(frame, white))
