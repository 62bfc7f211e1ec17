import numpy as np
import pytest

from binno_jax.datasets import moving_square
from binno_jax.io.video import read_frames, write_video
from tests.video.scenes import COUNT, f1

FILES = ["background.mp4", "contact-sheet.png", "foreground.mp4", "mask.mp4"]


@pytest.fixture
def clip(tmp_path):
    scene = moving_square(COUNT, colour=True)
    np.save(tmp_path / "clip.npy", scene.frames)
    return scene


def test_it_writes_the_parts_in_colour(run_cli, clip, tmp_path):
    report = run_cli("video", "clip.npy", "--out", "parts", "--json").json
    out = tmp_path / "parts"
    assert sorted(path.name for path in out.iterdir()) == FILES
    assert report["foreground_share"] == pytest.approx(clip.mask.mean(), rel=0.02)
    assert f1(read_frames(out / "mask.mp4").frames > 127, clip.mask) > 0.99
    background = read_frames(out / "background.mp4", colour=True).frames
    assert np.abs(background - clip.background.astype(float)).mean() < 4
    foreground = read_frames(out / "foreground.mp4").frames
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
