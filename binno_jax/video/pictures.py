"""Operations on stacks of pictures, (T, H, W) or (T, H, W, C)."""

from functools import reduce

import numpy as np
from scipy import ndimage


def magnitude(pictures: np.ndarray) -> np.ndarray:
    """The absolute value of (..., C) in the colour where it is largest."""
    largest = np.abs(pictures[..., 0])
    for colour in range(1, pictures.shape[-1]):
        np.maximum(largest, np.abs(pictures[..., colour]), out=largest)
    return largest


def grey(pictures: np.ndarray) -> np.ndarray:
    """The mean colour of (..., C)."""
    return reduce(np.add, np.moveaxis(pictures, -1, 0)) / pictures.shape[-1]


def box_mean(pictures: np.ndarray, side: int) -> np.ndarray:
    """The mean over a square about each pixel of (..., H, W)."""
    return ndimage.uniform_filter(pictures, side, np.float32, axes=(-2, -1))


def grow(mask: np.ndarray, side: int) -> np.ndarray:
    """Whether any pixel is set in a square about each pixel of (..., H, W)."""
    for _ in range(2):
        grown = mask.copy(order="K")
        for step in range(1, side // 2 + 1):
            grown[..., step:] |= mask[..., :-step]
            grown[..., :-step] |= mask[..., step:]
        mask = grown.swapaxes(-1, -2)
    return mask


def opened(mask: np.ndarray, side: int) -> np.ndarray:
    """The parts of the mask that a square fits in."""
    return grow(~grow(~mask, side), side)


def closed(mask: np.ndarray, side: int) -> np.ndarray:
    """The mask without the gaps that a square does not fit in."""
    edge = side // 2
    padded = np.pad(mask, [(0, 0)] * (mask.ndim - 2) + [(edge, edge)] * 2)
    return ~opened(~padded, side)[..., edge:-edge, edge:-edge]


def shrink(frame: np.ndarray, factor: int, dtype: np.dtype) -> np.ndarray:
    """The means of a frame's (H, W, C) square blocks. Those at the far edges may be smaller."""
    if factor == 1:
        return frame.astype(dtype)
    mean = frame
    for _ in range(2):
        total = mean[::factor].astype(dtype, order="C")
        counts = np.ones((len(total), 1, 1), dtype)
        for start in range(1, factor):
            rows = mean[start::factor]
            total[: len(rows)] += rows
            counts[: len(rows)] += 1
        mean = (total / counts).swapaxes(0, 1)
    return mean


def enlarge(picture: np.ndarray, factor: int, size: tuple[int, ...]) -> np.ndarray:
    """One picture with each pixel repeated over the block that `shrink` made it from."""
    return picture.repeat(factor, 1)[:, : size[1]].repeat(factor, 0)[: size[0]]


def move(picture: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """One picture moved down and right by `shift`, linearly between pixels. Its edges repeat."""
    if not shift.any():
        return picture
    margin = int(np.abs(shift).max()) + 2
    moved = np.pad(picture, [(margin, margin)] * 2 + [(0, 0)] * (picture.ndim - 2), "edge")
    for amount, side in zip(shift.tolist(), picture.shape, strict=False):
        whole, part = divmod(amount, 1)
        start = margin - int(whole)
        near = moved[start : start + side]
        moved = moved[start - 1 : start - 1 + side] - near
        moved *= part
        moved += near
        moved = moved.swapaxes(0, 1)
    return moved


def uncovered(size: tuple[int, ...], shift: np.ndarray) -> np.ndarray:
    """The edges that `move` makes up."""
    down, across = (
        np.abs(np.arange(n) - s - (n - 1) / 2) > n / 2 - 0.25
        for n, s in zip(size, shift, strict=True)
    )
    return down[:, None] | across
