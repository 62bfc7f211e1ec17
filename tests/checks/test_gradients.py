import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import binno_jax as bj

FREE = bj.prox.Zero(), bj.prox.Zero()
RNG = np.random.default_rng(0)
M, X, Y = RNG.normal(size=(3, 6, 6))


def loss(m, x, y):
    return jnp.sum((x @ y - m) ** 2) / 2


def grad_x(m, factor, x, y):
    return factor * (x @ (y @ y.T) - m @ y.T)


def grad_y(m, factor, x, y):
    return factor * (x.T @ x @ y - x.T @ m)


def lipschitz(factor, other):
    return factor * jnp.linalg.norm(other, 2) ** 2


def check(m=M, x=X, y=Y, **faults):
    """A fault is a factor on the correct part, or a function in its place."""
    parts = {
        "grad_x": (grad_x, m),
        "grad_y": (grad_y, m),
        "lipschitz_x": (lipschitz,),
        "lipschitz_y": (lipschitz,),
    }
    for name, part in parts.items():
        fault = faults.get(name, 1.0)
        parts[name] = fault if callable(fault) else Partial(*part, fault)
    return bj.check_gradients(bj.Problem(bj.Coupling(Partial(loss, m), **parts), FREE, FREE), x, y)


POINTS = {
    "random": (M, X, Y),
    "exact fit": (X @ Y, X, Y),
    "origin": (M, 0 * X, 0 * Y),
    "unbalanced": (X @ Y, 1e3 * X, Y / 1e3),
}


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("point", POINTS)
def test_float32_passes_what_is_right_and_catches_one_percent(point, scale):
    m, x, y = POINTS[point]
    arguments = m * scale, x * scale**0.5, y * scale**0.5
    report = check(*arguments)
    assert report and report.ok, report
    for name, factor in (("grad_x", 1.01), ("grad_y", 0.99), ("lipschitz_x", 0.99)):
        assert check(*arguments, **{name: factor}).failed == (name,)


@pytest.mark.parametrize(
    ("name", "fault", "words"),
    [
        ("grad_x", -1.0, "wrong sign ("),
        ("grad_y", 1.01, "wrong scale: 1.01 times"),
        ("grad_y", -2.0, "wrong sign and has the wrong scale: 2 times"),
        ("grad_y", 0.0, "is zero"),
        ("grad_x", np.nan, "NaN"),
        ("grad_x", lambda x, y: ((x @ y - M) @ y.T).T, "is transposed ("),
        ("grad_x", lambda x, y: (x @ y - M) @ y, "transposed operand"),
        ("grad_y", lambda x, y: x[:2] @ y[:2], "raises TypeError"),
        ("grad_y", lambda x, y: (x, y), "has shape"),
        ("lipschitz_y", 0.5, "too small"),
        ("lipschitz_x", -1.0, "not negative"),
        ("lipschitz_x", lambda y: y[0], "one number"),
        ("lipschitz_x", lambda y: np.linalg.norm(y), "raises Tracer"),
    ],
)
def test_a_fault_is_named(name, fault, words):
    report = check(**{name: fault})
    assert not report and report.failed == (name,)
    heading, *lines = str(report).splitlines()
    assert heading == f"Check failed: {name}"
    assert any(name in line and "FAIL" in line and words in line for line in lines), report


def test_a_transposed_rectangle():
    report = check(M, X[:, :2], Y[:2], grad_x=lambda x, y: y @ (x @ y - M).T)
    assert "is transposed: it has shape (2, 6), not (6, 2)" in report.findings["grad_x"].message


def test_float64_is_stricter(x64):
    arguments = np.random.default_rng(1).normal(size=(3, 6, 6))
    assert check(*arguments)
    report = check(*arguments, grad_x=1 + 1e-7, lipschitz_y=1 - 1e-7)
    assert set(report.failed) == {"grad_x", "lipschitz_y"}
    assert report.findings["grad_x"].error == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_built_in_losses_agree_with_autodiff(x64, seed):
    rng = np.random.default_rng(seed)
    m, n, r = *rng.integers(5, 30, 2), rng.integers(1, 5)
    options = [{}, {"mask": rng.random((m, n)) < 0.7}, {"huber_delta": 0.5}][seed]
    problem = bj.SLRF(1, 1, 1, 1).problem(rng.normal(size=(m, n)), **options)
    report = bj.check_gradients(problem, rng.normal(size=(m, r)), rng.normal(size=(r, n)))
    assert report and max(finding.error for finding in report.findings.values()) < 1e-12


def test_no_alarm_at_a_least_squares_solution_with_a_large_residual():
    a, b = RNG.normal(size=(2000, 40)), RNG.normal(size=2000)
    b = 1e3 * (b - a @ np.linalg.lstsq(a, b)[0]) + a.sum(1)
    gram, target = a.T @ a, a.T @ b

    def verdict(factor):
        coupling = bj.Coupling(
            Partial(regression, a, b),
            grad_x=Partial(normal_equations, gram, target),
            lipschitz_x=factor * np.linalg.norm(gram, 2),
        )
        return bj.check_gradients(bj.Problem(coupling, FREE, FREE), np.ones(40), 0.0)

    assert verdict(1.0), verdict(1.0)
    assert verdict(0.99).failed == ("lipschitz_x",)


def regression(a, b, x, _):
    return jnp.sum((a @ x - b) ** 2) / 2


def normal_equations(gram, target, x, _):
    return gram @ x - target


def test_a_small_leaf_is_not_hidden_by_a_large_one():
    coupling = bj.Coupling(
        lambda x, y: jnp.sum(x["big"] ** 2) + jnp.sum(jnp.sin(x["small"])) + jnp.log(y),
        grad_x=lambda x, y: {"big": 2 * x["big"], "small": 1.01 * jnp.cos(x["small"])},
    )
    point = {"big": 100 * X, "small": np.array([0.1, 0.2])}
    report = bj.check_gradients(bj.Problem(coupling, FREE, FREE), point, 0.01)
    assert report.failed == ("grad_x",)
    assert "in x['small'], has the wrong scale" in str(report)
    assert "not given" in report.findings["grad_y"].message


def test_a_constant_need_hold_only_on_the_constraints():
    coupling = bj.Coupling(lambda x, y: jnp.sum(x**4) / 12 + y, lipschitz_x=1.0)
    boxed = bj.prox.Box(0.0, 1.0), bj.prox.Zero()
    assert bj.check_gradients(bj.Problem(coupling, FREE, boxed), np.ones(8), 0.0)
    assert not bj.check_gradients(bj.Problem(coupling, FREE, FREE), np.ones(8), 0.0)


def test_bad_input():
    problem = bj.Problem(lambda x, y: jnp.sqrt(x) * y, FREE, FREE)
    assert "NaN or Inf" in bj.check_gradients(problem, 0.0, 1.0).findings["grad_x"].message
    with pytest.raises(ValueError, match="coupling is NaN or Inf"):
        bj.check_gradients(problem, -1.0, 1.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: bj.check_gradients(problem, x, 1.0))(1.0)
    with pytest.raises(TypeError, match="Problem"):
        bj.check_gradients(loss, X, Y)


def test_an_upper_coupling_is_checked_too():
    free = bj.prox.Zero(), bj.prox.Zero()
    g = bj.Coupling(lambda x, y: (x - y) ** 2, grad_x=lambda x, y: x - y)
    report = bj.check_gradients(bj.Problem(lambda x, y: x * y, free, free, g), 1.0, 3.0)
    assert report.failed == ("upper_grad_x",) and "upper_lipschitz_y  ok" in repr(report)


@pytest.mark.parametrize("factor", [1.0, 1.1])
def test_a_custom_vjp_is_judged_by_differences(factor):
    @jax.custom_vjp
    def waves(x):
        return jnp.sum(jnp.sin(x))

    waves.defvjp(lambda x: (waves(x), x), lambda x, g: (factor * g * jnp.cos(x),))
    free, x = (bj.prox.Zero(),) * 2, np.array([0.3, -1.0, 2.0])
    problem = bj.Problem(lambda x, y: waves(x), free, free)
    assert bj.check_gradients(problem, x, None).failed == ("grad_x",) * (factor != 1)
    if factor == 1:
        products = bj.descent_products(problem, x, None, step=0.1)
        assert float(products.q1) == pytest.approx(np.sum(np.cos(x) ** 2), rel=1e-5)
