"""Binno for SLRF in plain NumPy, straight from the formulas: a check and a yardstick."""

import numpy as np


def soft(a, t):
    return np.sign(a) * np.maximum(np.abs(a) - t, 0)


def svt(a, t):
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    return (u * np.maximum(s - t, 0)) @ vt


def objectives(matrix, x, y, weights):
    l1, l2, g1, g2 = weights
    h = 0.5 * np.sum((x @ y - matrix) ** 2)
    upper = l1 * np.abs(x).sum() + l2 * np.abs(y).sum()
    return h + upper, h + g1 * np.linalg.norm(x, "nuc") + g2 * np.linalg.norm(y, "nuc")


def rule(c, mu, upper, lower):
    """The step and the midpoint weight of one block."""
    n, d = upper + lower, mu * c + mu * upper + c * lower
    step = min((np.sqrt(n * n + 4 * d) + n) / (2 * d), 1 / max(upper, lower))
    z = 1 / step
    return step, ((z + upper) / (c + z + 2 * upper) + (mu + lower) / (mu + z + 2 * lower)) / 2


def binno(matrix, x, y, weights, iterations):
    """The midpoint iteration; returns X, Y and the (iterations, 2) history of ψ1 and ψ2."""
    l1, l2, g1, g2 = weights
    history = np.empty((iterations, 2))
    for k in range(iterations):
        lipschitz = np.linalg.norm(y @ y.T, 2)
        step, alpha = rule(l1 * np.sqrt(x.size), g1, lipschitz, lipschitz)
        moved = x - step * (x @ y - matrix) @ y.T
        x_upper, x_lower = soft(moved, step * l1), svt(moved, step * g1)
        norms = (np.linalg.norm(a.T @ a, 2) for a in (x_upper, x_lower))
        step, beta = rule(l2 * np.sqrt(y.size), g2, *norms)
        y_upper = soft(y - step * x_upper.T @ (x_upper @ y - matrix), step * l2)
        y_lower = svt(y - step * x_lower.T @ (x_lower @ y - matrix), step * g2)
        x, y = alpha * x_upper + (1 - alpha) * x_lower, beta * y_upper + (1 - beta) * y_lower
        history[k] = objectives(matrix, x, y, weights)
    return x, y, history
