"""Frames from image files: a folder of them, and the pages of each."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io import tiff
from binno_jax.io.errors import ReadError, dimensions
from binno_jax.io.ffmpeg import video_frames
from binno_jax.io.formats import SUFFIXES
from binno_jax.io.frames import natural_key

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

_PAGED = ("PNG", "WEBP")  # a JPEG's further pictures are previews and depth maps


class Pages(NamedTuple):
    """The pages of one file that are frames."""

    file: Path
    numbers: list[int]
    size: tuple[int, int]
    colour: bool


def list_pages(path: Path, max_frames: int | None) -> list[Pages]:
    """The first frames of a folder or a stack, from the files' headers alone."""
    listed: list[Pages] = []
    left = max_frames or sys.maxsize
    for file in _image_files(path) if path.is_dir() else [path]:
        numbers, size, colour = _survey(file)
        if len(numbers) < 2 and file == path:
            raise ReadError("this is a single image; name the folder that holds the frames")
        listed.append(Pages(file, numbers[:left], size, colour))
        left -= len(numbers)
        if left <= 0:
            break
    return listed


def image_frames(listed: list[Pages]) -> Iterator[np.ndarray]:
    """Each page upright, at its own depth."""
    size = None
    for file, numbers, *_ in listed:
        for number, frame in zip(numbers, _pages(file, numbers), strict=True):
            size = size or frame.shape[:2]
            if frame.shape[:2] != size:
                raise ReadError(
                    f"{f'page {number + 1} of ' if number else ''}{file.name} is "
                    f"{dimensions(frame.shape[:2])} pixels "
                    f"but {listed[0].file.name} is {dimensions(size)}"
                )
            yield frame


def _image_files(folder: Path) -> list[Path]:
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES["image"] and not file.name.startswith(".")
    ]
    if not files:
        raise ReadError(f"the folder holds no images ({', '.join(SUFFIXES['image'])})")
    return sorted(files, key=lambda file: (natural_key(file.stem), file.name))


@contextmanager
def _opened(file: Path) -> Iterator["ImageFile"]:
    try:
        with require("PIL.Image", "video").open(file) as image:
            yield image
    except (OSError, SyntaxError) as error:
        raise ReadError(f"{file.name} is truncated, damaged or not an image") from error


def _survey(file: Path) -> tuple[list[int], tuple[int, int], bool]:
    if tiff.is_tiff(file):
        return tiff.survey(file)
    with _opened(file) as image:
        count = getattr(image, "n_frames", 1) if image.format in _PAGED else 1
        return list(range(count)), (image.height, image.width), not _is_grey(image)


def _pages(file: Path, numbers: list[int]) -> Iterator[np.ndarray]:
    with ExitStack() as files:
        stack = files.enter_context(tiff.opened(file)) if tiff.is_tiff(file) else None
        image = None
        for number in numbers:
            pixels = None if stack is None else tiff.page_pixels(stack.pages[number])
            if pixels is None:
                image = image or files.enter_context(_opened(file))
                if image.tell() != number:
                    image.seek(number)
                # Pillow keeps only the high byte of 16-bit colour.
                pixels = next(video_frames(file)) if _is_deep_colour(image) else _pixels(image)
            yield pixels if stack is None else tiff.with_holes(stack.pages[0], pixels)


def _is_grey(image: "ImageFile") -> bool:
    return image.mode in ("L", "F") or image.mode.startswith("I")


def _is_deep_colour(image: "ImageFile") -> bool:
    layout = image.tile[0].args if image.tile else None
    if image.format == "PPM":
        return isinstance(layout, tuple) and layout[-1] > 255 and not _is_grey(image)
    return image.format == "PNG" and ";16" in str(layout) and not _is_grey(image)


def _pixels(image: "ImageFile") -> np.ndarray:
    upright = require("PIL.ImageOps", "video").exif_transpose(image)
    frame = np.asarray(upright if _is_grey(upright) else upright.convert("RGB"))
    # Pillow widens 16-bit files of these formats to int32.
    widened = upright.mode == "I" and image.format in ("PNG", "PPM")
    return frame.astype(np.uint16 if widened else frame.dtype.newbyteorder("="), copy=False)
