"""`solve_nested` tunes as well as a fine grid does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, lasso_path
from sklearn.metrics import log_loss

import binno_jax as bj
from binno_jax import Status, prox
from tests.solvers import jobs
from tests.solvers.jobs import FREE, ZERO


def tuned(job, theta, **options):
    objective = lambda theta, x, y: job.validation(x)  # noqa: E731
    return bj.solve_nested(objective, job.problem, theta, job.start, None, **options)


def test_a_lasso_from_far_on_either_side():
    a, b, v, w = jobs.regression()
    path = lasso_path(a, b, alphas=np.geomspace(2, 0.01, 200), tol=1e-8, max_iter=10**4)[1]
    best, run = (
        np.mean((v @ path - w[:, None]) ** 2, axis=0).min(),
        jax.jit(lambda t: tuned(jobs.lasso(), t)),
    )
    for weight in (0.003, 1.0, 30.0):
        found = run(np.log(weight))
        assert int(found.status) == Status.CONVERGED and float(found.value) <= 1.01 * best


def test_a_logistic_regression_on_raw_features():
    features, classes = datasets.load_breast_cancer(return_X_y=True)

    def loss(half, x):
        margins = (2 * classes[half::2] - 1) * (features[half::2] @ x["w"] + x["b"])
        return jax.nn.softplus(-margins).mean()

    def training(theta):
        ridge = {"w": prox.SquaredL2(jnp.exp(theta)), "b": ZERO}
        return bj.Problem(lambda x, y: loss(0, x), FREE, (ridge, ZERO))

    def by_sklearn(ridge):
        model = LogisticRegression(C=1 / ridge / 285, solver="newton-cholesky", tol=1e-10)
        model.fit(features[::2], classes[::2])
        return log_loss(classes[1::2], model.predict_proba(features[1::2]))

    start = {"w": np.zeros(30), "b": 0.0}
    found = bj.solve_nested(lambda theta, x, y: loss(1, x), training, 0.0, start, None)
    assert float(found.value) <= 1.01 * min(map(by_sklearn, np.geomspace(1e-6, 10, 70)))
    assert int(found.status) == Status.CONVERGED and "local solution" in found.message


def test_it_cleans_the_digits():
    found, wrong = tuned(jobs.digits(), np.zeros(700), max_iter=12), jobs.mislabelled()[2]
    assert np.mean(found.theta[wrong] < 0) > 0.85 and np.mean(found.theta[~wrong] > 0) > 0.75


def test_it_learns_that_a_filter_for_steps_is_a_difference():
    job, (clean, noisy) = jobs.denoising(), jobs.signals()
    together = job._replace(training=lambda x, taps, _: job.training(x, taps, noisy), start=noisy)
    found = tuned(together, job.theta)
    assert float(found.value) < 0.3 * np.mean((noisy - clean) ** 2)
    assert abs(found.theta.sum()) < 0.05 * np.abs(found.theta).max()


def follower(theta):
    return bj.Problem(lambda x, y: jnp.sum((x - 2 * theta["a"]) ** 2), FREE, FREE)


def aim(theta, x, y):
    return jnp.sum((x - jnp.array([6.0, 0.1, -1.0])) ** 2)


@pytest.mark.parametrize(
    ("penalty", "optimizer", "expected"),
    [
        ({"a": prox.L1(2.0)}, None, [2.75, 0, -0.25]),
        (prox.Box(0.0, 1.0), optax.sgd(0.05), [1, 0.05, 0]),
    ],
)
def test_a_penalty_on_theta(penalty, optimizer, expected):
    found = bj.solve_nested(aim, follower, {"a": np.ones(3)}, np.zeros(3), None, penalty, optimizer)
    assert int(found.status) == Status.CONVERGED
    np.testing.assert_allclose(found.theta["a"], expected, atol=1e-3)
    np.testing.assert_allclose(found.x, 2 * found.theta["a"], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"objective": 1.0}, "objective must be a function"),
        ({"objective": lambda theta, x, y: x}, "must return a scalar"),
        ({"problem_at": lambda theta: None}, "must be a binno_jax.Problem"),
        ({"theta0": {"a": np.full(3, np.nan)}}, "theta0 holds NaN"),
        ({"penalty": 0.1}, "penalty must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
    ],
)
def test_bad_input_is_named(changes, cause):
    given = {"objective": aim, "problem_at": follower, "theta0": {"a": np.ones(3)}}
    with pytest.raises((TypeError, ValueError), match=cause):
        bj.solve_nested(**given | changes, x0=np.zeros(3), y0=None)
