"""Sparse codes of new rows for a fixed Y. In NumPy, so that a new batch size compiles nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.factorization.coding.rows import Block, Columns, Complete, Normal, block_of, in_parts
from binno_jax.factorization.priors.nonnegative import QUIET

_FREE_ROUNDS, _HUBER_ROUNDS = 10, 30
_JITTER = 1e-10  # relative to the diagonal; keeps dependent components solvable


class CodePrior(NamedTuple):
    """What is known of a row's codes before its cells are seen, where the noise has variance 1."""

    centre: np.ndarray
    covariance: np.ndarray
    uncertainty: np.ndarray  # Y's own uncertainty: a ridge, in proportion to the observed cells
    cutoffs: np.ndarray  # the evidence that a nonzero code needs; −inf for a dense component

    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)

    def price(self, curvature: np.ndarray) -> np.ndarray:
        """Occam's factor: the more cells pin a code down, the less a small value says for it."""
        return np.log(np.maximum(curvature / np.diag(self.precision()), 1))


class Coder(NamedTuple):
    """Regularised least squares for each row on its own, over the components that the row needs.

    A component is kept if, with the others fixed, it lowers the row's squared error by more
    than `threshold`², or by more than the `prior` asks.
    """

    y: np.ndarray
    ridge: np.ndarray  # for each component; a row gets it in proportion to its missing cells
    threshold: float
    nonnegative: bool
    huber_delta: float | None  # in the units that `columns` leaves
    prior: CodePrior | None = None
    columns: Columns | None = None
    missing: bool = False  # whether the cells that a sparse row does not store are missing
    small_rows: bool = False  # whether a row's noise is taken to be no larger than its cells
    never_empty: bool = False  # whether a row far quieter than the noise keeps its best component

    def encode(self, rows: MatrixLike, hidden: np.ndarray | None = None) -> np.ndarray:
        """The codes of dense or CSR `rows`, ignoring NaN and the `hidden` columns."""
        blocks = self.blocks(rows, hidden)
        return np.concatenate([self._encoded(block) for block in blocks])

    def _encoded(self, block: Block) -> np.ndarray:
        codes = self.select(*self.regularised(block))
        if self.small_rows:  # a row of zeros is coded as zeros, whatever the prior expects
            codes[(block.squares() == 0) & (block.shares > 0)] = 0
        if self.never_empty:
            gram, target = block.normal()
            alone = np.maximum(target, 0) / np.maximum(diagonals(gram), np.finfo(float).tiny)
            gains = alone * target
            quiet = block.squares() - gains.max(1) < QUIET * block.shares * self.y.shape[1]
            best = np.arange(len(self.y)) == gains.argmax(1)[:, None]
            codes = np.where((quiet & ~codes.any(1))[:, None] & best, alone, codes)
        return codes

    def blocks(self, rows: MatrixLike, hidden: np.ndarray | None = None) -> Iterator[Block]:
        """The rows as problems, a few at a time."""
        n, robust = self.y.shape[1], self.huber_delta is not None
        offsets, gains = self.columns or (np.zeros(n), np.ones(n))
        columns = Columns(offsets, gains if hidden is None else gains * ~hidden)
        for part in in_parts(rows, len(self.y)):
            yield block_of(part, self.y, columns, self.missing, robust)

    def regularised(self, block: Block) -> Normal:
        """The block's equations with the ridge or the prior added, and outliers weighted down."""
        shares = block.shares[:, None, None]
        if self.prior is None:
            extra, pull = (1 - shares) * np.diag(self.ridge), 0.0
        else:
            precision = self.prior.precision()
            extra = precision + shares * np.diag(self.prior.uncertainty)
            pull = precision @ self.prior.centre
        gram, target = block.normal()
        if self.huber_delta is not None and not isinstance(block, Complete):
            for _ in range(_HUBER_ROUNDS):
                codes = _solve(gram + extra, target + pull, np.ones(target.shape, bool))
                gram, target = block.normal(self.weights(block.misses(codes)))
        if self.small_rows and self.prior is not None:
            cells = np.maximum(block.shares * self.y.shape[1], 1)
            noise = np.minimum((block.squares() + 1 / cells) / cells, 1)[:, None]
            gram, target = gram / noise[..., None], target / noise
        return gram + extra, target + pull

    def weights(self, misses: np.ndarray) -> np.ndarray:
        """What Huber's loss makes of the cells with these misses."""
        return 1 / np.maximum(np.abs(misses) / self.huber_delta, 1)

    def select(self, gram: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Alternate between the best codes on a support and the support that they call for."""
        gram = np.broadcast_to(gram, (len(target), *gram.shape[1:]))
        curvature = diagonals(gram)
        least = np.sqrt(curvature) * self._thresholds(curvature)
        codes, support = np.zeros_like(target), curvature > 0
        moving, rounds = np.arange(len(target)), 0
        while len(moving):
            g, b, old = gram[moving], target[moving], support[moving]
            codes[moving] = found = _solve(g, b, old)
            pull = pulls(g, b, found)
            new = (pull if self.nonnegative else np.abs(pull)) > least[moving]
            if self.nonnegative:
                new &= found >= 0
            rounds += 1
            # A support can cycle. From here on it only shrinks, so the loop ends.
            support[moving] = new = new & old if rounds > _FREE_ROUNDS else new
            moving = moving[(new != old).any(1)]
        return codes

    def _thresholds(self, curvature: np.ndarray) -> np.ndarray | float:
        if self.prior is None:
            return self.threshold
        return np.sqrt(np.maximum(self.prior.cutoffs + self.prior.price(curvature), 0))


def diagonals(gram: np.ndarray) -> np.ndarray:
    return np.diagonal(gram, axis1=1, axis2=2)


def pulls(gram: np.ndarray, target: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each code's best value with the others fixed, times its curvature."""
    return target - (gram @ codes[..., None])[..., 0] + diagonals(gram) * codes


def _solve(gram: np.ndarray, target: np.ndarray, support: np.ndarray) -> np.ndarray:
    support = support & (diagonals(gram) > 0)
    system = gram * (support[:, :, None] & support[:, None, :])
    index = np.arange(target.shape[1])
    system[:, index, index] += np.where(support, _JITTER * diagonals(gram), 1)
    return np.where(support, np.linalg.solve(system, (target * support)[..., None])[..., 0], 0)
