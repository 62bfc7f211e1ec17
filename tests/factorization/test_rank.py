"""How many components: learnt, kept, and with each column's own noise."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import norm
from scipy.special import kl_div
from sklearn.datasets import load_iris, load_wine

import binno_jax as bj
from tests import real
from tests.factorization import accidents
from tests.factorization.accidents import counted
from tests.support import truncated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow
SHAPE = 100, 40


def living(fit):
    return int(np.asarray(fit.y).any(1).sum())


def product(seed=0, noise=0.3):
    """A signal of rank 3, and noise."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(SHAPE[0], 3)) @ rng.normal(size=(3, SHAPE[1]))
    return signal, noise * rng.normal(size=SHAPE)


@pytest.mark.parametrize(
    ("way", "shapes"),
    [
        pytest.param("centred", accidents.SHAPES, marks=slow),
        *(pytest.param(way, [SHAPE, (20, 500)], marks=slow) for way in ("scaled", "sparse")),
        *(pytest.param(way, [SHAPE], marks=slow) for way in ("nonnegative", "masked")),
    ],
)
def test_accidents_do_not_change_the_learnt_rank(way, shapes):
    misses = accidents.misses(way, 0, shapes)
    wrong = {case: miss for case, miss in misses.items() if miss}
    assert len(wrong) <= len(misses) // 20 and max(map(abs, misses.values())) <= 2, wrong


@slow
@pytest.mark.parametrize("kind", ["poisson", "overdispersed", "binary"])
def test_the_rank_of_counts_is_learnt(kind):
    ranks = [2, 3, 4, 4, 5, 6, 6, 7, 8, 8]
    drawn = (accidents.counts(kind, rank, seed) for seed, rank in enumerate(ranks))
    found = [counted(matrix, loss="squared" if kind == "binary" else "poisson") for matrix in drawn]
    assert np.sum(np.equal(found, ranks)) >= 9, found


@pytest.mark.parametrize("total", [1, 1e6])
def test_counts_as_proportions_have_the_same_rank(total):
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * rng.gamma(0.5, 2, (SHAPE[0], 3)) @ rng.gamma(0.5, 2, (3, SHAPE[1])))
    assert counted(total * counts / counts.sum(1, keepdims=True), loss="poisson") == 3


def test_an_exact_product_has_its_own_rank():
    signal = product()[0]
    blocks = np.kron(np.eye(4), np.ones((25, 10)))
    assert (counted(signal), counted(blocks), counted(signal[:, :6])) == (3, 4, 3)


def test_a_fit_that_drops_noise_says_what_it_kept():
    signal, noise = product()
    matrix = signal + noise * np.random.default_rng(1).lognormal(0, 0.7, (SHAPE[0], 1))
    fit = bj.factorize(matrix, 5)
    assert living(fit) == 3 and "kept 3 of the 5" in fit.message
    assert fit.summary().endswith("kept 3 of the 5 components")


@slow
@pytest.mark.parametrize("rank", [2, 3])
def test_a_rank_is_kept_where_the_columns_are_too_few_to_tell(rank):
    flowers = load_iris().data
    fit = bj.factorize(flowers, rank, center="columns", scale=True)
    assert living(fit) == rank and "kept" not in fit.message


def test_sparse_components_of_a_small_table_are_not_taken_for_uneven_noise():
    for seed in range(5):
        matrix, _, y = bj.datasets.planted(3, shape=(24, 20), seed=seed)
        # A component with one loading is, by definition, that column's noise.
        assert counted(matrix, center="columns") == np.sum(np.count_nonzero(y, axis=1) > 1)


@pytest.mark.parametrize("how", ["learnt", pytest.param("jit", marks=slow)])
def test_each_columns_noise_is_learnt(how):
    signal, noise = product(noise=1)
    levels = 0.3 * np.random.default_rng(1).lognormal(size=SHAPE[1])
    levels[7] = 20
    matrix = signal + noise * levels
    fit = jax.jit(lambda m: bj.factorize(m, 3))(matrix) if how == "jit" else bj.factorize(matrix)
    weighted = truncated(matrix / levels, 3) * levels  # the best that knowing the levels allows
    assert living(fit) == 3 and norm(fit.reconstruct() - signal) < 1.1 * norm(weighted - signal)
    assert np.median(np.abs(np.log(fit.column_noise / levels))) < 0.15


def test_a_mean_is_not_noise_though_one_column_has_it():
    signal, noise = product()
    level = 1000.0 * (np.arange(SHAPE[1]) == 3)
    fit = bj.factorize(signal + noise + level, 5)
    assert living(fit) == 4 and np.std(fit.reconstruct() - signal - level) < 0.3


@pytest.mark.parametrize("scale", [False, pytest.param(True, marks=slow)])
def test_large_offsets_in_float64_take_no_digits(scale):
    signal, noise = product()
    shifts = np.where(np.arange(SHAPE[1]) % 2, 1e8, 1.7e9)
    plain, shifted = (
        bj.factorize(signal + noise + level, 3, center="columns", scale=scale)
        for level in (0, shifts)
    )
    np.testing.assert_allclose(shifted.x @ shifted.y, plain.x @ plain.y, atol=0.01)
    np.testing.assert_allclose(shifted.column_offsets, shifts, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_values_whose_squares_overflow_are_fitted_in_silence():
    signal, noise = product()
    fit = bj.factorize(1e22 * (signal + noise), 5)
    assert fit.status == bj.Status.CONVERGED
    assert np.std(np.asarray(fit.reconstruct(), float) / 1e22 - signal) < 0.15


def column_errors(table, seed=0):
    """On hidden cells, in column deviations: of a fit given only its rank, and of the means."""
    present = np.isfinite(table)
    seen = present & (np.random.default_rng(seed).random(table.shape) > 0.15)
    fit = bj.factorize(table, min(3, table.shape[1]), mask=seen)
    guesses = np.asarray(fit.reconstruct()), np.mean(table, axis=0, where=seen)
    misses = ((guess - table) / np.nanstd(table, 0) for guess in guesses)
    return [np.sqrt(np.mean(miss[present & ~seen] ** 2)) for miss in misses]


def test_columns_in_their_own_units_need_no_option():
    ours, means = column_errors(load_wine().data)
    assert ours < 0.85 * means  # centred and scaled, it is 0.8


@slow
@pytest.mark.parametrize(
    "name", ["penguins", "auto", "salaries", "chile", "houses", "athletes", "credit"]
)
def test_the_numbers_of_a_mixed_table_are_predicted_as_well_as_by_their_means(name):
    numbers = pd.read_csv(real.path(f"mixed/{name}.csv")).select_dtypes("number")
    ours, means = column_errors(numbers.to_numpy(float))
    assert ours <= means


def test_no_hidden_count_has_a_rate_of_zero():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, 1, (120, 4)) @ rng.gamma(0.3, 1, (4, 60))
    counts, seen = rng.poisson(rates), rng.random(rates.shape) > 0.1
    fitted = np.asarray(bj.factorize(counts, 4, mask=seen, loss="poisson").reconstruct())
    observed = counts * seen
    assert fitted[~seen & np.outer(observed.any(1), observed.any(0))].min() > 0
    independent = np.outer(observed.sum(1) + 1, observed.sum(0) + 1) / observed.sum()
    assert kl_div(counts, fitted + 1e-9)[~seen].mean() < kl_div(counts, independent)[~seen].mean()


def test_a_column_that_no_known_row_reaches_is_named():
    known = np.array([[1.0, 0, 2], [3, 0, 1]])
    counts = pd.DataFrame([[4, 1, 2], [5, 0, 7]], columns=["a", "b", "c"])
    with pytest.raises(ValueError, match="column 'b' has counts, but is zero in every known row"):
        bj.factorize(counts, 2, loss="poisson", known=known)
