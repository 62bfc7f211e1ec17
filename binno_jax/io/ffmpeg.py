"""Decoding and encoding video with FFmpeg, a frame at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.atomic import atomic_path
from binno_jax.io.errors import ReadError

if TYPE_CHECKING:
    from av import VideoFrame, VideoStream
    from av.container import InputContainer

DEFAULT_FPS = 25.0
_WRITTEN = (".mp4", ".m4v", ".mov", ".mkv")
_BT601 = 6  # FFmpeg's AVCOL_SPC_SMPTE170M
# The default preset looks 40 frames ahead, and each thread holds more frames.
_X264 = {"crf": "17", "preset": "veryfast"}
_MOST_THREADS = 4


@contextmanager
def opened(path: Path) -> Iterator["VideoStream"]:
    """The file's first video stream."""
    # FFmpeg would otherwise follow a playlist, or a name with a colon, to the network.
    local = {"protocol_whitelist": "file"}
    av = require("av", "video")
    # Before release 19, PyAV must be told to accept a title that is not UTF-8.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    # Not `options`: PyAV hands those to each stream, and crashes on one that the header omits.
    with av.open(str(path.resolve()), container_options=local, **lenient) as container:
        if not container.streams.video:
            raise ReadError("holds no video stream")
        yield container.streams.video[0]


def frame_rate(stream: "VideoStream") -> float:
    return float(stream.average_rate or stream.guessed_rate or DEFAULT_FPS)


def stated_count(stream: "VideoStream") -> int:
    """How many frames the header promises, by number or else by duration; 0 if it is silent."""
    if stream.frames and stream.duration and "mov" in stream.container.format.name.split(","):
        # A phone trims a clip by an edit list, which shortens its duration but not its count.
        shown = float(stream.duration * (stream.time_base or 0)) * frame_rate(stream)
        return stream.frames if shown > stream.frames - 1 else round(shown)
    if stream.frames:
        return stream.frames
    return round(
        (cast("InputContainer", stream.container).duration or 0) / 1e6 * frame_rate(stream)
    )


def video_frames(path: Path) -> Iterator[np.ndarray]:
    """Each frame as a player shows it: uint8, or uint16 if the file is deeper."""
    with opened(path) as stream:
        matrix = None
        for frame in _decoded(stream):
            # Read once: side data ties a frame into a cycle, which delays its release.
            matrix = _display_matrix(frame) if matrix is None else matrix
            yield _upright(_pixels(frame), matrix)


def _decoded(stream: "VideoStream") -> Iterator["VideoFrame"]:
    container, fps = cast("InputContainer", stream.container), frame_rate(stream)
    packets, seconds = 0, 0.0
    for packet in container.demux():
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is not None:
            seconds = max(seconds, float((stamp + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index != stream.index:
            continue
        if packet.is_corrupt:
            raise ReadError(f"truncated or damaged at frame {packets + 1}")
        packets += packet.size > 0
        yield from stream.decode(packet)
    # FFmpeg stops quietly at a cut. Intact files too can be a frame or two short of their header.
    if stream.frames and max(packets, seconds * fps) < stated_count(stream) - 2.5:
        raise ReadError(f"truncated: it has {packets} of {stated_count(stream)} frames")
    declared = (container.duration or 0) / 1e6
    if not stream.frames and seconds < declared - max(0.5, 2 / fps):
        raise ReadError(f"truncated: it has {seconds:.1f} of {declared:.1f} seconds")


def _pixels(frame: "VideoFrame") -> np.ndarray:
    deep = max(part.bits for part in frame.format.components) > 8
    if frame.format.name.startswith(("gray", "ya")):
        return (
            frame.to_ndarray(format="gray16le")
            if deep
            else frame.to_ndarray(format="rgb24")[..., 0]
        )
    return frame.to_ndarray(format="rgb48le" if deep else "rgb24")


def _display_matrix(frame: "VideoFrame") -> np.ndarray:
    """Phones record sideways or mirrored, and store the map (x, y)·matrix that sets it right."""
    data = frame.side_data.get("DISPLAYMATRIX")
    return np.eye(2) if data is None else np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2]


def _upright(pixels: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if abs(matrix[0, 1]) > abs(matrix[0, 0]):
        pixels, matrix = pixels.swapaxes(0, 1), matrix[::-1]
    across, down = (-1 if entry < 0 else 1 for entry in matrix.diagonal())
    return pixels[::down, ::across]


@contextmanager
def video_writer(
    path: str | os.PathLike[str], size: tuple[int, int], fps: float, overwrite: bool = False
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends a uint8 or boolean frame of `size` to an H.264 file."""
    if not 0.001 <= fps < np.inf:
        raise ValueError(f"fps must be positive, not {fps}")
    if Path(path).suffix.lower() not in _WRITTEN:
        raise ValueError(f"{path}: a video's name must end in one of {', '.join(_WRITTEN)}")
    av = require("av", "video")
    height, width = size
    options = {} if Path(path).suffix.lower() == ".mkv" else {"movflags": "faststart"}

    def write(frame: np.ndarray) -> None:
        pixels = frame * np.uint8(255) if frame.dtype == np.bool_ else frame
        if height % 2 or width % 2:
            pixels = np.pad(pixels, [(0, height % 2), (0, width % 2), (0, 0)][: frame.ndim], "edge")
        if pixels.ndim == 2:
            pixels = np.stack([pixels] * 3, axis=-1)
        picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
        container.mux(stream.encode(picture))

    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        av.open(str(temporary.resolve()), "w", options=options) as container,
    ):
        rate = Fraction(float(fps)).limit_denominator(1001)
        stream = container.add_stream("libx264", rate=rate, options=dict(_X264))
        codec = stream.codec_context
        codec.height, codec.width = height + height % 2, width + width % 2
        codec.pix_fmt = "yuv420p"
        codec.thread_count = min(os.cpu_count() or 1, _MOST_THREADS)
        # Untagged, players assume another colour matrix than the one FFmpeg converts with.
        codec.colorspace = _BT601
        yield write
        container.mux(stream.encode())
