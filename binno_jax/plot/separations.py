"""The contact sheet of a separated clip."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from binno_jax._core.validate import check_count
from binno_jax.plot.figure import WIDTH, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from binno_jax.video import Separation

_WIDEST = 640  # pixels that a panel can use
_ROWS = ("frame", "background", "|foreground|", "mask")


def separation(parts: "Separation", frames: ArrayLike = 5, *, title: str | None = None) -> "Figure":
    """A column for each of a few frames: the frame, its background, foreground and mask.

    Args:
        parts: the result of `separate`.
        frames: how many evenly spaced frames to show, or a list of their indices.
        title: a heading for the sheet.
    """
    times = chosen_times(frames, len(parts.mask))
    stills = {
        time: still(parts.background[time], parts.foreground[time], parts.mask[time])
        for time in times
    }
    return contact_sheet(times, stills, title)


def still(*parts: np.ndarray) -> tuple[np.ndarray, ...]:
    """A small copy of one frame's background, foreground and mask.

    Args:
        *parts: those three images.
    """
    step = -(-max(parts[0].shape[:2]) // _WIDEST)
    return tuple(np.array(part[::step, ::step]) for part in parts)


def contact_sheet(
    times: list[int], stills: dict[int, tuple[np.ndarray, ...]], title: str | None
) -> "Figure":
    """The figure of `separation`, from frames that were kept one by one.

    Args:
        times: the frames to show.
        stills: what `still` returned for each.
        title: a heading for the sheet.
    """
    background, foreground, mask = map(np.stack, zip(*(stills[t] for t in times), strict=True))
    whole = background + foreground
    low, span = whole.min(), np.ptp(whole) or 1
    # Stretching an empty foreground would make objects of its noise.
    strongest = max(np.abs(foreground).max() * 0.75, span / 4)
    pictures = (
        (whole - low) / span,
        (background - low) / span,
        np.abs(foreground) / strongest,
        mask.astype(float),
    )
    height, width = mask.shape[1:]
    panel = np.clip((WIDTH - 0.4) / len(times) * height / width, 1.1, 2.6)
    figure, axes = new_figure(len(_ROWS), len(times), len(_ROWS) * panel + (0.7 if title else 0.4))
    for row, name, images in zip(axes, _ROWS, pictures, strict=True):
        row[0].set_ylabel(name)
        for axis, image in zip(row, images, strict=True):
            axis.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
            axis.set(xticks=[], yticks=[])
    for axis, time in zip(axes[0], times, strict=True):
        axis.set_title(f"frame {time}", fontsize="medium")
    if title:
        figure.suptitle(plain(title))
    return figure


def chosen_times(frames: ArrayLike, count: int) -> list[int]:
    """The indices of the frames to show.

    Args:
        frames: how many evenly spaced ones, or their indices.
        count: the clip's length.
    """
    if np.ndim(frames) == 0:
        panels = min(check_count("frames", frames), count)
        return ((np.arange(panels) + 0.5) * count / panels).astype(int).tolist()
    times = np.asarray(frames)
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iu":
        raise TypeError("frames must be a count or a list of frame indices")
    if times.min() < -count or times.max() >= count:
        raise ValueError(f"frames must be indices below {count}, got {times.tolist()}")
    return (times % count).tolist()
