"""Reading a long table of ratings, and a narrow table, beside pandas."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from binno_jax.io import read_matrix
from tests.benchmarks.measure import fastest, header, row

READERS = {
    "read_matrix": (
        "from binno_jax.io import read_matrix",
        "read_matrix(path, rows='user', columns='item', values='stars', absent='missing').values",
    ),
    "pandas and SciPy": (
        "import numpy as np, pandas as pd",
        "scipy.sparse.csr_array(((t := getattr(pd, 'read_' + path.split('.')[-1])(path)).stars, "
        "[pd.factorize(t[key], sort=True)[0] for key in ('user', 'item')]))",
    ),
}
SCRIPT = """
import re, sys, time, scipy.sparse
{}
path, start = sys.argv[1], time.process_time()
assert {}.nnz == 10**7
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time() - start, int(peak) / 1e6)
"""


def reading():
    """10 million ratings of 70,000 x 10,000, in no order. Each reader has a process of its own."""
    random = np.random.default_rng(0)
    cells = random.permutation(np.arange(10**7) * 70 + random.integers(0, 70, 10**7))
    table = pd.DataFrame({"user": cells // 10_000, "item": cells % 10_000})
    table["stars"] = random.integers(0, 11, len(table)) / 2
    header("file", "reader", "CPU seconds", "peak GB")
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("csv", "parquet"):
            path = Path(folder) / f"ratings.{kind}"
            getattr(table, f"to_{kind}")(path, index=False)
            for name, parts in READERS.items():
                command = [sys.executable, "-c", SCRIPT.format(*parts), path]
                figures = subprocess.run(command, capture_output=True, text=True, check=True)
                row(kind, name, *map(float, figures.stdout.split()))


def narrow(sizes=(200_000, 2_000_000)):
    """Four columns. The time should follow the rows."""
    header("rows", "first column", "seconds", "over pandas'")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "narrow.csv"
        for rows in sizes:
            table = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 4)).round(4))
            for kind, first in ("numbers", table[0]), ("labels", "s" + table.index.astype(str)):
                table.set_axis([*"abcd"], axis=1).assign(a=first).to_csv(path, index=False)
                ours, theirs = fastest(
                    *(partial(f, path) for f in (read_matrix, pd.read_csv)), rounds=2
                )
                row(rows, kind, ours, ours / theirs)
