"""What a user waits for: sweeps, loops and repeated calls. Each figure has a fresh process."""

import warnings

import numpy as np
import scipy.sparse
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


def wide():
    """Documents drawn from thirty topics over words whose frequencies follow Zipf's law."""
    rng, (m, n) = np.random.default_rng(0), (7000, 42_000)
    topics = rng.gamma(0.1, size=(30, n)) / np.arange(10, n + 10)
    documents = np.sort(rng.integers(m, size=240_000))
    words = np.empty_like(documents)
    for k, topic in enumerate(topics):
        own = documents % 30 == k
        words[own] = rng.choice(n, own.sum(), p=topic / topic.sum())
    counts = scipy.sparse.coo_array((np.ones(len(words), "f4"), (documents, words)), (m, n)).tocsr()
    against_arpack(f"7,000×42,000 word counts, {counts.nnz:,} entries", counts, [2])


def cells():
    table = real.load("pbmc").M
    drawn = table[np.random.default_rng(0).integers(table.shape[0], size=40_000)]
    against_arpack("40,000 rows of pbmc, centred", drawn, [1, 2.5], center="columns")


def repeated():
    rng = np.random.default_rng(0)
    spectra = real.load("raman").parts
    parts = np.pad(np.vstack([spectra, spectra[0, ::-1]]), ((0, 0), (0, 22)))
    table = rng.dirichlet(np.ones(6), 159) @ parts
    table = abs(table + 0.01 * table.max() * rng.normal(size=table.shape)).astype("f4")
    runs = (
        lambda: bj.factorize(table, 6, nonnegative=True),
        lambda: NMF(6, max_iter=500).fit(table).n_iter_,
    )
    for _ in range(20):
        runs[0]()
    ours, theirs = fastest(*runs, rounds=3)
    row(
        "nonnegative, 159×2500, rank 6, after 20 calls",
        ours,
        "`NMF(max_iter=500)`",
        theirs,
        ours / theirs,
        0.5,
    )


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
    for job in (expression, repeated, wide, cells):
        print(fresh(job), end="", flush=True)
