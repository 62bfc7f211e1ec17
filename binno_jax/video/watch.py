"""Noticing that the camera did not stay on one scene."""

from array import array

import numpy as np

from binno_jax.video.align import Reference, as_reference

_PAIR_EVERY = 8  # frames
_SOLID = 0.5  # the match between views of solid things; water and noise stay below it
_LOST = 1 / 3  # of that match. A crowd leaves half; another scene leaves about none.
_FARTHEST = 0.1  # of the picture; more is no shake
_BLANK = 0.2  # of the scene's contrast, as in a fade to black


class Watch:
    """Aligns a clip's frames in turn, and keeps what tells whether they show the reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._last: np.ndarray | None = None
        self._matches, self._reaches, self._pairs = array("f"), array("f"), array("f")

    def locate(self, picture: np.ndarray) -> np.ndarray:
        """The shift of the next frame."""
        shift, match = self._reference.locate(picture)
        if self._last is not None and len(self._matches) % _PAIR_EVERY == 1:
            self._pairs.append(as_reference(self._last).locate(picture)[1])
        blank = picture.std() < _BLANK * self._reference.picture.std()
        self._matches.append(np.inf if blank else match)
        self._reaches.append(np.abs(shift / picture.shape).max())
        self._last = picture
        return shift

    def check(self, stride: int = 1) -> None:
        """Raise if the model does not apply to the frames seen, which were `stride` apart."""
        matches, reaches = np.array(self._matches), np.array(self._reaches)
        measured = np.append(matches[np.isfinite(matches)], np.float64(0))
        usual = max(np.median(self._pairs), np.quantile(measured, 0.9))
        lost = stride * np.flatnonzero(matches < _LOST * usual)
        if usual < _SOLID:
            return
        if np.sum(reaches > _FARTHEST) > 1:
            cause = f"the camera moves, by {reaches.max():.0%} of the picture or more"
        elif len(lost) > 1:
            cause = (
                f"{len(lost) / len(matches):.1%} of the frames, between {lost[0]} and {lost[-1]}, "
                "show another scene than the rest (a cut, a moving camera or a covered lens)"
            )
        else:
            return
        raise ValueError(
            f"{cause}, so the clip has no one background. Separate each fixed shot on its own; "
            "if it is one, and an object fills the view, pass fixed_camera=True (--fixed-camera)"
        )
