import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, minimize

from binno_jax import prox
from binno_jax.prox.intersection import Intersection

RNG = np.random.default_rng(0)
PEAK = np.exp(-((np.linspace(-2, 3, 150)) ** 2))
CURVES = np.column_stack(
    [
        PEAK + 0.05 * RNG.normal(size=150),
        PEAK + 0.9 * PEAK[::-1],
        RNG.normal(size=150),
        RNG.integers(0, 3, 150),
        np.r_[np.arange(149.0), -1e4],
        np.zeros(150),
    ]
).astype(np.float32)


def nearest_peak(v):
    """By trying every place."""
    rise = [isotonic_regression(v[:k]).x if k else [] for k in range(len(v))]
    fits = [np.r_[up, isotonic_regression(v[len(up) :], increasing=False).x] for up in rise]
    return min(fits, key=lambda fit: np.sum((fit - v) ** 2))


@pytest.mark.parametrize("increasing", [True, False])
def test_monotone_is_isotonic_regression(increasing):
    ordered = prox.Monotone(axis=1, increasing=increasing)
    near = jax.jit(ordered.project)(CURVES.T)
    wanted = [isotonic_regression(v.astype(float), increasing=increasing).x for v in CURVES.T]
    np.testing.assert_allclose(near, wanted, rtol=1e-4, atol=1e-5)
    assert np.all(np.diff(near) * (2 * increasing - 1) >= 0)
    assert (ordered.value(near), ordered.value(CURVES.T)) == (0, np.inf)


def test_unimodal_is_the_nearest_curve_with_one_peak_in_any_units():
    project = jax.jit(prox.Unimodal().project)
    wanted = np.column_stack([nearest_peak(v.astype(float)) for v in CURVES.T])
    for unit in (1.0, 1e25, 1e-25):
        near = np.asarray(project(CURVES * np.float32(unit)), float) / unit
        misses = [np.sum((fit - CURVES) ** 2, 0) for fit in (near, wanted)]
        np.testing.assert_allclose(*misses, rtol=1e-4, atol=1e-6)
        assert prox.Unimodal().value(near) == 0
    assert prox.Unimodal().value(np.array([2.0, 1, 1, 3])) == np.inf
    assert np.isnan(project(CURVES * np.nan)).all()


def test_the_derivative_averages_over_what_was_pooled():
    slopes = jax.jit(jax.jacrev(prox.Unimodal().project))(jnp.array([0.0, 4, 1, 2]))
    wanted = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5]]
    np.testing.assert_array_equal(slopes, wanted)


def test_support_broadcasts_and_refuses_what_is_no_pattern():
    support = prox.Support([1, 0])
    assert support.project(np.full((2, 2), -3.0)).tolist() == [[-3, 0], [-3, 0]]
    assert (support.value(np.array([1.0, 0])), support.value(np.ones(2))) == (0, np.inf)
    with pytest.raises(ValueError, match="only True and False"):
        prox.Support([0.5, 1])
    with pytest.raises(ValueError, match=r"shape \(2,\), but its array has \(2, 3\)"):
        support.project(np.ones((2, 3)))
    with pytest.raises(TypeError, match="axis of Unimodal"):
        prox.Unimodal(None)


def test_a_peak_keeps_to_one_side_of_a_gap():
    sets = Intersection.of(prox.Unimodal() + prox.Support(np.arange(6)[:, None] != 3), True)
    inside = jax.jit(sets.entered)(jnp.array([[-1.0], [5], [4], [9], [1], [1]]))
    assert inside.ravel().tolist() == [0, 5, 4, 0, 0, 0]


def test_inequalities_are_projected_onto_without_a_prox():
    a, v = np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([2.0, 1, -1])
    sets = Intersection.of(prox.Composed(prox.Box(-np.inf, 0), a, 1.0))
    limits = {"type": "ineq", "fun": lambda x: 1 - a @ x}
    wanted = minimize(lambda x: np.sum((x - v) ** 2), 0 * v, constraints=limits, tol=1e-12).x
    np.testing.assert_allclose(jax.jit(sets.entered)(v[:, None]).ravel(), wanted, atol=1e-5)
