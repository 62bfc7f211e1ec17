import numpy as np
import pytest

from binno_jax import metrics


def test_unsigned_images_do_not_wrap_around():
    reference, estimate = np.full((2, 2), 10, np.uint8), np.full((2, 2), 15, np.uint8)
    assert metrics.relative_error(reference, estimate) == pytest.approx(0.5)
    assert metrics.psnr(reference, estimate, peak=255) == pytest.approx(20 * np.log10(51))


def test_hidden_cells_may_hold_nan():
    assert metrics.relative_error([2.0, np.nan], [1.0, 5.0], [True, False]) == 0.5


def test_sparsity_counts_small_entries():
    assert metrics.sparsity([0.0, 1e-4, -1.0, 2.0]) == 0.25
    assert metrics.sparsity([0.0, 1e-4, -1.0, 2.0], 1e-3) == 0.5


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="estimate has shape"):
        metrics.relative_error(np.ones((2, 3)), np.ones(3))
