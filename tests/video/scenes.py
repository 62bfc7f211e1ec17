"""Clips with a known background and mask, made independently of `datasets.moving_square`."""

import numpy as np

COUNT, HEIGHT, WIDTH = 60, 40, 56
TIME = np.linspace(0, 1, COUNT)[:, None, None]
ROWS, COLUMNS = np.ogrid[:HEIGHT, :WIDTH]
LAMP = np.exp(-((ROWS - 10) ** 2 + (COLUMNS - 15) ** 2) / 400)

LIGHTS = {
    "steady": lambda wall: wall + 0 * TIME,
    "gain": lambda wall: wall * (1 + 0.3 * TIME),
    "offset": lambda wall: wall + 40 * TIME,
    "switch": lambda wall: wall * np.where(TIME > 0.7, 1.4, 0.7),
    "halfway": lambda wall: wall * np.where(TIME > 0.5, 1.4, 0.7),
    "flicker": lambda wall: wall * (1 + 0.1 * np.sin(70 * TIME)) + 15 * TIME,
    "lamp": lambda wall: wall * (1 + 0.6 * LAMP * (TIME > 0.65)),
    "dawn": lambda wall: wall + 50 * TIME * COLUMNS / WIDTH,
    "two lamps": lambda wall: (
        wall * (1 + 0.4 * LAMP * (TIME > 0.3) + 0.3 * LAMP[::-1, ::-1] * TIME)
    ),
    "burnt out": lambda wall: np.minimum(wall * (1 + 1.2 * TIME), 255),
    "bars": lambda wall: (wall + 40 * TIME) * (abs(ROWS - 20) < 15),
    "belt": lambda wall: wall + 40 * np.sin(COLUMNS - 50 * TIME) * (ROWS > 28),
    "blank": lambda wall: 0 * wall + 100 + 20 * TIME,
}


def scene(light="gain", size=8, value=240, contrast=None, laps=1.0, noise=2.0, wait=0.0):
    """Frames, background and mask. The square first stands still for `wait` of the clip."""
    rng = np.random.default_rng(1)
    background = LIGHTS[light](rng.uniform(70, 150, (HEIGHT, WIDTH)))
    travel = laps * np.maximum(TIME - wait, 0) / (1 - wait)
    left = np.rint((1 - abs(travel % 2 - 1)) * (WIDTH - size))
    top = np.rint((0.3 + 0.4 * TIME) * (HEIGHT - size))
    mask = (top <= ROWS) & (top + size > ROWS) & (left <= COLUMNS) & (left + size > COLUMNS)
    frames = np.where(mask, value if contrast is None else background + contrast, background)
    return (frames + noise * rng.standard_normal(mask.shape)).clip(0, 255), background, mask


def visit(times, lefts, skin=235, wall=None, count=COUNT, shape=(HEIGHT, WIDTH), size=10):
    """Frames and mask of a square that is at `lefts` at `times`, with a noise of 2.

    `skin` is its picture, or a function of what it covers.
    """
    rng = np.random.default_rng(3)
    wall = rng.uniform(70, 150, shape) if wall is None else wall
    frames = np.repeat(
        np.pad(wall, [(0, 0), (size, size)] + [(0, 0)] * (wall.ndim - 2))[None], count, 0
    )
    mask = np.zeros(frames.shape[:3], bool)
    for time, left in enumerate(np.rint(np.interp(range(count), times, lefts)).astype(int) + size):
        place = np.s_[time, 8 : 8 + size, left : left + size]
        frames[place], mask[place] = skin(frames[place]) if callable(skin) else skin, True
    frames += rng.normal(0, 2, frames.shape)
    return as_bytes(frames.clip(0, 255))[:, :, size:-size], mask[:, :, size:-size]


def as_bytes(frames):
    return np.rint(frames).astype(np.uint8)


def f1(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())
