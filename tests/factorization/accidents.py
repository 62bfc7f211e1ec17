"""Generated tables of a known rank, with the accidents that real ones have."""

import numpy as np
import scipy.sparse

import binno_jax as bj
from binno_jax.factorization.rank.held_out import learnt_rank
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.options import Request

SHAPES = [(100, 40), (40, 100), (20, 500), (1000, 12)]


def _appended(column):
    return lambda table, rng: np.column_stack([table, column(table)])


#: What befalls the whole table, and what multiplies its noise.
EDITS = {
    "zero column": _appended(lambda table: 0 * table[:, 0]),
    "repeated column": _appended(lambda table: table[:, 0]),
    "total column": _appended(lambda table: table.sum(1)),
    "centred rows": lambda table, rng: table - table.mean(1)[:, None],
    "small columns": lambda table, rng: table * np.where(np.arange(table.shape[1]) < 2, 0.01, 1),
    "resampled rows": lambda table, rng: rng.choice(table, len(table)),
    "zero rows": lambda table, rng: np.vstack([table, 0 * table]),
}
LEVELS = {
    "even": lambda m, n: (),
    "uneven rows": lambda m, n: (m, 1),
    "uneven columns": lambda m, n: (n,),
}

#: How each is handed over: its options, and the share of its cells that is hidden.
WAYS = {
    "centred": ({"center": "columns"}, 0),
    "scaled": ({"center": "columns", "scale": True}, 0),
    "nonnegative": ({"nonnegative": True}, 0),
    "masked": ({"center": "columns"}, 0.15),
    "sparse": ({"center": "columns"}, 0),
}


def counted(matrix, **options):
    """Without the fit at that rank, which would compile for each."""
    return learnt_rank(*prepare(matrix, 1, Request(**options)), 64).components


def table(accident, shape, rank, seed, nonnegative=False):
    rng = np.random.default_rng([seed, *shape])
    x, y = rng.normal(size=(shape[0], rank)), rng.normal(size=(rank, shape[1]))
    signal = 2 * np.abs(x) @ np.abs(y) if nonnegative else x @ y
    noise = 0.3 * rng.normal(size=shape)
    if accident in LEVELS:
        lines = LEVELS[accident](*shape)
        return signal + noise * (rng.lognormal(0, 0.5, lines) if lines else 1)
    return EDITS[accident](signal + noise, rng)


def misses(way, seed, shapes=SHAPES):
    """For each accident and shape, at rank 3 and as pure noise: the learnt rank less the true."""
    (options, holes), found = WAYS[way], {}
    nonnegative = "nonnegative" in options
    for accident in [*LEVELS, *EDITS]:
        if nonnegative and accident == "centred rows":  # its cells are no longer sums of parts
            continue
        for shape, rank in ((shape, rank) for shape in shapes for rank in (3, 0)):
            matrix = table(accident, shape, rank, seed, nonnegative)
            mask = np.random.default_rng(seed).random(matrix.shape) > holes if holes else None
            matrix = scipy.sparse.csr_array(matrix) if way == "sparse" else matrix
            if nonnegative:  # its fit may add parts
                count = len(bj.factorize(matrix, **options).y)
            else:
                count = counted(matrix, mask=mask, **options)
            found[accident, shape, rank] = count - rank
    return found


def counts(kind, rank, seed):
    """Poisson counts, overdispersed ones, or zeros and ones with very unequal margins."""
    rng = np.random.default_rng([seed, rank])
    if kind == "binary":
        x, y = (rng.dirichlet([0.1] * rank, n) * rng.lognormal(size=(n, 1)) for n in (900, 700))
        chances = x @ y.T
        return scipy.sparse.csr_array(rng.random(chances.shape) < 0.03 * chances / chances.mean())
    rates = rng.gamma(0.5, 2, (400, rank)) @ rng.gamma(0.5, 2, (rank, 120))
    return rng.poisson(rates * (rng.gamma(2, 0.5, rates.shape) if kind == "overdispersed" else 1))
