"""Problems that are nonsmooth in Ax − b, and their solutions by HiGHS in two stages."""

import numpy as np
from jax.tree_util import Partial
from scipy import sparse
from scipy.optimize import linprog, nnls
from sklearn import datasets

import binno_jax as bj
from binno_jax import prox

ZERO = prox.Zero()
BELOW, EQUAL = prox.Box(-np.inf, 0.0), prox.Box(0.0, 0.0)


def bilevel(upper, lower, coupling=None):
    return bj.Problem(coupling, (upper, ZERO), (lower, ZERO))


def highs(costs, **parts):
    found = linprog(costs, **{"bounds": (None, None)} | parts)
    assert found.status == 0, found.message
    return found


def shortest_on_face(found, a_ub, b_ub):
    """The least-norm point of the face that the duals mark, by Lawson and Hanson's method."""
    tight = np.abs(found.ineqlin.marginals) > 1e-9
    rows, limits = np.vstack([a_ub, -a_ub[tight]]), np.append(b_ub, -b_ub[tight])
    columns = -np.vstack([rows.T, limits + 1e-11])
    misses = columns @ nnls(columns, np.eye(len(columns))[-1], maxiter=10**5)[0]
    misses[-1] -= 1
    return -misses[:-1] / misses[-1]


def quantile(level):
    """Raw diabetes with an intercept and two columns repeated, whose twins share equally."""
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    a, eye = np.column_stack([a, np.ones(442)]), sparse.eye(442)
    costs = np.r_[np.zeros(11), np.full(442, level), np.full(442, 1 - level)]
    bounds = [(None, None)] * 11 + [(0, None)] * 884
    fit = highs(costs, A_eq=sparse.hstack([a, eye, -eye]), b_eq=b, bounds=bounds).x[:11]
    fit[:2] /= 2
    lower = prox.Composed(prox.Quantile(level), -np.column_stack([a, a[:, :2]]), -b)
    return bilevel(prox.SquaredL2(1.0), lower), np.append(fit, fit[:2])


def hinge(width=30, raw=False):
    """breast_cancer. All 30 features separate it, which leaves the upper level a wide choice."""
    a, b = datasets.load_breast_cancer(return_X_y=True)
    a = a if raw else (a - a.mean(0)) / a.std(0)
    signed, n = (2 * b - 1)[:, None] * np.column_stack([a[:, :width], np.ones(569)]), width + 1
    rows, losses = np.hstack([-signed, signed, -np.eye(569)]), np.r_[np.zeros(2 * n), np.ones(569)]
    least = highs(losses, A_ub=rows, b_ub=-np.ones(569), bounds=(0, None)).fun
    both = {"A_ub": np.vstack([rows, losses]), "b_ub": np.r_[-np.ones(569), least * (1 + 1e-14)]}
    parts = highs(1 - losses, bounds=(0, None), **both).x
    return bilevel(prox.L1(1.0), prox.Composed(prox.Hinge(1.0), signed)), parts[:n] - parts[
        n : 2 * n
    ]


def least_variation(differences, a, b):
    m, n = differences.shape
    rows = sparse.bmat([[a, None, None], [differences, -sparse.eye(m), sparse.eye(m)]])
    costs, bounds = np.r_[np.zeros(n), np.ones(2 * m)], [(None, None)] * n + [(0, None)] * 2 * m
    return highs(costs, A_eq=rows, b_eq=np.r_[b, np.zeros(m)], bounds=bounds).x[:n]


def differences(n):
    return sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n)


def misfit(a, b, x, y):
    return ((a @ x - b) ** 2).sum() / 2


def variation(seed=0, jumps=4, smooth=False):
    """30 equations in 100 unknowns, as a constraint or as a `smooth` misfit."""
    rng = np.random.default_rng(seed)
    a, steps = rng.standard_normal((30, 100)), np.zeros(100)
    steps[rng.choice(100, jumps, replace=False)] = rng.standard_normal(jumps)
    b, upper = a @ np.cumsum(steps), prox.TotalVariation(1.0)
    problem = (
        bilevel(upper, ZERO, Partial(misfit, a, b))
        if smooth
        else bilevel(upper, prox.Composed(EQUAL, a, b))
    )
    return problem, least_variation(differences(100), sparse.csr_array(a), b)


def inpainting(side=64):
    """40% of the pixels of a photograph. Many images have the least variation, so compare that."""
    image = (
        datasets.load_sample_image("china.jpg")[100:356:4, 100:356:4].mean(2)[:side, :side] / 255
    )
    seen, eye = np.random.default_rng(0).random(image.shape) < 0.4, sparse.eye(side)
    both = sparse.vstack([sparse.kron(eye, differences(side)), sparse.kron(differences(side), eye)])
    best = least_variation(both, sparse.eye(side**2).tocsr()[seen.ravel()], image[seen])
    lower = prox.Composed(EQUAL, lambda x: x[seen], image[seen])
    return bilevel(prox.TotalVariation(1.0), lower), best.reshape(image.shape)


def cost(c, x, y):
    return (c * x).sum()


def programme(seed=0, shape=(30, 10), spread=0.0):
    """The costs are a mix of a few rows, so that a whole face is optimal."""
    rng, (m, n) = np.random.default_rng(seed), shape
    a, inside = rng.standard_normal(shape), 3 * rng.standard_normal(n)
    count = rng.integers(1, n)
    b = a @ inside + rng.random(m) * (np.arange(m) >= count + seed % 3)
    c, units = (
        -rng.random(count) @ a[:count] - 0.1 * a[:count].sum(0),
        10 ** rng.uniform(-spread, spread, m),
    )
    answer = shortest_on_face(highs(c, A_ub=a, b_ub=b), a, b)
    lower = prox.Composed(BELOW, units[:, None] * a, units * b)
    return bilevel(prox.SquaredL2(1.0), lower, Partial(cost, c)), answer


def transport(seed=0, shape=(6, 8)):
    """Costs of 1, 2 or 3, so that many plans tie."""
    rng, (m, n) = np.random.default_rng(seed), shape
    costs, plan = rng.integers(1, 4, shape).astype(float), rng.integers(0, 4, shape).astype(float)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    totals = sums @ plan.ravel()
    a, b = np.vstack([sums, -sums, -np.eye(m * n)]), np.r_[totals, -totals, np.zeros(m * n)]
    answer = shortest_on_face(highs(costs.ravel(), A_ub=a, b_ub=b), a, b).reshape(shape)
    lower = prox.NonNegative() + prox.Composed(EQUAL, sums, totals)
    return bilevel(prox.SquaredL2(1.0), lower, Partial(cost, costs)), answer


def _two_stages(rows, limits, losses, weights, top=np.inf):
    """Least Σ weight·|x| among the minimisers of losses·t, with rows·(x, t) ≤ limits and t ≥ 0.

    It is None if none of them has every |x| within `top`.
    """
    n = len(weights)
    rows, losses = (
        np.hstack([rows[:, :n], -rows[:, :n], rows[:, n:]]),
        np.r_[np.zeros(2 * n), losses],
    )
    first = highs(losses, A_ub=rows, b_ub=limits, bounds=(0, None))
    # The duals mark the face exactly, where a bound on the loss would blur it.
    tight, out = np.abs(first.ineqlin.marginals) > 1e-9, first.lower.marginals > 1e-9
    costs = np.r_[weights, weights, np.zeros(len(losses) - 2 * n)]
    bounds = [
        (0, 0 if zero else top if cost else None) for zero, cost in zip(out, costs, strict=True)
    ]
    found = linprog(costs, rows[~tight], limits[~tight], rows[tight], limits[tight], bounds)
    return None if found.status == 2 else found.x[:n] - found.x[n : 2 * n]


KINDS = "programme", "quantile", "hinge", "variation", "boxed"


def drawn(seed):
    """One of five kinds, with features, data and levels in random units; its answer; a start."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    scale, gain, unit = 10 ** rng.uniform(-3, 3, 3)
    units, weights = 10 ** (rng.uniform(-1, 1, 12) * rng.choice([0, 1, 2])), rng.uniform(0.5, 2, 12)
    rank, eye = rng.integers(3, 12), np.eye(40)
    a = rng.standard_normal((40, rank)) @ rng.standard_normal((rank, 12))
    upper = prox.L1(scale * weights * units)
    if kind == "programme":
        problem, answer = programme(seed, spread=rng.choice([0, 3]))
        rows, costs = problem.lower[0], problem.coupling.function.args[0]
        problem = bilevel(
            prox.SquaredL2(scale), rows.replace(b=unit * rows.b), Partial(cost, gain * costs)
        )
        answer = unit * answer
    elif kind == "variation":
        problem, answer = variation(seed, rng.integers(2, 20), smooth=True)
        a, b = problem.coupling.function.args
        problem = bilevel(
            prox.TotalVariation(scale), ZERO, Partial(misfit, gain * a, gain * unit * b)
        )
        answer = unit * answer
    elif kind == "hinge":
        a *= np.sign(a @ rng.standard_normal(12) + rng.choice([0, 3]) * rng.standard_normal(40))[
            :, None
        ]
        answer = _two_stages(np.hstack([-a, -eye]), -np.ones(40), np.ones(40), weights) / units
        problem = bilevel(upper, prox.Composed(prox.Hinge(gain), a * units))
    else:
        b, level = a @ rng.standard_normal(12) + rng.standard_cauchy(40), rng.uniform(0.1, 0.9)
        rows = np.block([[level * a, -eye], [(level - 1) * a, -eye]])
        given = rows, np.r_[level * b, (level - 1) * b], np.ones(40), weights
        answer = _two_stages(*given)
        if kind == "boxed":
            top = rng.uniform(0.3, 1) * np.abs(answer).max()
            answer, upper = (
                _two_stages(*given, top),
                upper + prox.Box(-unit * top / units, unit * top / units),
            )
        answer = None if answer is None else unit * answer / units
        problem = bilevel(upper, prox.Composed(prox.Quantile(level, gain), a * units, unit * b))
    return (
        problem,
        answer,
        rng.choice([0, 1]) * rng.standard_normal(12 if answer is None else len(answer)),
    )
