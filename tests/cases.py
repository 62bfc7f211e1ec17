"""Generated and real cases on which the default is judged, by the tests and the benchmarks."""

import numpy as np

from tests.real import load

#: Each planted case's error relative to the truncated SVD's, as a NumPy prototype reached it.
PLANTED = {
    "sparse": 0.53,
    "noisy": 0.56,
    "dense X": 0.83,
    "mixed densities": 0.64,
    "uneven noise": 0.34,
}


def planted_case(name, seed):
    """A 200×150 matrix of rank 5, and the same without its noise."""
    rng = np.random.default_rng(seed)
    shares = np.array([0.04, 0.1, 0.2, 0.5, 1]) if name == "mixed densities" else 0.2
    x = rng.normal(size=(200, 5)) * (rng.random((200, 5)) < (1 if name == "dense X" else shares))
    y = rng.normal(size=(150, 5)) * (rng.random((150, 5)) < shares)
    signal, noise = x @ y.T, rng.normal(size=(200, 150))
    if name == "uneven noise":
        noise *= np.exp(rng.normal(size=150))
    ratio = 1 if name == "noisy" else 3
    return signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / ratio, signal


def _scorer(table, rows, columns, values, units):
    low, high = min(np.nanmin(table), values.min()), max(np.nanmax(table), values.max())

    def error(filled):
        misses = np.asarray(filled)[rows, columns].clip(low, high) - values
        return float(np.sqrt(np.mean((misses / units) ** 2)))

    return error


def hiding(matrix, in_units=False):
    """The matrix with a tenth of its cells made NaN, and the RMSE there of a filled copy.

    With `in_units`, misses count in their columns' standard deviations.
    """
    hidden = np.random.default_rng(0).random(matrix.shape) < 0.1
    rows, columns = np.nonzero(hidden & np.isfinite(matrix))
    table, units = np.where(hidden, np.nan, matrix), matrix.std(0)[columns] if in_units else 1
    return table, _scorer(table, rows, columns, matrix[rows, columns], units)


def held_out(name):
    """Like `hiding`, for a real table. jester comes with its own split."""
    data = load(name)
    if name != "jester":
        return hiding(data.M)
    table = np.full(data.M.shape, np.nan, np.float32)
    table[data.train[:2]] = data.train[2]
    return table, _scorer(table, *data.test, 1)


def right_traits(loadings):
    """How many of bfi's 25 items load most on their own trait, under the best pairing."""
    from scipy.optimize import linear_sum_assignment

    table = np.zeros((5, len(loadings)), int)
    np.add.at(table, (np.arange(25) // 5, np.abs(loadings).argmax(0)), 1)
    return int(table[linear_sum_assignment(-table)].sum())


def pitprops(seed, rows=180):
    """Rows whose covariance is exactly the pitprops correlation matrix."""
    draws = np.random.default_rng(seed).normal(size=(rows, 13))
    white = np.linalg.qr(draws - draws.mean(0))[0] * np.sqrt(rows - 1)
    return white @ np.linalg.cholesky(load("pitprops").M).T


def adjusted_variance(matrix, loadings):
    """Zou, Hastie and Tibshirani's share: each score counts less its regression on earlier ones."""
    loadings = np.asarray(loadings, float)
    loadings = loadings[loadings.any(1)]
    scores = matrix @ loadings.T / np.linalg.norm(loadings, axis=1)
    return np.sum(np.diag(np.linalg.qr(scores)[1]) ** 2) / np.sum(matrix**2)


def a_fifth_hidden(name):
    """A real table with further holes, and the error there in column standard deviations."""
    whole = load(name).M.astype(float)
    hidden = (np.random.default_rng(0).random(whole.shape) < 0.2) & np.isfinite(whole)
    spreads = np.where(np.nanstd(whole, 0) > 0, np.nanstd(whole, 0), 1)

    def error(filled):
        return float(np.sqrt(np.mean(((filled - whole) / spreads)[hidden] ** 2)))

    return np.where(hidden, np.nan, whole), error


def by_chained_regressions(table):
    """`IterativeImputer` at its defaults, on standardised columns."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    means, spreads = np.nanmean(table, 0), np.nanstd(table, 0)
    spreads = np.where(spreads > 0, spreads, 1)
    return means + spreads * IterativeImputer(random_state=0).fit_transform(
        (table - means) / spreads
    )
