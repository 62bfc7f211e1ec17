"""The wait for the compiler."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from binno_jax import datasets
from tests.benchmarks.measure import header, row, timed

HERE = Path(__file__).parents[2]
ROUNDS = 4

CALLS = """
import json, sys, time
import jax, numpy as np, binno_jax as bj
M = np.load("m.npy")
def seconds(rows, rank):
    start = time.perf_counter()
    jax.block_until_ready(bj.factorize(M[:rows], rank, method=sys.argv[1]))
    return time.perf_counter() - start
print(json.dumps([seconds(*size) for size in json.loads(sys.argv[2])]))
"""
RELEASE = "33731b3"  # 0.3.0
SHAPES = """
import sys, numpy as np, binno_jax as bj
rng = np.random.default_rng(0)
for m, n in [(100, 80), (30, 12), (60, 25), (120, 40), (300, 20)][: int(sys.argv[1])]:
    bj.factorize(rng.normal(size=(m, 5)) @ rng.normal(size=(5, n)) + rng.normal(size=(m, n)), 5)
"""
LARGE = """
import time
import jax, numpy as np, binno_jax as bj
from binno_jax.factorization import factorize, pipeline
M = bj.datasets.planted(10, shape=(33_000, 400)).matrix.astype(np.float32)
def seconds(run):
    factorize._padded_fit, start = run, time.perf_counter()
    jax.block_until_ready(bj.factorize(M, 10))
    return time.perf_counter() - start
runs = factorize._padded_fit, pipeline.fit
print(np.min([[seconds(run) for run in runs] for _ in range(6)], axis=0).tolist())
"""


def python(folder, *arguments, cache="cache", source=HERE):
    """The output of a fresh process."""
    variables = {"PYTHONPATH": str(source), "BINNO_CACHE": cache, "BINNO_CACHE_LIMIT_MB": ""}
    options = {"cwd": folder, "env": os.environ | variables, "capture_output": True}
    return subprocess.run([sys.executable, *arguments], check=True, **options).stdout


def calls(folder, method, cache):
    """Seconds for the first call, the slowest neighbour, a repeat, and a later process."""

    def run(*sizes, **options):
        return json.loads(python(folder, "-c", CALLS, method, json.dumps(sizes), **options))

    size = 100, 5
    first, *near, warm = run(size, (99, 5), (104, 5), (100, 4), (100, 6), size, cache=cache)
    return first, max(near), warm, run(size, cache=cache)[0]


def first_call():
    with tempfile.TemporaryDirectory() as folder:
        matrix = datasets.planted(5, shape=(104, 80)).matrix
        np.save(f"{folder}/m.npy", matrix)
        np.savetxt(f"{folder}/m.csv", matrix[:, :20], delimiter=",")

        shares = "nearby shape or rank ÷ first", "later process ÷ first"
        header("100×80, rank 5", "first call, s", "warm, s", *shares)
        for method in ("auto", "binno"):
            rounds = [calls(folder, method, f"{method}-{i}") for i in range(ROUNDS)]
            first, near, warm, later = np.min(rounds, axis=0)
            row(method, first, warm, near / first, later / first)

        command = "-m", "binno_jax", "factorize", "m.csv", "-r", "5", "--out", "out", "--overwrite"
        jobs = command, ("-c", "import jax, matplotlib")
        rounds = [[timed(lambda j=j: python(folder, *j))[0] for j in jobs] for _ in range(4)]
        (second, imports), large = np.min(rounds, axis=0), json.loads(python(folder, "-c", LARGE))
        print()
        header("job", "s", "against", "s", "ratio")
        against = "`import jax, matplotlib`"
        row("a second `binno factorize --out`", second, against, imports, second / imports)
        row("33,000×400, rank 10, warm", large[0], "not padded", large[1], large[0] / large[1])


def against_release():
    """Whole processes, each with an empty cache."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "binno_jax"], cwd=HERE)
    header("job", "s", "release 0.3, s", "ratio")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(old := f"{folder}/release", filter="data")

        def seconds(count, source):
            options = {"cache": tempfile.mkdtemp(dir=folder), "source": source}
            return timed(lambda: python(folder, "-c", SHAPES, str(count), **options))[0]

        for job, count in ("a first call on 100×80", 1), ("five, on different small shapes", 5):
            rounds = [[seconds(count, source) for source in (HERE, old)] for _ in range(3)]
            now, then = np.min(rounds, axis=0)
            row(job, now, then, now / then)
