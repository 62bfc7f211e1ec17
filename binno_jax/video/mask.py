"""Deciding which pixels of the foreground are objects.

The constants were chosen on the labelled clips of docs/video.md. Most of the accuracy comes from
the two parts of a pixel's limit; cores, gaps, shadows and neighbours each add a little.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from binno_jax.video.pictures import box_mean, closed, enlarge, grow, magnitude, opened
from binno_jax.video.robust import only, quantile

# A pixel's limit joins these two: leaves and water raise the first, and the second passes over
# reflections and compression errors, which are no noise but are faint beside their object.
_RESTLESS = 2.0  # times the pixel's usual difference
_FAINT = 0.12  # of the object's contrast
_PULL = 2.0  # limits that neighbours add when all are out, and take off when all are in
_CORE = 1.75  # limits, that a patch of a region must reach
# What is surely an object: this share of the contrast, and this many median differences.
_STRONG, _CLEAR = 0.45, 3.0
# Sides of squares: a patch that is no speck, a pixel's neighbours, and an object's surroundings.
_PATCH, _NEAR, _AROUND = 3, 5, 21
_GAP = 0.25  # limits; clean background between two objects is no gap to close
_SWEEPS = 2
_PLAIN = 8.0  # usual differences: a patch beyond that is no noise, however faint beside others
# Such a region is an object's if this share of it is patches, not specks as in leaves, and if less
# than this share of its surroundings clearly differs.
_SOLID, _UNREST = 0.25, 0.25
_FEWEST_FRAMES = 8  # in fewer, one passing object would make a pixel seem restless
_WITHIN_A_FRAME = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


class Norms(NamedTuple):
    """How far each pixel usually is from the background, and how far objects are."""

    usual: np.ndarray
    contrast: float | np.ndarray

    def of_each_object(self, sizes: np.ndarray, doubtful: np.ndarray) -> "Norms":
        """The norms for `sizes`, (T, H, W), in which a faint object has its own contrast."""
        plain = sizes > _PLAIN * self.usual
        regions, count = ndimage.label(sizes > _CLEAR * self.usual, _WITHIN_A_FRAME)
        cores, peaks = opened(plain, _PATCH), np.zeros(count + 1, np.float32)
        np.maximum.at(peaks, regions[cores], box_mean(sizes, _PATCH)[cores])
        contrast = np.where(peaks > 0, np.minimum(peaks, self.contrast), self.contrast)[regions]
        # Where it touches a bright one, it is wider than a halo, and no shadow.
        touching = opened(plain & ~doubtful & (sizes < _STRONG * contrast), _NEAR)
        return self._replace(contrast=np.where(touching, sizes, contrast))

    def limits(self, doubtful: np.ndarray | np.bool_) -> np.ndarray:
        """The difference at which a pixel is as likely an object's as not.

        A `doubtful` one, such as a likely shadow, must differ strongly.
        """
        limits = np.sqrt((_RESTLESS * self.usual) ** 2 + (_FAINT * self.contrast) ** 2)
        return np.maximum(limits, doubtful * np.float32(_STRONG) * self.contrast)


def learn_norms(sizes: np.ndarray, still: np.ndarray, noise: float) -> Norms:
    """The norms of a sample of the foreground's magnitudes, (T, H, W)."""
    if len(sizes) < _FEWEST_FRAMES:
        return Norms(np.full(sizes.shape[1:], 2 * noise, np.float32), _contrast(sizes))
    # A median, from the lower quartile as for Gaussian noise: slow objects are often still.
    calm = 2 * quantile(np.moveaxis(only(still, sizes), 0, -1), 0.25)
    calm = np.maximum(box_mean(calm, _NEAR), noise)
    contrast = _contrast(sizes)
    strong = box_mean(sizes, _PATCH) > np.maximum(_STRONG * contrast, _CLEAR * calm)
    away = ~grow(strong, _AROUND)
    for cells, size in zip(away, sizes, strict=True):
        cells &= ~_outlined(size / calm)
    # Gusts and waves are rare, so a median misses them; a mean square away from objects does not.
    squares = box_mean(np.einsum("thw,thw,thw->hw", sizes, sizes, away), _NEAR) + calm**2
    usual = np.sqrt(np.maximum(squares / (box_mean(away.sum(0), _NEAR) + 1), noise**2))
    return Norms(usual, contrast)


def _outlined(scores: np.ndarray) -> np.ndarray:
    """One frame's plain regions whose surroundings are at rest. A wave's are not: it fades out."""
    plain = scores > _PLAIN
    cores, inner = opened(plain, _PATCH), grow(plain, _PATCH)
    if not cores.any():
        return cores
    outer = grow(inner, _NEAR)
    regions, count = ndimage.label(outer)
    ring = outer & ~inner
    unrest = np.bincount(regions[ring], (scores[ring] > _CLEAR) - _UNREST, count + 1)
    solid = np.bincount(regions[plain], cores[plain] - _SOLID, count + 1)
    return ((unrest < 0) & (solid > 0))[regions]


def _contrast(sizes: np.ndarray) -> float:
    # A high quantile, since objects may be absent from most frames.
    return float(quantile(box_mean(sizes, _PATCH).max(axis=(1, 2)), 0.9))


def detect(scores: np.ndarray) -> np.ndarray:
    """The mask for differences in limits, (T, H, W). Clear corners and specks are not eroded."""
    mask = scores > 1
    for _ in range(_SWEEPS):
        mask = scores > 1 + _PULL * (1 - 2 * box_mean(mask, _NEAR))
    core = box_mean(scores, _PATCH) > _CORE
    regions, count = ndimage.label(mask, _WITHIN_A_FRAME)
    kept = np.zeros(count + 1, bool)
    kept[regions[core & mask]] = True
    mask = kept[regions]
    # Narrow gaps are where an object has the colour of what is behind it.
    return mask | closed(mask, _NEAR) & (scores > _GAP)


def sharpen(
    mask: np.ndarray, sizes: np.ndarray, limits: np.ndarray, foreground: np.ndarray, factor: int
) -> np.ndarray:
    """One small mask at the size of `foreground`, which decides the blocks along its outline."""
    # An object's edge lies where the difference is half of the object's.
    inside = np.where((sizes > limits) & grow(~mask, 3), np.maximum(limits, sizes / 2), -1)
    beside = np.maximum(2 * limits, ndimage.maximum_filter(sizes, 3) / 2)
    cuts = np.where(mask, inside, np.where(grow(mask, 3), beside, np.inf))
    return magnitude(foreground) > enlarge(cuts, factor, foreground.shape)
