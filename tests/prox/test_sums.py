"""Sums, compositions and the kinked losses, as penalties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from binno_jax import prox

RNG = np.random.default_rng(0)
V = 2 * RNG.normal(size=(3, 4))
EXACT = [
    prox.Hinge(0.7),
    prox.Quantile(0.9, 2.0),
    prox.L1(0.3) + prox.Box(-0.5, 1.0) + prox.SquaredL2(np.arange(4.0)),
    prox.Hinge(0.7) + prox.SquaredL2(0.5) + prox.Box(-1.0, 1.5),
    prox.ElasticNet(0.4, 0.5) + prox.GroupL21(1.0),
    prox.NonNegativeL1(0.3) + prox.L2Ball(1.0),
    prox.Simplex(axis=1) + prox.SquaredL2(2.0),
]


@pytest.mark.parametrize("penalty", EXACT, ids=repr)
def test_an_exact_prox_meets_the_variational_inequality(x64, penalty):
    """f(u) ≥ f(p) + ⟨v − p, u − p⟩/t for every u, which only the minimiser p does."""

    @jax.jit
    def slack(moves):
        p = penalty.prox(V, 0.8)
        others = jax.vmap(lambda move: penalty.project(p + move))(moves)
        rises = jax.vmap(penalty.value)(others) - penalty.value(p)
        return rises - jnp.sum((V - p) * (others - p), axis=(1, 2)) / 0.8

    moves = RNG.normal(size=(500, 3, 4)) * (RNG.random((500, 3, 4)) < 0.2)
    assert slack(moves * 10 ** RNG.uniform(-3, 0, (500, 1, 1))).min() > -1e-10


def test_values():
    assert prox.Hinge(2.0).value(V) == pytest.approx(2 * np.maximum(1 - V, 0).sum(), rel=1e-5)
    assert prox.Quantile(0.9).value(V) == pytest.approx(
        np.maximum(0.9 * V, -0.1 * V).sum(), rel=1e-5
    )
    assert prox.TotalVariation(3.0, axis=1).value(V) == pytest.approx(
        3 * np.abs(np.diff(V)).sum(), rel=1e-5
    )
    below = jax.jit(prox.Composed(prox.Box(-np.inf, 0), np.ones((1, 2)), [3.0]).value)
    assert [below(np.array([1.0, last])) for last in (1.0, 2.0, 2.1)] == [0, 0, np.inf]


def test_every_form_of_a_matrix_gives_the_same():
    a, b = RNG.normal(size=(5, 3)) * (RNG.random((5, 3)) < 0.6), RNG.normal(size=(5, 4))
    for form in (
        a,
        a.tolist(),
        sparse.csc_array(a),
        BCOO.fromdense(a, nse=15),
        BCSR.fromdense(a),
        lambda x: a @ x,
    ):
        found = jax.jit(lambda p: p.value(V))(prox.Composed(prox.L1(1.0), form, b))
        assert found == pytest.approx(np.abs(a @ V - b).sum(), rel=1e-5)


def test_a_sum_has_its_parts_in_one_tuple():
    parts = prox.L1(1.0), prox.Simplex(), prox.Box(0.0, 0.5)
    assert (parts[0] + (parts[1] + parts[2])).parts == sum(parts).parts == parts
