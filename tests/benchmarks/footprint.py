"""Time and peak memory at scale. Each figure comes from a fresh process."""

import json
import resource
import sys
from functools import partial

import numpy as np

import binno_jax as bj
from binno_jax import datasets
from tests.benchmarks.measure import clips, fresh, header, random_sparse, row, timed


def dense(rows):
    matrix = datasets.planted(10, shape=(1000, 400), noise=0.0).matrix.astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((rows, 400), np.float32)
    noise.reshape(-1, 1000, 400)[:] += 10 * matrix
    return partial(bj.factorize, noise, 10)


def sparse(entries):
    return partial(bj.factorize, random_sparse((entries // 25, entries // 100), entries), 20)


def stars(rows):
    """One to five stars from a model of rank 10, in 1.4% of the cells of 10,000 columns."""
    matrix, rng = random_sparse((rows, 10_000), 144 * rows), np.random.default_rng(1)
    owners = np.repeat(np.arange(rows, dtype=np.int32), np.diff(matrix.indptr))
    matrix.data = 3 + rng.standard_normal(matrix.nnz, np.float32) / 2
    for _ in range(10):
        x, y = (rng.standard_normal(side, np.float32) for side in matrix.shape)
        matrix.data += x[owners] * y[matrix.indices] / 4
    matrix.data = matrix.data.round().clip(1, 5)
    return partial(bj.factorize, matrix, 20, absent="missing")


def clip(length):
    loop = datasets.moving_square(34, shape=(240, 320)).frames
    return partial(bj.separate, np.tile(loop, (length // 34, 1, 1)))


def peak():
    """In GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def report(case, size, repeat):
    run = globals()[case](size)
    first, memory = timed(run)[0], peak()
    print(json.dumps([first, timed(run)[0] if repeat else "", memory]))


def recommending():
    run = stars(70_000)
    fit, before = timed(run)[1], peak()
    seconds = timed(lambda: fit.recommend(np.arange(70_000), 10, exclude=run.args[0]))[0]
    row("then `recommend` for every row", seconds, "", peak(), peak() / before)


def tenfold(jobs, repeat=True):
    """Each job at a size, and at ten times that size."""
    header("job", "first call, s", "warm, s", "peak memory of the process, GB", "times the above")
    for case, size, *labels in jobs:
        small, large = (json.loads(fresh(report, case, n, repeat)) for n in (size, 10 * size))
        row(labels[0], *small, "")
        row(labels[1], *large, large[2] / small[2])


def ratings():
    labels = "7,000×10,000, 1 million ratings, rank 20", "70,000×10,000, 10 million ratings"
    tenfold([("stars", 7000, *labels)], repeat=False)
    print(fresh(recommending), end="")


def scale():
    tenfold(
        [
            ("dense", 77_000, "dense 77,000×400, rank 10", "dense 770,000×400"),
            (
                "sparse",
                500_000,
                "sparse 20,000×5,000, 0.5 million entries, rank 20",
                "sparse 200,000×50,000, 5 million entries",
            ),
            ("clip", 170, "`separate`, 170 frames of 240×320", "`separate`, 1,700 frames"),
        ]
    )
    for path in clips("online-retail.csv.gz"):
        table = datasets.online_retail(path, shape=None, sparse=True).matrix
        a, b = (bj.factorize(matrix, 10) for matrix in (table, table.toarray()))
        miss = bj.metrics.relative_error(b.reconstruct(), a.reconstruct())
        print(
            f"\nRetail {table.shape}, sparse against dense: errors {a.error:.6f} and {b.error:.6f},"
        )
        print(f"reconstructions {miss:.1e} apart")
