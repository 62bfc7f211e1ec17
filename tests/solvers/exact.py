"""Convex bi-level problems, and their solutions by programs that share nothing with `solve`."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import linprog, nnls
from sklearn.linear_model import Lasso

import binno_jax as bj
from binno_jax import prox

ZERO = prox.Zero()


def misfit(a, b, x, y):
    return jnp.sum((a @ x - b) ** 2) / 2


def masked_misfit(observed, matrix, x, y):
    return jnp.sum((observed * (x - matrix)) ** 2) / 2


def least_squares(a, b, upper, lower, **more):
    return bj.Problem(Partial(misfit, a, b), (upper, ZERO), (lower, ZERO), **more)


def system(seed):
    """A 40×200 matrix, and the product of it with a vector of five nonzeros."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((40, 200))
    return a, a[:, :5] @ rng.standard_normal(5)


def _lasso(a, b, weight):
    return Lasso(weight / len(b), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(a, b).coef_


def nets(a, b, upper, lower):
    # Elastic nets with a zero weight let five problems share one compilation.
    return least_squares(a, b, prox.ElasticNet(*upper), prox.ElasticNet(*lower))


def l1_over_nothing(seed, scale):
    a, b = system(seed)
    parts = linprog(np.ones(400), A_eq=np.hstack([a, -a]), b_eq=b).x
    return nets(a, b, (scale, 0.0), (0.0, 0.0)), parts[:200] - parts[200:]


def l2_over_nothing(seed, scale):
    a, b = system(seed)
    return nets(a, b, (0.0, scale), (0.0, 0.0)), np.linalg.pinv(a) @ b


def l2_over_l1(seed, scale):
    a, b = system(seed)
    return nets(a, b, (0.0, scale), (1.0, 0.0)), _lasso(a, b, 1.0)


def l1_over_l2(seed, scale):
    a, b = system(seed)
    return nets(a, b, (scale, 0.0), (0.0, 1.0)), np.linalg.solve(a.T @ a + np.eye(200), a.T @ b)


def l2_over_duplicated_lasso(seed, scale):
    """Twins may share their coefficient in any proportion; equal shares have the least norm."""
    a, b = system(seed)
    half = a[:, 2:102]
    return nets(np.tile(half, 2), b, (0.0, scale), (3.0, 0.0)), np.tile(_lasso(half, b, 3.0), 2) / 2


def l1_over_nnls(seed, scale):
    a, b = system(seed)
    best = linprog(np.ones(200), A_eq=a, b_eq=a @ nnls(a, b)[0]).x
    return least_squares(a, b, prox.L1(scale), prox.NonNegative()), best


def nuclear_over_completions(seed, scale):
    """By ADMM, since so few cells need not give back the matrix that they came from."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 10))
    observed = rng.random(matrix.shape) < 0.6
    best = dual = np.zeros_like(matrix)
    for _ in range(20_000):
        u, s, vt = np.linalg.svd(best - dual, full_matrices=False)
        low = u * np.maximum(s - 0.3, 0) @ vt
        last, best = best, np.where(observed, matrix, low + dual)
        dual = dual + low - best
        if np.abs(low - best).max() + np.abs(last - best).max() < 1e-9:
            break
    coupling = Partial(masked_misfit, observed.astype(float), matrix)
    return bj.Problem(coupling, (prox.Nuclear(scale), ZERO), (ZERO, ZERO)), best


PROBLEMS = [
    l1_over_nothing,
    l2_over_nothing,
    l2_over_l1,
    l1_over_l2,
    l2_over_duplicated_lasso,
    l1_over_nnls,
    nuclear_over_completions,
]


def distance(found, exact):
    return np.linalg.norm(np.asarray(found, float) - exact) / np.linalg.norm(exact)
