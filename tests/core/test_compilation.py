import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

from binno_jax._core import compilation, linalg, platforms, programs
from binno_jax.matrices.convert import as_data


# Each side of the limit for small arrays.
@pytest.mark.parametrize(("size", "brief"), [(4, False), (300_000, False), (4, True)])
def test_this_release_of_xla_accepts_the_options(monkeypatch, size, brief):
    monkeypatch.delenv("XLA_FLAGS")
    power = compilation.jit(lambda x, n: x**n, static="n", brief=brief)
    x = np.full(size, 3, np.float32)
    np.testing.assert_array_equal(power(x, 2), 9)
    np.testing.assert_array_equal(jax.jit(lambda: power(x, 2))(), 9)


def test_the_users_flags_win(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compilation._options(small=True, brief=True)


def test_threads_that_want_one_program_compile_it_once(monkeypatch):
    compiled, compile_and_keep = [], programs.compile_and_keep

    def slowly(traced, name):
        compiled.append(name)
        time.sleep(0.2)
        return compile_and_keep(traced, name)

    monkeypatch.setattr(programs, "compile_and_keep", slowly)
    double = compilation.jit(lambda x: 2 * x)
    with ThreadPoolExecutor(3) as pool:
        assert list(map(int, pool.map(double, np.arange(3, dtype=np.int32)))) == [0, 2, 4]
    assert len(compiled) == 1


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux lists its mappings")
def test_programs_beyond_the_limit_are_freed(monkeypatch):
    monkeypatch.setattr(compilation, "_HELD", 4)
    monkeypatch.setattr(compilation, "_held", type(compilation._held)())
    power, mappings = compilation.jit(lambda a, k: (a**k).cumsum(), static="k"), []
    for k in range(2, 42):
        assert power(np.ones(3, "f4"), k)[-1] == 3
        mappings.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert mappings[-1] - mappings[9] < 10 * (mappings[3] - mappings[0]) / 3


def test_an_option_that_xla_does_not_know_is_dropped():
    known = "xla_backend_optimization_level", 1
    assert compilation._accepted((("xla_no_such_option", True), known)) == dict([known])


def test_beside_an_accelerator_a_cpu_still_gets_its_own_kernels(monkeypatch):
    monkeypatch.setattr(platforms, "_has_accelerator", lambda: True)
    rows = np.random.default_rng(0).normal(size=(2, 3, 17_000)).astype("f4")
    sparse = scipy.sparse.csr_array(rows[0] * (rows[0] > 2))

    def products(a):
        return linalg.eigh(linalg.inner(a, a))[0], as_data(sparse).towards_x(a)

    values, pulled = jax.jit(jax.vmap(products))(rows)
    np.testing.assert_allclose(values, np.linalg.svd(rows, compute_uv=False)[:, ::-1] ** 2, 1e-4)
    np.testing.assert_allclose(pulled, rows @ sparse.toarray().T, 1e-3, 1e-3)
    assert "cpu_csr" in jax.jit(products).lower(rows[0]).as_text()
    with jax.default_device("cpu"):
        assert platforms.on_cpu() and platforms.on_cpu(jax.device_put(1.0, jax.devices()[0]))
