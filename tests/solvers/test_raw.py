"""`solve(method="auto")` on problems as they come: it finishes, or says that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import binno_jax as bj
from binno_jax import Status, prox
from binno_jax._core import versions
from tests.solvers import raw
from tests.solvers.exact import ZERO, distance, least_squares

FREE = ZERO, ZERO


def outcome(problem, answer):
    result = bj.solve(problem, np.zeros_like(answer), None, method="auto")
    return Status(int(result.status)), distance(result.x, answer)


@pytest.mark.parametrize("make", [raw.diabetes, raw.diabetes_elastic_net])
def test_tables_as_they_come(x64, make):
    status, error = outcome(*make())
    assert status == Status.CONVERGED and error < 1e-4


@pytest.mark.parametrize("double", [False, True])
def test_converged_means_solved_whatever_the_scales_and_the_collinearity(double):
    # The first three kinds share one compilation; the benchmark runs all five.
    problems = [raw.scaled(seed) for seed in range(40) if seed % len(raw.KINDS) < 3]
    problems += [
        raw.collinear(0, condition, upper, noise)
        for condition in (1e2, 1e3, 1e4, 1e5)
        for upper in ((0.0, 0.0), (0.0, 1.0), (1.0, 0.0))
        for noise in (0.0, 0.01)
    ]
    with versions.enable_x64(double):
        outcomes = [outcome(*problem) for problem in problems]
    solved = [error for status, error in outcomes if status == Status.CONVERGED]
    assert {status for status, _ in outcomes} <= {Status.CONVERGED, Status.STALLED}
    assert max(solved) < (1e-4 if double else 1e-2)
    assert len(solved) >= (0.95 if double else 0.6) * len(problems)


def test_a_validation_loss_in_a_ball(x64):
    status, error = outcome(*raw.in_a_ball(1))
    assert status == Status.CONVERGED and error < 1e-4


def test_memory_is_linear_in_the_unknowns(x64):
    problem, answer = raw.pairs(100_000)
    run = jax.jit(lambda p, x: bj.solve(p, x, None, method="auto"))
    program = run.lower(problem, 0 * answer).compile()
    assert program.memory_analysis().temp_size_in_bytes < 400 * answer.nbytes
    result = program(problem, 0 * answer)
    assert int(result.status) == Status.CONVERGED and distance(result.x, answer) < 1e-4


def logistic(signed, x, y):
    return jnp.sum(jax.nn.softplus(-signed @ x))


def test_a_loss_with_no_minimum_stalls():
    features = np.random.default_rng(0).standard_normal((40, 5))
    signed = np.sign(features.sum(axis=1))[:, None] * features
    for weight in (0.0, 1.0):
        problem = bj.Problem(Partial(logistic, signed), (prox.SquaredL2(weight), ZERO), FREE)
        result = bj.solve(problem, np.zeros(5), None, method="auto")
        assert int(result.status) == Status.STALLED and "no minimum" in result.message


def test_a_penalty_that_may_not_be_convex_gives_only_local_claims():
    a, spikes = np.random.default_rng(0).standard_normal((30, 100)), np.zeros(100)
    spikes[[12, 40, 57, 83]] = 2.0, -1.5, 1.0, 2.5
    enough, too_few = (
        bj.solve(least_squares(a, a @ spikes, prox.TopK(k), ZERO), 0 * spikes, None, method="auto")
        for k in (4, 2)
    )
    assert int(enough.status) == Status.CONVERGED and distance(enough.x, spikes) < 1e-3
    assert int(too_few.status) == Status.INFEASIBLE and np.count_nonzero(too_few.x) == 2
    assert "local" in enough.message and "local" in too_few.message


def test_a_gradient_that_autodiff_cannot_see_into():
    def slope(x, y):
        return jax.pure_callback(
            lambda v: (v.sum() - 2) * np.ones_like(v), x, x, vmap_method="sequential"
        )

    coupling = bj.Coupling(lambda x, y: (x.sum() - 2) ** 2 / 2, grad_x=slope)
    problem = bj.Problem(coupling, (prox.SquaredL2(np.array([1.0, 3.0])), ZERO), FREE)
    status, error = outcome(problem, np.array([1.5, 0.5]))
    assert status == Status.CONVERGED and error < 1e-2
