import numpy as np
import pytest

import binno_jax as bj
from binno_jax.datasets import moving_square
from binno_jax.io.video import read_frames
from tests.video.scenes import COUNT, LIGHTS, as_bytes, f1, scene


def rms(error):
    return np.sqrt(np.mean(np.square(error, dtype=float)))


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("scale", [None, 1 / 255])
def test_moving_square(colour, scale):
    frames, background, mask = moving_square(COUNT, colour=colour)
    parts = bj.separate(frames if scale is None else frames * scale)
    assert f1(parts.mask, mask) >= 0.99
    assert rms(parts.background / (scale or 1) - background) < 0.6


@pytest.mark.parametrize("light", [name for name in LIGHTS if name != "burnt out"])
def test_light_stays_in_the_background(light):
    frames, background, mask = scene(light)
    parts = bj.separate(as_bytes(frames))
    assert f1(parts.mask, mask) >= 0.99
    # Least squares without the square would leave noise·√(rank/T): 0.26 to 0.45.
    assert rms(parts.background - background) < 0.6
    assert np.abs(parts.background - background)[mask].max() < 5


@pytest.mark.parametrize("light", ["steady", "gain", "switch", "lamp", "belt", "burnt out"])
def test_an_empty_scene_has_an_almost_empty_mask(light):
    assert bj.separate(as_bytes(scene(light, size=0)[0])).mask.mean() < 5e-4


def test_an_empty_colour_scene_has_an_almost_empty_mask():
    frames = np.random.default_rng(0).normal(100, 5, (COUNT, 40, 56, 3))
    assert bj.separate(frames).mask.mean() < 5e-4


@pytest.mark.parametrize(
    "options",
    [
        {"size": 1},
        {"size": 16, "value": 10},
        {"size": 16, "value": 10, "light": "lamp"},
        {"size": 16, "value": 10, "light": "dawn"},
        {"laps": 0.35},
        {"laps": 13},
        {"wait": 0.3},
        {"value": 120},
        {"contrast": -8},
        {"contrast": 4, "noise": 0},
        {"noise": 0, "light": "steady"},
        {"noise": 20},
    ],
    ids=str,
)
@pytest.mark.parametrize("convert", [as_bytes, np.asarray])
def test_other_squares(options, convert):
    frames, _, mask = scene(**options)
    assert f1(bj.separate(convert(frames)).mask, mask) >= 0.95


def test_corners_are_kept():
    frames, _, mask = scene(size=3)
    assert bj.separate(frames).mask[mask].all()


@pytest.mark.parametrize(
    ("light", "rank"), [("steady", 1), ("gain", 1), ("offset", 2), ("lamp", 2), ("belt", 3)]
)
@pytest.mark.parametrize("noise", [0, 2])
def test_the_rank_is_that_of_the_true_background(light, rank, noise):
    assert bj.separate(scene(light, noise=noise)[0]).rank == rank


def test_a_large_object_that_stays_a_while_is_not_light():
    frames, background, _ = scene(size=0)
    frames[20:38, :, :16] = np.random.default_rng(0).uniform(190, 250, (40, 16))
    parts = bj.separate(frames)
    assert parts.mask[20:38, :, :16].mean() > 0.99
    assert rms(parts.background - background) < 0.6


def test_a_crowd_may_hide_the_background_most_of_the_time():
    frames, background, _ = scene("steady", size=0)
    frames[:33, 10:20, 10:20] += np.repeat([40, 70, 100], 11)[:, None, None]
    assert np.abs(bj.separate(frames).background - background).max() < 5


def test_a_square_pasted_into_a_real_clip(data_dir):
    """Nobody is on the escalator in the last frames, and its steps keep moving."""
    clean = read_frames(data_dir / "escalator.avi", colour=False).frames[-COUNT:]
    mask = np.zeros(clean.shape, bool)
    for time, frame in enumerate(mask):
        frame[45:65, 2 * time : 2 * time + 20] = True
    parts = bj.separate(np.where(mask, np.uint8(0), clean))
    assert parts.mask[mask].mean() > 0.95
    assert parts.mask[:, 80:].mean() < 0.01
    steps = np.s_[:, 90:]
    assert rms(parts.foreground[steps]) < 0.7 * rms((clean - np.median(clean, 0))[steps])
