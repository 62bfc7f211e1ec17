import jax.numpy as jnp
import numpy as np
import pytest

import binno_jax as bj
from binno_jax import prox

X = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
FREE = prox.Zero(), prox.Zero()


class Lasso(prox.Penalty):
    """Right if its threshold is step·weight."""

    weight: float = 0.5
    factor: float = 1.0
    power: float = 1.0

    def value(self, x):
        return self.weight * jnp.abs(x).sum()

    def prox(self, v, step):
        threshold = self.factor * self.weight * step**self.power
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


@pytest.mark.parametrize(("size", "weight"), [(1, 0.5), (0, 1.0), (1e4, 1e-3), (1e-4, 1e3)])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"power": 0.0}, "same at every step"),
        ({"factor": -1.0}, "sign"),
        ({"factor": 0.0}, "leaves v"),
        ({"factor": 1.1}, "too far"),
        ({"factor": 0.5}, "too little"),
        ({"factor": np.nan}, "NaN"),
    ],
)
def test_faults_are_named_in_any_units(size, weight, fault, cause):
    assert bj.check_prox(Lasso(weight), size * X)
    report = bj.check_prox(Lasso(weight, **fault), size * X)
    assert report.failed == ("prox",) and cause in repr(report)


class Barrier(prox.Penalty):
    """Far below zero its prox cancels to 0, where the value is infinite."""

    sign: float = 1.0

    def value(self, x):
        return jnp.where(x > 0, -jnp.log(jnp.abs(x)), jnp.inf).sum()

    def prox(self, v, step):
        return (v + self.sign * jnp.sqrt(v**2 + 4 * step)) / 2


@pytest.mark.parametrize("size", [1e-2, 1, 1e4])
def test_rounding_at_the_edge_of_a_domain_is_no_fault(size):
    assert bj.check_prox(Barrier(), size * X)
    assert "not finite" in repr(bj.check_prox(Barrier(-1.0), size * X))


def test_parts_without_a_joint_prox_are_tested_one_by_one():
    wrong, matrix = Lasso(power=0.0), np.eye(4, dtype=np.float32)
    assert not bj.check_prox(prox.Composed(wrong, matrix), X)
    assert not bj.check_prox({"a": Lasso(), "b": Lasso() + wrong}, {"a": X, "b": X})
    assert bj.check_prox(prox.Composed(Lasso(), matrix) + Lasso(), X)


def test_a_map_into_a_set_is_not_yet_its_projection():
    def rescaled(v):
        return v / jnp.maximum(jnp.abs(v).sum(), 1)

    assert not bj.check_prox(prox.Projection(rescaled), X)


BUILT_IN = [
    prox.L1(0.3),
    prox.MCP(0.5, 3.0),
    prox.Affine(np.ones((1, 12)), np.ones(1)),
    prox.Box(-0.2, 0.5),
    prox.ElasticNet(0.3, 2.0),
    prox.GroupL21(0.4),
    prox.HalfSpace(np.ones((4, 3)), -1.0),
    prox.Hinge(2.0),
    prox.L1Ball(1.0),
    prox.L2Ball(1.0),
    prox.NonNegative(),
    prox.NonNegativeL1(0.2),
    prox.Nuclear(0.5),
    prox.Projection(jnp.clip, -0.5, 0.5),
    prox.Quantile(0.2),
    prox.Rank(1),
    prox.Simplex(),
    prox.Sphere(1.0),
    prox.SquaredL2(3.0),
    prox.TopK(3),
    prox.TotalVariation(0.3),
    prox.Zero(),
    prox.L1(0.1) + prox.Box(0, 1),
]


@pytest.mark.parametrize("penalty", BUILT_IN, ids=lambda p: type(p).__name__)
def test_every_built_in_penalty_passes(penalty):
    for size in (0, 1e-3, 0.3, 1, 1e3):
        assert (report := bj.check_prox(penalty, size * X)), (size, report)


def test_a_wrong_prox_fails_the_problems_check_and_is_not_called_solved():
    def loss(x, y):
        return jnp.sum((x - X) ** 2) * 2

    right, wrong = (bj.Problem(loss, FREE, (Lasso(power=p), FREE[1])) for p in (1.0, 0.0))
    assert bj.check_gradients(right, X, ())
    assert bj.check_gradients(wrong, X, ()).failed == ("lower_prox_x",)
    expected = np.sign(X) * np.maximum(abs(X) - 0.5 / 4, 0)
    np.testing.assert_allclose(bj.solve(right, X, (), method="palm").x, expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"lower level's penalty on x.*same at every step"):
        bj.solve(wrong, X, (), method="palm")


def test_bad_input():
    with pytest.raises(TypeError, match="Penalty"):
        bj.check_prox(abs, X)
    with pytest.raises(ValueError, match="NaN"):
        bj.check_prox(Lasso(), X * np.nan)
