"""Objects that stand, and faint ones beside bright ones. The noise is 2."""

import numpy as np
import pytest

import binno_jax as bj
from tests.video.labelled import moved
from tests.video.scenes import COUNT, HEIGHT, WIDTH, f1, visit

RNG = np.random.default_rng(0)
GRAIN, BLANK = RNG.uniform(70, 120, (HEIGHT, WIDTH)), np.full((HEIGHT, WIDTH), 100.0)
PATHS = {
    "stands for half": ([0, 30], [-10, 24]),
    "stands for nine tenths": ([0, 6], [-10, 24]),
    "stands briefly, then leaves": ([18, 50], [24, WIDTH]),
    "leaves late": ([50, 59], [24, WIDTH]),
    "comes and goes": ([0, 8, 51, 59], [-10, 24, 24, WIDTH]),
    "goes and comes back": ([20, 30, 40], [24, WIDTH, 24]),
    "changes places": ([35, 45], [4, 40]),
    "appears": ([14, 15], [-10, 24]),
    "appears halfway": ([29, 30], [-10, 24]),
}
ARRIVES = [0, 18], [-10, 24]


@pytest.mark.parametrize("path", PATHS)
def test_a_standing_object_is_marked_and_has_no_ghost(path):
    frames, mask = visit(*PATHS[path], wall=GRAIN)
    parts = bj.separate(frames)
    assert f1(parts.mask, mask) > 0.99
    assert np.abs(parts.background - GRAIN).max() < 8


@pytest.mark.parametrize(
    ("skin", "wall"),
    [
        (10, GRAIN),
        (lambda wall: wall + 40, GRAIN),
        (RNG.uniform(30, 230, (10, 10)), BLANK),
        ((200, 40, 40), np.dstack([GRAIN, GRAIN + 60, BLANK])),
        (110, RNG.choice([60.0, 160.0], (HEIGHT, WIDTH))),
    ],
    ids=["dark", "translucent", "blank wall", "colour", "smoother than the wall"],
)
@pytest.mark.parametrize("step", [1, -1], ids=["arrives", "leaves"])
def test_other_standing_objects(skin, wall, step):
    frames, mask = visit(*ARRIVES, skin, wall)
    assert f1(bj.separate(frames[::step]).mask, mask[::step]) > 0.97


@pytest.mark.parametrize(
    "change",
    [
        lambda frames: frames * np.float32(1e-6),
        lambda frames: 1e6 - frames.astype(float),
        lambda frames: frames * np.linspace(0.7, 1, COUNT)[:, None, None],
    ],
    ids=["unit", "offset", "light"],
)
def test_what_must_not_matter_to_a_standing_object(change):
    frames, mask = visit(*ARRIVES)
    assert f1(bj.separate(change(frames)).mask, mask) > 0.99


def test_a_standing_object_before_a_shaking_camera():
    frames, mask = visit(*ARRIVES)
    shifts = np.random.default_rng(0).integers(-2, 3, (COUNT, 2))
    assert f1(bj.separate(moved(frames, shifts)).mask, moved(mask, shifts)) > 0.97


def test_a_standing_object_in_large_frames_leaves_the_walls_detail():
    wall = np.random.default_rng(0).uniform(70, 150, (281, 301))
    frames, mask = visit([8, 11], [100, 301], wall=wall, count=12, size=41)
    parts = bj.separate(frames)
    assert f1(parts.mask, mask) > 0.98
    assert np.std((parts.background - wall)[mask]) < 2.5


def test_a_picture_that_is_hidden_for_a_while_is_not_an_object():
    """What hides it has the shade of the wall, so only the background has an outline."""
    wall = BLANK.copy()
    wall[10:16, 26:32] = 20
    frames, _ = visit([10, 25, 35, 50], [-10, 24, 24, WIDTH], 100, wall)
    assert np.abs(bj.separate(frames).background - wall).max() < 8


def test_a_mainly_blank_wall_may_fade_to_black():
    wall = BLANK.copy()
    wall[10:16, 26:32] = 200
    frames = wall * np.linspace(4, -0.5, COUNT).clip(0, 1)[:, None, None]
    assert not bj.separate(frames + np.random.default_rng(0).normal(0, 2, frames.shape)).mask.any()


def two_objects(faint, gap, laps=1, colours=()):
    """With a noise of 1, a square of that contrast `gap` rows above one of 130."""
    rng = np.random.default_rng(4)
    frames = rng.uniform(70, 120, (HEIGHT, WIDTH, *colours)) + rng.normal(
        size=(COUNT, HEIGHT, WIDTH, *colours)
    )
    weak, strong = np.zeros((2, COUNT, HEIGHT, WIDTH), bool)
    for time in range(COUNT):
        left = laps * time * (WIDTH - 10) // COUNT % (WIDTH - 10)
        weak[time, 4:12, left : left + 8] = strong[time, 12 + gap : 22 + gap, left : left + 10] = 1
    frames[weak] += faint
    frames[strong] += 130
    return frames, weak, strong


@pytest.mark.parametrize(
    "options",
    [
        {"faint": 20, "gap": 14},
        {"faint": 30, "gap": 2},
        {"faint": -20, "gap": 14},
        {"faint": -30, "gap": 2},
        {"faint": 20, "gap": 0},
        {"faint": 20, "gap": 14, "laps": 7},
        {"faint": 20, "gap": 14, "colours": [3]},
    ],
    ids=str,
)
def test_a_faint_object_beside_a_bright_one(options):
    frames, weak, strong = two_objects(**options)
    mask = bj.separate(frames).mask
    assert mask[weak].mean() > 0.95 and mask[strong].all()
    assert mask[~(weak | strong)].mean() < 0.01
