"""The coder that treats new rows as a fit treated its own."""

import numpy as np

from binno_jax._core.types import MatrixLike
from binno_jax.factorization.coding.coder import CodePrior, Coder, diagonals, pulls
from binno_jax.factorization.coding.rows import (
    Cells,
    Columns,
    Complete,
    Normal,
    Stated,
    column_counts,
)
from binno_jax.factorization.fit import Fit

_SAMPLED_ROWS, _SAMPLED_NUMBERS = 4000, 1 << 22  # enough to place a quantile to within 1%
_SPREAD_ROUNDS, _CUTOFF_ROUNDS = 8, 4
_NORMAL_OVER_MEDIAN = 1.4826  # a normal's standard deviation over its median absolute value


def plain_coder(fit: Fit, rows: MatrixLike, nonnegative: bool) -> Coder:
    """Least squares, with one threshold that leaves `rows` as many zeros as the fit did."""
    x, y = np.asarray(fit.x, float), np.asarray(fit.y, float)
    cells = (rows if isinstance(rows, np.ndarray) else rows.data).astype(float)
    noise = float(fit.error) ** 2 * np.nansum(cells**2) / column_counts(rows, False).sum()
    # The prior that the training codes give keeps a row with few observed cells in bounds.
    spread = np.mean(x**2, axis=0)
    ridge = noise / np.where(spread > 0, spread, np.inf)
    delta = None if fit.huber_delta is None else float(fit.huber_delta) or None
    coder = Coder(y, ridge, 0.0, nonnegative, delta)
    strengths = [
        np.abs(coder.select(gram, target)) * np.sqrt(diagonals(gram))
        for gram, target in map(coder.regularised, coder.blocks(rows))
    ]
    below, above = _gap(np.concatenate(strengths), np.mean(x == 0))
    # Off the midpoint, so that rounding cannot decide the fate of two equal rows.
    return coder._replace(threshold=(below + above) / 2 * (1 - 1e-6) if below > 0 else 0.0)


def _gap(scores: np.ndarray, share: float) -> tuple[float, float]:
    """The scores on either side of a cut that has that share of them below it."""
    ordered = np.sort(np.append(scores, -np.inf))
    count = min(round(share * scores.size), scores.size - 1)
    return float(ordered[count]), float(ordered[count + 1])


def _cutoff(scores: np.ndarray, share: float) -> float:
    """The odds against a nonzero, or the nearest cutoff with that share of scores below."""
    below, above = _gap(scores, share)
    if below == -np.inf:
        return below
    odds, room = 2 * np.log(share / max(1 - share, 1 / len(scores))), min(above - below, 1) / 2
    return float(np.clip(odds, below + room, above - room)) - 1e-9 * abs(below)


def shrinking_coder(fit: Fit, rows: MatrixLike, nonnegative: bool, missing: bool) -> Coder:
    """Posterior modes under the noise and the prior that the fit's own X shows.

    With row offsets, a row's offset is its last code.
    """
    x, y = np.asarray(fit.x, float), np.asarray(fit.y, float)
    rank, n = y.shape
    units = np.ones(n) if fit.column_scale is None else np.asarray(fit.column_scale, float)
    varying = (
        np.ones(n, bool) if fit.constant_columns is None else ~np.asarray(fit.constant_columns)
    )
    if fit.row_offsets is not None:
        x, y = np.column_stack([x, fit.row_offsets]), np.vstack([y, units * varying])
    offsets = np.zeros(n) if fit.column_offsets is None else np.asarray(fit.column_offsets, float)
    columns = Columns(offsets, varying / units)
    delta = None if fit.huber_delta is None else float(fit.huber_delta) or None
    if fit.column_noise is not None:
        deviations = np.asarray(fit.column_noise, float) / units
        usual = np.exp(np.log(deviations[varying]).sum() / max(varying.sum(), 1))
        columns = Columns(offsets, usual / np.where(varying, deviations, np.inf) / units)
    coder = Coder(y, np.zeros(len(y)), 0.0, nonnegative, delta, None, columns, missing)
    if fit.state and fit.state.algorithm == "regression":  # which has no prior
        return coder

    most = max(min(_SAMPLED_ROWS, _SAMPLED_NUMBERS // len(y) ** 2), 100)
    chosen = np.sort(np.random.default_rng(0).permutation(len(x))[:most])
    sample, codes = rows[chosen], x[chosen]
    gram, slopes, shares, typical = _at_the_fit(coder, sample, codes)
    counts = np.maximum(column_counts(rows, missing) * varying, 1e-30)
    if typical is None:
        typical = _mean_square_miss(fit, rows, columns.gains, counts)
    spent = (np.count_nonzero(x) + np.count_nonzero(y)) / counts.sum()
    absorbed = np.sum(slopes * codes) / max(shares.sum() * n, 1)
    # For a posterior mean, the noise's variance is the mean of miss × cell.
    variance = np.clip(typical + absorbed, typical, typical / max(1 - spent, 0.05))
    rounding = np.finfo(fit.y.dtype).eps ** 2 * np.mean(x**2, 0) @ (y * columns.gains) ** 2
    variance = max(variance, rounding.mean()) or 1.0

    coder = coder._replace(
        prior=_prior(x, codes, gram / variance, slopes / variance, shares),
        columns=Columns(offsets, columns.gains / variance**0.5),
        huber_delta=delta and delta / variance**0.5,
        small_rows=nonnegative,
        never_empty=nonnegative,
    )
    zeros = np.mean(codes == 0, axis=0) * (np.arange(len(y)) < rank)
    return _with_zeros(coder, sample, codes, zeros)


def _at_the_fit(
    coder: Coder, rows: MatrixLike, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float | None]:
    """The rows' Gram matrices, their slopes at `codes`, their shares of observed cells, and for
    Huber's loss a mean square of the misses that outliers do not sway."""
    parts, sizes, squares, start = [], [], [], 0
    for block in coder.blocks(rows):
        gram, target = block.normal()
        own, start = codes[start : start + len(target)], start + len(target)
        if coder.huber_delta is not None and not isinstance(block, Complete):
            misses = block.misses(own)
            gram, target = block.normal(coder.weights(misses))
            sizes.append(np.abs(misses[block.seen]))
        elif isinstance(rows, Stated) and isinstance(block, Cells):
            squares.append(block.misses(own)[block.seen] ** 2)
        gram = np.broadcast_to(gram, (len(own), *gram.shape[1:]))
        slopes = target - (gram @ own[..., None])[..., 0]
        parts.append((gram, slopes, np.broadcast_to(block.shares, len(own))))
    gram, slopes, shares = map(np.concatenate, zip(*parts, strict=True))
    typical = (_NORMAL_OVER_MEDIAN * np.median(np.concatenate(sizes))) ** 2 if sizes else None
    return gram, slopes, shares, np.concatenate(squares).mean() if squares else typical


def _mean_square_miss(fit: Fit, rows: MatrixLike, gains: np.ndarray, counts: np.ndarray) -> float:
    if fit.column_error is None:
        return float(fit.error) ** 2 * np.sum(rows.data.astype(float) ** 2) / counts.sum()
    return (np.asarray(fit.column_error, float) * gains) ** 2 @ counts / counts.sum()


def _prior(
    x: np.ndarray, codes: np.ndarray, gram: np.ndarray, slopes: np.ndarray, shares: np.ndarray
) -> CodePrior:
    """The mean and covariance of the rows of x, and whatever further ridge its slopes show."""
    centre, squares, used = x.mean(0), np.mean(x**2, axis=0), np.mean(x != 0, axis=0)
    spread = (x - centre).T @ (x - centre) / len(x) + np.diag(1e-9 * squares + (used == 0))
    # A code that is not zero is larger than the average one.
    widening = np.sqrt(np.outer(*[np.where(used > 0, used, 1)] * 2))
    # The codes are shrunk: the prior's covariance is theirs plus what the cells left unsure.
    covariance = spread + np.diag(squares)
    unsure = gram[:1] if (gram == gram[0]).all() else gram
    for _ in range(_SPREAD_ROUNDS):
        covariance = spread + np.linalg.inv(unsure + np.linalg.inv(covariance)).mean(0)
    covariance = covariance / widening
    excess = np.sum((slopes - (codes - centre) @ np.linalg.inv(covariance)) * codes, axis=0)
    size = shares @ codes**2
    uncertainty = np.maximum(excess, 0) / np.where(size > 0, size, np.inf)
    return CodePrior(centre, covariance, uncertainty, np.full(len(centre), -np.inf))


def _scores(coder: Coder, normal: Normal, codes: np.ndarray) -> np.ndarray:
    """The evidence for each code, given the others."""
    assert coder.prior is not None
    pull, curvature = pulls(*normal, codes), diagonals(normal[0])
    scores = pull**2 / curvature - coder.prior.price(curvature)
    return np.where(pull > 0 if coder.nonnegative else pull != 0, scores, -np.inf)


def _with_zeros(coder: Coder, rows: MatrixLike, codes: np.ndarray, zeros: np.ndarray) -> Coder:
    """The coder with cutoffs that leave each component that share of zeros in these rows."""
    prior = coder.prior
    assert prior is not None
    if not zeros.any():
        return coder
    parts = [coder.regularised(block) for block in coder.blocks(rows)]
    gram = np.concatenate([np.broadcast_to(g, (len(t), *g.shape[1:])) for g, t in parts])
    normal = gram, np.concatenate([target for _, target in parts])
    for _ in range(_CUTOFF_ROUNDS):
        cutoffs = np.array(list(map(_cutoff, _scores(coder, normal, codes).T, zeros)))
        coder = coder._replace(prior=prior._replace(cutoffs=cutoffs))
        codes = coder.select(*normal)
    return coder


def within(coder: Coder, rows: MatrixLike, limit: int, rank: int) -> Coder:
    """The coder with cutoffs that leave the first `rank` codes at most `limit` nonzeros."""
    coder = coder._replace(never_empty=False)
    while coder.prior is not None:
        margins = []
        cutoffs = np.maximum(coder.prior.cutoffs[:rank], 0)
        for normal in map(coder.regularised, coder.blocks(rows)):
            codes = coder.select(*normal)
            above = _scores(coder, normal, codes)[:, :rank] - cutoffs
            margins.append(above[codes[:, :rank] != 0])
        ordered = np.sort(np.concatenate(margins))
        if len(ordered) <= limit:
            break
        raised = (cutoffs + max(ordered[-limit - 1], 0)) * 1.001 + 1e-3
        cutoffs = np.concatenate([raised, coder.prior.cutoffs[rank:]])
        coder = coder._replace(prior=coder.prior._replace(cutoffs=cutoffs))
    return coder
