"""The lower residual, and `solve` in JAX's stricter modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial

import binno_jax as bj
from binno_jax import prox
from binno_jax.solvers.methods import SOLVERS

FREE = prox.Zero(), prox.Zero()


def parabola(gain, x, y):
    return gain * (x - 3) ** 2 / 2


def test_lower_residual_is_the_relative_length_of_a_step():
    """From x = 2 a step of 1/L reaches the minimiser, 3 − 0.5, however ψ2 is scaled."""
    for gain in (1.0, 1e-6, 1e6):
        problem = bj.Problem(Partial(parabola, gain), FREE, (prox.L1(gain / 2), prox.Zero()))
        away, there = (bj.solve(problem, x, None, method="palm", max_iter=0) for x in (2.0, 2.5))
        assert float(away.lower_residual) == pytest.approx(0.5 / 2.5, rel=1e-3)
        assert away.message.endswith("far from solving the lower level (lower_residual 2.0e-01)")
        assert float(there.lower_residual) < 1e-6 and "far" not in there.message


def two_units(x, y):
    return ((1e6 * x[0] - 1) ** 2 + (x[1] - 1) ** 2) / 2


def test_lower_residual_sees_every_coordinate_whatever_its_units():
    """The minimiser is (1e-6, 1), and in these units one step reaches it."""
    problem = bj.Problem(two_units, FREE, FREE)
    for start in ([1e-6, 0.5], [0.5e-6, 1.0]):
        result = bj.solve(problem, np.array(start), None, method="binno", max_iter=0)
        assert 0.35 < float(result.lower_residual) < 0.51 and 'method="auto"' in result.message
    assert (
        bj.solve(problem, np.array([1e-6, 1.0]), None, method="binno", max_iter=0).lower_residual
        < 1e-6
    )


@pytest.mark.parametrize("method", SOLVERS)
def test_a_healthy_run_without_history_holds_no_nan(method):
    coupling = bj.Coupling(Partial(parabola, 1.0), lipschitz_x=1.0, lipschitz_y=1.0)
    problem = bj.Problem(coupling, (prox.L1(1.0), prox.Zero()), FREE)
    with jax.debug_nans(True):
        result = bj.solve(problem, 0.0, None, method=method, history=False)
    # The lower level's minimiser is 3, and only the paper's method stops well short of it.
    assert float(result.lower_residual) == pytest.approx(1 - float(result.x) / 3, abs=1e-5)
    assert ("far from" in result.message) == (float(result.x) < 2.9997)


WEIGHTS = np.ones(3, np.float32)
LEVELS = [
    ((prox.L1(WEIGHTS), prox.Nuclear(1.0)), (prox.Box(-WEIGHTS, 5), prox.SquaredL2(1))),
    (
        (prox.Simplex(axis=1), prox.GroupL21(2.0)),
        (prox.NonNegativeL1(WEIGHTS), prox.ElasticNet(1, WEIGHTS[:2])),
    ),
    (FREE, (prox.L1(WEIGHTS), prox.Box(0, 1))),
    (
        (prox.TotalVariation(1.0), prox.Hinge(1.0) + prox.Simplex()),
        (prox.Composed(prox.Quantile(0.9), np.ones((4, 2), np.float32)), prox.Zero()),
    ),
]
START = np.zeros((2, 3), np.float32), np.zeros((2, 2), np.float32)
CALLS = {
    "auto": (1, lambda p: bj.solve(p, *START, method="auto").x),
    "one level": (2, lambda p: bj.solve(p, *START).x),
    "composed": (3, lambda p: bj.solve(p, *START).x),
    "binno": (0, lambda p: bj.solve(p, *START, method="binno-accelerated").x),
    "bigsam": (1, lambda p: bj.solve(p, *START, method="bigsam").x),
    "products": (0, lambda p: bj.descent_products(p, *START).q),
}


@pytest.mark.parametrize("name", CALLS)
def test_types_agree_inside_shard_map_with_strict_promotion(name):
    """These modes fail while tracing, so nothing need be compiled."""
    levels, call = CALLS[name]

    def local(target):
        def coupling(x, y):
            return jnp.sum((x - target) ** 2) + jnp.sum((y - x[:, :2]) ** 2)

        return call(bj.Problem(coupling, *LEVELS[levels]))

    mesh, rows = Mesh(jax.devices()[:1], "rows"), PartitionSpec("rows")
    mapped = jax.shard_map(local, mesh=mesh, in_specs=rows, out_specs=rows)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(mapped, START[0]).dtype == jnp.float32
