"""The general solver, on problems that are not factorizations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import binno_jax as bj
from binno_jax import prox
from tests.support import compilations

METHODS = ["binno", "binno-midpoint", "binno-accelerated", "palm", "bigsam"]
A, B = np.array([3.0, -0.2, 1.0]), np.array([-2.0, 0.5])
FREE = (prox.Zero(), prox.Zero())


def separable(targets, x, y):
    return (
        25 * jnp.sum((x["w"] - targets[0]) ** 2) + jnp.sum((y[0] - targets[1]) ** 2) / 2 + y[1] ** 2
    )


def lasso(weight=1.0, targets=(A, B)):
    level = prox.L1(20 * weight), prox.L1(weight)
    return bj.Problem(Partial(separable, targets), level, level)


START = {"w": np.zeros(3)}, (np.zeros(2), 1.0)


def distance(x, y):
    return jnp.sum((x - A) ** 2) / 2 + jnp.sum((y - B) ** 2) / 2


@pytest.mark.parametrize("method", METHODS)
def test_backtracking_finds_a_known_answer_over_pytrees(method):
    result = bj.solve(lasso(), *START, method=method, max_iter=3000)
    tolerance = 2e-3 if method == "bigsam" else 1e-3
    np.testing.assert_allclose(result.x["w"], [2.6, 0.0, 0.6], atol=tolerance)
    np.testing.assert_allclose([*result.y[0], result.y[1]], [-1.0, 0.0, 0.0], atol=tolerance)
    assert "solved" not in result.message and 'method="auto"' in result.message
    assert result.psi1 == pytest.approx(float(lasso().psi1(result.x, result.y)), rel=1e-5)


def test_bigsam_selects_the_least_norm_point_of_the_lower_solution_set():
    """The lower level is the line x0 + 2·x1 = 5; its point nearest the origin is (1, 2)."""
    coupling = bj.Coupling(
        lambda x, y: (x[0] + 2 * x[1] - 5) ** 2 / 2 + y**2, lipschitz_x=5.0, lipschitz_y=5.0
    )
    problem = bj.Problem(coupling, (prox.SquaredL2(50.0), prox.SquaredL2(50.0)), FREE)
    result = bj.solve(problem, np.array([6.0, 0.0]), 0.0, method="bigsam", max_iter=5000, tol=0)
    np.testing.assert_allclose(result.x, [1, 2], atol=0.02)


def test_binno_stops_between_the_two_levels_minimisers():
    """ψ1 is least at x = 2 and ψ2 at x = 3; between them no move lowers both."""
    problem = bj.Problem(lambda x, y: (x - 3) ** 2 / 2 + y**2, (prox.L1(1.0), prox.Zero()), FREE)
    result = bj.solve(problem, -5.0, 0.0, method="binno", tol=0)
    assert 2 - 1e-3 <= result.x <= 3
    assert np.nanmax(np.diff(result.history.psi1), initial=0) <= 1e-5


@pytest.mark.parametrize(
    "method", ["binno", "binno-midpoint", "bigsam", "binno-accelerated", "auto"]
)
@pytest.mark.parametrize(
    ("upper", "lower", "expected"),
    [
        (prox.NonNegative(), prox.Zero(), [3, 0, 1]),
        (prox.Simplex(), prox.Box(0.0, 0.6), [0.6, 0, 0.4]),
    ],
)
def test_iterates_stay_in_both_levels_domains(method, upper, lower, expected):
    coupling = bj.Coupling(distance, lipschitz_x=1.0, lipschitz_y=1.0)
    problem = bj.Problem(coupling, (upper, prox.Zero()), (lower, prox.Zero()))
    result = bj.solve(problem, -np.ones(3), np.zeros(2), method=method, max_iter=300)
    steps = int(result.n_iter)
    assert steps and np.isfinite([result.history.psi1[:steps], result.history.psi2[:steps]]).all()
    np.testing.assert_allclose(result.x, expected, atol=0.01)


def test_a_users_penalty_needs_only_a_value_and_a_prox():
    class Ball(prox.Penalty):
        radius: float

        def value(self, x):
            return jnp.where(jnp.linalg.norm(x) <= self.radius * 1.00001, 0.0, jnp.inf)

        def prox(self, v, step):
            return v / jnp.maximum(jnp.linalg.norm(v) / self.radius, 1)

    problem = bj.Problem(distance, FREE, (Ball(2.0), prox.Zero()))
    result = bj.solve(problem, 9 * np.ones(3), np.zeros(2), method="binno")
    np.testing.assert_allclose(result.x, 2 * A / np.linalg.norm(A), atol=1e-3)


def test_new_data_weights_and_tolerance_compile_nothing():
    with compilations() as first:
        bj.solve(lasso(), *START, method="binno", max_iter=7, tol=1e-3)
    with compilations() as second:
        bj.solve(lasso(0.3, (2 * A, B)), *START, method="binno", max_iter=7, tol=1e-4)
    assert first and not second


def test_values_that_the_coupling_closes_over_may_change():
    target, shift = A, 0.0
    problem = bj.Problem(lambda x, y: jnp.sum((x - target - shift) ** 2), FREE, FREE)

    def assert_right():
        result = bj.solve(problem, np.zeros(3), None, method="palm")
        np.testing.assert_allclose(result.x, target + shift, atol=1e-4)

    assert_right()
    with compilations() as unchanged:
        assert_right()
    assert not unchanged
    target = -A
    assert_right()
    shift = 0.01
    assert_right()


def test_a_state_goes_on_by_its_own_method():
    whole, first = (bj.solve(lasso(), *START, method="palm", max_iter=n, tol=0) for n in (2, 1))
    more = bj.solve(lasso(), *START, max_iter=1, tol=0, state=first.state)
    chex.assert_trees_all_close(more.state, whole.state, rtol=1e-5)
    with pytest.raises(ValueError, match="left by method 'palm', not 'auto'"):
        bj.solve(lasso(), *START, method="auto", state=first.state)


def test_an_outer_jit_traces_once_and_gives_the_eager_result():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(problem):
        return bj.solve(problem, *START, method="binno", max_iter=7, tol=1e-3)

    for weight in (1.0, 0.3):
        eager = bj.solve(lasso(weight), *START, method="binno", max_iter=7, tol=1e-3)
        chex.assert_trees_all_close(run(lasso(weight)).x, eager.x, atol=1e-5)


def test_members_of_a_batch_end_on_their_own_and_share_one_progress_bar(capsys):
    def run(weight):
        return bj.solve(lasso(weight), *START, method="binno", max_iter=200, progress=True)

    batch = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0, jnp.nan, 0.0]))
    jax.effects_barrier()
    assert batch.status.tolist() == [
        bj.Status.CONVERGED,
        *[bj.Status.NONFINITE] * 2,
        bj.Status.CONVERGED,
    ]
    np.testing.assert_allclose(batch.x["w"][::3], [[2.6, 0, 0.6], A], atol=1e-3)
    assert batch.message == "2 CONVERGED, 2 NONFINITE"
    assert capsys.readouterr().err.count("\n") == 1


def test_history_ends_in_nan_and_can_be_switched_off():
    result = bj.solve(lasso(), *START, method="binno", max_iter=3000)
    steps, history = int(result.n_iter), result.history
    assert result.status == bj.Status.CONVERGED and history.psi2[steps - 1] == result.psi2
    assert np.isnan(history.alpha[steps:]).all() and np.isfinite(history.step_x[:steps]).all()
    assert repr(result).startswith("Result(CONVERGED, x={'w': ")
    assert bj.solve(lasso(), *START, method="binno", max_iter=2, history=False).history is None


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bj.solve(lasso(), {"w": [0, np.nan, 0]}, START[1]), r"x0\['w'\].*NaN"),
        (lambda: bj.solve(lasso(), *START, method="newton"), "unknown method"),
        (lambda: bj.solve(lasso(), *START, tol=-1), "tol"),
        (lambda: bj.solve(lasso(), *START, max_iter=1.5), "max_iter"),
        (lambda: bj.solve(lasso(), *START, state=3), "state"),
        (lambda: bj.solve(bj.Problem(lambda x, y: x * y, FREE, FREE), A, A), "scalar"),
        (
            lambda: bj.solve(
                bj.Problem(lambda x, y: jnp.log(x), FREE, FREE), -1.0, 0.0, method="binno"
            ),
            "NaN",
        ),
        (lambda: bj.Problem(distance, prox.L1(), FREE), "pair of penalties"),
        (lambda: bj.Problem(3, FREE, FREE), "callable"),
        (
            lambda: bj.solve(
                bj.Problem(distance, (prox.Box(0, 1),) * 2, (prox.Box(2, 3),) * 2),
                A,
                B,
                method="binno",
            ),
            "no point in common",
        ),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
