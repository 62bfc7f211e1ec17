"""What real footage adds to a square before a wall. Any warning is an error."""

import numpy as np
import pytest
from scipy import ndimage

import binno_jax as bj
from binno_jax.video.sample import gather
from tests.video.labelled import by_median, load, shaken
from tests.video.scenes import COUNT, HEIGHT, WIDTH, as_bytes, f1, scene

pytestmark = pytest.mark.filterwarnings("error")


def texture(height, width, seed=0):
    """A wall with a grain of a few pixels, about 120 ± 30."""
    wall = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(height, width)), 1.5)
    return 120 + 30 * wall / wall.std()


def filmed(frames):
    return as_bytes((frames + np.random.default_rng(2).normal(0, 2, np.shape(frames))).clip(0, 255))


SQUARE = scene()[2]
WALL = np.broadcast_to(texture(HEIGHT, WIDTH), SQUARE.shape)


def test_shake_is_followed_to_a_fraction_of_a_pixel():
    shifts = np.random.default_rng(0).uniform(-2, 2, (COUNT, 2))
    wide = texture(HEIGHT + 8, WIDTH + 8)
    walls = np.stack([ndimage.shift(wide, shift)[4:-4, 4:-4] for shift in shifts])
    parts = bj.separate(filmed(np.where(SQUARE, 250, walls)))
    misses = parts.shifts - shifts
    assert np.abs(misses - np.median(misses, axis=0)).mean() < 0.15
    assert f1(parts.mask, SQUARE) > 0.95
    assert np.abs(parts.background - walls)[:, 3:-3, 3:-3].mean() < 3


@pytest.mark.parametrize("light", ["gain", "blank", "belt"])
def test_a_steady_camera_has_no_shifts(light):
    assert bj.separate(scene(light, size=16)[0]).shifts is None


@pytest.mark.parametrize("speed", [0.5, 6])
def test_a_moving_camera_is_refused(speed):
    view = texture(HEIGHT, 6 * COUNT + WIDTH)
    frames = [view[:, int(speed * time) :][:, :WIDTH] for time in range(COUNT)]
    with pytest.raises(ValueError, match="the camera moves"):
        bj.separate(filmed(frames))


@pytest.mark.parametrize(("cut", "frames"), [(30, "50.0% of"), (55, "between 55 and 59")])
def test_a_cut_is_refused(cut, frames):
    walls = WALL.copy()
    walls[cut:] = texture(HEIGHT, WIDTH, seed=1)
    with pytest.raises(ValueError, match=f"{frames}.*a cut.*fixed_camera"):
        bj.separate(filmed(np.where(SQUARE, 250, walls)))


def test_what_fills_a_fixed_cameras_view_is_an_object():
    """It does so between the frames of the sample."""
    frames = np.tile(WALL[0], (400, 1, 1))
    frames[201:204] = texture(HEIGHT, WIDTH, seed=1) - 60
    frames = filmed(frames)
    with pytest.raises(ValueError, match="between 201 and 203"):
        bj.separate(frames)
    shares = bj.separate(frames, fixed_camera=True).mask.mean(axis=(1, 2))
    assert np.flatnonzero(shares > 0.5).tolist() == [201, 202, 203]


def test_a_fade_to_black_is_no_cut():
    light = np.linspace(4, -0.5, COUNT).clip(0, 1)[:, None, None]
    assert bj.separate(filmed(WALL * light)).mask.mean() < 1e-3


@pytest.mark.parametrize("wall", [WALL, 0 * WALL[..., None] + [200, 150, 80]], ids=["grey", "hue"])
def test_a_shadow_is_not_an_object(wall):
    shade = np.roll(SQUARE, 8, axis=1) & (np.arange(COUNT) % 3 == 0)[:, None, None]
    frames = wall.copy()
    frames[shade] *= 0.7
    frames[SQUARE] = 255 if wall.ndim == 3 else (20, 20, 240)
    mask = bj.separate(filmed(frames)).mask
    assert mask[SQUARE].mean() > 0.99 and mask[shade].mean() < 0.1


def test_a_light_shadow_in_clean_footage_is_no_faint_object():
    shade = np.roll(SQUARE, 8, axis=1)
    frames = np.where(SQUARE, 255, WALL * np.where(shade, 0.9, 1))
    assert f1(bj.separate(as_bytes(frames)).mask, SQUARE) > 0.97


def test_leaves_are_not_objects():
    gusts = np.random.default_rng(0).normal(0, 20, (COUNT, 10, WIDTH))
    frames = WALL.copy()
    frames[:, :10] += gusts * (np.arange(COUNT) % 10 < 3)[:, None, None]
    assert f1(bj.separate(filmed(np.where(SQUARE, 255, frames))).mask, SQUARE) > 0.97


def test_a_crowd_may_cover_most_of_the_picture_most_of_the_time():
    time, columns = np.ogrid[:COUNT, :WIDTH]
    crowd = np.broadcast_to(((columns + time) % WIDTH < 36)[:, None], SQUARE.shape)
    coats = np.random.default_rng(0).uniform(0, 50, SQUARE.shape)
    parts = bj.separate(filmed(np.where(crowd, coats, WALL + 40)))
    assert f1(parts.mask, crowd) > 0.97
    assert np.abs(parts.background - WALL - 40).mean() < 2


def test_large_frames_keep_their_detail_and_outlines():
    """They are decided at half size, and the sides and the square's edges are odd."""
    wall = np.random.default_rng(0).uniform(60, 140, (281, 301))
    truth = np.zeros((12, *wall.shape), bool)
    for time, frame in enumerate(truth):
        frame[101:132, 23 * time + 1 : 23 * time + 22] = frame[11 + 20 * time, 7] = True
    walls = wall * np.linspace(1, 1.3, 12)[:, None, None]
    parts = bj.separate(filmed(np.where(truth, 250, walls)))
    assert f1(parts.mask, truth) > 0.995
    assert np.std(parts.background - walls) < 1  # the noise of 2 over √12 frames is 0.6


def test_frames_outside_the_sample_get_their_own_light():
    frames, background, mask = (np.tile(part, (4, 1, 1)) for part in scene("lamp"))
    frames, background = (
        part + 30 * (np.arange(240) == 101)[:, None, None] for part in (frames, background)
    )
    parts = bj.separate(frames)
    assert f1(parts.mask, mask) > 0.99
    assert np.abs(parts.background - background).mean(axis=(1, 2)).max() < 1


@pytest.mark.parametrize("count", [193, 5000])
def test_the_sample_is_bounded_and_spans_the_clip(count):
    times = list(gather(np.zeros((count, 1, 1)), None).small)
    (stride,) = set(np.diff(times))
    assert 96 < len(times) <= 192 and times[0] == 0 and times[-1] + stride >= count


@pytest.mark.parametrize("name", ["cdnet_traffic", "sbi_snellen", "ucsd_birds", "ucsd_bottle"])
def test_the_hardest_labelled_clips_keep_up_with_the_median(data_dir, name):
    """Shake, a crowd, surf and ripples. The benchmark scores all the clips."""
    frames, score = load(data_dir / "labelled-clips" / f"{name}.npz")
    assert score(bj.separate(frames).mask) > score(by_median(frames)) - 0.05


def test_the_mean_on_the_labelled_clips(data_dir):
    clips = map(load, sorted((data_dir / "labelled-clips").glob("*.npz")))
    assert np.mean([score(bj.separate(frames).mask) for frames, score in clips]) >= 0.849


def test_a_labelled_clip_shaken_by_three_pixels(data_dir):
    frames, score = load(data_dir / "labelled-clips" / "cdnet_highway.npz")
    assert score(shaken(lambda clip: bj.separate(clip).mask, frames)) >= 0.88
