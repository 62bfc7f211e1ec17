import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import binno_jax as bj
from binno_jax import metrics


def test_unsigned_images_do_not_wrap_around():
    reference, estimate = np.full((2, 2), 10, np.uint8), np.full((2, 2), 15, np.uint8)
    assert metrics.relative_error(reference, estimate) == pytest.approx(0.5)
    assert metrics.psnr(reference, estimate, peak=255) == pytest.approx(20 * np.log10(51))


@pytest.mark.parametrize(
    ("types", "peak"),
    [
        ("u1 u1", 255),
        ("i1 i1", 255),
        ("u2 u2", 65535),
        ("i2 i2", 65535),
        ("u1 f4", 255),
        ("f4 u1", 255),
    ],
)
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_the_peak_is_an_integer_types_range(types, peak, array):
    images = list(map(array, ([10, 120], [13, 117]), types.split()))
    for psnr in (metrics.psnr, jax.jit(metrics.psnr)):
        assert psnr(*images) == pytest.approx(20 * np.log10(peak / 3), rel=1e-6)


def test_masks_have_a_peak_of_one():
    assert metrics.psnr(np.arange(10) < 5, np.arange(10) < 6) == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize("types", ["f4 f4", "i8 i8", "u1 u2"])
def test_images_that_do_not_tell_their_peak_are_refused(types):
    images = list(map(np.array, ([10, 120], [13, 117]), types.split()))
    with pytest.raises(ValueError, match="pass peak"):
        metrics.psnr(*images)
    assert metrics.psnr(*images, peak=300) == pytest.approx(40, rel=1e-6)


def test_under_jit_large_floats_have_no_default_peak():
    assert np.isnan(jax.jit(metrics.psnr)(jnp.array([200.0]), jnp.array([197.0])))


@pytest.mark.parametrize(("level", "dtype"), [(2**30, "i4"), (2**32 - 4, "u4"), (2**40, "i8")])
def test_large_integers_keep_their_difference(level, dtype):
    reference, estimate = np.full(2, level, dtype), np.array([level + 3, 0], dtype)
    error = metrics.relative_error(reference, estimate, [True, False])
    assert float(error) * level == pytest.approx(3, rel=1e-5)
    assert metrics.psnr(reference[:1], estimate[:1], 30) == pytest.approx(20, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_relative_error_has_no_unit(unit):
    reference, estimate = np.float32([[3, 4], [3, 3]]) * np.float32(unit)
    assert metrics.relative_error(reference, estimate) == pytest.approx(0.2, rel=1e-5)


def test_the_most_negative_integer_is_not_small():
    assert metrics.sparsity(np.int8([-128, 0, 1, 5]), 1) == 0.5


def test_hidden_cells_may_hold_nan():
    assert metrics.relative_error([2.0, np.nan], [1.0, 5.0], [True, False]) == 0.5


def test_a_labelled_mask_goes_by_its_labels():
    table = pd.DataFrame({"a": [2.0], "b": [1.0]})
    mask = pd.DataFrame({"b": [False], "a": [True]})
    assert metrics.relative_error(table, [[1.0, 1.0]], mask) == 0.5


def test_the_policy_score_is_of_the_scaled_factor():
    x, y, units = np.array([[3.0], [4.0]]), np.array([[2.0, -30.0]]), np.array([1.0, 10.0])
    fit = bj.Fit(x, y, 0, 0, 1, 0, None, None, bj.RMC(1, 2, 0, 0), 0, 0, column_scale=units)
    assert metrics.policy_score(fit) == pytest.approx(5 + 2 * (2 + 3))


def test_sparsity_counts_small_entries():
    assert metrics.sparsity([0.0, 1e-4, -1.0, 2.0]) == 0.25
    assert metrics.sparsity([0.0, 1e-4, -1.0, 2.0], 1e-3) == 0.5


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="estimate has shape"):
        metrics.relative_error(np.ones((2, 3)), np.ones(3))
