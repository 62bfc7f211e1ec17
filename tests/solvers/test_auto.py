"""`solve(method="auto")` finds the bi-level solution, and says so only then."""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.linalg import null_space

import binno_jax as bj
from binno_jax import Status, prox
from tests.solvers import cleaning, exact, integral
from tests.solvers.exact import ZERO, distance, least_squares, misfit

FREE, HERE = (ZERO, ZERO), Path(__file__).parent


def auto(problem, x0, y0=0.0, **options):
    return bj.solve(problem, x0, y0, **options)


def assert_solved(problem, answer, limit, spread=1.0):
    result = auto(problem, spread * np.random.default_rng(7).standard_normal(answer.shape))
    assert int(result.status) == Status.CONVERGED and distance(result.x, answer) <= limit
    assert float(result.lower_residual) < limit / 100
    assert result.message.startswith("the bi-level problem is solved if its couplings are convex")
    return result


@pytest.mark.parametrize("make", exact.PROBLEMS)
def test_convex_problems_whatever_the_upper_levels_scale(x64, make):
    for scale in (1.0, 1e-3, 1e3):
        assert_solved(*make(1, scale), 1e-4)


@pytest.mark.parametrize("make", exact.PROBLEMS)
def test_convex_problems_in_float32(make):
    for scale in (1.0, 1e-3, 1e3):
        assert assert_solved(*make(1, scale), 1e-2).x.dtype == jnp.float32


@pytest.mark.parametrize(("gain", "unit", "spread"), [(1e3, 1, 1), (1, 1e-5, 1), (1e-3, 1e5, 0)])
def test_the_scale_of_the_data_and_of_the_start_does_not_matter(gain, unit, spread):
    (problem, answer), (a, b) = exact.l1_over_nothing(1, 1.0), exact.system(1)
    problem = problem.replace(coupling=Partial(misfit, gain * a, gain * unit * b))
    result = assert_solved(problem, unit * answer, 1e-2, spread)
    assert np.count_nonzero(result.x) < 40


def test_the_answer_may_be_the_origin():
    problem = exact.l2_over_nothing(1, 1.0)[0]
    problem = problem.replace(coupling=Partial(misfit, exact.system(1)[0], np.zeros(40)))
    result = auto(problem, np.ones(200))
    assert int(result.status) == Status.CONVERGED and np.abs(result.x).max() < 1e-6
    assert float(result.lower_residual) < 1e-5


def test_a_problem_too_ill_conditioned_for_float32_stalls():
    problem, answer = exact.l1_over_l2(1, 1.0)
    (a, b), weak = exact.system(1), (prox.ElasticNet(0.0, 1e-6), ZERO)
    result = auto(problem.replace(lower=weak), np.ones_like(answer))
    assert distance(result.x, a.T @ np.linalg.solve(a @ a.T + 1e-6 * np.eye(40), b)) > 1e-2
    assert int(result.status) == Status.STALLED and "use float64" in result.message


def product(target, x, y):
    return (x * y - target) ** 2 / 2


def hyperbola(target=6.0):
    return bj.Problem(Partial(product, target), (prox.SquaredL2(1.0),) * 2, FREE)


# The origin is stationary for both levels, and plain descent from (1, −1) ends in it.
@pytest.mark.parametrize("start", [(1.0, 4.0), (100.0, 0.01), (0.0, 0.0), (1.0, -1.0)])
def test_the_shortest_pair_with_a_given_product(start):
    result = auto(hyperbola(), *start)
    assert int(result.status) == Status.CONVERGED and float(result.x) * float(result.y) > 0
    np.testing.assert_allclose(np.abs([result.x, result.y]), 6**0.5, rtol=1e-4)
    assert "only locally stationary" in result.message


def test_pieces_equal_one_run_and_new_data_begins_a_new_path():
    def continued(problem, state):
        for _ in range(100):
            result = auto(problem, 1.0, 4.0, max_iter=2, state=pickle.loads(pickle.dumps(state)))
            state = result.state
            if int(result.status) != Status.MAX_ITER:
                break
        return result

    old = pickle.loads((HERE / "first-order-auto.pickle").read_bytes())  # 37 iterations, by 0.2
    assert "raise max_iter" in old.message and "far from solving" in old.message
    first = auto(hyperbola(), 1.0, 4.0, max_iter=2, state=old.state)
    assert int(first.status) == Status.MAX_ITER and int(first.state.iteration) == 39
    pieces, whole = continued(hyperbola(), first.state), auto(hyperbola(), old.x, old.y)
    np.testing.assert_allclose([pieces.x, pieces.y], 6**0.5, rtol=1e-4)
    assert int(pieces.state.iteration) == 37 + int(whole.n_iter)
    chex.assert_trees_all_equal(pieces.state.memory, whole.state.memory)
    assert int(continued(hyperbola(), pieces.state).n_iter) == 0
    # These weights leave every part of the objectives as it was.
    tilted = hyperbola().replace(upper=(prox.SquaredL2(1.6), prox.SquaredL2(0.4)))
    assert float(continued(tilted, pieces.state).x) == pytest.approx(3**0.5, rel=1e-3)
    other = continued(hyperbola(9.0), pieces.state)
    np.testing.assert_allclose([other.x, other.y], 3, rtol=1e-4)


def test_a_state_of_the_first_released_auto_continues():
    path = HERE.parent / "released" / "solve-auto-state.pickle"
    state = pickle.loads(path.read_bytes())  # two iterations on `hyperbola` from (1, 4)
    result = auto(hyperbola(), 1.0, 4.0, state=state)
    assert int(result.state.iteration) == 2 + int(result.n_iter)
    np.testing.assert_allclose([result.x, result.y], 6**0.5, rtol=1e-4)


def test_members_of_a_batch_say_whether_the_upper_constraints_leave_a_solution():
    """The lower solutions are w₀ + 2w₁ + y = 6 with w ≥ 1."""

    def run(top):
        problem = bj.Problem(
            lambda x, y: (x["w"][0] + 2 * x["w"][1] + y[0] - 6) ** 2,
            upper=(prox.Box(-9.0, top), prox.Box(0.0, 0.5)),
            lower=(prox.Box(1.0, np.inf), ZERO),
            upper_coupling=lambda x, y: jnp.sum(x["w"] ** 2) + y[0] ** 2,
        )
        return auto(problem, {"w": np.zeros(2)}, (3.0,), history=False)

    batch = jax.jit(jax.vmap(run))(np.array([9.0, 2.0, 1.5, 0.5]))
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] * 2
    np.testing.assert_allclose(batch.x["w"][:3], [[1.1, 2.2], [1.5, 2], [1.5, 1.5]], rtol=1e-3)
    np.testing.assert_allclose(batch.psi1[:3], [6.3, 6.5, 4.75], rtol=1e-3)
    assert batch.message == "2 CONVERGED, 2 INFEASIBLE; 2 far from solving the lower level"


def test_the_coupling_in_psi1_chooses_too():
    """Every x ≥ 0 minimises |x| − x, and w·x²/2 − x is least at 1/w."""
    problem = bj.Problem(lambda x, y: -x, FREE, (prox.L1(1.0), ZERO))
    for weight in (100.0, 1e-3):
        result = auto(problem.replace(upper=(prox.SquaredL2(weight), ZERO)), 0.3, None)
        assert float(result.x) == pytest.approx(1 / weight, rel=1e-3)


RNG = np.random.default_rng(0)
A, B, V, W = (RNG.normal(size=shape) for shape in [(4, 9), 4, (12, 9), 12])


def best_for_validation(a, b, w):
    fit, free = np.linalg.pinv(a) @ b, null_space(a)
    return fit + free @ np.linalg.lstsq(V @ free, w - V @ fit)[0]


def validated(a, b, w):
    return least_squares(a, b, ZERO, ZERO, upper_coupling=lambda x, y: misfit(V, w, x, y))


def test_a_validation_loss_over_a_training_loss_and_its_derivatives(x64):
    def loss(a, b, w):
        result = auto(validated(a, b, w), np.ones(9), 2.0, history=False)
        return jnp.sin(result.x).sum() + result.psi1, result.x

    def expected(a, b, w):
        x = best_for_validation(a, b, w)
        return np.sin(x).sum() + np.sum((V @ x - w) ** 2) / 2

    gradients, x = jax.grad(loss, (0, 1, 2), has_aux=True)(A, B, W)
    assert distance(x, best_for_validation(A, B, W)) < 1e-4
    for i, gradient in enumerate(gradients):
        move = 1e-6 * np.random.default_rng(i).normal(size=gradient.shape)
        up, down = (
            expected(*(p + s * move if j == i else p for j, p in enumerate((A, B, W))))
            for s in (1, -1)
        )
        assert np.vdot(gradient, move) == pytest.approx((up - down) / 2, rel=1e-4)


def test_derivatives_through_penalties_and_where_they_do_not_exist(x64):
    def run(b, weights):
        problem = least_squares(A, b, prox.ElasticNet(*weights[:2]), prox.ElasticNet(*weights[2:]))
        return auto(problem, np.ones(9), history=False).x

    both = jax.jit(lambda point, move: jax.jvp(run, point, move))
    for weights, along in [([1.0, 0, 0, 0], [0.0, 0, 0, 0]), ([0, 1.0, 0.2, 0], [0, 0, 1.0, 0])]:
        point, move = (B, np.array(weights)), (np.array([0.3, -1.0, 0.5, 0.2]), np.array(along))
        up, down = (
            both(tuple(p + t * m for p, m in zip(point, move, strict=True)), move)[0]
            for t in (1e-3, -1e-3)
        )
        assert distance(both(point, move)[1], (up - down) / 2e-3) < 1e-4
    # Where the solution is not unique, a loss that cannot tell still has its derivative.
    np.testing.assert_allclose(A @ both((B, np.zeros(4)), (B, np.zeros(4)))[1], B, rtol=1e-6)


def test_derivatives_in_float32_only_where_it_is_fine_enough():
    def total(a, b):
        problem = least_squares(a, b, prox.SquaredL2(1.0), ZERO)
        return auto(problem, np.ones(9), history=False).x.sum()

    b = B.astype(np.float32)
    assert distance(jax.grad(total, 1)(A, b), np.linalg.pinv(A).sum(axis=0)) < 1e-2
    with pytest.raises(TypeError, match="cannot be differentiated in float32, which is too coarse"):
        jax.grad(total, 1)(A * [[1], [1], [1], [3e-3]], b)


def test_the_gradient_of_sample_weights_needs_no_matrix():
    """In float32, with 1,440 unknowns, against Newton's method and the adjoint in NumPy."""
    training, validation = cleaning.samples(12, count=200)
    weights = np.full(200, 0.5)
    found = jax.jit(jax.grad(cleaning.validation_loss))(weights, training, validation)
    assert distance(found, cleaning.exact_gradient(weights, training, validation)) < 1e-2


@pytest.mark.parametrize("method", ["binno", "binno-accelerated", "binno-midpoint"])
def test_methods_with_one_coupling_refuse_a_second(method):
    with pytest.raises(ValueError, match=r"cannot serve an upper_coupling.*'auto'"):
        bj.solve(validated(A, B, W), np.ones(9), 0.0, method=method)


def test_palm_reports_the_upper_coupling(x64):
    result = bj.solve(validated(A, B, W), np.ones(9), 0.0, method="palm", max_iter=5)
    expected = np.sum((V @ np.asarray(result.x) - W) ** 2) / 2
    np.testing.assert_allclose([result.psi1, result.history.psi1[4]], expected, rtol=1e-5)


def test_ill_posed_integral_equations(x64):
    for equation in integral.EQUATIONS:
        problem, answer = integral.noisy(equation, 32)
        result = auto(problem, np.ones(32))
        assert int(result.status) == Status.CONVERGED and distance(result.x, answer) < 1e-4
