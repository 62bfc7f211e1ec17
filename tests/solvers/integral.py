"""The ill-posed integral equations of Sabach and Shtern (2017), by the midpoint rule.

The lower level is nonnegative least squares on noisy data. The upper is ½xᵀ(DᵀD + I)x, where D
takes first differences.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

from binno_jax import prox
from tests.solvers.exact import least_squares


def _midpoints(low, high, n):
    return low + (np.arange(n) + 0.5) * (high - low) / n


def phillips(n):
    def bump(u):
        return np.where(np.abs(u) < 3, 1 + np.cos(np.pi * u / 3), 0)

    t = _midpoints(-6, 6, n)
    return bump(t[:, None] - t) * 12 / n, bump(t)


def baart(n):
    s, t = _midpoints(0, np.pi / 2, n), _midpoints(0, np.pi, n)
    return np.exp(s[:, None] * np.cos(t)) * np.pi / n, np.sin(t)


def foxgood(n):
    t = _midpoints(0, 1, n)
    return np.hypot(t[:, None], t) / n, t


EQUATIONS = phillips, baart, foxgood


class Quadratic(prox.Penalty):
    """½xᵀQx from Q's eigenvalues and vectors: as a penalty, every method can serve it."""

    constrained = False
    values: np.ndarray
    vectors: np.ndarray

    def value(self, x):
        return jnp.sum(self.values * (x @ self.vectors) ** 2) / 2

    def prox(self, v, step):
        return self.vectors @ (v @ self.vectors / (1 + step * self.values))


def noisy(equation, n, noise=0.01):
    """The problem, and its solution: the lower level has only one."""
    a, truth = equation(n)
    b = a @ truth + noise * np.random.default_rng(0).standard_normal(n)
    differences = np.diff(np.eye(n), axis=0)
    upper = Quadratic(*np.linalg.eigh(differences.T @ differences + np.eye(n)))
    return least_squares(a, b, upper, prox.NonNegative()), nnls(a, b, maxiter=100 * n)[0]
