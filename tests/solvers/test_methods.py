"""Methods as instances: settings, a user's own, and BiG-SAM as published."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import binno_jax as bj
from binno_jax import Status, methods, prox
from binno_jax.solvers.methods import METHODS
from tests.solvers import exact, raw
from tests.solvers.exact import ZERO, distance, least_squares, misfit

FREE = ZERO, ZERO
RNG = np.random.default_rng(0)
M, X0, Y0 = RNG.normal(size=(6, 5)), RNG.normal(size=(6, 2)), RNG.normal(size=(2, 5))


def product(x, y):
    return jnp.sum((x @ y - M) ** 2) / 2


PROBLEM = bj.Problem(product, (prox.L1(0.3),) * 2, (prox.SquaredL2(0.2),) * 2)


class Inertial(methods.Method):
    momentum: float

    def init(self, problem, x, y):
        return x, y

    def step(self, problem, x, y, last):
        ahead = jax.tree.map(lambda new, old: new + self.momentum * (new - old), (x, y), last)
        upper, lower = methods.proposals(problem, *ahead, step=0.05)
        return (upper.x + lower.x) / 2, (upper.y + lower.y) / 2, (x, y)


def by_numpy(alpha, beta, step, count, momentum=0.0):
    def shrunk(v):
        return np.sign(v) * np.maximum(np.abs(v) - 0.3 * step, 0)

    last = point = X0, Y0
    for _ in range(count):
        x, y = (new + momentum * (new - old) for new, old in zip(point, last, strict=True))
        ahead = x - step * (x @ y - M) @ y.T
        upper, lower = shrunk(ahead), ahead / (1 + 0.2 * step)
        ys = [y - step * at.T @ (at @ y - M) for at in (upper, lower)]
        new_y = beta * shrunk(ys[0]) + (1 - beta) * ys[1] / (1 + 0.2 * step)
        last, point = point, (alpha * upper + (1 - alpha) * lower, new_y)
    return point


def test_a_grid_of_fixed_weights_under_one_vmap():
    def run(alpha, beta):
        return bj.solve(PROBLEM, X0, Y0, method=methods.Binno(alpha, beta, 0.05), max_iter=9)

    alphas, betas = np.array([0.0, 0.3, 1.0, 1.5]), np.array([0.9, 0.3, 0.0, 0.5])
    grid = jax.jit(jax.vmap(run))(alphas, betas)
    assert grid.status.tolist() == [Status.MAX_ITER] * 3 + [Status.NONFINITE]
    for i in range(3):
        expected = by_numpy(alphas[i], betas[i], 0.05, 9)
        chex.assert_trees_all_close((grid.x[i], grid.y[i]), expected, atol=1e-5)
        np.testing.assert_allclose(grid.history.beta[i], betas[i], rtol=1e-6)


def test_what_is_omitted_is_searched():
    result = bj.solve(PROBLEM, X0, Y0, method=methods.Binno(alpha=0.9), max_iter=300)
    history = jax.tree.map(lambda a: a[: int(result.n_iter)], result.history)
    assert np.allclose(history.alpha, 0.9) and len(np.unique(history.beta)) > 1
    assert max(np.diff(history.psi1).max(), np.diff(history.psi2).max()) < 1e-4


def test_a_users_method_gets_all_that_the_driver_gives(capsys):
    def run(momentum, state=None):
        options = {"record": lambda problem, x, y: x[0, 0], "progress": True, "state": state}
        return bj.solve(PROBLEM, X0, Y0, method=Inertial(momentum), max_iter=5, **options)

    batch = jax.jit(jax.vmap(run))(np.array([0.0, 0.4]))
    chex.assert_trees_all_close(batch.x[0], by_numpy(0.5, 0.5, 0.05, 5)[0], atol=1e-5)
    state = pickle.loads(pickle.dumps(jax.tree.map(lambda a: a[1], batch.state)))
    more, expected = run(0.4, state), by_numpy(0.5, 0.5, 0.05, 10, 0.4)
    chex.assert_trees_all_close((more.x, more.y), expected, atol=1e-5)
    assert more.history.records[-1] == more.x[0, 0] and more.history.psi2[-1] == more.psi2
    jax.effects_barrier()
    assert int(more.status) == Status.MAX_ITER and "binno" in capsys.readouterr().err
    with pytest.raises(ValueError, match="give that instance as method= again"):
        bj.solve(PROBLEM, X0, Y0, state=state)


def test_the_strings_are_instances():
    assert {type(method).__name__ for method in METHODS.values()} < set(methods.__all__)
    named, given = (
        bj.solve(PROBLEM, X0, Y0, method=m, max_iter=3) for m in ("palm", methods.PALM())
    )
    chex.assert_trees_all_equal(named, given)
    fixed = bj.solve(PROBLEM, X0, Y0, method=methods.PALM(step=0.05), max_iter=3)
    chex.assert_trees_all_close((fixed.x, fixed.y), by_numpy(0, 0, 0.05, 3), atol=1e-5)


def test_bigsam_solves_its_textbook_problem_whatever_the_upper_levels_scale():
    (a, b), start = exact.system(0), 5 * RNG.normal(size=200)
    for weight in (1e-3, 1.0, 1e3):
        result = bj.solve(
            least_squares(a, b, prox.SquaredL2(weight), ZERO), start, None, method="bigsam"
        )
        assert distance(result.x, np.linalg.pinv(a) @ b) < 0.01


def test_bigsam_with_settings_is_the_published_iteration():
    (a, b), x = exact.system(0), np.ones(200)
    method = methods.BiGSAM(step=2e-3, upper_step=0.4, schedule=lambda k: 1 / k)
    result = bj.solve(
        least_squares(a, b, prox.SquaredL2(2.0), ZERO), x, None, method=method, max_iter=7
    )
    for k in range(1, 8):
        x = (x - 0.4 * 2 * x) / k + (1 - 1 / k) * (x - 2e-3 * a.T @ (a @ x - b))
    np.testing.assert_allclose(result.x, x, atol=1e-5)


def test_bigsam_with_an_upper_coupling_over_two_blocks():
    a, b, v, w = (RNG.normal(size=shape) for shape in [(4, 9), 4, (40, 9), 40])

    def joined(a, b, x, y):
        return misfit(a, b, jnp.concatenate([x, y]), None)

    problem = bj.Problem(Partial(joined, a, b), FREE, FREE, Partial(joined, v, w))
    result = bj.solve(problem, np.ones(6), np.ones(3), method="bigsam", max_iter=5000)
    assert distance(np.append(result.x, result.y), raw.validated(a, b, v, w)[1]) < 0.02


A, B = RNG.normal(size=(20, 8)), RNG.normal(size=20)


@pytest.mark.parametrize(
    ("method", "gradient"),
    [("auto", lambda x, y: A.T @ (A @ x - B / 2)), ("binno", lambda x, y: A.T @ (B - A @ x))],
)
def test_a_gradient_that_is_not_the_values_is_an_error(method, gradient):
    problem = bj.Problem(bj.Coupling(Partial(misfit, A, B), grad_x=gradient), FREE, FREE)
    with pytest.raises(ValueError, match="gradient does not match its value"):
        bj.solve(problem, np.zeros(8), None, method=method)


class Swapped(methods.Method):
    def step(self, problem, x, y, memory):
        return y, x, memory


def on_sphere(method):
    problem = least_squares(A, B, prox.SquaredL2(1.0), prox.Sphere(1.0))
    return bj.solve(problem, np.ones(8), None, method=method)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: methods.Binno(alpha=1.5), "alpha must be from 0 to 1"),
        (lambda: methods.PALM(step=0.0), "step must be positive"),
        (lambda: methods.BiGSAM(schedule=0.5), "schedule must be a function"),
        (lambda: bj.solve(PROBLEM, X0, Y0, method=methods.Binno), "an instance"),
        (lambda: bj.solve(PROBLEM, X0, Y0, method=Swapped()), r"Swapped.step must return"),
        (lambda: on_sphere("bigsam"), "Sphere is not a convex set"),
        (lambda: bj.solve(PROBLEM.replace(upper=({"w": ZERO}, ZERO)), X0, Y0), "laid out as"),
    ],
)
def test_bad_methods_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
