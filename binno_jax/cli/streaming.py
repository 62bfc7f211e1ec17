"""The work of `binno video`: one pass over the file to learn, and one to split and write."""

import argparse
import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from binno_jax._core.room import require_room
from binno_jax._core.validate import check_rank
from binno_jax.cli import shared
from binno_jax.io.errors import MAX_CELLS, check_size, naming
from binno_jax.io.ffmpeg import video_writer
from binno_jax.io.footage import open_footage
from binno_jax.io.formats import expected, format_of
from binno_jax.io.frames import as_bytes, has_colour, resized, shown_white, uniform
from binno_jax.plot.separations import chosen_times, contact_sheet, still
from binno_jax.video.memory import working_bytes
from binno_jax.video.sample import gather
from binno_jax.video.scene import learn_scene

# Bytes a pixel: a decoder's reference frames, and x264's queue of frames for one video.
_DECODER, _ENCODER = 70, 110
_LIBRARIES = 100e6  # bytes, for FFmpeg, matplotlib and the contact sheet
_STILLS = 5


class Found(NamedTuple):
    shape: tuple[int, ...]
    fps: float
    rank: int
    share: float  # of the pixels, in the mask
    shake: float  # the largest shift, in pixels


class Source:
    """The frames that the flags select from a file, and how far the present pass has come."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, kind = args, format_of(args.file)
        self.description = expected(args.file, kind)
        with naming(args.file, self.description):
            most = args.max_cells or MAX_CELLS
            self.footage = open_footage(args.file, kind, args.variable, args.max_frames, most)
        self.colour = self.footage.colour and not args.grey
        self.count, self.done = math.ceil(self.footage.length / args.step), 0
        self.has_colour = False

    def refuse_early(self, videos: int) -> None:
        """Raise whatever the header shows will go wrong."""
        args, footage = self.args, self.footage
        height, width = self._size(footage.size)
        colours = 3 if self.colour else 1
        if footage.exact:
            self._check_cells(self.count, (height, width))
            if self.count == 1:
                raise ValueError("telling what moves takes at least 2 frames, got 1")
            if args.rank is not None and self.count:
                check_rank(args.rank, (height * width * colours, self.count))
        count = self.count if footage.exact else 10**9
        needed = working_bytes(
            count, height * width, colours, args.rank, 4, videos * _ENCODER * height * width
        )
        remedies = ["--resize"] + ["--grey"] * self.colour + ["a lower --rank"] * bool(args.rank)
        require_room(
            needed + _LIBRARIES + 2 * footage.held + _DECODER * math.prod(footage.size),
            f"separating {'colour' if self.colour else 'grey'} frames of {width}×{height}",
            f"; use {' or '.join(remedies)}",
        )

    def frames(self) -> Iterator[np.ndarray]:
        self.done = 0
        with naming(self.args.file, self.description):
            chosen = islice(self.footage.frames(), 0, None, self.args.step)
            for frame in uniform(chosen, self.colour):
                if frame.itemsize > 2:  # the videos have 8 bits, and the memory is counted so
                    frame = frame.astype(np.float32)
                if self.args.resize is not None:
                    frame = resized(frame, self._size(frame.shape))
                if self.colour and not self.has_colour:
                    self.has_colour = has_colour(frame)
                self.done += 1
                self._check_cells(self.done, frame.shape[:2])
                yield frame
        self.count = self.done

    def progress(self) -> str:
        total = f" of {self.count}" if self.count >= self.done else ""
        return f"frame {self.done}{total}, "

    def _size(self, shape: tuple[int, ...]) -> tuple[int, int]:
        wanted = self.args.resize or 1
        if isinstance(wanted, tuple):
            return wanted
        scale = wanted if wanted <= 1 else min(wanted / max(shape[:2]), 1)
        return max(round(shape[0] * scale), 1), max(round(shape[1] * scale), 1)

    def _check_cells(self, count: int, size: tuple[int, ...]) -> None:
        if self.args.max_cells is not None:
            check_size((count, *size, *[3] * self.colour), self.args.max_cells)


def separate_file(args: argparse.Namespace, videos: list[Path], sheet: Path | None) -> Found:
    """Split `args.file`, and write its background, foreground and mask to any `videos`."""
    source = Source(args)
    source.refuse_early(len(videos))
    with shared.working("reading", source.progress):
        sample = gather(source.frames(), args.rank)
    if source.colour and not source.has_colour:
        # A grey clip read as colour would take three times the work for the same result.
        sample = sample.grey()
    with shared.working("learning the background"):
        scene = learn_scene(sample, args.rank, args.fixed_camera)

    count, height, width, colours = sample.shape
    shape, fps = sample.shape[: 4 if colours > 1 else 3], source.footage.fps / args.step
    black = min(sample.low, 0)
    white = shown_white(sample.high - black, sample.dtype)
    threshold = None if args.threshold is None else args.threshold * white / 255
    frames = (np.atleast_3d(frame)[..., :colours] for frame in source.frames())
    times, stills = chosen_times(_STILLS, count), {}
    time, marked, shake = 0, 0, 0.0
    with shared.working("separating", source.progress), ExitStack() as stack:
        writers = [stack.enter_context(video_writer(path, (height, width), fps)) for path in videos]
        for piece in scene.split(frames, threshold):
            marked += int(np.count_nonzero(piece.mask))
            shake = max(shake, float(np.abs(piece.shifts).max()))
            both = (part.reshape(-1, *shape[1:]) for part in (piece.background, piece.foreground))
            for background, foreground, mask in zip(*both, piece.mask, strict=True):
                if time in times:
                    stills[time] = still(background, foreground, mask)
                if writers:
                    writers[0](as_bytes(background - black if black else background, white))
                    writers[1](as_bytes(np.abs(foreground), white))
                    writers[2](mask)
                time += 1
        if time != count:
            raise ValueError(f"{args.file} changed while it was read: {count} frames became {time}")
    if sheet is not None:
        shared.save_picture(lambda: contact_sheet(times, stills, args.file.name), sheet)
    rank = args.rank or scene.rank(scene.small.model.rows)
    return Found(shape, fps, rank, marked / (count * height * width), shake)
