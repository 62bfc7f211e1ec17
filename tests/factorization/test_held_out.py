import numpy as np
import pytest
from scipy import sparse

from binno_jax.datasets import planted
from binno_jax.factorization.rank.held_out import suggest_rank
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.options import Request


def suggest(matrix, ranks, key=0, **options):
    return suggest_rank(*prepare(matrix, max(ranks), Request(key=key, **options)), ranks)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.parametrize("rank", [3, 5, 15])
def test_the_planted_rank_is_suggested(rank, noise):
    for seed in range(3):
        assert suggest(planted(rank, noise=noise, seed=seed).matrix, range(2, 31), seed)[1] == rank


def test_the_error_at_the_planted_rank_is_a_little_above_the_noise():
    matrix = planted(3, noise=0.1, shape=(80, 200)).matrix
    noise = 0.1 / np.sqrt(np.mean(matrix**2))
    assert noise < suggest(matrix, [3])[0][0] < 1.15 * noise


def test_a_sparse_matrix_too_large_to_densify():
    x, y = (sparse.random_array((100_000, 3), density=0.002, rng=seed) for seed in (0, 1))
    assert suggest(x @ y.T, range(1, 6))[1] == 3


@pytest.mark.parametrize("noise", [0, 0.1])
def test_with_missing_cells(noise):
    matrix = planted(3, noise=noise).matrix
    mask = np.random.default_rng(1).random(matrix.shape) < 0.7
    assert suggest(np.where(mask, matrix, np.nan), range(1, 7), mask=mask)[1] == 3


def test_with_outliers():
    matrix, rng = planted(3).matrix, np.random.default_rng(1)
    matrix += (rng.random(matrix.shape) < 0.03) * rng.choice([-10, 10], matrix.shape)
    assert suggest(matrix, range(1, 7), loss="huber")[1] == 3


def sparse_product(rng, positive=False):
    x, y = (rng.normal(size=shape) * (rng.random(shape) < 0.3) for shape in ((120, 4), (4, 40)))
    return np.abs(x) @ np.abs(y) if positive else x @ y


@pytest.mark.parametrize("uneven", ["poisson", "columns", "rows"])
def test_noisy_lines_are_not_taken_for_components(uneven):
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        if uneven == "poisson":
            matrix = rng.poisson(10 * sparse_product(rng, positive=True))
        else:
            levels = np.exp(rng.normal(size=(1, 40) if uneven == "columns" else (120, 1)))
            matrix = sparse_product(rng) + 0.05 * levels * rng.normal(size=(120, 40))
        found.append(suggest(matrix, range(1, 11), seed).rank)
    assert found.count(4) >= 9


def test_offsets_and_units_take_no_component():
    rng = np.random.default_rng(0)
    matrix = sparse_product(rng) + 0.05 * rng.normal(size=(120, 40))
    matrix = (matrix + rng.normal(50, 9, 40)) * np.logspace(0, 3, 40)
    dense, stored = (
        suggest(form(matrix), range(1, 8), center="columns", scale=True)
        for form in (np.asarray, sparse.csr_array)
    )
    assert dense.rank == 4 and suggest(matrix, range(1, 8), scale=True).rank == 5
    np.testing.assert_allclose(stored.errors, dense.errors, rtol=1e-5)
    assert 0.05 / 50 < dense.errors[3] < 2 * 0.05 / 50  # the noise over the means


def test_a_short_range_is_told_from_one_that_ends_at_the_right_rank():
    matrix = planted(5, noise=0.1).matrix
    assert suggest(matrix, range(1, 5))[1:] == (4, True)
    assert suggest(matrix, range(1, 6))[1:] == (5, False)


def test_entries_too_many_to_densify():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 400, 2))
    rows, columns = np.nonzero(rng.random((400, 400)) < 0.1)
    values = np.sum(x[rows] * y[columns], 1) + 3 + 0.1 * rng.normal(size=len(rows))
    ratings = sparse.coo_array((values, (rows * 250, columns * 100)), (100_000, 40_000))
    errors, rank, _ = suggest(ratings, [1, 2, 3], absent="missing", center="columns")
    assert rank == 2 and errors[1] == pytest.approx(0.1 / np.sqrt(np.mean(values**2)), rel=0.2)


def test_ranks_too_high_to_test_are_nan():
    errors, rank, _ = suggest(np.outer(np.arange(1, 9), np.arange(1, 7)), [1, 4, 5, 6])
    assert np.isnan(errors).tolist() == [False, False, True, True] and rank == 1
    assert suggest(np.ones((1, 5)), [1])[1] is None


def test_weak_traits_are_found_as_by_parallel_analysis():
    found = []
    for rng in map(np.random.default_rng, range(6)):
        traits = 0.5 * np.repeat(rng.normal(size=(200, 5)), 4, axis=1)
        answers = np.round(3 + 1.1 * (traits + 0.75**0.5 * rng.normal(size=(200, 20)))).clip(1, 5)
        found.append(suggest(answers, range(1, 9), center="columns", scale=True).rank)
    assert found.count(5) >= 5
