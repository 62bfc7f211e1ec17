"""Changes to a coder after the fit: for components that were edited, or a limit on nonzeros."""

import jax
import numpy as np
from jax.typing import DTypeLike
from scipy.optimize import linear_sum_assignment

from binno_jax._core.types import PyTree
from binno_jax.factorization.coding import apply
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.priors.sets import Constrained
from binno_jax.matrices.base import Data

_SAME = 0.95  # the cosine from which a component is still the fitted one, and keeps its prior


def following(coder: PyTree, fitted: np.ndarray, edited: np.ndarray) -> Coder:
    """For codes that multiply the rows of `edited`, not those of `fitted`. Both begin with the
    columns' offsets.

    What is left of a fitted component is coded as that was. A new one is neither cut nor, unless
    it has few cells, shrunk.
    """
    if np.array_equal(fitted, edited):
        return coder
    dtype, coder = coder.noise.dtype, _cast(coder, float)
    gains = np.divide(1, coder.noise, out=np.zeros(len(coder.noise)), where=coder.noise > 0)
    old, new = fitted[1:] * gains, edited[1:] * gains
    if isinstance(coder.prior, Constrained):
        return _within_the_sets(coder, edited, gains, dtype)
    old_norms, new_norms = (np.linalg.norm(a, axis=1) for a in (old, new))
    lengths = np.outer(new_norms, old_norms)
    cosines = new @ old.T / np.where(lengths > 0, lengths, 1)
    kept, sources = linear_sum_assignment(-np.abs(cosines))
    same = np.abs(cosines[kept, sources]) >= _SAME
    kept, sources = kept[same], sources[same]

    # The codes that stay, in the order and scale that they were learnt in; then the new ones.
    shift, basis, prior = np.asarray(coder.basis[:, 0]), np.asarray(coder.basis[:, 1:]), coder.prior
    learnt = linear_sum_assignment(-np.abs(basis))[1][sources]
    kept, sources, learnt = (a[learnt.argsort()] for a in (kept, sources, learnt))
    sizes = basis[sources, learnt] if prior.table.size else np.linalg.norm(basis[sources], axis=1)
    ratios = np.sign(cosines[kept, sources]) * old_norms[sources] / new_norms[kept]
    added, count = np.setdiff1d(np.arange(len(new)), kept), len(kept)
    published = np.zeros((len(new), len(new) + 1))
    published[kept, 0], published[kept, 1 + np.arange(count)] = (
        shift[sources] * ratios,
        sizes * ratios,
    )
    published[added, 1 + count + np.arange(len(added))] = 1 / np.maximum(new_norms[added], 1)

    def extended(matrix: np.ndarray, *axes: int) -> np.ndarray:
        return np.pad(matrix, [(0, len(added) * (i in axes)) for i in range(matrix.ndim)])

    to_kept, precision = basis[sources] / sizes[:, None], np.zeros((len(new), len(new)))
    if prior.precision.any():
        covariance = np.linalg.pinv(prior.precision, hermitian=True)
        precision[:count, :count] = np.linalg.pinv(to_kept @ covariance @ to_kept.T, hermitian=True)
        # One new component might have to carry a whole row.
        energy = (np.diag(covariance) + prior.centre[:, 0] ** 2) @ np.sum(coder.terms[1:] ** 2, 1)
        precision[count:, count:] = np.eye(len(added)) / (energy + len(gains))
    centre, table = extended(to_kept @ prior.centre, 0), extended(prior.table[learnt], 0)
    terms = published.T @ new
    levels = 0 if coder.levels is None else coder.levels
    terms[0] += (edited[0] - levels) * gains
    uncertainty = coder.covariance
    if uncertainty is not None:
        dual = np.pad(np.linalg.pinv(basis).T[sources] * sizes[:, None], ((1, 0), (1, 0)))
        dual[0, 0] = 1
        uncertainty = extended(np.einsum("ik,jl,kln->ijn", dual, dual, uncertainty), 0, 1)
    prior = prior.replace(centre=centre, precision=precision, table=table)
    coder = coder.replace(prior=prior, terms=terms, basis=published, covariance=uncertainty)
    return _cast(coder, dtype)


def _cast(coder: Coder, dtype: DTypeLike) -> PyTree:
    """On the host. Counts and patterns keep their types."""
    arrays = jax.tree.map(np.asarray, coder)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)


def _within_the_sets(coder: Coder, edited: np.ndarray, gains: np.ndarray, dtype: np.dtype) -> Coder:
    """Sets refer to the components' places and units, so every code keeps those, unshrunk."""
    terms, prior = edited * gains, coder.prior
    terms[0] -= (0 if coder.levels is None else coder.levels) * gains
    lengths = np.linalg.norm(terms[1:], axis=1, keepdims=True)
    sizes, blank = 2.0 ** -np.frexp(lengths)[1], np.zeros((len(lengths), len(lengths)))
    table = sizes[len(prior.centre) - len(prior.table) :]
    terms[1:] *= sizes
    coder = coder.replace(
        prior=prior.replace(centre=blank[:, :1], precision=blank, table=table),
        terms=terms,
        basis=np.eye(len(sizes), len(sizes) + 1, 1) * sizes,
    )
    return _cast(coder, dtype)


def within(coder: Coder, rows: Data, limit: int, rank: int) -> Coder:
    """With `Thresholds` that leave the last `rank` codes of these rows `limit` nonzeros."""
    lengths = np.linalg.norm(np.asarray(coder.terms)[-rank:], axis=1)
    units = np.divide(lengths, np.diag(coder.basis, 1)[-rank:], out=0 * lengths, where=lengths > 0)
    while True:
        strengths = np.abs(np.asarray(apply.codes(coder, rows))[:, -rank:]) * units
        if np.count_nonzero(strengths) <= limit:
            return coder
        least, table = (
            np.partition(strengths, -limit - 1, axis=None)[-limit - 1],
            np.array(coder.prior.table),
        )
        sizes = np.divide(least, lengths, out=0 * lengths, where=lengths > 0)
        table[-rank:, 0], table[-rank:, 2] = 1, 1.001 * np.maximum(table[-rank:, 2], sizes)
        coder = coder.replace(prior=coder.prior.replace(table=table))
