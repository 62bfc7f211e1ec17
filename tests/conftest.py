import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Nearly all of the suite's time is compilation of small problems, which this halves.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
os.environ["BINNO_OFFLINE"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Run the test in float64; the default is float32, as it is for users."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BINNO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BINNO_DATA to the folder of real clips and retail data")
    return Path(folder)
