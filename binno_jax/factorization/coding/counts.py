"""Codes of new rows of counts, by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from binno_jax._core.types import MatrixLike
from binno_jax.factorization.coding.rows import in_parts

_MOST_ITERATIONS, _SETTLED = 500, 1e-3  # in standard deviations of a count
_BACKGROUND = 0.01  # the share of a predicted rate that is spread like the training counts


class CountCoder(NamedTuple):
    """Multiplicative updates for each row on its own, with momentum as in the fit."""

    y: np.ndarray
    missing: bool = False  # whether the cells that a sparse row does not store are missing

    def encode(self, rows: MatrixLike, hidden: np.ndarray | None = None) -> np.ndarray:
        """The codes of dense or CSR `rows`, ignoring NaN and the `hidden` columns."""
        y = self.y if hidden is None else self.y * ~hidden
        return np.concatenate(
            [_codes(*self._opened(part, y), y) for part in in_parts(rows, len(y))]
        )

    def deviance(self, rows: MatrixLike, hidden: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """Each row's deviance in the `hidden` columns, predicted from its others.

        A rate of zero would make it infinite, so a little of each rate follows `flat`.
        """
        codes, flat = self.encode(rows, hidden), flat / flat.sum()
        y = (1 - _BACKGROUND) * self.y + _BACKGROUND * np.outer(self.y.sum(1), flat)
        # A row with no count elsewhere is still expected to have half of one.
        codes += 0.5 * y.any(1) / y.sum() if y.any() else 0
        counts, exposure = self._opened(rows[:, hidden], y[:, hidden])
        rates = np.maximum(_rates(counts, codes, y[:, hidden].T.copy()), 1e-10 * counts.data)
        terms = _holding(counts, counts.data * (np.log(counts.data / rates) - 1))
        return 2 * (terms.sum(1) + np.sum(codes * exposure, axis=1))

    def _opened(self, rows: MatrixLike, y: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """The positive cells, and y summed over each row's observed cells."""
        if isinstance(rows, np.ndarray):
            counts, exposure = csr_array(np.nan_to_num(rows).astype(float)), ~np.isnan(rows) @ y.T
        else:
            counts = csr_array(rows, dtype=float, copy=True)
            stored = _holding(counts, np.ones(counts.nnz))
            exposure = stored @ y.T if self.missing else np.tile(y.sum(1), (rows.shape[0], 1))
        if counts.nnz and counts.data.min() < 0:
            raise ValueError(f"loss='poisson' needs counts, but a cell is {counts.data.min():g}")
        counts.eliminate_zeros()
        return counts, exposure


def _holding(counts: csr_array, values: np.ndarray) -> csr_array:
    return csr_array((values, counts.indices, counts.indptr), counts.shape)


def _rates(counts: csr_array, codes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    own = np.repeat(codes, np.diff(counts.indptr), axis=0)
    return np.einsum("ek,ek->e", own, columns.take(counts.indices, 0))


def _over(a: np.ndarray, b: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(a, b, out=np.full(np.broadcast(a, b).shape, otherwise), where=b > 0)


def _codes(counts: csr_array, exposure: np.ndarray, y: np.ndarray) -> np.ndarray:
    columns, rank = y.T.copy(), len(y)
    codes = _over(counts.sum(1)[:, None] / rank, exposure)
    moving, ahead, run = np.arange(len(codes)), codes.copy(), np.zeros((len(codes), 1))
    least = np.minimum.reduceat(np.append(counts.data, np.inf), counts.indptr[:-1])[:, None]
    for _ in range(_MOST_ITERATIONS):
        old, exposed = codes[moving], exposure[moving]
        pull = _holding(counts, _over(counts.data, _rates(counts, ahead, columns))) @ columns
        new = codes[moving] = ahead * _over(pull, exposed)
        # Momentum is dropped where the update turns against it.
        run = np.where(np.sum((pull - exposed) * (new - old), 1, keepdims=True) < 0, 0, run + 1)
        ahead = new * np.clip(_over(new, old, 1.0), 1 / np.e, np.e) ** (run / (run + 3))
        going = np.any(
            np.abs(new - old) * exposed > _SETTLED * np.sqrt(new * exposed + 1e-2), axis=1
        )
        if not going.all():
            moving, ahead, run, counts = moving[going], ahead[going], run[going], counts[going]
        if not len(moving):
            break
    return np.where(codes * exposure < least / (10 * rank), 0, codes)
