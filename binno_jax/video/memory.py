"""Upper bounds, in bytes, on what separating a clip holds at its peak."""

from binno_jax.video.background import SERIES
from binno_jax.video.learn import MOST_COURSES
from binno_jax.video.sample import (
    END_FRAMES,
    FEWEST_WHOLE,
    MOST_WHOLE,
    WHOLE_BYTES,
    WORKING_PIXELS,
    sample_size,
    shrinking_factor,
)
from binno_jax.video.scene import PIECE_CELLS

_PROCESS = 300e6  # Python with NumPy, SciPy and JAX loaded


def components(rank: int | None) -> int:
    """Room for this many of the background's pictures."""
    return 3 + max(MOST_COURSES, (rank or 0) - 1)


def working_bytes(
    count: int, pixels: int, colours: int, rank: int | None, itemsize: int, beside: float
) -> float:
    """Learning a scene, and then splitting frames while `beside` bytes are held as well.

    The factors count the arrays that are alive at once, with a margin; `itemsize` is the floats'.
    """
    frames, factor = min(count, sample_size(rank) + END_FRAMES), shrinking_factor(pixels)
    small = min(1.1 * pixels / factor**2, WORKING_PIXELS * 1.1)
    frame, k = pixels * colours * itemsize, components(rank)
    cells = frames * small
    fitting = 20 * cells + 8 * SERIES * (frames * (k + 12) + 4 * k * k) + 32 * k * small * colours
    kept = min(frames, MOST_WHOLE + 1) * (factor > 1)
    whole = min(kept * frame, max(WHOLE_BYTES, FEWEST_WHOLE * frame) + frame)
    whole += END_FRAMES * frame
    detail = 4 * kept * k * small + (k + 5) * frame
    learning = (4 * colours + 5) * cells + whole + max(fitting, detail)
    splitting = (k + 8) * frame + 24 * itemsize * PIECE_CELLS + beside
    # The sample's many small arrays are not always returned to the system when they are freed.
    return _PROCESS + cells * colours * itemsize + max(learning, splitting)
