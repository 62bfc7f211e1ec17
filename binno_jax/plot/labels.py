"""Labels of arrows that keep clear of each other. Importing this needs matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

_TURNS = np.radians([0, *(sign * angle for angle in range(20, 181, 20) for sign in (1, -1))])
_GAPS = np.array([2, 6, 12, 20, 30, 42, 56, 72, 90, 120, 160])  # in typographic points


class Labels(LineCollection):
    """The lines from the arrows' tips to their labels. It places them each time it is drawn."""

    def __init__(self, axis: Axes, points: np.ndarray, names: Sequence[str], colour: str) -> None:
        super().__init__([], colors=colour, linewidths=0.6, linestyles=":", zorder=4)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}
        style: dict[str, Any] = {"fontsize": 8, "color": colour, "ha": "center", "va": "center"}
        self._points = points
        self._texts = [
            axis.text(x, y, name, bbox=box, zorder=5, in_layout=False, **style)
            for (x, y), name in zip(points, names, strict=True)
        ]
        axis.add_collection(self, autolim=False)

    def draw(self, renderer: Any) -> None:
        """Give each label in turn the nearest free place, outwards from the origin if it can.

        Args:
            renderer: matplotlib's.
        """
        assert self.axes is not None
        to_pixels, frame = self.axes.transData, self.axes.bbox.get_points()
        tips, unit = to_pixels.transform(self._points), renderer.points_to_pixels(1)
        outwards = tips - to_pixels.transform((0, 0))
        shafts = (tips - outwards * np.linspace(0, 1, 24)[:, None, None]).reshape(-1, 2)
        centres, halves, lines = shafts, np.zeros(shafts.shape), []
        if (legend := self.axes.get_legend()) is not None:
            low, high = legend.get_window_extent(renderer).get_points()
            centres, halves = np.r_[centres, [(low + high) / 2]], np.r_[halves, [(high - low) / 2]]
        for text, tip, (dx, dy) in zip(self._texts, tips, outwards, strict=True):
            text.set_visible(True)
            half = np.divide(text.get_window_extent(renderer).size, 2) + unit
            angles = np.arctan2(dy, dx) + _TURNS
            ways = np.c_[np.cos(angles), np.sin(angles)]
            edge = 1 / (np.abs(ways) / half).max(1)
            places = (tip + (edge + unit * _GAPS[:, None])[..., None] * ways).reshape(-1, 2)
            places = places.clip(frame[0] + half, frame[1] - half)
            clear = (np.abs(places[:, None] - centres) >= half + halves).any(2)
            # A label may cross an arrow if it must, but never another label.
            worth = clear[:, len(shafts) :].all(1) * (1 + clear.all(1))
            text.set_visible(bool(worth.any()))
            if worth.any():
                place = places[worth.argmax()]
                text.set_position(tuple(to_pixels.inverted().transform(place)))
                centres, halves = np.vstack([centres, place]), np.vstack([halves, half])
                end = np.clip(tip, place - half, place + half)
                lines.append(to_pixels.inverted().transform([tip, end]))
        self.set_segments(lines)
        super().draw(renderer)
