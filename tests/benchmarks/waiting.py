"""What a user waits for: sweeps, loops and repeated calls. Each figure has a fresh process."""

import warnings

import numpy as np
from sklearn.decomposition import NMF, TruncatedSVD

import binno_jax as bj
from tests import real
from tests.benchmarks.measure import fastest, fresh, header, row, timed

warnings.simplefilter("ignore")


def survey(job):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1500, 5)) @ rng.normal(size=(5, 32)) + rng.normal(size=(1500, 32))
    mask = rng.random(table.shape) > 0.1
    jobs = {
        "fit": lambda: bj.factorize(table, 5, mask=mask),
        "sweep": lambda: bj.rank_sweep(table, range(1, 11), mask=mask),
        "loop": lambda: [bj.factorize(table, rank, mask=mask) for rank in range(1, 11)],
    }
    print(timed(jobs[job])[0])


def expression():
    table, ranks = real.load("golub").M, range(2, 9)
    ours = timed(lambda: bj.rank_sweep(table, ranks, nonnegative=True))[0]
    fits = (NMF(r, init="random", random_state=s).fit(table) for r in ranks for s in range(10))
    theirs = timed(lambda: [fit.n_iter_ for fit in fits])[0]
    row(
        "nonnegative sweep of golub, ranks 2 to 8, first call",
        ours,
        "70 fits of `NMF`",
        theirs,
        ours / theirs,
        2,
    )


def against_arpack(job, matrix, targets, **options):
    svd = TruncatedSVD(20, algorithm="arpack", random_state=0)
    first = timed(lambda: bj.factorize(matrix, 20, **options))[0]
    runs = lambda: bj.factorize(matrix, 20, **options), lambda: svd.fit(matrix).components_
    warm, theirs = fastest(*runs, rounds=2)
    for when, ours, target in zip(("warm", "first call"), (warm, first), targets, strict=False):
        row(
            f"{job}, rank 20, {when}", ours, "`TruncatedSVD`, arpack", theirs, ours / theirs, target
        )


def cells():
    table = real.load("pbmc").M
    drawn = table[np.random.default_rng(0).integers(table.shape[0], size=40_000)]
    against_arpack("40,000 rows of pbmc, centred", drawn, [1, 2.5], center="columns")


def waiting():
    header("job", "s", "against", "s", "ratio", "target")
    one, sweep, loop = (float(fresh(survey, job)) for job in ("fit", "sweep", "loop"))
    against = "one fit's first call"
    row(
        "sweep over ranks 1 to 10, 1500×32 with holes, first call",
        sweep,
        against,
        one,
        sweep / one,
        2,
    )
    row("a Python loop over the same ranks", loop, against, one, loop / one, 2)
    for job in (expression, cells):
        print(fresh(job), end="", flush=True)
