"""`fill` beside a forest, its intervals and draws, and `recommend` beside EASE."""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.stats

import binno_jax as bj
from binno_jax.io import Matrix
from tests.benchmarks.measure import fastest, header, row
from tests.filling import peers


def _timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def mixed(seeds=(0,)):
    """First calls. Each figure but the coverage is ours over the forest's."""
    header("table", "numbers", "categories", "seconds", "`interval=0.9` covers")
    for name in peers.MIXED:
        found = []
        for seed in seeds:
            whole, hidden = peers.hidden_fifth(Path(os.environ["BINNO_DATA"]), name, seed)
            (ours, low, high), seconds = _timed(bj.fill, whole.mask(hidden), interval=0.9)
            theirs, their_seconds = _timed(peers.by_forest, whole.mask(hidden))
            numbers = whole.select_dtypes("number")
            inside = (low[[*numbers]] <= numbers) & (numbers <= high[[*numbers]])
            errors = [peers.errors(each, whole, hidden) for each in (ours, theirs)]
            covered = inside.to_numpy()[hidden[[*numbers]]].mean()
            found.append([*errors[0], seconds, covered, *errors[1], their_seconds, 1])
        row(name, *np.divide(*np.mean(found, 0).reshape(2, 4)))


def rubin(tables=200, rows=150, draws=20, first=0):
    """The slope of y on x, beside z. x is missing more often where z is high, and y at random."""
    covered = []
    for seed in range(first, first + tables):
        rng = np.random.default_rng(seed)
        x, z, w = rng.normal(size=(3, rows)) + 0.7 * rng.normal(size=rows)
        y = 0.5 * x + 0.3 * z + rng.normal(size=rows)
        table = np.column_stack([y, x, z, w])
        table[rng.random(rows) < 0.15 + 0.3 * (z > 0), 1] = np.nan
        table[rng.random(rows) < 0.2, 0] = np.nan
        slopes, variances = [], []
        with warnings.catch_warnings(action="ignore"):
            for each in bj.fill(table, draws=draws, key=seed):
                design = np.column_stack([np.ones(rows), each[:, 1:3]])
                fitted, squares = np.linalg.lstsq(design, each[:, 0])[:2]
                slopes.append(fitted[1])
                variances.append(squares[0] / (rows - 3) * np.linalg.inv(design.T @ design)[1, 1])
        within, between = np.mean(variances), (1 + 1 / draws) * np.var(slopes, ddof=1)
        freedom = (draws - 1) * (1 + within / between) ** 2
        reach = scipy.stats.t.ppf(0.975, freedom) * np.sqrt(within + between)
        covered.append([abs(np.mean(slopes) - 0.5) < reach, np.mean(slopes), reach])
    header("tables", "95% intervals that cover 0.5", "mean slope", "mean half-width")
    row(tables, *np.mean(covered, 0))


def picks():
    """Online Retail, with a fifth of each customer's goods hidden. EASE is tuned on those."""
    bought, hidden = peers.retail(Path(os.environ["BINNO_DATA"]))
    header("method", "NDCG@10", "seconds")
    users = np.arange(bought.shape[0])
    fit, seconds = _timed(bj.factorize, bought)
    top = fit.recommend(users, exclude=bought).columns
    row(f"`recommend`, rank {len(fit.y)}", peers.ndcg(top, hidden), seconds)
    for ridge in (50, 150, 400):
        top, seconds = _timed(peers.by_ease, bought, ridge)
        row(f"EASE, ridge {ridge}", peers.ndcg(top, hidden), seconds)
    popular = np.argsort(np.where(bought.toarray(), 0, -bought.sum(0)))[:, :10]
    row("the most popular", peers.ndcg(popular, hidden), 0)


def by_label(sizes=(20_000, 200_000)):
    """One user's list, after a first call has indexed the labels."""
    header("users", "ms by position", "ms by label")
    small = bj.factorize(np.random.default_rng(0).normal(size=(50, 40)), 2, slack=0.0)
    for users in sizes:
        names, x = tuple(f"u{k}" for k in range(users)), np.resize(small.x, (users, 2))
        fit = small.replace(x=x, row_labels=names)
        seen = Matrix(scipy.sparse.csr_array(x @ np.asarray(small.y) > 1), names)
        ways = (7, "position"), ("u7", "label")
        row(
            users,
            *1e3 * fastest(*(partial(fit.recommend, u, exclude=seen, by=by) for u, by in ways)),
        )
