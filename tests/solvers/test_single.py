"""One level, and the derivatives of its solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.special import expit
from sklearn import datasets
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import log_loss

import binno_jax as bj
from binno_jax import Status, prox
from tests.solvers.exact import ZERO, distance, least_squares, system

FREE = ZERO, ZERO


def test_lassos_whatever_the_units_and_a_start_at_the_solution():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(48, 16)) + seed % 3 * rng.normal(size=(48, 1))
        b = rng.normal(size=48) * 10 ** rng.uniform(-4, 4)
        units, weight = 10 ** rng.uniform(-3, 3, 16), 0.05 * np.abs(a.T @ b).max()
        answer = Lasso(weight / 48, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(a, b).coef_
        problem = least_squares(a * units, b, ZERO, prox.L1(weight * units))
        for start, most in ((np.zeros(16), 100), (answer / units, 3)):
            result = bj.solve(problem, start, None)
            assert int(result.status) == Status.CONVERGED and int(result.n_iter) <= most
            assert distance(result.x * units, answer) < 1e-4
            assert ((result.x == 0) == (answer == 0)).all()


def test_it_steps_off_a_saddle_and_goes_on_in_pieces():
    problem = bj.Problem(lambda x, y: (x * y - 6) ** 2, FREE, FREE)
    for start in [(0.0, 0.0), (1.0, -1.0)]:
        result, count = bj.solve(problem, *start, max_iter=4), 0
        while int(result.status) == Status.MAX_ITER and (count := count + 1) < 20:
            result = bj.solve(problem, *start, max_iter=4, state=result.state)
        assert int(result.status) == Status.CONVERGED
        assert float(result.x * result.y) == pytest.approx(6, rel=1e-5)


def logistic(signed, x, y):
    return jnp.mean(jax.nn.softplus(-signed @ x))


def test_one_level_with_no_minimum_stalls():
    features = np.random.default_rng(0).standard_normal((40, 5))
    signed = np.sign(features.sum(axis=1))[:, None] * features
    result = bj.solve(bj.Problem(Partial(logistic, signed), FREE, FREE), np.zeros(5), None)
    assert int(result.status) == Status.STALLED and "no minimum" in result.message


def test_a_loss_that_cannot_see_the_intercepts_shift_has_a_derivative():
    features, classes = datasets.load_wine(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def loss(rows, x):
        logs = jax.nn.log_softmax(features[rows] @ x["w"] + x["b"])
        return -jnp.mean(jnp.sum(np.eye(3)[classes[rows]] * logs, axis=1))

    def solved(theta):
        ridge = {"w": prox.SquaredL2(jnp.exp(theta)), "b": ZERO}
        problem = bj.Problem(lambda x, y: loss(slice(0, None, 2), x), FREE, (ridge, ZERO))
        return bj.solve(problem, {"w": np.zeros((13, 3)), "b": np.zeros(3)}, None).x

    def by_sklearn(theta):
        model = LogisticRegression(C=np.exp(-theta) / 89, tol=1e-12, max_iter=10**4)
        model.fit(features[::2], classes[::2])
        return log_loss(classes[1::2], model.predict_proba(features[1::2]))

    slope = jax.jit(jax.grad(lambda theta: loss(slice(1, None, 2), solved(theta))))
    for theta in np.log([1, 0.1, 0.01]):
        expected = (by_sklearn(theta + 0.02) - by_sklearn(theta - 0.02)) / 0.04
        assert float(slope(theta)) == pytest.approx(expected, rel=1e-3)


def test_the_derivative_on_raw_features_in_float32():
    features, classes = datasets.load_breast_cancer(return_X_y=True)
    signed = (2 * classes - 1)[:, None] * np.column_stack([features, np.ones(569)])
    train, test = signed[::2], signed[1::2]

    def loss(ridge):
        problem = bj.Problem(Partial(logistic, train), FREE, (prox.SquaredL2(ridge), ZERO))
        return logistic(test, bj.solve(problem, np.zeros(31), None).x, None)

    slope, x = jax.jit(jax.grad(loss)), np.zeros(31)
    for ridge in (1e-1, 1e-3, 1e-5):
        for _ in range(60):
            misses = expit(-train @ x)
            hessian = train.T * (misses * (1 - misses)) @ train / 285 + ridge * np.eye(31)
            x -= np.linalg.solve(hessian, ridge * x - train.T @ misses / 285) / 2
        expected = expit(-test @ x) @ test @ np.linalg.solve(hessian, x) / 284
        assert float(slope(ridge)) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("width", [60, 200])
def test_only_a_loss_that_tells_the_solutions_apart_is_refused(x64, width):
    a, b = system(0)
    a = a[:, :width]
    x, pull = jax.vjp(lambda b: bj.solve(least_squares(a, b, *FREE), 0 * a[0], None).x, b)
    np.testing.assert_allclose(pull(jnp.asarray(a[3]))[0], np.eye(40)[3], atol=1e-6)
    with pytest.raises(TypeError, match=r"cannot be differentiated.*not unique"):
        pull(jnp.ones_like(x))


def test_derivatives_in_a_weight_and_in_a_bound():
    """The minimiser of ‖x − (3, 0.1, −2, 1)‖²/2 + w‖x‖₁ is the shrunk target; so for a box."""

    def ends(weight, top):
        penalties = [prox.L1(weight), prox.Box(-9.0, top)]
        target = jnp.array([3.0, 0.1, -2.0, 1.0])
        problem = bj.Problem(
            lambda x, y: jnp.sum((jnp.stack(x) - target) ** 2) / 2, FREE, (penalties, ZERO)
        )
        result = bj.solve(problem, [np.zeros(4)] * 2, None)
        return jnp.concatenate([*result.x, result.psi2[None]])

    for_weight, for_top = jax.jit(jax.jacrev(ends, (0, 1)))(0.5, 2.0)
    np.testing.assert_allclose(for_weight, [-1, 0, 1, -1, 0, 0, 0, 0, 4.5], atol=1e-4)
    np.testing.assert_allclose(for_top, [0, 0, 0, 0, 1, 0, 0, 0, -1], atol=1e-4)


def test_the_derivative_through_palm_from_the_solution(x64):
    a, b = np.random.default_rng(0).normal(size=(30, 8)), np.arange(30.0)
    x = Lasso(10 / 30, fit_intercept=False, tol=1e-14).fit(a, b).coef_
    kept = a[:, x != 0]

    def total(weight):
        return bj.solve(least_squares(a, b, ZERO, prox.L1(weight)), x, None, method="palm").x.sum()

    expected = -np.linalg.solve(kept.T @ kept, np.sign(x[x != 0])).sum()
    assert float(jax.grad(total)(10.0)) == pytest.approx(expected, rel=1e-6)
