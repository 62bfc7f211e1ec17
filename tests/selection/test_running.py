import itertools
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from binno_jax.factorization.request.arguments import memory_estimate, prepare
from binno_jax.factorization.request.options import Request
from binno_jax.selection.schedule import padded_ranks, schedule
from binno_jax.selection.threads import as_completed
from binno_jax.solvers.driver import Options

SWEEP = """
import json, signal
import binno_jax as bj
from binno_jax.datasets import planted
matrix = planted(3, shape=(30, 20), density=0.6).matrix
settings = dict(model=bj.SLRF(0.01, 0.01, 0.05, 0.05), method="palm", tol=0.0, held_out=False)
"""
ON_DEVICES = """
from binno_jax.selection import batches
run, texts = batches._fit_batch, []
def spy(*arguments):
    import jax
    texts.append(jax.jit(batches._trace_batch, static_argnums=2).lower(*arguments).as_text())
    fits = run(*arguments)
    assert len(fits.x.devices()) == jax.device_count()
    return fits
batches._fit_batch = spy
sweep = bj.rank_sweep(matrix, [2, 3], n_init=5, max_iter=20, **settings)
assert not any(word in texts[0] for word in ("all_reduce", "all_gather", "collective", "all_to"))
print(json.dumps([sweep.psi1.tolist(), sweep.best[2].x.tolist()]))
"""
ENDLESS = """
from binno_jax.selection import batches
signal.signal(signal.SIGINT, signal.default_int_handler)
run = batches._fit_batch
def spy(*arguments):
    fits = run(*arguments)
    print("running", flush=True)
    return fits
batches._fit_batch = spy
from binno_jax.selection import sweep
of = sweep.Request.of
sweep.Request.of = lambda *given, **changes: of(*given, **changes, history=False)
bj.rank_sweep(matrix, [3], n_init=4, max_iter=10**9, **settings)
"""


def test_padding_is_the_cheapest_of_all_groupings():
    seconds = {rank: 0.05 * rank**2 for rank in range(2, 10)}

    def cost(stored):
        return 4 * len(set(stored)) + sum(seconds[top] for top in stored)

    choices = (c for k in range(8) for c in itertools.combinations(range(2, 9), k))
    least = min(cost([min(t for t in (*c, 9) if t >= r) for r in seconds]) for c in choices)
    assert cost(list(padded_ranks(seconds, 4).values())) == pytest.approx(least)


def test_few_programs_and_batches_that_fit_in_memory(monkeypatch):
    inputs, plan = prepare(np.ones((100, 80)), 30, Request(method="binno"))
    assert len(schedule(inputs, plan, range(2, 31), 10).batch) <= 7
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", "0.004")
    plan = plan._replace(options=Options("binno", 1))
    planned = schedule(inputs, plan, [30], 1000)
    shared, own = memory_estimate(inputs.coupling, plan)
    assert shared + own * planned.batch[30] * planned.threads <= 4e6


def test_a_failure_reaches_the_caller_and_stops_the_rest():
    ran = []
    with pytest.raises(ZeroDivisionError):
        list(as_completed([lambda: 1 / 0, lambda: ran.append(1)], 1))
    assert not ran


def test_five_starts_on_four_devices_agree_with_one_device():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    done = subprocess.run(
        [sys.executable, "-c", SWEEP + ON_DEVICES],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    here = {}
    exec(SWEEP + "sweep = bj.rank_sweep(matrix, [2, 3], n_init=5, max_iter=20, **settings)", here)
    psi1, x = json.loads(done.stdout)
    np.testing.assert_allclose(psi1, here["sweep"].psi1, rtol=1e-3)
    np.testing.assert_allclose(x, here["sweep"].best[2].x, atol=1e-3)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_sweep_that_would_take_days():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SWEEP + ENDLESS], **pipes) as process:
        try:
            assert process.stdout.readline().startswith("running")
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
            assert process.returncode == -signal.SIGINT
        finally:
            process.kill()
