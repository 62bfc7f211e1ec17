"""Derivatives of the SVT and of whole runs, against central differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import binno_jax as bj

RNG = np.random.default_rng(0)
M = RNG.normal(size=(7, 2)) @ RNG.normal(size=(2, 6)) + 0.3 * RNG.normal(size=(7, 6))
MASK = RNG.random(M.shape) < 0.8
START = RNG.normal(size=(7, 3)), RNG.normal(size=(3, 6))
WEIGHTS = np.array([0.3, 0.2, 0.5, 0.4])


def central(function, point, direction, h=1e-6):
    return (function(point + h * direction) - function(point - h * direction)) / (2 * h)


def numpy_svt(a, threshold):
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    return u * np.maximum(s - threshold, 0) @ vt


@jax.jit
def svt_derivatives(a, threshold, da, cotangent):
    def svt(a, threshold):
        return bj.prox.Nuclear(threshold).prox(a, 1.0)

    forward = jax.jvp(svt, (a, threshold), (da, jnp.full_like(threshold, 0.7)))[1]
    return forward, jax.vjp(svt, a, threshold)[1](cotangent)


SPECTRA = {
    "zeros": np.zeros((5, 5)),
    "ones": np.ones((5, 5)),
    "repeated": np.diag([1.0, 1.0, 2.0, 3.0]),
    "random": RNG.normal(size=(5, 5)),
    "tall": START[0],
    "tall and deficient": START[0] * [1, 1, 0],
}


@pytest.mark.parametrize("threshold", [0.5, 1.5])
@pytest.mark.parametrize("name", SPECTRA)
def test_svt_derivative_matches_differences(x64, name, threshold):
    a = SPECTRA[name]
    da, cotangent = np.random.default_rng(1).normal(size=(2, *a.shape))
    expected = central(lambda t: numpy_svt(a + t * da, threshold + 0.7 * t), 0.0, 1.0)
    forward, (for_a, for_threshold) = svt_derivatives(a, threshold, da, cotangent)
    np.testing.assert_allclose(forward, expected, atol=1e-7)
    backward = np.vdot(for_a, da) + 0.7 * for_threshold
    np.testing.assert_allclose(backward, np.vdot(cotangent, expected), atol=1e-7)


@pytest.mark.parametrize("name", ["zeros", "ones", "repeated"])
def test_svt_derivative_in_float32_where_the_plain_rule_gives_nan(name):
    a = SPECTRA[name]
    da = np.random.default_rng(1).normal(size=a.shape)
    expected = central(lambda t: numpy_svt(a + t * da, 0.5 + 0.7 * t), 0.0, 1.0)
    np.testing.assert_allclose(svt_derivatives(a, 0.5, da, da)[0], expected, atol=1e-5)


def test_nuclear_norm_derivative(x64):
    gradient = jax.jit(jax.grad(bj.prox.Nuclear(2.0).value))
    u, _, vt = np.linalg.svd(SPECTRA["random"])
    np.testing.assert_allclose(gradient(SPECTRA["random"]), 2 * u @ vt, atol=1e-10)
    np.testing.assert_allclose(gradient(SPECTRA["ones"]), np.full((5, 5), 0.4), atol=1e-10)
    assert not gradient(SPECTRA["zeros"]).any()


def assert_gradient_matches(loss, *point):
    """Reverse mode against a central difference along a random direction of each argument."""
    both = jax.jit(jax.value_and_grad(loss, range(len(point))))
    for i, gradient in enumerate(both(*point)[1]):
        direction = np.random.default_rng(i).normal(size=np.shape(point[i]))
        expected = central(
            lambda v, i=i: both(*point[:i], v, *point[i + 1 :])[0], point[i], direction
        )
        assert abs(expected) > 1e-4
        np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "model", "options"),
    [
        ("binno-midpoint", bj.SLRF, {"init": START}),
        ("binno-midpoint", bj.RMC, {"mask": MASK, "loss": "huber", "huber_delta": 0.5}),
        ("palm", bj.SLRF, {"mask": MASK, "tol": 0.05}),
        ("bigsam", bj.RMC, {"init": START}),
    ],
)
def test_hypergradients_of_a_factorization(x64, method, model, options):
    def loss(weights, matrix):
        fit = bj.factorize(matrix, 3, model=model(*weights), method=method, max_iter=25, **options)
        return jnp.sum(jnp.sin(fit.reconstruct())) + fit.psi1 + fit.psi2 + fit.history.psi2[2]

    assert_gradient_matches(loss, WEIGHTS, M)


def own_problem(target, weight):
    def coupling(x, y):
        return jnp.sum((x["a"] * y - target) ** 2) / 2 + jnp.sum((x["a"] - y) ** 2) / 2

    return bj.Problem(
        coupling,
        upper=(bj.prox.L1(weight), bj.prox.SquaredL2(0.2)),
        lower=(bj.prox.SquaredL2(weight), bj.prox.L1(0.1)),
    )


def own_loss(target, weight, start, method="binno-midpoint"):
    result = bj.solve(own_problem(target, weight), {"a": start}, start, method=method, max_iter=12)
    return jnp.sum(result.x["a"] * jnp.cos(result.y)) + result.psi1


OWN = np.array([2.0, 0.5, 1.0]), 0.3, np.array([0.4, 1.3, 0.9])


def test_hypergradients_reach_closed_over_data_and_the_start(x64):
    assert_gradient_matches(own_loss, *OWN)


def test_forward_mode_under_vmap(x64):
    def slope(weight):
        return jax.jvp(lambda w: own_loss(w * OWN[0], w, OWN[2]), (weight,), (1.0,))

    batched, weights = jax.jit(jax.vmap(slope)), np.array([0.3, 0.9])
    expected = central(lambda w: batched(w)[0], weights, 1.0)
    np.testing.assert_allclose(batched(weights)[1], expected, rtol=1e-5)


@pytest.mark.parametrize("argument", [0, 1, 2])
def test_a_search_refuses_to_be_differentiated(argument):
    with pytest.raises(TypeError, match=r"'binno' cannot be differentiated.*binno-midpoint"):
        jax.make_jaxpr(jax.grad(own_loss, argument), static_argnums=3)(*OWN, "binno")


def test_the_default_method_refuses_to_be_differentiated():
    with pytest.raises(TypeError, match="'auto' cannot be differentiated"):
        jax.grad(lambda matrix: bj.factorize(matrix, 3).psi1)(M)


@pytest.mark.parametrize("own", [bj.prox.L1, bj.prox.GroupL21], ids=["clipped", "dykstra"])
def test_a_gradient_passes_through_the_other_levels_constraint(x64, own):
    def first_entry(weight):
        coupling = bj.Coupling(
            lambda x, y: jnp.sum((x - jnp.array([3.0, -1.0])) ** 2) / 2 + y**2 / 2,
            lipschitz_x=1.0,
            lipschitz_y=1.0,
        )
        free = bj.prox.Zero()
        problem = bj.Problem(coupling, (own(weight), free), (bj.prox.NonNegative(), free))
        return bj.solve(problem, np.ones(2), 0.0, method="binno-midpoint", max_iter=2, tol=0).x[0]

    slope = (first_entry(0.5 + 1e-5) - first_entry(0.5 - 1e-5)) / 2e-5
    assert slope < 0 and float(jax.grad(first_entry)(0.5)) == pytest.approx(float(slope), rel=1e-5)
