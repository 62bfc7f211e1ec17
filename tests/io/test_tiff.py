"""TIFF in its many types, byte orders, codecs and layouts."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from binno_jax.io import read_frames

FAULTS = Path(__file__).parent / "faults"
RAMP = np.arange(120).reshape(5, 4, 6)
GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("big_endian_deflate.tif", RAMP + 1),
        ("int8.tif", RAMP - 3),
        ("uint32.tif", RAMP + 3_000_000_000),
        ("imagej_lut.tif", RAMP + 100),
        ("float64.tif", RAMP / 7),
    ],
)
def test_samples_are_read_as_stored(name, expected):
    np.testing.assert_array_equal(read_frames(FAULTS / name).frames, expected)


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zstd"])
@pytest.mark.parametrize("kind", ["<u2", ">u2", ">i2", ">f4"])
def test_codecs_and_byte_orders(tmp_path, compression, kind):
    frames = (RAMP * 100 + 1).astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", frames, compression=compression, **GREY)
    np.testing.assert_array_equal(read_frames(tmp_path / "a.tif").frames, frames)


def test_without_imagecodecs_common_stacks_read_and_others_name_it(tmp_path):
    kinds = ["u1", "<u2", ">u2", "<i2", "<i4", "<f4", ">i2"]
    paths = [tmp_path / f"{number}.tif" for number in range(len(kinds))]
    for path, kind in zip(paths, kinds, strict=True):
        tifffile.imwrite(path, (RAMP * 2).astype(kind), compression="lzw", **GREY)
    script = (
        "import sys\n"
        "sys.modules['imagecodecs'] = None\n"
        "from binno_jax.io import read_frames\n"
        "for path in sys.argv[1:]: print(int(read_frames(path).frames.sum()))"
    )
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.stdout.split() == [str(2 * RAMP.sum())] * 6
    assert "'imagecodecs'" in done.stderr and '".[video]"' in done.stderr


def test_deep_colour_in_separate_planes(tmp_path):
    planes = np.random.default_rng(0).integers(0, 2**16, (2, 3, 4, 6), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    frames = read_frames(tmp_path / "a.tif", colour=True).frames
    np.testing.assert_array_equal(frames, np.moveaxis(planes, 1, -1))


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("1", {"compression": "group4"}),
        ("P", {}),
        ("LA", {}),
        ("RGBA", {}),
        ("CMYK", {}),
        ("YCbCr", {"compression": "jpeg"}),
        *(("RGB", {"tiffinfo": {274: turn}}) for turn in range(1, 9)),
    ],
)
def test_pictures_look_as_in_a_viewer(tmp_path, mode, options):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (8, 16, 3), dtype=np.uint8))
    image.convert(mode).save(tmp_path / "a.tif", **options)
    with Image.open(tmp_path / "a.tif") as saved:
        shown = np.asarray(ImageOps.exif_transpose(saved).convert("RGB"))
    np.testing.assert_array_equal(read_frames(tmp_path, colour=True).frames, [shown])


def test_pages_written_one_by_one_are_one_clip_without_its_thumbnails(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for frame in RAMP.astype("u1"):
            file.write(frame)
            file.write(frame[::2, ::2], subfiletype=1)
    np.testing.assert_array_equal(read_frames(tmp_path / "a.tif").frames, RAMP)


def test_more_than_one_series_is_refused(tmp_path):
    with pytest.raises(ValueError, match="2 channels and 5 frames"):
        read_frames(FAULTS / "two_channels.ome.tif")
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for _ in range(2):
            file.write(RAMP.astype("u1"), metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match="2 series"):
        read_frames(tmp_path / "a.ome.tif")
    tifffile.imwrite(tmp_path / "b.tif", RAMP[None].astype("u2"), planarconfig="separate", **GREY)
    (tmp_path / "a.ome.tif").unlink()
    with pytest.raises(ValueError, match="save one channel"):
        read_frames(tmp_path)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("kept", [0.005, 0.3, 0.6, 0.9])
def test_a_cut_is_noticed(tmp_path, compression, kept):
    path = tmp_path / "a.tif"
    noise = np.random.default_rng(0).integers(0, 2**16, (5, 20, 20), dtype=np.uint16)
    tifffile.imwrite(path, noise, compression=compression, **GREY)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(path)
