"""`binno video`: split a clip into background, foreground and mask."""

import argparse
import re
from pathlib import Path

from binno_jax.cli import shared
from binno_jax.cli.shared import Report

HELP = "split a fixed camera's clip into background, foreground and mask"

_VIDEOS = ("background.mp4", "foreground.mp4", "mask.mp4")
_SHEET = "contact-sheet.png"
_LEAST_SIDE = 16  # so that 2 is not taken for "twice" or "half"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        f"It writes {', '.join(_VIDEOS)} and {_SHEET}. The foreground video shows "
        "|frames - background|. Without --out it only reports."
    )
    count = shared.at_least(1)
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a video, a TIFF stack, a folder of images, or frames in a .npy, .npz or .mat file",
    )
    group = parser.add_argument_group("reading")
    group.add_argument("--grey", "--gray", action="store_true", help="drop the colour")
    group.add_argument("--variable", metavar="NAME", help="the array in a .mat or .npz file")
    group.add_argument("--max-frames", type=count, metavar="N", help="use only the first N frames")
    group.add_argument("--step", type=count, default=1, metavar="N", help="use every Nth frame")
    group.add_argument(
        "--resize",
        type=_size,
        metavar="SIZE",
        help="shrink the frames: by a factor (0.5), to a longer side (640), or to a size (640x360)",
    )
    group.add_argument("--max-cells", type=count, metavar="N", help="refuse a larger clip")
    group = parser.add_argument_group("separating (by default, worked out from the clip)")
    group.add_argument("-r", "--rank", type=count, metavar="R", help="the background's rank")
    group.add_argument(
        "--threshold",
        type=shared.amount,
        metavar="LEVELS",
        help="mask the pixels further than this from the background, on a scale of 0 to 255",
    )
    group.add_argument(
        "--fixed-camera",
        action="store_true",
        help="the clip is one fixed shot: what fills the view is an object, not a cut",
    )
    shared.add_output_arguments(parser)


def _size(text: str) -> float | tuple[int, int]:
    """A factor up to 1, a longer side, or (height, width)."""
    if sides := re.fullmatch(r"([1-9][0-9]{0,4})[x×]([1-9][0-9]{0,4})", text.lower()):
        return int(sides[2]), int(sides[1])
    if re.fullmatch(r"[0-9]*\.?[0-9]+", text):
        number = float(text)
        if 0 < number <= 1 or (number >= _LEAST_SIDE and number.is_integer()):
            return number
    raise argparse.ArgumentTypeError(
        f"expected a factor up to 1, a longer side of {_LEAST_SIDE} pixels or more, "
        f"or WIDTHxHEIGHT, not {text!r}"
    )


def run(args: argparse.Namespace) -> Report:
    from binno_jax._core.optional import require
    from binno_jax.cli.streaming import separate_file

    files: list[Path] = []
    if args.out is None:
        found = separate_file(args, [], None)
    else:
        require("av", "video")  # before the work, not after it
        with shared.output_folder(args.out, [*_VIDEOS, _SHEET], args.overwrite) as folder:
            found = separate_file(args, [folder / name for name in _VIDEOS], folder / _SHEET)
            files = shared.written(folder)

    count, height, width = found.shape[:3]
    colour = len(found.shape) == 4
    lines = [
        f"Read {args.file}: {count} {'colour' if colour else 'grey'} frames, "
        f"{width} wide and {height} high, {found.fps:g} a second",
        f"The background has rank {found.rank}; {found.share:.1%} of the pixels are foreground.",
        *([f"The camera shakes by up to {found.shake:.1f} pixels."] if found.shake else []),
        *([f"Wrote {file}" for file in files] or ["Pass --out DIR to write the videos."]),
    ]
    facts = {"file": args.file, "shape": found.shape, "colour": colour, "fps": found.fps}
    results = {"rank": found.rank, "foreground_share": found.share, "shake": found.shake}
    return Report("\n".join(lines), {"input": facts, **results, "files": files})
