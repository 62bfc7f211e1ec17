"""With `uncertainty`, a rank is kept, and Q is that of weighted least squares."""

import numpy as np
import pytest

import binno_jax as bj
from tests import real

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow


def q(fitted, matrix, stated):
    return np.sum(((np.asarray(fitted, float) - matrix) / stated) ** 2)


def plain_q(matrix, stated, rank):
    """The best of five weighted coordinate descents, in NumPy."""
    weights, found = np.asarray(stated, float) ** -2, []
    for rng in map(np.random.default_rng, range(5)):
        x, y = rng.random((len(matrix), rank)), rng.random((matrix.shape[1], rank))
        y *= np.abs(matrix).mean(0)[:, None]
        for _ in range(200):
            for own, other, cells, w in ((x, y, matrix, weights), (y, x, matrix.T, weights.T)):
                grams = (w @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)).T
                grams, targets = grams.reshape(rank, rank, -1), (w * cells) @ other
                for k in range(rank):
                    pull = targets[:, k] - np.sum(grams[k] * own.T, axis=0)
                    own[:, k] = np.maximum(own[:, k] + pull / (grams[k, k] + 1e-300), 0)
        found.append(q(x @ y.T, matrix, stated))
    return min(found)


def generated(kind):
    rng = np.random.default_rng(0)
    signal = rng.gamma(0.3, 1, (100, 3)) @ rng.gamma(0.3, 1, (3, 40))
    stated = {
        "a share of each value": 0.05 * signal,
        "one exact row": np.where(np.arange(100)[:, None] == 0, 1e-5, 1e-2) + 0 * signal,
        "six orders of magnitude": 10 ** rng.uniform(-5, 1, signal.shape),
    }[kind]
    return signal + stated * rng.normal(size=signal.shape), stated


@pytest.mark.parametrize("nonnegative", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize(
    "kind", ["a share of each value", "one exact row", "six orders of magnitude"]
)
def test_q_is_what_the_stated_noise_explains(kind, nonnegative):
    matrix, stated = generated(kind)
    fit = bj.factorize(matrix, 3, uncertainty=stated, nonnegative=nonnegative)
    # Under the right model Q is a χ², whose deviation here is 2.4% of its mean.
    assert q(fit.reconstruct(), matrix, stated) == pytest.approx(97 * 37, rel=0.1)


@slow
@pytest.mark.parametrize("name", ["batonrouge", "baltimore"])
def test_few_species_keep_every_rank_and_match_plain_descent(name):
    data, found = real.load(name), []
    matrix, stated = data.M[:300, :13].astype(float), data.uncertainty[:300, :13]
    for rank in (3, 7, 8, 10):
        fit = bj.factorize(matrix, rank, nonnegative=True, uncertainty=stated)
        found.append(q(fit.reconstruct(), matrix, stated))
        assert fit.y.any(1).all() and found[-1] <= 1.05 * plain_q(matrix, stated, rank)
    assert found == sorted(found, reverse=True)


@slow
@pytest.mark.parametrize(
    ("name", "rank", "epa"), [("batonrouge", 6, 65_361), ("baltimore", 7, 16_350)]
)
def test_sources_of_air_pollution_fit_as_well_as_the_epas(name, rank, epa):
    data = real.load(name)
    fit = bj.factorize(data.M, rank, nonnegative=True, uncertainty=data.uncertainty)
    plain = plain_q(data.M.astype(float), data.uncertainty, rank)
    assert q(fit.reconstruct(), data.M, data.uncertainty) <= min(epa, 1.05 * plain)


@pytest.mark.parametrize("seed", [9, 12])
def test_under_hubers_loss_outliers_take_no_component(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(60, 3)) @ (rng.normal(size=(3, 20)) * (rng.random((3, 20)) < 0.7))
    stated = 0.1 * rng.uniform(0.7, 1.4, truth.shape)
    matrix = truth + stated * rng.normal(size=truth.shape) + 15 * (rng.random(truth.shape) < 0.02)
    seen = rng.random(truth.shape) > 0.15
    fit = bj.factorize(matrix, 3, loss="huber", mask=seen, uncertainty=stated)
    assert q(fit.reconstruct()[seen], truth[seen], stated[seen]) < seen.sum()  # within the noise
