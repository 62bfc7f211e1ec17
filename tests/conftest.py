import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from binno_jax._core import compilation, versions
from tests import tiers

# Nearly all of the suite's time is compilation of small problems, which these flags cut by half.
FLAGS = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * versions.HAS_OLDER_GENERATOR
FLAGS += ["--xla_cpu_parallel_codegen_split_count=1"]  # the other core has its own tests
FLAGS += [f"--xla_disable_hlo_passes=cpu-parallel-task-assigner,{compilation.LOOP_PASSES}"]
os.environ["XLA_FLAGS"] = " ".join(FLAGS)
jax.config.update("jax_traceback_in_locations_limit", 0)
# BLAS threads spin while they wait, which starves the other test process.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1, "blas")
os.environ["BINNO_OFFLINE"] = "1"
# JAX's caches grow to millions of objects, which every full collection would walk.
gc.set_threshold(100_000, 50, 50)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """A cache for this run alone. Workers and subprocesses inherit it, and so share programs."""
    if hasattr(config, "workerinput"):
        return
    if not (folder := os.environ.get("BINNO_TEST_CACHE")):  # as .ci/run shares one between steps
        folder = tempfile.mkdtemp(prefix="binno-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ |= {"BINNO_CACHE": folder, "BINNO_CACHE_LIMIT_MB": "2000"}
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if tiers.lists(tiers.SLOW, item.nodeid) or "data_dir" in getattr(item, "fixturenames", ()):
            item.add_marker("slow")
        if tiers.lists(tiers.THOROUGH, item.nodeid):
            item.add_marker("slow")
            item.add_marker("thorough")
        if tiers.lists(tiers.SHORT, item.nodeid):
            item.add_marker("short")


def pytest_sessionfinish():
    gc.freeze()  # or the collections at exit outlast the wait for a worker


@pytest.fixture
def x64():
    """Run the test in float64; the default is float32, as it is for users."""
    with versions.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BINNO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BINNO_DATA to the folder of real clips and retail data")
    return Path(folder)
