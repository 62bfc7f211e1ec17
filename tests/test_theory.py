"""The paper's formulas, and the counterexamples of docs/theory.md."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import binno_jax as bj
from binno_jax import theory
from tests.support import reference

ONE = np.ones((1, 1))


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def svt(v, threshold):
    u, s, vt = np.linalg.svd(v, full_matrices=False)
    return u * soft(s, threshold) @ vt


@pytest.mark.parametrize("model", [bj.SLRF, bj.RMC])
def test_constants_are_the_papers(x64, model):
    rng = np.random.default_rng(0)
    matrix, x, y = (rng.normal(size=shape) for shape in ((8, 18), (8, 2), (2, 18)))
    nu, weights = 0.05, (0.3, 0.2, 0.5, 0.4)
    ahead = x - nu * (x @ y - matrix) @ y.T
    if model is bj.SLRF:  # √(mr) = 4 and √(rn) = 6
        c, mu = np.array([[1.2, 1.0, 1.2, 0.8], [1.2, 0.5, 1.2, 0.4]])
        proposals = soft(ahead, 0.3 * nu), svt(ahead, 0.5 * nu)
    else:
        c, mu = np.array([[0.6, 2.0, 1.2, 2.4], [0.3, 2.0, 1.2, 2.4]])
        proposals = svt(ahead, 0.3 * nu), soft(ahead, 0.5 * nu)
    lip = np.array([np.linalg.norm(factor, 2) ** 2 for factor in (y, y, *proposals)])
    low, high = (1 / nu + lip) / (c + 1 / nu + 2 * lip), (mu + lip) / (mu + 1 / nu + 2 * lip)
    n, d = lip[2] + lip[3], c[2] * mu[3] + mu[3] * lip[2] + c[2] * lip[3]
    expected = {
        "c": c,
        "lipschitz": lip,
        "k": (c + lip) * (1 / nu + lip),
        "q_bound": (c + lip) * (mu + lip),
        "minimum_step_x": 1 / (np.sqrt((lip[0] + mu[1]) * (lip[0] + c[0])) - lip[0]),
        "minimum_step_y": 2 / (np.sqrt(n**2 + 4 * d) - n),
        "alpha": (low[0], high[1]),
        "beta": (low[2], high[3]),
    }
    found = theory.constants(model(*weights).problem(matrix), x, y, nu)
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-10, err_msg=name)


def test_the_interval_opens_exactly_at_the_minimum_step(x64):
    arguments = 10 ** np.random.default_rng(0).uniform(-2, 2, (4, 200))
    least = theory.minimum_step(*arguments)
    for factor in (0.999, 1.001):
        low, high = theory.weight_interval(*arguments, factor * least)
        assert np.all((low <= high) == (factor > 1)) and np.all((low >= 0) & (high <= 1))


def test_the_minimum_step_does_not_cancel_in_float32():
    c, mu, lip = Decimal("0.02"), Decimal("0.005"), Decimal(10**6)
    exact = 1 / (((lip + c) * (lip + mu)).sqrt() - lip)
    assert theory.minimum_step(0.02, 0.005, 1e6, 1e6) == pytest.approx(float(exact), rel=1e-6)


def test_moreau_envelopes_of_the_norms_are_huber_functions(x64):
    v, step, weight = np.random.default_rng(0).normal(size=(4, 3)), 0.8, 1.5
    sizes = {bj.prox.L1: abs(v), bj.prox.Nuclear: np.linalg.svd(v, compute_uv=False)}
    for kind, t in sizes.items():
        huber = np.where(t < step * weight, t**2 / (2 * step), weight * (t - step * weight / 2))
        envelope = jax.jit(jax.value_and_grad(theory.moreau_envelope, 1))
        value, gradient = envelope(kind(weight), v, step)
        assert value == pytest.approx(huber.sum(), rel=1e-12)
        claimed = jax.jit(theory.moreau_gradient)(kind(weight), v, step)
        np.testing.assert_allclose(claimed, gradient, atol=1e-10)


def test_bad_input():
    free = bj.prox.Zero(), bj.prox.Zero()
    with pytest.raises(ValueError, match="lipschitz_x"):
        theory.constants(bj.Problem(jnp.multiply, free, free), 1.0, 1.0)
    with pytest.raises(ValueError, match="no constants for SquaredL2"):
        theory.constants(bj.Problem(jnp.multiply, free, (bj.prox.SquaredL2(),) * 2), 1.0, 1.0)
    with pytest.raises(ValueError, match="step must be positive"):
        theory.moreau_envelope(free[0], 1.0, 0.0)


def at_one(matrix, upper, lower, step=None):
    """SLRF of a 1×1 matrix at X = Y = 1: the problem, the paper's claims and the truth."""
    problem = bj.SLRF(upper, upper, lower, lower).problem([[matrix]])
    arguments = problem, ONE, ONE, step
    return problem, theory.constants(*arguments), bj.descent_products(*arguments)


def test_a_lipschitz_constant_bounds_neither_the_gradient_nor_q():
    problem, paper, exact = at_one(100.0, 1.0, 1.0)
    assert problem.coupling.slopes(ONE, ONE)[0].gradient == -99 and paper.lipschitz[0] == 1
    assert exact.q1 == pytest.approx(98**2) and paper.q_bound[0] == 4
    assert exact.squared_norms[0] == pytest.approx(98**2) and paper.step_x == pytest.approx(1)


def test_the_moreau_gradient_is_not_bounded_by_its_lipschitz_constant():
    assert theory.moreau_gradient(bj.prox.L1(10.0), 100.0, 1.0) == 10


def test_the_nuclear_constant_does_not_bound_an_inner_product():
    penalty, direction = bj.prox.Nuclear(1.0), np.eye(9) / 3
    assert np.vdot(penalty.subgradient(np.eye(9)), direction) == pytest.approx(3)
    assert np.linalg.norm(direction) == pytest.approx(1) and penalty._bounds(81)[0] == 2


def test_the_papers_weight_can_go_uphill():
    _, paper, exact = at_one(51.0, 100.0, 1.0)
    root = 202**0.5  # 1/ν_min + L
    assert paper.step_x == paper.minimum_step_x == pytest.approx(1 / (root - 1))
    assert exact.cross[0] == pytest.approx(-50 * 49) and paper.k[0] == pytest.approx(101 * root)
    assert paper.alpha == pytest.approx([root / (101 + root)] * 2)
    # Only the weight at which the two moves cancel is uphill for neither level.
    assert exact.alpha == pytest.approx([49 / (48 + root)] * 2)
    alpha = paper.alpha[0]
    assert alpha * exact.q1 + (1 - alpha) * exact.cross[0] < 0


def test_the_step_that_the_theorems_ask_for_diverges():
    problem, paper, _ = at_one(2.0, 0.01, 0.01)
    assert paper.minimum_step_x == pytest.approx(100) and paper.step_x == 1
    assert paper.alpha == pytest.approx((2 / 3.01, 1.01 / 3.01))
    # Every weight is downhill to first order, yet both proposals are X = 100.
    assert at_one(2.0, 0.01, 0.01, step=100.0)[2].alpha == (0, 1)
    for penalty in (problem.upper[0], problem.lower[0]):
        assert penalty.prox(ONE + 100, 100.0) == pytest.approx(100)
    for psi in (problem.psi1, problem.psi2):
        assert psi(ONE, ONE) == pytest.approx(0.52) and psi(100 * ONE, ONE) > 4800


def test_the_same_faults_on_the_papers_synthetic_problem():
    trace = reference("trace-synthetic")
    arguments = bj.SLRF(*trace["weights"]).problem(trace["M"]), trace["x0"], trace["y0"]
    paper, exact = theory.constants(*arguments), bj.descent_products(*arguments)
    found = paper.minimum_step_x, paper.step_x, *paper.alpha, exact.q1, paper.q_bound[0]
    assert found == pytest.approx((7.3, 0.0085, 0.666, 0.333, 3.5e6, 1.4e4), rel=0.02)
    assert exact.alpha == (0, 1)
    np.testing.assert_allclose([paper.step_x, paper.step_y], [exact.step_x, exact.step_y], 1e-5)
