import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import binno_jax as bj
from binno_jax.datasets import planted
from tests.matrices.devices_script import AT_TWO_SIZES, IN_TWO_PROCESSES, SPARSE_CASES, sparse_rows

SCRIPT = Path(__file__).with_name("devices_script.py")
MATRIX = planted(3, shape=(103, 26), density=0.5).matrix
MASK = np.random.default_rng(0).random(MATRIX.shape) > 0.2
OPTIONS = {"auto": {}, "binno": {"method": "binno", "max_iter": 40}, "masked": {"mask": MASK}}
OPTIONS["in a mesh"] = {}


def launch(devices, *arguments):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, SCRIPT, *map(str, arguments)],
        env=environment | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def reports(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
    return [json.loads(next(x for x in out.splitlines() if x[:1] == "{")) for out, _ in outputs]


def assert_same_as_one_device(found, name):
    fit = bj.factorize(MATRIX, 3, **OPTIONS[name])
    np.testing.assert_allclose(found["x"], fit.x, atol=1e-7)
    np.testing.assert_allclose(found["psi"], [fit.psi1, fit.psi2], rtol=1e-8)


@pytest.fixture(scope="module")
def four_devices():
    return reports(launch(4, "dense"))[0]


@pytest.mark.parametrize("name", OPTIONS)
def test_uneven_rows_on_four_devices_match_one(x64, four_devices, name):
    assert_same_as_one_device(four_devices["fits"][name], name)


@pytest.mark.parametrize("name", ["auto", "wide", "explicit"])
def test_only_reductions_without_a_row_axis_cross_devices(four_devices, name):
    traffic = four_devices["traffic"][name]
    assert {kind for kind, _ in traffic} == {"all-reduce"}
    assert not {100, 400} & {size for _, sizes in traffic for size in sizes}


def test_x_stays_sharded(four_devices):
    assert four_devices["shard"] == [100, 3]


def test_inside_shard_map_each_device_fits_its_own_block(x64, four_devices):
    alone = [bj.factorize(block, 3).reconstruct() for block in np.split(MATRIX[:100], 4)]
    np.testing.assert_allclose(four_devices["blocks"], np.vstack(alone), atol=1e-5)


@functools.cache
def on_one_device(name):
    absent, options = SPARSE_CASES[name]
    return bj.factorize(sparse_rows(absent), 3, absent=absent, **options)


def assert_same_as_sparse_on_one_device(found, name):
    fit = on_one_device(name)
    assert np.asarray(fit.y).any(1).all() and found["status"] == fit.status
    np.testing.assert_allclose(found["x"], fit.x, atol=1e-6)
    np.testing.assert_allclose(found["y"], fit.y, atol=1e-6)
    np.testing.assert_allclose(found["psi"], [fit.psi1, fit.psi2], rtol=1e-7)


@pytest.fixture(scope="module")
def sparse_on_four():
    return reports(launch(4, "sparse"))[0]


@pytest.mark.parametrize("name", SPARSE_CASES)
def test_sparse_rows_on_four_devices_match_one(x64, sparse_on_four, name):
    assert_same_as_sparse_on_one_device(sparse_on_four[name], name)
    assert sparse_on_four[name]["shard"] == [51, 3]
    traffic = sparse_on_four[name]["traffic"][0]
    assert {kind for kind, _ in traffic} == {"all-reduce"}
    assert max(size for _, sizes in traffic for size in sizes) < 51  # no axis of rows or entries


@pytest.mark.parametrize("name", AT_TWO_SIZES)
def test_sparse_traffic_does_not_grow_with_the_rows(sparse_on_four, name):
    few, many = (
        {(kind, size) for kind, sizes in traffic for size in sizes}
        for traffic in sparse_on_four[name]["traffic"]
    )
    assert ("all-reduce", 26) in few and few == many


@pytest.fixture(scope="module")
def two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return reports(launch(2, "process", port, 0), launch(2, "process", port, 1))


def test_two_processes_with_their_own_rows_match_one_device(x64, two_processes):
    first, second = two_processes
    for name in ("auto", "binno"):
        assert_same_as_one_device(first[name], name)
        assert first[name] == second[name]
    assert "process 1" in first["refusal"] and "NaN" in second["refusal"]


@pytest.mark.parametrize("name", IN_TWO_PROCESSES)
def test_two_processes_with_their_own_entries_match_one_device(x64, two_processes, name):
    first, second = (report["sparse"][name] for report in two_processes)
    assert_same_as_sparse_on_one_device(first, name)
    assert first == second and first["holds its own"] and "error=" in first["text"]


@pytest.mark.parametrize(
    ("fault", "first", "second"),
    [
        ("nan", "process 1 were refused", "NaN at row 0"),
        ("dense", *["process 1 has dense rows"] * 2),
        ("absent", *["process 1 has sparse rows with absent='missing'"] * 2),
        ("columns", *["as many columns, got [26, 25]"] * 2),
        ("negative", *["needs counts, but the matrix holds -"] * 2),
    ],
)
def test_a_fault_in_one_process_is_raised_in_both(two_processes, fault, first, second):
    for report, expected in zip(two_processes, (first, second), strict=True):
        assert expected in report["sparse"]["refusals"][fault]
