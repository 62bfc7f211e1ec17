"""`solve` on sums of penalties, and on penalties of Ax − b."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import sparse
from scipy.optimize import brentq

import binno_jax as bj
from binno_jax import Status, prox
from binno_jax._core import versions
from tests.solvers import nonsmooth
from tests.solvers.exact import distance
from tests.solvers.nonsmooth import BELOW, EQUAL, ZERO, bilevel, cost, misfit


def assert_solved(problem, answer, limit):
    result = bj.solve(problem, 0 * answer, None)
    assert int(result.status) == Status.CONVERGED and distance(result.x, answer) < limit
    return result


# The problems of a line share a compilation.
FAMILIES = {
    "quantiles": [lambda: nonsmooth.quantile(0.5), lambda: nonsmooth.quantile(0.9)],
    "hinge": [lambda: nonsmooth.hinge(30)],
    "variation": [nonsmooth.variation, lambda: nonsmooth.variation(1, 12)],
    "transport": [nonsmooth.transport, lambda: nonsmooth.transport(1)],
}


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_against_highs_in_two_stages(family, double):
    with versions.enable_x64(double):
        for make in FAMILIES[family]:
            assert_solved(*make(), 1e-5 if double else 1e-3)


@pytest.mark.parametrize("double", [False, True])
def test_degenerate_programmes_and_those_with_no_solution(double):
    with versions.enable_x64(double):
        for seed in range(20):
            problem, answer = nonsmooth.programme(seed, spread=seed % 4)
            result = assert_solved(problem, answer, 1e-5 if double else 1e-3)
            assert float(problem.psi2(result.x, None)) == pytest.approx(
                float(result.psi2), rel=1e-4
            )
        rows, costs = problem.lower[0], problem.coupling.function.args[0]
        a, b = (
            np.vstack([rows.A[:-1], -rows.A[0]]),
            np.append(rows.b[:-1], -rows.b[0] - np.abs(rows.A[0]).sum()),
        )
        apart = problem.replace(lower=(prox.Composed(BELOW, a, b), ZERO))
        result = bj.solve(apart, 0 * answer, None)
        assert int(result.status) == Status.INFEASIBLE and "infeasible" in result.message
        # No row resists a move against the costs.
        a = rows.A * np.sign(rows.A @ costs)[:, None]
        result = bj.solve(
            problem.replace(lower=(prox.Composed(BELOW, a, rows.b), ZERO)), 0 * answer, None
        )
        assert int(result.status) == Status.STALLED and "unbounded" in result.message


def test_an_image_from_some_of_its_pixels():
    problem, best = nonsmooth.inpainting(32)
    result = bj.solve(problem, 0 * best, None)
    least = np.abs(np.diff(best, axis=0)).sum() + np.abs(np.diff(best, axis=1)).sum()
    assert int(result.status) == Status.CONVERGED and float(result.psi1) == pytest.approx(
        least, rel=1e-4
    )
    assert problem.psi2(result.x, None) == 0


def test_a_large_sparse_matrix(x64):
    """Each unknown pair has one equation, measured thrice: the median, shared as the row is."""
    rng = np.random.default_rng(0)
    slopes, b = rng.uniform(0.5, 2, (1000, 2)), rng.standard_normal((3, 1000))
    a = sparse.vstack([sparse.block_diag(slopes[:, None].tolist())] * 3)
    answer = slopes * (np.median(b, axis=0) / np.sum(slopes**2, axis=1))[:, None]
    assert_solved(
        bilevel(prox.SquaredL2(1.0), prox.Composed(prox.L1(1.0), a, b.ravel())),
        answer.ravel(),
        1e-5,
    )


TARGET = np.array([0.9, 0.5, -0.3, 0.2, 1.4])


def nearest(target, x, y):
    return jnp.sum((x - target) ** 2) / 2


@pytest.mark.parametrize("method", ["auto", "palm"])
def test_l1_within_a_box(method):
    problem = bilevel(ZERO, prox.L1(0.25) + prox.Box(0, 1), Partial(nearest, TARGET))
    np.testing.assert_allclose(
        bj.solve(problem, np.ones(5), None, method=method).x, [0.65, 0.25, 0, 0, 1], atol=1e-5
    )


def test_a_simplex_within_a_half_space_under_vmap_and_in_pieces():
    normal = np.arange(5.0)

    def on_simplex(v):
        return np.maximum(v - brentq(lambda t: np.maximum(v - t, 0).sum() - 1, -99, 99), 0)

    def problem(limit):
        return bilevel(
            ZERO, prox.Simplex() + prox.HalfSpace(normal, limit), Partial(nearest, TARGET)
        )

    @jax.jit
    @jax.vmap
    def run(limit, state):
        return bj.solve(
            problem(limit), np.zeros(5), None, state=state, max_iter=200 if state else 3
        )

    limits = np.array([1.0, 0.2, -0.5])
    batch = run(limits, pickle.loads(pickle.dumps(run(limits, None).state)))
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE]
    for x, limit in zip(batch.x[:2], limits, strict=False):
        price = brentq(lambda p, b=limit: normal @ on_simplex(TARGET - p * normal) - b, 0, 9)
        np.testing.assert_allclose(x, on_simplex(TARGET - price * normal), atol=1e-4)


def test_both_blocks_with_a_penalty_for_each_leaf():
    """The lower solutions are w₀ + 2w₁ = 4, b in [1, 3] and y₀ = y₁. A's closure may change."""
    slope = 2.0
    middle = prox.Composed(prox.L1(1.0), np.ones((2, 1)), np.array([1.0, 3.0]))
    lower = {"w": prox.Composed(EQUAL, lambda w: w[0] + slope * w[1], 4.0), "b": middle}
    upper = (
        {"w": prox.L1(1.0), "b": prox.SquaredL2(1.0)},
        prox.Composed(prox.SquaredL2(1.0), np.eye(2), np.array([1.0, 2.0])),
    )
    problem = bj.Problem(None, upper, (lower, prox.TotalVariation(1.0)))
    for slope in (2.0, 8.0):
        result = bj.solve(problem, {"w": np.ones(2), "b": 9.0}, np.zeros(2))
        assert int(result.status) == Status.CONVERGED and result.x["w"][0] == 0
        np.testing.assert_allclose(
            [result.x["w"][1], result.x["b"], *result.y], [4 / slope, 1, 1.5, 1.5], rtol=1e-3
        )


A, B = np.random.default_rng(0).normal(size=(20, 5)), np.arange(20.0)


def test_a_kink_in_a_coupling_is_named():
    result = bj.solve(bilevel(ZERO, ZERO, lambda x, y: jnp.abs(A @ x - B).sum()), np.zeros(5), None)
    assert (
        int(result.status) == Status.STALLED
        and "prox.Composed(prox.L1(1.0), A, b)" in result.message
    )


def solved(lower, **options):
    return bj.solve(
        bilevel(prox.L1(1.0), lower, Partial(misfit, A, B)), np.ones(5), None, **options
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solved(prox.Composed(BELOW, A, B), method="binno"), 'method="auto"'),
        (lambda: solved(prox.TotalVariation(1.0), method="palm"), 'method="auto"'),
        (lambda: solved(prox.Simplex() + prox.L2Ball(0.6), method="bigsam"), 'method="auto"'),
        (lambda: solved(prox.Composed(BELOW, A.T)), "20 columns, but x has 5"),
        (lambda: solved(prox.Composed(BELOW, A, B[:, None])), r"b has \(20, 1\)"),
        (lambda: solved(prox.Composed(BELOW, jnp.sin)), "must be a linear function"),
        (lambda: prox.Composed(A, prox.L1(1.0)), "needs a penalty first"),
        (lambda: prox.Composed(BELOW, np.full((2, 2), np.nan)), "holds NaN"),
        (lambda: prox.Quantile(90), "from 0 to 1"),
        (lambda: prox.Box(2, 3) + prox.Box(0, 1), "no point in common"),
        (
            lambda: jax.make_jaxpr(
                jax.grad(
                    lambda b: (
                        bj.solve(
                            bilevel(ZERO, prox.Composed(BELOW, A, b), Partial(cost, 1.0)),
                            np.ones(5),
                            None,
                        ).psi2
                    )
                )
            )(B),
            "cannot be differentiated where a penalty has no exact prox",
        ),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
