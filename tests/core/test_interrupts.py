import os
import signal
import threading

import jax
import numpy as np
import pytest

import binno_jax as bj
from binno_jax import prox
from binno_jax._core import interrupts
from binno_jax.factorization.constrained import stage
from binno_jax.factorization.request.arguments import prepare
from binno_jax.factorization.request.options import Request

M = np.random.default_rng(0).random((30, 20), np.float32)
FREE = prox.Zero(), prox.Zero()
PROBLEM = bj.Problem(lambda x, y: ((M - x @ y) ** 2).sum(), FREE, FREE)
ENDLESS = {"max_iter": 2 * 10**9, "method": "palm"}
CALLS = {
    "factorize": lambda tol: bj.factorize(M, 2, tol=tol, history=False, **ENDLESS).x,
    "solve": lambda tol: bj.solve(PROBLEM, M[:, :2], M[:2], tol=tol, history=False, **ENDLESS).x,
}


def constrained(tol):
    """With the ordinary start, so that only the constrained loop is endless."""
    inputs, plan = prepare(M, 2, Request(constraints=(prox.Unimodal(), None), history=False))
    plan = plan._replace(options=plan.options._replace(max_iter=ENDLESS["max_iter"]))
    return stage.constrained(bj.factorize(M, 2), inputs._replace(tol=np.float32(tol)), plan).x


CALLS["constrained"] = constrained


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.filterwarnings("ignore:the columns' means")
@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_ends_the_loop_and_the_next_call_is_as_before(name):
    """A loop that went on would take hours, and hold up the last call."""
    before = CALLS[name](1e-3)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            CALLS[name](0.0)
    finally:
        signal.signal(signal.SIGINT, handler)
    np.testing.assert_array_equal(CALLS[name](1e-3), before)


def test_the_switch_reaches_the_device_only_after_an_exception():
    with interrupts.switch(()) as quiet:
        pass
    with pytest.raises(KeyboardInterrupt), interrupts.switch(()) as broken:
        raise KeyboardInterrupt
    going = jax.jit(interrupts.unless_off)
    assert going(True, quiet) and not going(False, quiet) and not going(True, broken)


def test_a_result_and_its_file_hold_no_long_unused_history(tmp_path):
    fit = bj.factorize(M, 2, method="palm", max_iter=2_000_000, tol=1e-3)
    bj.io.save_fit(tmp_path / "fit.npz", fit)
    assert len(fit.history.psi1) == 1000 and (tmp_path / "fit.npz").stat().st_size < 100_000
    assert np.isfinite(fit.history.psi1).sum() == fit.n_iter
