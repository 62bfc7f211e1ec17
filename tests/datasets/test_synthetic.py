import numpy as np
import pytest

from binno_jax.datasets import corrupt, moving_square, planted, synthetic_market

CLIP = moving_square(12, shape=(10, 14)).frames


@pytest.mark.parametrize(
    "make", [planted, moving_square, synthetic_market, lambda seed: corrupt(CLIP, seed=seed)]
)
def test_the_seed_fixes_the_data(make):
    np.testing.assert_array_equal(make(seed=1)[0], make(seed=1)[0])
    assert not np.array_equal(make(seed=1)[0], make(seed=2)[0])


def test_planted_has_the_density_and_noise_asked_for():
    matrix, x, y = planted(20, shape=(400, 300), density=0.2, noise=0.5)
    for factor in (x, y):
        assert np.mean(factor != 0) == pytest.approx(0.2, abs=0.02)
        assert factor[factor != 0].std() == pytest.approx(1, abs=0.08)
    assert np.std(matrix - x @ y) == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("colour", [False, True])
def test_the_mask_is_where_noise_free_frames_leave_the_background(colour):
    frames, background, mask = moving_square(9, shape=(20, 30), size=4, colour=colour, noise=0)
    assert frames.dtype == background.dtype == np.uint8
    assert frames.shape == background.shape == (9, 20, 30, 3)[: 3 + colour]
    differs = frames != background
    np.testing.assert_array_equal(differs.any(-1) if colour else differs, mask)
    np.testing.assert_array_equal(mask.sum((1, 2)), 16)
    assert mask[0, 0, 0] and mask[-1, -1, -1]
    assert background[-1].mean() / background[0].mean() == pytest.approx(1.2, abs=0.005)


def test_pixel_noise_is_a_share_of_full_scale():
    frames, background, mask = moving_square(noise=0.04)
    assert (frames.astype(float) - background)[~mask].std() == pytest.approx(0.04 * 255, rel=0.02)


def test_corrupt_scales_a_share_of_the_best_low_rank_approximation():
    matrix, clean = corrupt(CLIP, 3, fraction=0.1, magnitude=0.5)
    data = np.stack([frame.ravel() / 255 for frame in CLIP], axis=1)
    discarded = np.linalg.eigvalsh(data.T @ data)[:-3].sum()
    assert np.linalg.matrix_rank(clean) == 3
    assert np.sum((data - clean) ** 2) == pytest.approx(discarded)
    assert set(np.round(matrix / clean, 9).ravel()) == {0.5, 1.0, 1.5}
    assert np.sum(matrix != clean) == 168
    np.testing.assert_allclose(corrupt(CLIP / 255, 3).clean, clean)


def test_the_generated_market_resembles_the_real_one(data_dir):
    real, made = np.load(data_dir / "retail-60x100.npy"), synthetic_market().matrix
    assert made.shape == real.shape
    assert np.mean(made > 0) == pytest.approx(np.mean(real > 0), abs=0.02)
    assert made[made > 0].mean() == pytest.approx(real[real > 0].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: planted(81), "rank must be between 1 and 80"),
        (lambda: planted(density=1.5), "density"),
        (lambda: planted(noise=np.nan), "noise"),
        (lambda: planted(shape=(5,)), "shape"),
        (lambda: moving_square(size=49), "size"),
        (lambda: moving_square(0), "n_frames"),
        (lambda: corrupt(CLIP[0]), "shape"),
        (lambda: corrupt(CLIP, 13), "rank"),
        (lambda: corrupt(CLIP * np.nan), "finite"),
        (lambda: corrupt(CLIP.astype(np.uint16) * 257), "0 to 255"),
        (lambda: synthetic_market(segments=0), "segments"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
