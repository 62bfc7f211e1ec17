"""NSA in plain NumPy, with the multiplier θ from bisection and then from its quartic."""

import numpy as np
from scipy.optimize import brentq

from tests.numpy_binno import soft, svt


def multiplier(gap, rho, xi, delta, add_negative_root):
    """The θ with ‖min(ξ/θ, ρ|D|/(ρ + θ))‖ = δ, or the sum of its quartic's two real roots."""
    size = np.abs(gap)
    if np.linalg.norm(size) <= delta:
        return 1e-300

    def excess(theta):
        return np.linalg.norm(np.minimum(xi / theta, rho * size / (rho + theta))) - delta

    theta = brentq(excess, 1e-12, 1e6, xtol=1e-14)
    clipped = rho * size / (rho + theta) > xi / theta
    if not (add_negative_root and clipped.any()):
        return theta
    t = np.polynomial.Polynomial([0, 1])
    rest = np.sum(size[~clipped] ** 2)
    quartic = ((delta * t) ** 2 - clipped.sum() * xi**2) * (rho + t) ** 2 - rest * (rho * t) ** 2
    roots = quartic.roots()
    return roots[np.isreal(roots)].real.sum() if np.iscomplex(roots).any() else theta


def nsa(matrix, add_negative_root=False):
    """L and S at noise level 1, after 30 iterations."""
    k, xi = min(matrix.shape), max(matrix.shape) ** -0.5
    delta, rho = np.sqrt(k + np.sqrt(8 * k)), 1.25 / np.linalg.norm(matrix, 2)

    def respond(low, dual, rho):
        theta = multiplier(matrix - low - dual / rho, rho, xi, delta, add_negative_root)
        sparse = soft(matrix - low - dual / rho, xi / theta + xi / rho)
        copy = (theta * (matrix - sparse) + rho * low + dual) / (theta + rho)
        return sparse, copy, dual + rho * (low - copy)

    sparse, copy, dual = respond(0, 0, rho)
    for penalty in rho * 1.65 ** np.arange(30):
        low = svt(copy - dual / penalty, 1 / penalty)
        sparse, copy, dual = respond(low, dual, penalty)
    return low, sparse
