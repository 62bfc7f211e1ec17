import tracemalloc

import numpy as np
import pytest
from PIL import Image

from binno_jax.datasets import moving_square
from binno_jax.io import ffmpeg
from binno_jax.io.video import read_frames, write_video
from tests.video.scenes import COUNT, f1, visit

FILES = ["background.mp4", "contact-sheet.png", "foreground.mp4", "mask.mp4"]


@pytest.fixture
def clip(tmp_path):
    scene = moving_square(COUNT, colour=True)
    np.save(tmp_path / "clip.npy", scene.frames)
    return scene


def test_it_writes_the_parts_in_colour(run_cli, clip, tmp_path):
    report = run_cli("video", "clip.npy", "--out", "parts", "--json").json
    out = tmp_path / "parts"
    assert sorted(path.name for path in out.iterdir()) == [".binno.json", *FILES]
    assert report["foreground_share"] == pytest.approx(clip.mask.mean(), rel=0.02)
    assert f1(read_frames(out / "mask.mp4").frames > 127, clip.mask) > 0.99
    background = read_frames(out / "background.mp4", colour=True).frames
    assert np.abs(background - clip.background.astype(float)).mean() < 4
    foreground = read_frames(out / "foreground.mp4", colour=False).frames
    assert foreground[clip.mask].mean() > 80 and foreground[~clip.mask].mean() < 5

    assert "--overwrite" in run_cli("video", "clip.npy", "--out", "parts").error


def test_a_video_keeps_its_rate(run_cli, clip, tmp_path):
    write_video(tmp_path / "clip.mp4", clip.frames, 10)
    report = run_cli("video", "clip.mp4", "--grey", "--out", "parts", "--json").json
    assert report["input"]["shape"] == [COUNT, 48, 48]
    written = read_frames(tmp_path / "parts" / "mask.mp4")
    assert written.fps == 10 and f1(written.frames > 127, clip.mask) > 0.95


def test_without_out_it_only_reports(run_cli, clip, tmp_path):
    outcome = run_cli("video", "clip.npy", "--rank", 1, "--threshold", 255)
    assert "rank 1; 0.0% of the pixels" in outcome.out
    assert [path.name for path in tmp_path.iterdir()] == ["clip.npy"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["missing.avi"], "missing.avi"), (["clip.npy", "--max-frames", 1], "at least 2 frames")],
)
def test_a_failure_leaves_nothing(run_cli, clip, tmp_path, arguments, message):
    assert message in run_cli("video", *arguments, "--out", "parts").error
    assert not (tmp_path / "parts").exists()


@pytest.mark.parametrize(
    ("size", "shape"), [("0.5", [24, 24]), ("32", [32, 32]), ("40x20", [20, 40])]
)
def test_resize_and_step(run_cli, clip, size, shape):
    report = run_cli("video", "clip.npy", "--resize", size, "--step", 4, "--json").json
    assert report["input"]["shape"] == [COUNT // 4, *shape, 3]
    assert report["input"]["fps"] == 25 / 4
    box = Image.Resampling.BOX
    covered = np.array(
        [Image.fromarray(np.float32(m)).resize(shape[::-1], box) for m in clip.mask[::4]]
    )
    assert (covered >= 0.5).mean() <= report["foreground_share"] <= (covered > 0).mean()


@pytest.mark.parametrize("size", ["0", "2", "-1", "nan", "0x5", "half"])
def test_a_size_that_means_nothing_is_refused(run_cli, clip, size):
    assert "WIDTHxHEIGHT" in run_cli("video", "clip.npy", f"--resize={size}").error


def test_faint_objects_in_12_bit_footage_are_found(run_cli, tmp_path):
    (tmp_path / "camera").mkdir()
    for time in range(12):
        frame = np.full((24, 24), 300, np.uint16)
        frame[8:14, time : time + 6] = 380
        Image.fromarray(frame).save(tmp_path / "camera" / f"{time}.tif")
    assert run_cli("video", "camera", "--json").json["foreground_share"] == 1 / 16


@pytest.mark.parametrize(
    ("arguments", "limit", "ending"),
    [
        ([], "0.1", "use --resize or --grey"),
        (["--grey"], "0.1", "use --resize"),
        (["--max-cells", 1000], "", "if memory allows"),
        (["--step", COUNT], "", "at least 2 frames, got 1"),
    ],
)
def test_refusals_come_before_decoding(run_cli, clip, monkeypatch, arguments, limit, ending):
    write_video("clip.mp4", clip.frames, 10)
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", limit)
    monkeypatch.setattr(ffmpeg, "video_frames", lambda path: pytest.fail("it was decoded"))
    assert run_cli("video", "clip.mp4", *arguments).error.endswith(ending)


def test_memory_does_not_grow_with_the_length(run_cli):
    """Both clips leave a sample of 100 frames. The longer has 2.4 MB more."""
    peaks = []
    for count in (200, 400):
        np.save("long.npy", np.random.default_rng(0).random((count, 10, 300), np.float32))
        tracemalloc.start()
        assert run_cli("video", "long.npy", "--json").json["input"]["shape"][0] == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1e6


def test_a_cut_is_refused_unless_the_camera_is_vouched_for(run_cli):
    shots = np.random.default_rng(0).integers(0, 255, (2, 32, 32), np.uint8)
    np.save("cut.npy", shots.repeat([14, 6], axis=0))
    assert "between 14 and 19" in run_cli("video", "cut.npy").error
    assert run_cli("video", "cut.npy", "--fixed-camera", "--json").json["shake"] == 0


@pytest.mark.parametrize("step", [1, -1], ids=["arrives", "leaves"])
def test_an_object_that_stands_for_nearly_all_of_a_long_clip(run_cli, step):
    """It moves in 6 frames of 800, of which every eighth is sampled."""
    frames, mask = (part[::step] for part in visit([0, 6], [-10, 14], count=800, shape=(24, 32)))
    np.save("long.npy", frames)
    run_cli("video", "long.npy", "--out", "parts")
    assert f1(read_frames("parts/mask.mp4").frames > 127, mask) > 0.99


def test_floats_that_overshoot_one_keep_their_scale(run_cli, clip):
    np.save("floats.npy", clip.frames / clip.frames.max() * 1.05)
    share = run_cli("video", "floats.npy", "--threshold", 30, "--json").json["foreground_share"]
    assert share == pytest.approx(clip.mask.mean(), rel=0.05)
