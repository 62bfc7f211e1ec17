import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from binno_jax import __version__
from binno_jax.cli import _COMMANDS, demo, shared

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and pipes")
FIT = ["factorize", "m.npy", "-r", "2", "--method", "palm", "--json"]


@pytest.fixture
def start(tmp_path):
    """Start the real program in `tmp_path`, with a cache folder of its own."""
    np.save(tmp_path / "m.npy", np.random.default_rng(0).random((200, 150)))
    base = {name: v for name, v in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    base["BINNO_CACHE"] = str(tmp_path / "cache")
    started = []

    def launch(*arguments, stdout=subprocess.PIPE, **variables):
        command = [sys.executable, "-m", "binno_jax", *arguments]
        options = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        if hasattr(signal, "SIGHUP"):  # which nohup ignores likewise
            signal.signal(signal.SIGHUP, signal.SIG_DFL)
        started.append(subprocess.Popen(command, env=base | variables, **options))
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


def test_help_and_version(run_cli):
    assert run_cli("--version") == (0, f"binno {__version__}\n", "")
    assert "binno demo" in run_cli().out
    assert run_cli("factorise").code == 2
    for command in _COMMANDS:
        code, out, _ = run_cli(command, "--help")
        assert code == 0 and "--json" in out


def test_help_does_not_import_jax(start):
    imports = start("factorize", "--help", PYTHONPROFILEIMPORTTIME="1").communicate(timeout=60)[1]
    assert "argparse" in imports and "numpy" not in imports and "jaxlib" not in imports


def test_json_is_strict():
    report = shared.Report("", {"a": np.array([1, np.nan, np.inf]), 2: (Path("p"), np.int8(3))})
    assert json.loads(report.json()) == {"a": [1, None, None], "2": ["p", 3]}


def test_an_unforeseen_error_is_one_line(run_cli, monkeypatch):
    def fail(_):
        raise RuntimeError("first\nsecond")

    monkeypatch.setattr(demo, "run", fail)
    before = dict(jax.config.values), signal.getsignal(signal.SIGINT)
    assert "RuntimeError: first second" in run_cli("demo").error
    assert (jax.config.values, signal.getsignal(signal.SIGINT)) == before


def test_what_one_library_deprecates_in_another_is_not_shown(run_cli, monkeypatch):
    class Notice(UserWarning, DeprecationWarning):
        """As in pyparsing, which Matplotlib 3.10 calls by old names."""

    def run(_):
        warnings.warn("old name", Notice, stacklevel=1)
        warnings.warn("odd data", UserWarning, stacklevel=1)
        raise RuntimeError

    monkeypatch.setattr(demo, "run", run)
    shown = run_cli("demo").err
    assert "odd data" in shown and "old name" not in shown


def test_a_second_run_compiles_nothing(start, tmp_path):
    def run():
        options = "--out", "out", "--overwrite"
        out, log = start(*FIT, *options, JAX_LOG_COMPILES="1").communicate(timeout=300)
        programs = [line for line in log.splitlines() if "Finished XLA compilation" in line]
        fits = [line for line in programs if "try_options" not in line]  # that one is an identity
        return json.loads(out), log.count("Finished tracing"), len(fits)

    first, traces, compilations = run()
    assert traces > 0 and compilations == 1 and any((tmp_path / "cache/compiled").iterdir())
    assert run() == (first, 0, 0)


def test_an_unwritable_cache_is_no_error(start):
    process = start(*FIT, BINNO_CACHE="m.npy/cache")
    assert (process.communicate(timeout=300)[1], process.returncode) == ("", 0)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_ctrl_c_inside_a_compiled_loop(name, start, tmp_path):
    endless = ["--max-iter", "10000000", "--tol", "0", "--loss", "huber", "--out", "out"]
    process = start(*FIT, *endless)
    while not list(tmp_path.glob("cache/compiled/*partitioned*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.1)
    time.sleep(0.5)
    process.send_signal(number := getattr(signal, name))
    assert process.communicate(timeout=60) == ("", "binno: interrupted\n")
    assert process.returncode == 128 + number and not (tmp_path / "out").exists()


@posix
def test_broken_pipe(start):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("--help", stdout=writer, PYTHONUNBUFFERED="")
    os.close(writer)
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", 141)
