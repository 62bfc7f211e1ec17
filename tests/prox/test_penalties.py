import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections

from binno_jax import prox
from tests.numpy_binno import svt

RNG = np.random.default_rng(0)
V = RNG.standard_normal((6, 4))
PENALTIES = {
    "zero": (prox.Zero(), lambda x: 0.0),
    "l1": (prox.L1(0.7), lambda x: 0.7 * np.abs(x).sum()),
    "weighted l1": (prox.L1(np.arange(4.0)), lambda x: (np.arange(4) * np.abs(x)).sum()),
    "nuclear": (prox.Nuclear(1.9), lambda x: 1.9 * np.linalg.norm(x, "nuc")),
    "squared": (prox.SquaredL2(0.7), lambda x: 0.35 * (x**2).sum()),
    "elastic": (prox.ElasticNet(0.3, 2.0), lambda x: 0.3 * np.abs(x).sum() + (x**2).sum()),
    "rows": (prox.GroupL21(1.5), lambda x: 1.5 * np.linalg.norm(x, axis=1).sum()),
    "columns": (prox.GroupL21(1.5, axis=0), lambda x: 1.5 * np.linalg.norm(x, axis=0).sum()),
    "nonnegative": (prox.NonNegative(), lambda x: 0.0),
    "nonnegative l1": (prox.NonNegativeL1(0.7), lambda x: 0.7 * x.sum()),
    "box": (prox.Box(-0.5, 0.3), lambda x: 0.0),
    "simplex": (prox.Simplex(2.0), lambda x: 0.0),
    "row simplex": (prox.Simplex(axis=1), lambda x: 0.0),
    "l1 ball": (prox.L1Ball(2.0), lambda x: 0.0),
    "l2 ball": (prox.L2Ball(2.0), lambda x: 0.0),
    "half-space": (prox.HalfSpace(np.abs(V) + V, -1.0), lambda x: 0.0),
    "affine": (prox.Affine(np.tile(V.ravel() ** [[1], [2]], (2, 1)), [1, 2, 1, 2]), lambda x: 0.0),
    "projection": (prox.Projection(projections.projection_linf_ball, 0.5), lambda x: 0.0),
}
CONSTRAINTS = [name for name, (penalty, _) in PENALTIES.items() if penalty.constrained]


@pytest.mark.parametrize("name", PENALTIES)
def test_the_prox_is_optimal(x64, name):
    """p = prox(v, t) exactly when f(z) ≥ f(p) + ⟨(v − p)/t, z − p⟩ for all z."""
    penalty, formula = PENALTIES[name]
    step = 0.8
    p = np.asarray(penalty.prox(V, step))
    assert penalty.value(p) == pytest.approx(formula(p), abs=1e-12)
    nearby = p + np.logspace(-4, 1, 300)[:, None, None] * RNG.standard_normal((300, *V.shape))
    along = p + np.linspace(-0.2, 0.2, 5)[:, None, None] * p
    for z in np.asarray(jax.jit(jax.vmap(penalty.project))(np.concatenate([nearby, along]))):
        assert formula(z) >= formula(p) + np.vdot((V - p) / step, z - p) - 1e-10


def test_the_moreau_identity_links_l1_and_its_dual_ball():
    np.testing.assert_allclose(
        prox.L1(0.5).prox(V, 1.0) + prox.Box(-0.5, 0.5).prox(V, 1.0), V, 1e-6
    )


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_are_infinite_outside_and_finite_after_projection(name):
    penalty = PENALTIES[name][0]
    assert penalty.value(V) == np.inf
    assert np.isfinite(penalty.value(penalty.project(1e5 * V + 1e6)))


def test_balls_and_polytopes_are_the_stated_ones(x64):
    near = {name: np.asarray(PENALTIES[name][0].project(V)) for name in CONSTRAINTS}
    assert np.abs(near["l1 ball"]).sum() == pytest.approx(2) == np.linalg.norm(near["l2 ball"])
    assert np.vdot(np.abs(V) + V, near["half-space"]) == pytest.approx(-1)
    assert V.ravel() ** [[1], [2]] @ near["affine"].ravel() == pytest.approx([1, 2])
    np.testing.assert_array_equal(near["projection"], V.clip(-0.5, 0.5))


def test_nonconvex_constraints_give_a_nearest_point(x64):
    u, s, vt = np.linalg.svd(V, full_matrices=False)
    nearest = [
        (prox.TopK(5), np.where(np.abs(V) >= np.sort(np.abs(V), None)[-5], V, 0)),
        (prox.Rank(2), u[:, :2] * s[:2] @ vt[:2]),
        (prox.Sphere(9.0), 9 * V / np.linalg.norm(V)),
        (prox.Sphere(2.0, axis=0), 2 * V / np.linalg.norm(V, axis=0)),
    ]
    move = RNG.standard_normal(V.shape)
    for penalty, expected in nearest:
        project = jax.jit(penalty.project)
        found, slope = jax.jvp(project, [V], [move])
        np.testing.assert_allclose(found, expected, atol=1e-12)
        change = project(V + 1e-6 * move) - project(V - 1e-6 * move)
        np.testing.assert_allclose(slope, change / 2e-6, atol=1e-6)
        values = jax.jit(jax.vmap(penalty.value))(np.stack([V, expected, project(0 * V)]))
        assert values.tolist() == [np.inf, 0, 0]


@pytest.mark.parametrize("step", [0.5, 2.0, 5.0])  # each side of gamma
def test_the_prox_of_mcp_is_a_global_minimiser(x64, step):
    def formula(x):
        return np.where(np.abs(x) < 1.4, 0.7 * np.abs(x) - x**2 / 4, 0.49)

    penalty, v, grid = prox.MCP(0.7, 2.0), np.linspace(-3, 3, 60), np.linspace(-4, 4, 8001)[:, None]
    best = grid[np.argmin(formula(grid) + (grid - v) ** 2 / (2 * step), axis=0), 0]
    np.testing.assert_allclose(penalty.prox(v, step), best, atol=1e-3)
    assert penalty.value(v) == pytest.approx(formula(v).sum())


def test_a_simplex_spans_a_whole_tree():
    found = prox.Simplex().prox({"a": jnp.array([1.0, -1.0]), "b": jnp.array(0.5)}, 1.0)
    np.testing.assert_allclose([*found["a"], found["b"]], [0.75, 0, 0.25], atol=1e-6)


@pytest.mark.parametrize("rows", [50, 3000])  # each side of the switch between accurate routes
@pytest.mark.parametrize("values", [np.logspace(0, -7, 6), [5, 4, 3, 0, 0, 0], [1.0] * 6, [0] * 6])
def test_the_nuclear_norm_is_accurate_on_graded_spectra_in_float32(rows, values):
    left, right = (np.linalg.qr(RNG.standard_normal((n, 6)))[0] for n in (rows, 6))
    a = (left * values @ right).astype(np.float32)
    top = max(values)
    assert float(prox.Nuclear().value(a)) == pytest.approx(sum(values), abs=4e-6 * top)
    for threshold in (0.0, 1e-6, 1e-4, 1e-2, 0.5):
        miss = prox.Nuclear().prox(a, threshold) - svt(a.astype(float), threshold)
        assert np.linalg.norm(miss, 2) <= 1e-5 * top


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_input_to_the_nuclear_norm_neither_hangs_nor_vanishes(bad):
    a = np.where(V > 1, bad, V)
    assert not np.isfinite(prox.Nuclear().value(a))
    assert not np.isfinite(prox.Nuclear().prox(a, 1.0)).all()


@pytest.mark.parametrize(
    "penalty",
    [penalty for name, (penalty, _) in PENALTIES.items() if name != "zero"]
    + [prox.TopK(2), prox.Rank(1), prox.Sphere(), prox.Sphere(axis=0), prox.MCP()],
    ids=lambda penalty: type(penalty).__name__,
)
def test_complex_numbers_are_refused(penalty):
    calls = penalty.value, jax.jit(penalty.value), penalty.subgradient, lambda v: penalty.prox(v, 1)
    for call in calls:
        with pytest.raises(TypeError, match="complex; only real numbers"):
            call({"w": V + 1j})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prox.L1(-1.0), "negative"),
        (lambda: prox.Nuclear(np.nan), "finite"),
        (lambda: prox.ElasticNet(1.0, -1.0), "l2"),
        (lambda: prox.L1("a"), "text"),
        (lambda: prox.Box(1.0, 0.0), "lower ≤ upper"),
        (lambda: prox.Simplex(0.0), "positive"),
        (lambda: prox.Nuclear().value(np.ones(3)), "2-D"),
        (lambda: prox.L1Ball(-1.0), "radius of L1Ball"),
        (lambda: prox.HalfSpace(np.zeros(2), 1.0), "not be zero"),
        (lambda: prox.HalfSpace(np.ones(2), 1.0).value(V), "2 coefficients"),
        (lambda: prox.Affine(np.ones((2, 3)), [1.0, 2.0]), "contradict"),
        (lambda: prox.Affine(np.ones((2, 3)), [1.0]), "m values"),
        (lambda: prox.Projection(3), "function"),
        (lambda: prox.TopK(1.5), "integer"),
        (lambda: prox.MCP(1.0, 0.0), "positive"),
    ],
)
def test_bad_parameters_are_named(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()


@pytest.mark.parametrize(
    ("ball", "nearest"), [(prox.L2Ball, [0.6, -0.8]), (prox.L1Ball, [0.0, -1.0])]
)
def test_a_ball_along_an_axis(ball, nearest):
    v, along = jnp.array([[3.0, 0.1], [-4.0, 0.2]]), ball(1.0, axis=0)
    near = jax.jit(along.project)(v)
    np.testing.assert_allclose(near, np.column_stack([nearest, [0.1, 0.2]]), atol=1e-6)
    assert along.value(near) == 0 and along.value(v) == np.inf == ball(1.0).value(near)
