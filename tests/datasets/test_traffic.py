import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

from binno_jax.datasets import moving_square, traffic_clips
from binno_jax.io import read_frames, write_video

CLIPS = [moving_square(length, seed=length).frames for length in (42, 48, 52)]


def save_database(path, arrays):
    cells = np.empty((1, len(arrays)), object)
    for index, array in enumerate(arrays):
        cells[0, index] = array
    scipy.io.savemat(path, {"imgdb": cells}, do_compression=True)


def save_database_hdf5(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{i}", data=a.T).ref for i, a in enumerate(arrays)]
        file.create_dataset("imgdb", data=[[cell] for cell in cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("save", [save_database, save_database_hdf5])
@pytest.mark.parametrize("unit", [np.uint8(1), 1.0, 1 / 255])
def test_database_clips_come_back_unchanged(tmp_path, save, unit):
    save(tmp_path / "db.mat", [clip.transpose(1, 2, 0) * unit for clip in CLIPS])
    clips = traffic_clips(tmp_path / "db.mat")
    assert list(clips) == ["imgdb{1}", "imgdb{2}", "imgdb{3}"]
    for found, expected in zip(clips.values(), CLIPS, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_cell_that_is_no_clip_is_named(tmp_path):
    save_database(tmp_path / "db.mat", [CLIPS[0].T, np.eye(3)])
    with pytest.raises(ValueError, match=r"imgdb\{2\}.*not an H x W x T clip"):
        traffic_clips(tmp_path / "db.mat")


@pytest.mark.parametrize(("top", "left"), [(0, 0), (5, 21), (12, 32)])
def test_the_window_follows_motion_not_brightness(tmp_path, top, left):
    frames = np.full((6, 60, 80), 255, np.uint8)
    window = np.s_[:, top : top + 48, left : left + 48]
    frames[window] = np.random.default_rng(0).integers(0, 50, (6, 48, 48))
    np.save(tmp_path / "clip.npy", frames)
    np.testing.assert_array_equal(traffic_clips(tmp_path / "clip.npy")["clip.npy"], frames[window])


def test_a_large_colour_clip_is_greyed_and_shrunk_before_the_crop(tmp_path):
    frames = np.zeros((2, 240, 320, 3), np.uint8)
    frames[1, 100:140, 200:280, 1] = 200
    np.save(tmp_path / "clip.npy", frames)
    patch = traffic_clips(tmp_path / "clip.npy")["clip.npy"]
    lit = patch[1] > 60
    assert (lit.any(1).sum(), lit.any(0).sum()) == (10, 20)
    assert np.median(patch[1][lit]) == round(0.587 * 200)


def test_a_folder_gives_its_videos_in_natural_order(tmp_path):
    write_video(tmp_path / "clip10.mp4", CLIPS[0][:5], 10)
    write_video(tmp_path / "clip2.mp4", moving_square(7, shape=(90, 120)).frames, 10)
    (tmp_path / "notes.txt").write_text("not a clip")
    shapes = [(name, clip.shape) for name, clip in traffic_clips(tmp_path).items()]
    assert shapes == [("clip2.mp4", (7, 48, 48)), ("clip10.mp4", (5, 48, 48))]


def test_a_folder_of_images_is_one_clip(tmp_path):
    with pytest.raises(ValueError, match="holds no"):
        traffic_clips(tmp_path)
    for index, frame in enumerate(CLIPS[0][:3]):
        Image.fromarray(frame).save(tmp_path / f"{index}.png")
    np.testing.assert_array_equal(traffic_clips(tmp_path)[tmp_path.name], CLIPS[0][:3])


@pytest.mark.parametrize("name", ["demo.avi", "demo.mat"])
def test_a_real_clip_of_the_right_size_is_left_alone(data_dir, name):
    clip = traffic_clips(data_dir / name)[name]
    assert clip.shape == (51, 48, 48)
    np.testing.assert_array_equal(clip, read_frames(data_dir / name).frames)
