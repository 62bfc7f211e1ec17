"""Penalties of Ax − b in float64, beside CVXPY's two stages with its default solver."""

import collections
import time

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

import binno_jax as bj
from binno_jax import prox
from binno_jax._core import versions
from tests.benchmarks.measure import header, row
from tests.solvers import nonsmooth
from tests.solvers.exact import distance


def shortest_deviations(a, b):
    """The least norm among the least absolute deviations."""
    return nonsmooth.bilevel(prox.SquaredL2(1.0), prox.Composed(prox.L1(1.0), a, b))


def _by_cvxpy(a, b):
    x = cp.Variable(a.shape[1])
    loss = cp.norm1(a @ x - b)
    least = cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL")
    allowed = loss <= least + 1e-9 * (abs(least) + np.abs(b).sum())
    cp.Problem(cp.Minimize(cp.sum_squares(x)), [allowed]).solve(solver="CLARABEL")
    return x.value


def _by_highs(a, b):
    """For a matrix whose last column repeats its first."""
    eye, width = np.eye(len(b)), a.shape[1] - 1
    rows, costs = (
        np.block([[a[:, :-1], -eye], [-a[:, :-1], -eye]]),
        np.r_[np.zeros(width), np.ones(len(b))],
    )
    x = nonsmooth.highs(costs, A_ub=rows, b_ub=np.r_[b, -b]).x[:width]
    return np.r_[x[0] / 2, x[1:], x[0] / 2]


def large(size, kind):
    """Half as many equations as unknowns, five entries in each, and a tenth of them measured twice.

    The entries lie anywhere, or within a band of 50, which a direct solver factors with no fill.
    """
    rng, count = np.random.default_rng(0), size // 2
    rows = np.repeat(np.arange(count), 5)
    columns = (
        rng.integers(0, size, len(rows))
        if kind == "random"
        else (2 * rows + rng.integers(0, 50, len(rows))) % size
    )
    a = sparse.csr_array((rng.standard_normal(len(rows)), (rows, columns)), (count, size))
    a = sparse.vstack([a, a[::10]]).tocsr()
    return a, rng.standard_normal(a.shape[0])


def composed(clock=time.perf_counter, size=10_000, members=256, kinds=("random", "banded")):
    def timed(call):
        begun = clock()
        found = jax.block_until_ready(call())
        return clock() - begun, found

    header("problem", "first call, s", "warm, s", "CVXPY, s", "warm over CVXPY", "solved", "apart")
    with versions.enable_x64():
        for kind in kinds:
            a, b = large(size, kind)
            problem = shortest_deviations(a, b)
            runs = [timed(lambda p=problem: bj.solve(p, np.zeros(size), None)) for _ in range(2)]
            theirs, answer = timed(lambda a=a, b=b: _by_cvxpy(a, b))
            (first, _), (warm, result) = runs
            outcome = bj.Status(int(result.status)).name, f"{distance(result.x, answer):.0e}"
            row(
                f"{size} unknowns, {kind}, {result.n_iter} steps",
                first,
                warm,
                theirs,
                warm / theirs,
                *outcome,
            )

        rng = np.random.default_rng(0)
        a, b = rng.standard_normal((members, 20, 4)), rng.standard_normal((members, 20))
        a = np.concatenate([a, a[..., :1]], axis=2)
        run = jax.jit(
            jax.vmap(
                lambda a, b: bj.solve(shortest_deviations(a, b), np.zeros(5), None, history=False)
            )
        )
        (first, _), (warm, batch) = (timed(lambda: run(a, b)) for _ in range(2))
        theirs = timed(lambda: list(map(_by_cvxpy, a, b)))[0]
        exact = list(map(_by_highs, a, b))
        outcome = int(np.sum(batch.status == 0)), f"{max(map(distance, batch.x, exact)):.0e}"
        name = f"{members} of 20×5, {batch.n_iter.max()} steps"
        row(name, first, warm, theirs, warm / theirs, *outcome)


def trust():
    """The statuses of 200 problems, beside HiGHS. No machine changes this table."""
    header("precision", "with a solution", "largest error if CONVERGED", "with none")
    cases = [nonsmooth.drawn(seed) for seed in range(200)]
    for double in (True, False):
        counts, worst = [collections.Counter(), collections.Counter()], 0.0
        with versions.enable_x64(double):
            for problem, answer, start in cases:
                result = bj.solve(problem, start, None)
                counts[answer is None][bj.Status(int(result.status)).name] += 1
                if int(result.status) == bj.Status.CONVERGED:
                    worst = max(worst, np.inf if answer is None else distance(result.x, answer))
        row("float64" if double else "float32", dict(counts[0]), f"{worst:.0e}", dict(counts[1]))
