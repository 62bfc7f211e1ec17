"""The pages of a TIFF file, through tifffile."""

import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from binno_jax._core.optional import require
from binno_jax.io.errors import ReadError, dimensions

#: A `tifffile.TiffFile`, or one of its pages.
Tiff: TypeAlias = Any

_GREY, _RGB, _PALETTE = 1, 2, 3  # photometric interpretations
_ORIENTATION, _NO_DATA = 274, 42113  # the second is GDAL's
_PILLOW_TYPES = ("<u2", ">u2", "<i2", "<i4", "<f4")  # the deep ones that it reads rightly
_AXES = {"C": "channels", "Z": "slices", "T": "frames"}


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def opened(path: Path) -> Iterator[Tiff]:
    tifffile, log = require("tifffile", "video"), logging.getLogger("tifffile")
    # It logs what it finds odd. What matters is raised here, so nothing need be printed.
    log.addHandler(quiet := logging.NullHandler())
    try:
        # Each file of an OME set would otherwise open all the others.
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            yield tiff
    except ReadError:
        raise
    except (ValueError, RuntimeError, IndexError, struct.error) as error:
        raise ReadError(f"{path.name} is truncated, damaged or not an image ({error})") from error
    finally:
        log.removeHandler(quiet)


def survey(path: Path) -> tuple[list[int], tuple[int, int], bool]:
    """The pages that are frames, their size, and whether they have colour."""
    with opened(path) as tiff:
        numbers = [number for number, page in enumerate(tiff.pages) if not page.is_reduced] or [0]
        first = tiff.pages[numbers[0]]
        # tifffile stops quietly at a cut. The last page of a whole file points to no other.
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise ReadError(f"{path.name} is truncated or damaged after page {len(tiff.pages)}")
        _check_one_series(tiff, len(numbers), path.name)
        colour = first.photometric > _GREY and not _has_display_table(first)
        return numbers, (first.imagelength, first.imagewidth), colour


def page_pixels(page: Tiff) -> np.ndarray | None:
    """The page upright, or None if it is one for Pillow."""
    channels = page.samplesperpixel - any(page.extrasamples) if page.photometric <= _GREY else 1
    if channels > 1 or page.imagedepth > 1:
        raise ReadError(
            f"each page of {page.parent.filename} holds {dimensions(page.shape)} values; "
            "save one channel as a stack"
        )
    # Recent releases of tifffile pad a strip that is cut short.
    strips = zip(page.dataoffsets, page.databytecounts, strict=False)
    if any(start + size > page.parent.filehandle.size for start, size in strips):
        raise ReadError(f"{page.parent.filename} is truncated: a page runs past its end")
    if _is_for_pillow(page):
        return None
    if page.photometric > _PALETTE:
        raise ReadError(f"{page.parent.filename} has deep colours that are not RGB; save it as RGB")
    try:
        pixels = page.asarray()
    except (ValueError, ImportError, NotImplementedError):
        if page.compression > 1 or page.bitspersample % 8:
            require("imagecodecs", "video")
        raise
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
        pixels = pixels[..., :3] if page.photometric == _RGB else pixels[..., 0]
    turn = page.tags.valueof(_ORIENTATION, 1)
    pixels = pixels[:: -1 if turn in (3, 4, 6, 7) else 1, :: -1 if turn in (2, 3, 7, 8) else 1]
    return pixels.swapaxes(0, 1) if turn in (5, 6, 7, 8) else pixels


def with_holes(page: Tiff, pixels: np.ndarray) -> np.ndarray:
    """As floats with NaN, if the page names a value that stands for no data."""
    if (named := page.tags.valueof(_NO_DATA)) is None:
        return pixels
    floats = pixels.astype(np.promote_types(pixels.dtype, np.float32))
    with np.errstate(over="ignore"):
        holes = floats == float(str(named).replace(",", "."))
    floats[holes.all(-1) if holes.ndim == 3 else holes] = np.nan
    return floats


def _is_for_pillow(page: Tiff) -> bool:
    """tifffile renders no palette, ink or bitmap, and without imagecodecs it has few codecs."""
    codecs = require("tifffile", "video").TIFF
    decodable = page.compression in codecs.DECOMPRESSORS and page.predictor in codecs.UNPREDICTORS
    if _has_display_table(page):
        return False
    if page.bitspersample <= 8 and page.dtype.kind in "bu":
        plain = page.photometric in (_GREY, _RGB) and page.bitspersample == 8
        return not (plain and decodable and not page.extrasamples)
    stored = page.parent.byteorder + page.dtype.str[1:]
    return not decodable and page.samplesperpixel == 1 and stored in _PILLOW_TYPES


def _has_display_table(page: Tiff) -> bool:
    """Microscopes' palettes only tint the screen: the indices are the measurements."""
    measured = page.parent.is_imagej or page.parent.is_ome or page.bitspersample > 8
    return bool(page.photometric == _PALETTE and measured)


def _check_one_series(tiff: Tiff, count: int, name: str) -> None:
    """Channels, slices, times and positions all lie along the pages, but only one can be time."""
    stated = (tiff.imagej_metadata or {}).get("images", 1)
    if count > 1:
        series = tiff.series[0]
        sizes = zip(series.axes, series.shape, strict=True)
        axes = [(size, axis) for axis, size in sizes if axis not in "YXS" and size > 1]
        # A file of a larger set may hold just one of the axes that the set has.
        longest = max(axes, default=(1, ""))[0]
        if count > longest and len(axes) > 1:
            held = " and ".join(f"{n} {_AXES.get(axis, 'planes')}" for n, axis in axes[::-1])
            raise ReadError(f"{name} interleaves {held}; save one series as a stack")
        if count > longest > 1 and series.kind == "ome" and len(tiff.series) > 1:
            raise ReadError(f"{name} holds {len(tiff.series)} series; save one as a stack")
    elif tiff.is_shaped:
        stated = math.prod(tiff.series[0].shape) // tiff.pages[0].size
    if stated > count:
        raise ReadError(f"{name} lists {count} of its {stated} images; save it in parts")
