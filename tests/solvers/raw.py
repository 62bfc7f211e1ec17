"""Problems on features as they come, and their solutions by other programs."""

from fractions import Fraction

import numpy as np
from jax.tree_util import Partial
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls
from sklearn import datasets

import binno_jax as bj
from binno_jax import prox
from tests.solvers.exact import ZERO, least_squares, misfit, nets


def _net(a, b, upper, rows=None):
    """Rows of zeros, up to this many, let problems share one compilation."""
    more = 0 if rows is None else rows - len(b)
    return nets(np.pad(a, [(0, more), (0, 0)]), np.pad(b, (0, more)), upper, (0.0, 0.0))


def _diabetes():
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    return np.column_stack([a, np.ones(len(a)), a[:, :2]]), b


def diabetes():
    a, b = _diabetes()
    return _net(a, b, (0.0, 1.0)), np.linalg.pinv(a) @ b


def diabetes_elastic_net():
    """Twins share their coefficient equally under any strictly convex, symmetric penalty."""
    a, b = _diabetes()
    return _net(a, b, (1.0, 0.02)), np.linalg.pinv(a) @ b


def wine():
    a, b = datasets.load_wine(return_X_y=True)
    a, b = np.column_stack([a, a[:, :3]]), b.astype(float)
    return _net(a, b, (0.0, 1.0)), np.linalg.pinv(a) @ b


def validated(a, b, v, w, upper=ZERO):
    """The shortest of the best for (v, w) among the least-squares solutions of (a, b)."""
    problem = least_squares(a, b, upper, ZERO, upper_coupling=Partial(misfit, v, w))
    fit, free = np.linalg.pinv(a) @ b, null_space(a)
    return problem, fit + free @ np.linalg.lstsq(v @ free, w - v @ fit, rcond=1e-12)[0]


def breast_cancer():
    a, b = datasets.load_breast_cancer(return_X_y=True)
    return validated(a[30:50], 1.0 * b[30:50], a[200:400], 1.0 * b[200:400])


def digits():
    a, b = datasets.load_digits(return_X_y=True)
    return validated(a[:30] / 16, 1.0 * b[:30], a[100:400] / 16, 1.0 * b[100:400])


TABLES = [diabetes, diabetes_elastic_net, wine, breast_cancer, digits]


def _least_norm(a, b):
    """aᵀ(aaᵀ)⁻¹b in exact arithmetic, since `pinv` itself suffers from such scales."""
    a, b = (np.vectorize(Fraction, otypes=[object])(v) for v in (a, b))
    rows = np.column_stack([a @ a.T, b])
    for i in range(len(rows)):
        rows[i] /= rows[i, i]
        for j in set(range(len(rows))) - {i}:
            rows[j] -= rows[j, i] * rows[i]
    return (a.T @ rows[:, -1]).astype(float)


KINDS = ["least norm", "twins", "basis pursuit", "validation", "nonnegative"]


def scaled(seed, shape=(8, 16)):
    """A convex problem of one of five kinds, whose columns' scales differ by up to 1e6."""
    rng, (m, n), kind = np.random.default_rng(seed), shape, KINDS[seed % len(KINDS)]

    draw = rng.standard_normal
    scales = 10 ** (rng.uniform(0, rng.choice([2, 4, 6, 6]), n) - rng.uniform(0, 4))
    a, b = draw((m, n)), draw(m)
    if kind == "least norm":
        if rng.random() < 0.5:  # coefficients of one size, whatever their columns' are
            b = a * scales @ draw(n)
        return _net(a * scales, b, (0.0, 1.0), 3 * n), _least_norm(a * scales, b)
    if kind == "basis pursuit":
        costs = np.tile(np.sqrt(scales.max() * scales.min()) / scales, 2)
        parts = linprog(costs, A_eq=np.hstack([a, -a]), b_eq=b).x
        return _net(a * scales, b, (1.0, 0.0), 3 * n), (parts[:n] - parts[n:]) / scales
    if kind == "validation":
        v, w = draw((3 * n, n)), draw(3 * n)
        return validated(a * scales, b, v * scales, w)[0], validated(a, b, v, w)[1] / scales
    # Three columns come twice, in other units, and the equations have no exact solution.
    a, b = draw((3 * n, n - 3)), draw(3 * n)
    fit = nnls(a, b)[0] if kind == "nonnegative" else np.linalg.lstsq(a, b)[0]
    source = np.arange(n) % (n - 3)
    answer = fit[source] * scales / np.bincount(source, scales**2)[source]
    if kind == "twins":
        return _net(a[:, source] * scales, b, (0.0, 1.0)), answer
    return least_squares(a[:, source] * scales, b, prox.SquaredL2(1.0), prox.NonNegative()), answer


def collinear(seed, condition, upper, noise):
    """Columns of one size, with one combination of them that is `condition` times weaker."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 16)))[0] for rows in (48, 16))
    a = (left * np.append(np.ones(15), 1 / condition) @ right).astype(np.float32).astype(float)
    b = a @ right.sum(axis=0) + noise * rng.standard_normal(48)
    return _net(a, b, upper), np.linalg.lstsq(a, b)[0]


def pairs(size):
    """Least norm over size/2 equations, each in two unknowns of its own."""
    rng = np.random.default_rng(0)
    slopes, b = rng.uniform(1, 2, size // 2), rng.standard_normal(size // 2)
    answer = np.column_stack([b, b * slopes]) / (1 + slopes**2)[:, None]
    upper = prox.SquaredL2(1.0), ZERO
    return bj.Problem(Partial(_pair_misfit, slopes, b), upper, (ZERO, ZERO)), answer.ravel()


def _pair_misfit(slopes, b, x, y):
    return ((x[::2] + slopes * x[1::2] - b) ** 2).sum()


def in_a_ball(order, seed=0):
    """A validation loss over least-squares solutions in a ball that binds, and the solution.

    The radius is the norm of a penalised solution, which ADMM finds for the L1 norm.
    """
    rng = np.random.default_rng(seed)
    a, b, v, w = (rng.standard_normal(shape) for shape in [(10, 30), 10, (40, 30), 40])
    fit, free = np.linalg.pinv(a) @ b, null_space(a)
    gram, target = (v @ free).T @ (v @ free), (v @ free).T @ (w - v @ fit)

    def penalised(weight):
        if order == 2:
            return fit + free @ np.linalg.solve(gram + weight * np.eye(20), target)
        inverse, sparse, dual = np.linalg.inv(gram + 30 * np.eye(20)), fit, 0 * fit
        for _ in range(3000):
            x = fit + free @ (inverse @ (target + 30 * free.T @ (sparse - dual)))
            sparse = np.sign(x + dual) * np.maximum(np.abs(x + dual) - weight / 30, 0)
            dual = dual + x - sparse
        return x

    answer = penalised(3.0 if order == 1 else 30.0)
    ball = (prox.L1Ball if order == 1 else prox.L2Ball)(float(np.linalg.norm(answer, order)))
    return validated(a, b, v, w, ball)[0], answer
