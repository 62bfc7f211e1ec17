"""Print the tables of docs/results.md and docs/performance.md. Name sections to run only those."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

SECTIONS = {
    "results": "results",
    "counts": "levels",
    "levels": "levels",
    "fills": "levels",
    "mixed": "tables",
    "rubin": "tables",
    "picks": "tables",
    "waiting": "waiting",
    "speed": "speed",
    "growth": "growth",
    "iteration": "solver",
    "limit": "solver",
    "default": "solver",
    "factors": "peers",
    "nonnegative": "nonnegative",
    "video": "footage",
    "streaming": "footage",
    "sweep": "solver",
    "reading": "reading",
    "narrow": "reading",
    "by_label": "tables",
    "first_call": "first_call",
    "against_release": "first_call",
    "scale": "footprint",
    "bilevel": "bilevel",
    "composed": "composed",
    "trust": "composed",
    "hyperparameters": "hyperparameters",
    "ratings": "footprint",
}


def main(names):
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"unknown section {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    # These would slow the peers' BLAS, or hide or distort compilation.
    unwanted = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS"
    unwanted += "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"
    environment = {k: v for k, v in os.environ.items() if k not in unwanted}
    environment["BINNO_CACHE_LIMIT_MB"] = "0"  # a first call must not find a program on disk
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scikit-learn"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, {packages}", flush=True)
    for name in names or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        call = f"from tests.benchmarks.{SECTIONS[name]} import {name}; {name}()"
        subprocess.run([sys.executable, "-c", call], env=environment, check=True)


main(sys.argv[1:])
