import tracemalloc

import av
import numpy as np
import pytest
import scipy.io
from PIL import Image

from binno_jax import separate
from binno_jax.io import read_frames, write_video

NOISE = np.random.default_rng(0).integers(0, 256, (60, 32, 48), dtype=np.uint8)


@pytest.mark.parametrize(("height", "width"), [(16, 24), (15, 23)])
def test_colours_and_rate_survive_in_a_file_that_browsers_play(tmp_path, height, width):
    colours = np.array([[200, 30, 30], [30, 200, 30], [30, 30, 200], [0, 0, 0]], np.uint8)
    path = tmp_path / "clip.mp4"
    write_video(path, np.broadcast_to(colours[:, None, None], (4, height, width, 3)), 30000 / 1001)
    clip = read_frames(path)
    assert clip.frames.shape == (4, 16, 24, 3)
    assert clip.fps == pytest.approx(29.97, abs=0.01)
    np.testing.assert_allclose(clip.frames[:, -1, -1], colours.astype(int), atol=4)
    grey = read_frames(path, colour=False).frames
    np.testing.assert_allclose(grey[:, 0, 0], [81, 130, 49, 0], atol=3)
    with av.open(path) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")


@pytest.mark.parametrize("name", ["clip.npy", "clip.mp4", "folder"])
def test_red_before_equally_bright_green_is_seen(tmp_path, name):
    """The first frames are grey, so they cannot decide."""
    frames, mask = np.full((12, 32, 64, 3), 76, np.uint8), np.zeros((12, 32, 64), bool)
    frames[2:] = 0, 130, 0
    for time in range(2, 12):
        mask[time, 8:20, 4 * time : 4 * time + 12] = True
    frames[mask] = 255, 0, 0
    np.save(tmp_path / "clip.npy", frames)
    write_video(tmp_path / "clip.mp4", frames, 10)
    (tmp_path / "folder").mkdir()
    for time, frame in enumerate(frames):
        Image.fromarray(frame if time else frame[..., 0]).save(tmp_path / f"folder/{time}.png")
    found = separate(read_frames(tmp_path / name).frames[2:]).mask
    assert found[mask[2:]].mean() > 0.95 and found[~mask[2:]].mean() < 0.03


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_grey_stored_as_colour_is_grey(tmp_path, channels):
    stored = np.stack([NOISE, NOISE, NOISE, 0 * NOISE + 255][:channels], -1)
    np.save(tmp_path / "clip.npy", stored)
    clip = read_frames(tmp_path / "clip.npy", max_cells=NOISE.size)
    np.testing.assert_array_equal(clip.frames, NOISE, strict=True)


def test_floats_that_overshoot_one_are_not_written_black(tmp_path):
    write_video(tmp_path / "a.mp4", np.full((2, 16, 16), [[[0.55]], [[1.1]]]), 10)
    np.testing.assert_allclose(read_frames(tmp_path / "a.mp4").frames[:, 0, 0], [128, 255], atol=3)


def test_a_mask_is_written_in_black_and_white(tmp_path):
    mask = np.zeros((3, 16, 32), bool)
    mask[:, :, 16:] = True
    write_video(tmp_path / "mask.mp4", mask, 10)
    frames = read_frames(tmp_path / "mask.mp4", max_frames=2).frames
    np.testing.assert_allclose(frames, 255 * mask[:2], atol=4)


@pytest.mark.parametrize(
    ("name", "frames", "fps", "cause"),
    [
        ("a.mp4", NOISE * 1j, 10, "uint8"),
        ("a.mp4", NOISE - 1.0, 10, "black is 0"),
        ("a.mp4", NOISE[0], 10, r"\(T, H, W\)"),
        ("a.mp4", NOISE, 0, "fps"),
        ("a.png", NOISE, 10, ".mp4"),
    ],
)
def test_bad_output_is_refused(tmp_path, name, frames, fps, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        write_video(tmp_path / name, frames, fps)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_truncated_and_oversized_videos_are_refused(tmp_path, suffix):
    path = tmp_path / f"clip{suffix}"
    write_video(path, NOISE, 10)
    assert len(read_frames(path).frames) == 60
    with pytest.raises(ValueError, match="--max-cells"):
        read_frames(path, max_cells=10_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(path)


def test_reading_costs_little_more_than_the_frames(tmp_path):
    write_video(tmp_path / "long.mp4", np.zeros((300, 60, 80), np.uint8), 25)
    tracemalloc.start()
    frames = read_frames(tmp_path / "long.mp4").frames
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * frames.nbytes


def test_images_are_read_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        Image.new("L", (5, 4), number).save(tmp_path / f"frame{number}.png")
    (tmp_path / "._frame1.png").write_bytes(b"resource fork")
    (tmp_path / "notes.txt").write_text("not a frame")
    assert read_frames(tmp_path).frames[:, 3, 4].tolist() == [1, 2, 10]
    Image.new("L", (6, 4)).save(tmp_path / "frame11.png")
    with pytest.raises(ValueError, match=r"frame11\.png is 4 x 6 pixels"):
        read_frames(tmp_path)
    (tmp_path / "frame11.png").write_bytes(b"")
    with pytest.raises(ValueError, match=r"frame11\.png is truncated"):
        read_frames(tmp_path)


@pytest.mark.parametrize("stored", [NOISE, NOISE / 255, NOISE * 1.0, NOISE.astype("u2") * 257])
def test_8_bit_levels_in_any_type_become_uint8(tmp_path, stored):
    np.save(tmp_path / "clip.npy", stored)
    frames = read_frames(tmp_path / "clip.npy").frames
    np.testing.assert_array_equal(frames, NOISE, strict=True)


def test_matlab_clips_keep_time_last(tmp_path):
    cells = np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = NOISE[:5].transpose(1, 2, 0), NOISE[5:9].transpose(1, 2, 0)
    movie = np.array([(frame,) for frame in NOISE[:3]], [("cdata", object)])
    path = tmp_path / "clips.mat"
    scipy.io.savemat(path, {"clips": cells, "video": {"frames": movie, "width": 48}})
    np.testing.assert_array_equal(read_frames(path, variable="clips{2}").frames, NOISE[5:9])
    np.testing.assert_array_equal(read_frames(path, variable="video").frames, NOISE[:3])
    with pytest.raises(ValueError, match=r"clips\{1\}.*video\.frames.*--variable"):
        read_frames(path)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("demo.avi", (51, 48, 48)),
        ("demo.mat", (51, 48, 48)),
        ("shop.avi", (157, 144, 192)),
        ("escalator.avi", (198, 130, 160)),
    ],
)
def test_real_clips(data_dir, name, shape):
    assert read_frames(data_dir / name, colour=False).frames.shape == shape


def test_a_real_clip_cut_short(data_dir, tmp_path):
    (tmp_path / "cut.avi").write_bytes((data_dir / "shop.avi").read_bytes()[:80_000])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(tmp_path / "cut.avi")
