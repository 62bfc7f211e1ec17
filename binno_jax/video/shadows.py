"""Pixels that look like the background in less light."""

import numpy as np

from binno_jax.video.pictures import box_mean, grey, magnitude

_DARKEST = 0.4  # the share of light that a shadow leaves; below, objects look the same
_HUE = 0.07  # of the difference: what dimming the background may leave unexplained
_TEXTURE = 0.25  # of a patch's variance: likewise
_PATCH = 5


def shadows(frames: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
    """Where frames (T, H, W, C), with black at 0, are dimmed but keep their hue or texture."""
    light = grey(frames * backgrounds) / (grey(backgrounds**2) + 1e-12)
    dimmed = (light > _DARKEST) & (light < 1)
    if not dimmed.any():
        return dimmed
    tint = magnitude(frames - light[..., None] * backgrounds)
    allowed = _HUE * magnitude(frames - backgrounds)
    brightness = grey(frames)
    # On a grey road a grey car keeps the hue too, so only a real colour is evidence.
    by_hue = (tint < allowed) & (2 * tint < magnitude(frames - brightness[..., None]))

    dimmed &= tint <= 4 * allowed + 1e-6
    unexplained = _variance(light) * box_mean(grey(backgrounds), _PATCH) ** 2
    by_texture = dimmed & (unexplained < _TEXTURE * _variance(brightness))
    # Patches across a shadow's outline fail that test, so it spreads to pixels as dim.
    near = box_mean(by_texture, _PATCH + 2)
    level = box_mean(light * by_texture, _PATCH + 2) / np.maximum(near, 1e-3)
    return dimmed & (by_hue | (near > 0.1) & (np.abs(light - level) < (1 - level) / 4))


def _variance(pictures: np.ndarray) -> np.ndarray:
    return np.maximum(box_mean(pictures**2, _PATCH) - box_mean(pictures, _PATCH) ** 2, 1e-6)
