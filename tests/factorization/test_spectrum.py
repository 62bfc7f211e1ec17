"""The SVD by products alone, against spectra that are known by construction."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.spectrum.krylov import ROUGH, leading_triples
from binno_jax.matrices.convert import as_data

RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.standard_normal((n, 150)))[0] for n in (260, 200))
STEPS = np.arange(150.0)
SPECTRA = {
    "slowly falling": 1 / (1 + STEPS) ** 0.3,
    "graded": 0.3**STEPS,
    "one dominant": np.r_[2e4, 1 / (1 + STEPS[1:]) ** 0.5],
    "repeated": np.r_[[2.0] * 6, 0.98 ** STEPS[6:]],
    "rank 3": np.r_[3.0, 2, 1, 0 * STEPS[3:]],
    "huge": 1e15 / (1 + STEPS),
    "tiny": 1e-12 / (1 + STEPS),
    "zero": 0 * STEPS,
}


def triples(matrix, stored=8, real=8):
    found = _triples(as_data(matrix), stored, real, np.uint32(0))
    return [np.asarray(part, float)[:real] for part in found]


@functools.partial(jax.jit, static_argnums=1)
def _triples(data, stored, real, key):
    return leading_triples(data, Rank(stored, real), key)


@pytest.mark.parametrize("name", SPECTRA)
def test_float32_values_are_accurate_to_the_rounding_of_the_largest(name):
    true = SPECTRA[name]
    matrix = LEFT * true @ RIGHT.T
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x, values, y = triples(matrix)
    assert_allclose(values, true[:8], rtol=2e-5, atol=2e-6 * true[0])
    error, least = np.linalg.norm(matrix - x.T * values @ y), np.linalg.norm(true[8:])
    assert error <= least * (1 + 1e-5) + 4e-6 * true[0]
    assert_allclose(y @ y.T, np.diag(values > 0), atol=1e-3 if true[7] < true[0] / 1e3 else 2e-5)


def test_a_large_offset_hides_no_component():
    matrix = (LEFT[:, :7] * (20 - STEPS[:7]) @ RIGHT[:, :7].T + 2e3).astype(np.float32)
    true = np.linalg.svd(matrix.astype(float), compute_uv=False)
    assert_allclose(triples(matrix)[1], true[:8], rtol=0.02)


def test_a_rough_search_is_near_the_least_error_and_converges_across_a_gap():
    search = jax.jit(lambda data: leading_triples(data, Rank(8, 8), np.uint32(0), ROUGH))
    for true, excess in [(1 / (1 + STEPS) ** 0.1, 1e-3), (np.where(STEPS < 8, 5.0, 1.0), 1e-6)]:
        matrix = LEFT * true @ RIGHT.T
        x, values, y = (np.asarray(part, float) for part in search(as_data(matrix)))
        assert np.linalg.norm(matrix - x.T * values @ y) <= np.linalg.norm(true[8:]) * (1 + excess)


def test_a_flat_spectrum_is_left_when_the_error_is_all_but_the_least():
    true = 1 - STEPS / 1e4
    x, values, y = triples(matrix := LEFT * true @ RIGHT.T)
    assert np.linalg.norm(matrix - x.T * values @ y) <= np.linalg.norm(true[8:]) * (1 + 2e-4)


def test_padding_of_sides_and_rank_changes_nothing_and_stays_zero():
    matrix = RNG.standard_normal((260, 200))
    x, values, y = triples(matrix)
    wider = triples(np.pad(matrix, ((0, 9), (0, 30))), stored=14)
    assert_allclose(wider[1], values, rtol=1e-5)
    product = wider[0].T * wider[1] @ wider[2]
    assert_allclose(product[:260, :200], x.T * values @ y, atol=1e-3)
    assert not product[260:].any() and not product[:, 200:].any()


@pytest.mark.parametrize("shape", [(5, 40), (40, 5)])
def test_a_side_shorter_than_the_block_gives_the_whole_svd(shape):
    matrix = RNG.standard_normal(shape)
    x, values, y = triples(scipy.sparse.csr_array(matrix), 5, 5)
    assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), rtol=1e-5)
    assert_allclose(x.T * values @ y, matrix, atol=2e-5)
