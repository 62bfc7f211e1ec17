"""Finding objects that stood so long that they were learnt as background.

While such an object is away, its place is a ghost: a steady region that differs from the
background. Two things tell it from a standing object. Its outline is an edge in the background
rather than in the frame, and it is the background's patch that is seen moving nearby.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from binno_jax.video.background import SERIES, Background
from binno_jax.video.pictures import box_mean, closed, grow, magnitude, opened
from binno_jax.video.robust import median, only

_DIFFERENT = 4.0  # times a pixel's usual change between frames, which noise hardly ever reaches
# Blur, shake and reflections leave this share of the largest difference in a square of this side.
_SLIGHT, _NEARBY = 0.2, 15
# Outline and motion each vote from −1 to 1. A plain object on a grainy wall of its own shade
# misleads the outline by 1/3 either way, so a ghost needs more, and a lesser "no" is not counted.
_VOTES = 0.5
_LAGS = np.array([1, 2, 4, 8, 16])  # frames from an arrival, since the object's speed is unknown

Box = tuple[slice, ...]


class Ghost(NamedTuple):
    """A `region` of `box`, in which the frame at `time` shows the true background."""

    time: int
    box: Box
    region: np.ndarray
    outline: float  # its vote


class Film(NamedTuple):
    """Aligned frames in order of time, with their backgrounds."""

    frames: list[np.ndarray]
    behind: Callable[[int, Box], np.ndarray]
    sizes: np.ndarray  # (T, H, W), of their differences

    @classmethod
    def of(cls, frames: list[np.ndarray], behind: Callable[[int, Box], np.ndarray]) -> "Film":
        sizes = np.empty((len(frames), *frames[0].shape[:2]), np.float32)
        for time, frame in enumerate(frames):
            sizes[time] = magnitude(frame - behind(time, ()))
        return cls(frames, behind, sizes)


def remove_ghosts(small: Background, film: Film, y: np.ndarray, still: np.ndarray) -> np.ndarray:
    """Refit `small` where it shows an object. Returns `still`, without that object's cells."""
    times, tolerance = _revealing_times(film, still, small.model.noise)
    found = np.argwhere(times >= 0)
    for start in range(0, len(found), SERIES):
        pixels = tuple(found[start : start + SERIES].T)
        values, sizes = np.stack([frame[pixels] for frame in film.frames]), film.sizes[:, *pixels]
        uncovered, limit = np.arange(len(sizes))[:, None] == times[pixels], tolerance[pixels]
        # Left in, the object's cells could pass for a change of light.
        hidden = sizes < sizes.T[uncovered.T] / 2 - limit / _DIFFERENT
        left = small.refit(pixels, only(~hidden[..., None], values), uncovered, y)
        uncovered |= magnitude(left) < limit
        small.refit(pixels, only(uncovered[..., None], values), uncovered, y)
        still[:, *pixels] = uncovered
    return still


def _revealing_times(film: Film, still: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, a frame that shows the background better, or −1; and its noise's reach."""
    changes = np.empty_like(film.sizes[1:])
    for change, before, after in zip(changes, film.frames, film.frames[1:], strict=False):
        change[...] = magnitude(after - before)
    usual = np.nan_to_num(median(np.moveaxis(only(still[:-1] & still[1:], changes), 0, -1)))
    tolerance = _DIFFERENT * np.maximum(box_mean(usual, 5), noise)
    suspects = [
        ghost
        for time, change in enumerate(changes)
        for ghost in _suspects(film, time, change, tolerance)
    ]
    times = np.full(tolerance.shape, -1)
    taken, cleared = np.zeros((2, *times.shape), int)  # the area of the region that a pixel was in
    for ghost in sorted(suspects, key=lambda g: -g.region.sum() * (_VOTES + g.outline)):
        time, box, region, _ = ghost
        # The same region comes up in many frames, and its clearest view decides. A larger view may
        # add to a ghost, and a smaller one may be a ghost without the object that touched it.
        area = region.sum()
        alike = np.abs(cleared[box][region] - area) < area / 3
        if taken[box][region].mean() >= area or alike.mean() > 0.5:
            continue
        if not _is_ghost(film, ghost):
            cleared[box][region] = area
        else:
            # A blurred or ragged rim is no part of the region.
            rim = grow(region, 3) & (changes[time][box] < 2 * tolerance[box])
            times[box][rim & (times[box] < 0) | region & (taken[box] == 0)] = time
            taken[box] = np.maximum(taken[box], area * region)
    return times, tolerance


def _suspects(film: Film, time: int, change: np.ndarray, tolerance: np.ndarray) -> Iterator[Ghost]:
    """The steady regions of a frame that their outline does not show to be objects."""
    sizes = film.sizes[time]
    plain = sizes > 2 * tolerance
    # Where an object stands for half of the clip, only some of the pixels have learnt it.
    cores = opened(closed(plain, 3) & (change < tolerance), 3)
    if not cores.any():
        return
    tolerance = np.maximum(tolerance, _SLIGHT * ndimage.maximum_filter(sizes, _NEARBY))
    steady, differs = change < tolerance, sizes > tolerance
    found = opened(closed(differs & steady, 5) & steady, 3)
    regions, count = ndimage.label(found)
    # Specks that barely differ, as leaves and ripples make them, are most regions and no ghosts.
    solid = np.bincount(regions[cores], minlength=count + 1) > 0
    solid &= np.bincount(regions[differs], plain[differs] - 0.5, count + 1) > 0
    regions *= solid[regions]
    votes = _outlines(regions, count, differs, film.frames[time], film.behind(time, ()))
    boxes = ndimage.find_objects(regions)
    for index in np.flatnonzero(votes > _VOTES - 1):
        # With room for the object beside its place.
        box = tuple(
            slice(max(2 * side.start - side.stop, 0), 2 * side.stop - side.start)
            for side in boxes[index]
        )
        yield Ghost(time, box, regions[box] == index + 1, votes[index])


def _outlines(
    regions: np.ndarray, count: int, differs: np.ndarray, frame: np.ndarray, behind: np.ndarray
) -> np.ndarray:
    """Each region's vote: 1 if only the background has an edge around it, −1 if only the frame."""
    sums = np.zeros((4, count + 1))
    inside = regions > 0
    for step in np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]):
        ends = np.argwhere(inside & ~np.roll(inside, -step, (0, 1)))
        # Edges are blurred, so they are measured from a pixel further in to one further out.
        ends = ends[((ends + 2 * step >= 0) & (ends + 2 * step < inside.shape)).all(1)]
        near, far = tuple((ends - step).T), tuple((ends + 2 * step).T)
        free = ~differs[far]
        edges = (free * np.sum((p[near] - p[far]) ** 2, axis=-1) for p in (behind, frame))
        for total, values in zip(sums, (*edges, free, ~free), strict=True):
            total += np.bincount(regions[near], values, count + 1)
    old, new, clear, covered = sums[:, 1:]
    # A region amid other foreground is part of an object.
    return np.where(clear > covered, (old - new) / (old + new + 1e-30), -1)


def _is_ghost(film: Film, ghost: Ghost) -> bool:
    """Add to the outline's vote that of what moves nearby as the region comes and goes."""
    time, box, region, outline = ghost
    sizes = film.sizes[:, *box][:, region].mean(1)
    turns = np.flatnonzero(np.diff(sizes > sizes[time] / 2))
    turns = np.concatenate([turns[turns < time][-1:], turns[turns >= time][:1]])
    if not len(turns):
        return outline > _VOTES
    if len(turns) == 2:
        # Someone who pauses before a picture, on a wall of their own shade, has a ghost's outline.
        outline = min(outline, _VOTES / 2)
    times = np.unique(np.add.outer(turns, [*(1 - _LAGS), *_LAGS]).clip(0, len(sizes) - 1))
    moving = np.stack([film.frames[t][box] - film.behind(t, box) for t in times])
    frame, behind = film.frames[time][box], film.behind(time, box)
    contrast = np.sum((frame - behind)[region] ** 2)
    if np.sum(moving[:, ~region] ** 2, axis=(1, 2)).max() <= (_VOTES - max(outline, 0)) * contrast:
        return False  # too little moves to make up the votes, which spares the search
    # An object hides what it passes, or adds to it, as a glowing or translucent one does.
    hiding = _sightings(behind + moving, behind, (behind, frame), region, contrast)
    adding = _sightings(moving, 0 * behind, (behind - frame, frame - behind), region, contrast)
    old, new = max(tuple(hiding), tuple(adding), key=max)
    return old - new + max(outline, 0) > _VOTES


def _sightings(
    frames: np.ndarray,
    behind: np.ndarray,
    patches: tuple[np.ndarray, ...],
    region: np.ndarray,
    contrast: float,
) -> Iterator[float]:
    """How well each of the region's two patches is ever seen outside it, from 0 to 1."""
    shape = [fft.next_fast_len(4 * side // 3, real=True) for side in region.shape]

    def spectra(where: np.ndarray, *layers: np.ndarray) -> np.ndarray:
        return fft.rfft2(np.concatenate(layers, -1) * where[..., None], shape, axes=(-3, -2))

    def sums(seen: np.ndarray, sought: np.ndarray) -> np.ndarray:
        return fft.irfft2(np.einsum("thwc,hwc->thw", seen, sought.conj()), shape)

    def squares(pictures: np.ndarray) -> np.ndarray:
        return np.sum(pictures**2, axis=-1, keepdims=True)

    # Each place's squared difference from the background, and from a patch: f² − 2f·p + p².
    ones = np.ones_like(behind[..., :1])
    moving = sums(spectra(~region, squares(frames - behind)), spectra(region, ones))
    seen = spectra(~region, squares(frames), -2 * frames, np.ones_like(frames[..., :1]))
    for patch in patches:
        misses = sums(seen, spectra(region, ones, patch, squares(patch)))
        yield float(np.max(np.minimum(moving, contrast) - misses, initial=0) / contrast)
