"""A coder for components that were reordered, rescaled, dropped or replaced after the fit."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from binno_jax.factorization.coding.coder import CodePrior, Coder

_SAME = 0.95  # the cosine from which a component is still the fitted one, and keeps its prior


def following(coder: Coder, y: np.ndarray) -> tuple[Coder, np.ndarray]:
    """A coder for the components `y`, and what its codes must be divided by.

    What is left of a fitted component is coded as that was. A new one is neither cut nor, unless
    it has few cells, shrunk.
    """
    if np.array_equal(coder.y, y):
        return coder, np.ones(len(y))
    gains = 1.0 if coder.columns is None else coder.columns.gains
    old, new = coder.y * gains, y * gains
    old_norms, new_norms = (np.linalg.norm(a, axis=1) for a in (old, new))
    lengths = np.outer(new_norms, old_norms)
    cosines = new @ old.T / np.where(lengths > 0, lengths, 1)
    kept, sources = linear_sum_assignment(-np.abs(cosines))
    same = np.abs(cosines[kept, sources]) >= _SAME
    kept, sources = kept[same], sources[same]
    factors = np.ones(len(y))
    factors[kept] = np.sign(cosines[kept, sources]) * new_norms[kept] / old_norms[sources]

    def carried(values: np.ndarray, otherwise: float) -> np.ndarray:
        result = np.full(len(y), otherwise)
        result[kept] = values[sources]
        return result

    prior = coder.prior
    if prior is not None:
        # One new component might have to carry a whole row.
        energy = (np.diag(prior.covariance) + prior.centre**2) @ old_norms**2 + y.shape[1]
        covariance = np.diag(energy / np.where(new_norms > 0, new_norms, 1) ** 2)
        covariance[np.ix_(kept, kept)] = prior.covariance[np.ix_(sources, sources)]
        centre, uncertainty = carried(prior.centre, 0.0), carried(prior.uncertainty, 0.0)
        prior = CodePrior(centre, covariance, uncertainty, carried(prior.cutoffs, -np.inf))
    ridge = carried(coder.ridge, 0.0)
    return coder._replace(y=y / factors[:, None], ridge=ridge, prior=prior), factors
