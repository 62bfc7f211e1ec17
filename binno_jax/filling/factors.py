"""A factor model of standardised columns with holes, by variational EM.

It is NumPy, since `fill` fits a dozen small tables and would spend its time compiling.
"""

import numpy as np

from binno_jax.filling.gaussian import FactorModel, in_parts

_FIRST_RANK, _MOST_RANK = 24, 48
_ROUNDS, _SETTLED = 40, 0.005  # the mean change in the logarithm of a column's noise
_DEAD = 0.05  # the share of a component's second moment that is its mean's
_LEAST_NOISE = 1e-8
_ROWS, _ROWS_EACH = 400, 20  # and for each column; more change the fills by about 1%


def factor_model(table: np.ndarray, rank: int | None, key: int) -> FactorModel:
    """With at most `rank` components. Those that the data do not support die."""
    n, room = table.shape[1], max(min(table.shape) - 1, 0)
    if rank is not None:
        return _fitted(table, min(rank, room), key)
    # Beyond half the columns, a component cannot be told from one column's noise.
    table, room = enough_rows(table, _ROWS + _ROWS_EACH * n, key), min(room, n // 2)
    model = _fitted(table, min(_FIRST_RANK, room), key)
    if _living(model, table) == _FIRST_RANK < room:
        return _fitted(table, min(_MOST_RANK, room), key)
    return model


def enough_rows(table: np.ndarray, count: int, key: int) -> np.ndarray:
    """Random rows, in their order, that give every column `count` observed cells or all it has."""
    order = np.random.default_rng([key, 4]).permutation(len(table))
    seen = ~np.isnan(table)[order]
    return table[np.sort(order[np.any(seen & (seen.cumsum(0, np.int32) <= count), 1)])]


def _living(model: FactorModel, table: np.ndarray) -> int:
    """How many stand above the Marchenko–Pastur edge of the noise."""
    if not model.loadings.size:
        return 0
    strengths = np.linalg.eigvalsh(model.loadings / model.noise @ model.loadings.T)
    edge = (1 + np.sqrt(table.shape[1] / len(table))) ** 2 - 1
    return int(np.sum(strengths * np.mean(~np.isnan(table)) > edge))


def _fitted(table: np.ndarray, rank: int, key: int) -> FactorModel:
    n = table.shape[1]
    if not rank or not len(table):
        return FactorModel(np.zeros(n), np.zeros((0, n)), np.ones(n))
    seen, cells = (~np.isnan(table)).astype(float), np.nan_to_num(table)
    counts, squares = seen.sum(0).clip(1), np.sum(cells**2, 0)
    # A row of y is a column's mean, and then its loadings. A row of z starts with a one.
    y, noise = _start(cells / seen.mean(), rank, key)
    unsure = np.zeros((n, rank + 1, rank + 1))
    for _ in range(_ROUNDS):
        grams, pulls, moments = _scores(cells, seen, y, unsure, noise)
        # Moving z's own mean and covariance into y saves EM hundreds of rounds.
        turn = np.linalg.cholesky(moments)
        sizes, axes = np.linalg.eigh((turn.T @ (y.T @ y / n + unsure.mean(0)) @ turn)[1:, 1:])
        turn[:, 1:] = turn[:, 1:] @ axes
        alive = np.mean((y @ turn[:, 1:]) ** 2, 0) > _DEAD * sizes
        back = np.linalg.inv(turn)[np.append(True, alive)]
        grams, pulls = back @ grams @ back.T, pulls @ back.T
        prior = np.diag(1 / np.append(1, sizes[alive]))
        unsure = np.linalg.inv(grams / noise[:, None, None] + prior)
        y = (unsure @ pulls[..., None])[..., 0] / noise[:, None]
        fitted = np.sum(grams * (unsure + y[:, :, None] * y[:, None]), (1, 2))
        before, noise = noise, _pooled(squares - 2 * np.sum(y * pulls, 1) + fitted, counts)
        if alive.all() and np.mean(np.abs(np.log(noise / before))) < _SETTLED:
            break
    # What is unsure in a column's loadings is further noise when they predict.
    return FactorModel(y[:, 0], y[:, 1:].T, noise + np.trace(unsure, axis1=1, axis2=2))


def _start(cells: np.ndarray, rank: int, key: int) -> tuple[np.ndarray, np.ndarray]:
    """Rough principal components. The noise starts low, or weak ones would die at once."""
    m, n = cells.shape
    basis = np.random.default_rng([key, 0]).normal(size=(m, min(2 * rank, m, n)))
    for _ in range(3):
        basis = np.linalg.qr(cells @ (cells.T @ basis))[0]
    _, values, axes = np.linalg.svd(basis.T @ cells, full_matrices=False)
    loadings = axes[:rank].T * values[:rank] / np.sqrt(m)
    return np.pad(loadings, ((0, 0), (1, 0))), np.full(n, 0.05)


def _scores(
    cells: np.ndarray, seen: np.ndarray, y: np.ndarray, unsure: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's normal equations in the rows' z, and the mean of zzᵀ."""
    n, size = y.shape
    terms = ((unsure + y[:, :, None] * y[:, None]) / noise[:, None, None]).reshape(n, -1)
    grams, pulls, moments = np.zeros((n, size**2)), np.zeros((n, size)), np.zeros((size, size))
    for rows in in_parts(len(cells), size**2):
        gram = (seen[rows] @ terms).reshape(-1, size, size)
        spread = np.linalg.inv(gram[:, 1:, 1:] + np.eye(size - 1))
        pull = cells[rows] @ (y[:, 1:] / noise[:, None]) - gram[:, 0, 1:]
        z = np.insert(spread @ pull[..., None], 0, 1, axis=1)
        second = z * z.swapaxes(1, 2)
        second[:, 1:, 1:] += spread
        grams += seen[rows].T @ second.reshape(len(z), -1)
        pulls += cells[rows].T @ z[..., 0]
        moments += second.sum(0)
    return grams.reshape(n, size, size), pulls, moments / len(cells)


def _pooled(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Variances, drawn together as far as chance explains their spread (Smyth 2004)."""
    own = np.maximum(squares / counts, _LEAST_NOISE)
    excess = np.var(np.log(own)) - np.mean(2 / counts)
    weight = 2 / max(excess, 2 / counts.mean())
    return (counts * own + weight * np.exp(np.mean(np.log(own)))) / (counts + weight)
