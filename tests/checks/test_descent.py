import jax
import jax.numpy as jnp
import numpy as np
import pytest

import binno_jax as bj
from tests.support import reference

FREE = bj.prox.Zero(), bj.prox.Zero()
WEIGHTS = 0.3, 0.2, 0.5, 0.4
#: Which of f1, f2, g1, g2 are nuclear norms; the others are L1.
NUCLEAR = {bj.SLRF: (False, True, False, True), bj.RMC: (True, False, False, False)}


def prox_and_subgradient(nuclear, weight, step, at, ahead):
    if not nuclear:
        return np.sign(ahead) * np.maximum(abs(ahead) - step * weight, 0), weight * np.sign(at)
    u, s, vt = np.linalg.svd(ahead, full_matrices=False)
    new = u * np.maximum(s - step * weight, 0) @ vt
    u, s, vt = np.linalg.svd(at, full_matrices=False)
    return new, weight * u * (s > 1e-10) @ vt


def in_numpy(model, matrix, x, y, steps, mask=True, huber_delta=np.inf):
    """q, the cross products and ‖G‖², from their definitions."""
    weights = np.array(WEIGHTS)[[0, 2, 1, 3]]
    subgradients, maps, new = [], [], []
    for i in range(4):
        left, at, step = (x, x, steps[0]) if i < 2 else (new[i - 2], y, steps[1])
        residual = np.clip(left @ y - matrix, -huber_delta, huber_delta) * mask
        gradient = residual @ y.T if i < 2 else left.T @ residual
        ahead = at - step * gradient
        moved, s = prox_and_subgradient(NUCLEAR[model][i], weights[i], step, at, ahead)
        new.append(moved)
        subgradients.append(s + gradient)
        maps.append((at - moved) / step)
    pairs = (subgradients, maps), (subgradients, [maps[i ^ 1] for i in range(4)]), (maps, maps)
    return [[np.vdot(a, b) for a, b in zip(*pair, strict=True)] for pair in pairs]


@pytest.mark.parametrize(("model", "loss"), [(bj.SLRF, 0), (bj.RMC, 0), (bj.SLRF, 2), (bj.RMC, 1)])
def test_both_sides_match_the_definitions_also_at_kinks(x64, model, loss):
    rng = np.random.default_rng([loss, model is bj.RMC])
    m, n, r = *rng.integers(5, 20, 2), rng.integers(2, 6)
    matrix = rng.normal(size=(m, n))
    options = dict([("mask", rng.random((m, n)) < 0.7), ("huber_delta", 0.6)][:loss])
    problem = model(*WEIGHTS).problem(matrix, **options)
    for _ in range(5):
        x, y = rng.normal(size=(m, r)), rng.normal(size=(r, n))
        sparse = x * (rng.random(x.shape) < 0.4), y * (rng.random(y.shape) < 0.4)
        deficient = x[:, :1] * rng.normal(size=r), y * (np.arange(r) > 0)[:, None]
        for point in ((x, y), sparse, deficient, (0 * x, y), (0 * x, 0 * y)):
            found = bj.descent_products(problem, *point)
            steps = float(found.step_x), float(found.step_y)
            expected = in_numpy(model, matrix, *point, steps, **options)
            for side in (found, found.autodiff):
                values = side.q, side.cross, side.squared_norms
                np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-13)
            assert np.all(found.q >= found.squared_norms * (1 - 1e-12) - 1e-13)


def test_intervals_are_where_both_slopes_are_downhill():
    # At x = 1, with H' = −1: the upper level's slope is 3 − 1 and its prox stops at zero, so
    # G = 1/ν = 1; the lower level's slope and map are both −1. They cancel only at α = ½.
    problem = bj.Problem(lambda x, y: (x - 2) ** 2 / 2 + y**2, (bj.prox.L1(3.0), FREE[1]), FREE)
    found = bj.descent_products(problem, 1.0, 1.0, step=(1.0, 0.5))
    assert (found.q1, found.q2, found.q3, found.q4) == (2, 1, 4, 4)
    assert found.alpha == (0.5, 0.5) and found.beta == (0, 1)
    assert "q1=2" in repr(found) and "beta=[0, 1]" in repr(found)

    # In the plane, slopes (2, 1) and (−1, 1) give 5α ≥ 1 − α and 2(1 − α) ≥ α.
    upper = bj.prox.L1(np.array([3.0, 0.0])), FREE[1]
    problem = bj.Problem(lambda x, y: x[1] - x[0] + y, upper, FREE)
    found = bj.descent_products(problem, np.ones(2), 0.0, step=0.125)
    np.testing.assert_allclose([found.alpha, found.autodiff.alpha], [[1 / 6, 2 / 3]] * 2, 1e-6)


def test_a_map_stops_at_the_other_levels_constraint():
    problem = bj.Problem(lambda x, y: 4 * x + y, FREE, (bj.prox.NonNegative(), FREE[1]))
    found = bj.descent_products(problem, 1.0, 0.0, step=1.0)
    assert found.q1 == found.autodiff.q1 == 4 and found.squared_norms[0] == 1


class WrongSubgradient(bj.prox.Nuclear):
    def subgradient(self, x):
        return 1.5 * super().subgradient(x)


def test_the_two_sides_are_independent():
    def h(x, y):
        return jnp.sum((x - y) ** 2) / 2

    x, y = np.diag([2.0, 1.0]), np.ones((2, 2))
    faults = [
        bj.Problem(bj.Coupling(h, grad_y=lambda x, y: 1.01 * (y - x)), FREE, FREE),
        bj.Problem(h, FREE, (WrongSubgradient(1.0), FREE[1])),
    ]
    for problem in faults:
        found = bj.descent_products(problem, x, y, step=0.5)
        assert found.disagreement > 0.01
        assert found.autodiff.q1 == pytest.approx(3.0)  # ‖x − y‖²


@pytest.mark.parametrize(("model", "masked"), [(bj.SLRF, False), (bj.RMC, True)])
def test_recorded_along_whole_runs_under_jit_and_vmap(x64, model, masked):
    trace = reference("trace-conflict")
    matrix, start = trace["M"], (trace["x0"], trace["y0"])
    mask = np.random.default_rng(0).random(matrix.shape) < 0.8
    options = {"mask": mask, "loss": "huber", "huber_delta": 0.5} if masked else {}

    def run(weights):
        settings = {"method": "binno-midpoint", "max_iter": 300, "tol": 0.0, "certify": False}
        return bj.factorize(
            matrix,
            len(start[1]),
            model=model(*weights),
            init=start,
            record=bj.descent_products,
            **settings | options,
        ).history

    history = jax.jit(jax.vmap(run))(np.stack([trace["weights"], WEIGHTS]))
    found = history.records
    assert found.q1.shape == found.alpha[0].shape == (2, 300)
    assert found.disagreement.max() < 1e-9
    np.testing.assert_allclose(found.q, found.autodiff.q, rtol=1e-9)
    assert np.all(found.q >= found.squared_norms * (1 - 1e-9))
    # What is recorded after one iteration describes the next.
    np.testing.assert_allclose(found.step_x[:, :-1], history.step_x[:, 1:], rtol=1e-9)
    np.testing.assert_allclose(found.step_y[:, :-1], history.step_y[:, 1:], rtol=1e-9)


def test_a_point_outside_a_constraint_is_refused():
    problem = bj.Problem(lambda x, y: (x - y) ** 2 / 2, FREE, (bj.prox.NonNegative(), FREE[1]))
    assert float(bj.descent_products(problem, 3.0, 1.0, step=0.1).q2) == pytest.approx(4)
    with pytest.raises(ValueError, match="outside a level's constraints"):
        bj.descent_products(problem, -3.0, 1.0, step=0.1)


def test_recording_costs_nothing_unless_asked_for():
    problem = bj.Problem(lambda x, y: (x * y - 1) ** 2, FREE, FREE)

    def program(record):
        return str(
            jax.make_jaxpr(lambda x: bj.solve(problem, x, 1.0, method="binno", record=record))(2.0)
        )

    assert "_both_ways" in program(bj.descent_products)
    assert "_both_ways" not in program(None)


@pytest.mark.parametrize("step", [0.0, -1.0, np.nan, (1.0, 1.0, 1.0), np.ones(3)])
def test_a_bad_step_is_refused(step):
    with pytest.raises(ValueError, match="step must"):
        bj.descent_products(bj.Problem(lambda x, y: x * y, FREE, FREE), 1.0, 1.0, step)


def test_the_upper_level_follows_its_own_coupling():
    """At (1, 1) g has slopes (4, 2) and H has (−1, 2); with no penalty the maps are the slopes."""
    free = bj.prox.Zero(), bj.prox.Zero()
    h, g = (lambda x, y: (x - 2) ** 2 / 2 + y**2), (lambda x, y: 2 * x**2 + y**2)
    products = bj.descent_products(bj.Problem(h, free, free, upper_coupling=g), 1.0, 1.0)
    np.testing.assert_allclose([products.q, products.cross], [[16, 1, 4, 4], [-4, -4, 4, 4]])
    assert float(products.step_x) <= 0.25 and float(products.disagreement) < 1e-6
