"""Chan and Vasconcelos's highway clips, or any others, as the paper's 48 × 48 patches."""

import os
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from binno_jax._core.optional import require
from binno_jax.datasets.fetch import Source, load
from binno_jax.io.errors import ReadError, naming
from binno_jax.io.formats import DESCRIPTIONS, SUFFIXES, format_of
from binno_jax.io.frames import as_bytes, natural_key, white_level
from binno_jax.io.video import read_frames

_NAME = "traffic_patches.mat"
_URL = (
    f"https://raw.githubusercontent.com/andrewssobral/lrslibrary/master/dataset/trafficdb/{_NAME}"
)
_VARIABLE = "imgdb"
_WIDTH, _HEIGHT, _WINDOW = 80, 60, 48


def traffic_clips(
    path: str | os.PathLike[str] | None = None,
    *,
    url: str = _URL,
    timeout: float = 30.0,
    sha256: str | None = None,
) -> dict[str, np.ndarray]:
    """Grey clips by name, each a uint8 array (T, 48, 48).

    A clip of another size is resized to 80 × 60 and cropped to its most active window: the one
    with the largest sum of |frame[t + 1] − frame[t]|.

    Args:
        path: the traffic database (a .mat file whose cell array `imgdb` holds H × W × T clips), a
            folder of video files, or one clip in any form that `binno_jax.io.read_frames` takes.
            Without it, the database is taken from traffic_patches.mat in the folder named by
            BINNO_DATA, the cache, or `url`.
        url: where to download the database from.
        timeout: seconds of silence from the server after which the download is given up.
        sha256: the hash that a download must have.

    Raises:
        FileNotFoundError: the data cannot be had; the message says how to supply it.
        ValueError: a file is damaged or holds no clip.

    >>> import pathlib, tempfile
    >>> from binno_jax.datasets import moving_square
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "road.npy")
    ...     np.save(file, moving_square(10, shape=(120, 160), colour=True).frames)
    ...     clips = traffic_clips(file)
    >>> {name: frames.shape for name, frames in clips.items()}
    {'road.npy': (10, 48, 48)}
    """
    return load(path, Source("traffic_clips", (_NAME,), url, timeout, sha256), _read_clips)


def _read_clips(path: Path) -> dict[str, np.ndarray]:
    kind = format_of(path)
    if kind == "mat":
        with naming(path, DESCRIPTIONS[kind]):
            cells = {f"{_VARIABLE}{{{i}}}": cell for i, cell in enumerate(_database_cells(path), 1)}
            clips = {name: _cell_frames(cell, name) for name, cell in cells.items()}
        if clips:
            return {name: _patch(frames) for name, frames in clips.items()}

    videos = [
        file
        for file in (path.iterdir() if kind == "folder" else ())
        if file.suffix.lower() in SUFFIXES["video"] and not file.name.startswith(".")
    ]
    # A folder without videos may be one clip stored as images.
    files = sorted(videos, key=lambda file: natural_key(file.name)) or [path]
    return {file.name: _patch(read_frames(file, colour=False).frames) for file in files}


def _database_cells(path: Path) -> list[np.ndarray]:
    """The cells of `imgdb`, if there is one. `read_frames` would parse the file once a clip."""
    from scipy.io.matlab import loadmat, matfile_version

    if matfile_version(str(path), appendmat=False)[0] == 2:
        with require("h5py", "io").File(path, "r") as file:
            cells = np.asarray(file.get(_VARIABLE, ())).ravel()
            # HDF5 lists MATLAB's axes in reverse.
            return [file[cell][()].T for cell in cells] if cells.dtype.hasobject else []
    variables = loadmat(str(path), appendmat=False, variable_names=[_VARIABLE])
    cells = np.asarray(variables.get(_VARIABLE, ())).ravel(order="F")
    return list(cells) if cells.dtype.hasobject else []


def _cell_frames(cell: np.ndarray, name: str) -> np.ndarray:
    if cell.ndim != 3 or cell.size == 0 or cell.dtype.kind not in "iuf":
        raise ReadError(f"{name} is a {cell.shape} array of {cell.dtype}, not an H x W x T clip")
    return np.moveaxis(cell, -1, 0)


def _patch(frames: np.ndarray) -> np.ndarray:
    frames = np.ascontiguousarray(as_bytes(frames, white_level(frames)))
    if frames.shape[1:] == (_WINDOW, _WINDOW):
        return frames
    pillow = require("PIL.Image", "video")
    size, bicubic = (_WIDTH, _HEIGHT), pillow.Resampling.BICUBIC
    small = np.stack([pillow.fromarray(frame).resize(size, bicubic) for frame in frames])
    activity = np.abs(np.diff(small.astype(np.int16), axis=0)).sum(axis=0)
    totals = sliding_window_view(activity, (_WINDOW, _WINDOW)).sum(axis=(2, 3))
    top, left = np.unravel_index(totals.argmax(), totals.shape)
    return small[:, top : top + _WINDOW, left : left + _WINDOW].copy()
