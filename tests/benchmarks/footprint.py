"""Start-up time, and time and peak memory at scale. Each figure comes from a fresh process."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.sparse

import binno_jax as bj
from binno_jax import datasets
from tests.benchmarks.measure import clips, header, row, timed


def fresh(code, *command):
    arguments = ["-c", code] if code else command
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout


def stopwatch(before, statement):
    clock = "from time import perf_counter as now; start = now()"
    code = f"{before}; {clock}; {statement}; print(now() - start)"
    return min(float(fresh(code)) for _ in range(3))


def startup():
    header("step", "s")
    row("`import binno_jax` after JAX", stopwatch("import jax", "import binno_jax"))
    setup = "import binno_jax as bj; M = bj.datasets.planted().matrix"
    for arguments in ("", ", method='binno'"):
        call = f"factorize(M, 5{arguments})"
        row(f"first `{call}`", stopwatch(setup, f"bj.{call}"))
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, BINNO_CACHE=folder):
        np.save(f"{folder}/m.npy", datasets.planted().matrix)
        for run in ("first", "second"):
            command = "factorize", f"{folder}/m.npy", "--rank", "5", "--out", f"{folder}/{run}"
            row(
                f"`binno factorize`, {run} run",
                timed(partial(fresh, None, "-m", "binno_jax", *command))[0],
            )


def dense(rows):
    matrix = datasets.planted(10, shape=(1000, 400), noise=0.0).matrix.astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((rows, 400), np.float32)
    noise.reshape(-1, 1000, 400)[:] += 10 * matrix
    return partial(bj.factorize, noise, 10)


def sparse(entries):
    rng, shape = np.random.default_rng(0), (entries // 25, entries // 100)
    places = [rng.integers(0, side, entries, np.int32) for side in shape]
    matrix = scipy.sparse.csr_array((rng.random(entries, np.float32), places), shape=shape)
    return partial(bj.factorize, matrix, 20)


def clip(length):
    loop = datasets.moving_square(34, shape=(240, 320)).frames
    return partial(bj.separate, np.tile(loop, (length // 34, 1, 1)))


def report(case, size):
    run = globals()[case](size)
    cold = timed(run)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps([cold, timed(run)[0], peak / 1e9]))


def scale():
    header("job", "cold, s", "warm, s", "peak memory of the process, GB")
    for label, case, size in [
        ("dense 77,000×400, rank 10", "dense", 77_000),
        ("dense 770,000×400", "dense", 770_000),
        ("sparse 20,000×5,000, 0.5 million entries, rank 20", "sparse", 500_000),
        ("sparse 200,000×50,000, 5 million entries", "sparse", 5_000_000),
        ("`separate`, 170 frames of 240×320", "clip", 170),
        ("`separate`, 1,700 frames", "clip", 1700),
    ]:
        row(label, *json.loads(fresh(f"from {__name__} import report; report({case!r}, {size})")))
    for path in clips("online-retail.csv.gz"):
        table = datasets.online_retail(path, shape=None, sparse=True).matrix
        a, b = (bj.factorize(matrix, 10) for matrix in (table, table.toarray()))
        miss = bj.metrics.relative_error(b.reconstruct(), a.reconstruct())
        print(
            f"\nRetail {table.shape}, sparse against dense: errors {a.error:.6f} and {b.error:.6f},"
        )
        print(f"reconstructions {miss:.1e} apart")
