"""An eager fit is padded. The same call under `jax.jit` is not, and is the reference."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import binno_jax as bj
from binno_jax.factorization import pipeline
from binno_jax.factorization.request import arguments, axes, buckets
from binno_jax.factorization.request.options import Request
from tests.support import compilations

RNG = np.random.default_rng(0)
X, Y = (RNG.normal(size=s) * (RNG.random(s) < 0.5) for s in ((70, 3), (3, 50)))
WHOLE = (X @ Y + 0.05 * RNG.normal(size=(70, 50))).astype(np.float32)
M = WHOLE[:59, :41]
MASK = RNG.random(M.shape) < 0.8


def prepared(matrix, rank, method="auto", **options):
    return arguments.prepare(matrix, rank, Request(method=method, tol=0, **options))


def stored(shape, rank, method="auto"):
    inputs, plan = prepared(np.ones((rank, rank)), rank, method)
    data = inputs.coupling.data.holding(np.broadcast_to(np.float32(0), shape))
    return buckets.stored_size(inputs.coupling.replace(data=data), plan)


CASES = {
    "default": (M, {}),
    "masked": (M, {"mask": MASK, "center": "both", "scale": True}),
    "random start": (M, {"method": "binno-accelerated", "max_iter": 10, "key": 3}),
    "sparse": (scipy.sparse.csr_array(M * MASK), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_padding_changes_only_rounding(case):
    matrix, options = CASES[case]
    fit = bj.factorize(matrix, 3, **options)
    exact = jax.jit(lambda: bj.factorize(matrix, 3, **options))()
    assert jax.tree.map(np.shape, vars(fit.state)) == jax.tree.map(np.shape, vars(exact.state))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
    for name in ("x", "y", "psi1", "psi2", "error"):
        np.testing.assert_allclose(getattr(fit, name), getattr(exact, name), 1e-3, 2e-3)
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(exact.model), 1e-3)


def test_neighbours_compile_nothing():
    bj.factorize(M, 3)
    with compilations() as seen:
        for m, n, rank in [(58, 41, 3), (59, 40, 2), (63, 44, 4), (50, 33, 1)]:
            fit = bj.factorize(WHOLE[:m, :n], rank)
            assert (fit.x.shape, fit.y.shape) == ((m, rank), (rank, n))
            assert fit.message and repr(fit) and fit.summary()
            assert fit.reconstruct().shape == (m, n)
        bj.factorize(jax.device_put(M[1:]), 3)
    assert not seen


def test_the_table_of_axes_is_complete():
    """Rows, columns and rank have lengths that nothing else has."""
    everything = {"mask": MASK, "center": "both", "scale": True}
    for method, options in [
        ("auto", everything),
        ("auto", {"nonnegative": True}),
        ("binno-accelerated", {}),
    ]:
        inputs, plan = prepared(M, 7, method, **options)
        lengths = {"m": 59, "n": 41, "r": 7, "k": 7 + plan.centres_rows, "t": 8 + plan.centres_rows}
        fit = jax.eval_shape(lambda i, p=plan: pipeline.trace_fit(i, p), inputs)
        memory = pipeline.ALGORITHMS[plan.algorithm].memory_axes
        table = axes.AXES | {f".state.memory[{k!r}]": v for k, v in memory.items()}
        for path, leaf in jax.tree.leaves_with_path(fit):
            name = jax.tree_util.keystr(path)
            expected = [lengths[axis] for axis in table.get(name, "").strip("_")]
            assert [n for n in leaf.shape if n in lengths.values()] == expected, name


def test_all_small_tables_share_one_size():
    assert len({stored((m, n), r) for m in (13, 64, 128) for n in (12, 100) for r in (1, 12)}) == 1


@pytest.mark.parametrize("method", ["auto", "binno"])
@pytest.mark.parametrize("shape", [(77_000, 400), (2**14 + 2, 2**12 + 1), (10**7, 20)])
def test_a_large_problem_grows_little(shape, method):
    size = stored(shape, 10, method)
    assert size.rows * size.columns < 1.08 * np.prod(shape) and size.rank <= 11
    assert stored((shape[0] - 1, shape[1]), 10, method) == size
    assert stored((shape[0] * 8 // 10, shape[1]), 10, method) != size


def test_a_direct_svd_stays_direct():
    assert stored((900, 510), 5).columns <= 512 and stored((900, 513), 5).columns > 512
    assert stored((900, 511), 5).columns == 512


def test_only_a_short_default_fit_is_left_unoptimised():
    def brief(size, method="auto"):
        inputs, plan = prepared(M, 3, method)
        return buckets.is_brief(buckets.Size(*size, 0), inputs.coupling, plan)

    assert brief((112, 96, 6)) and not brief((112, 96, 6), "binno")
    assert not brief((2500, 400, 50)) and not brief((20_000, 400, 5))
    assert not brief((160, 2560, 6))


def test_a_loop_over_ranks_shares_its_programs():
    assert len({stored((1500, 32), rank) for rank in range(1, 11)}) <= 2


AGAIN = """
import hashlib, sys, jax, numpy as np, binno_jax as bj
M = np.random.default_rng(0).gamma(1.0, size=(700, 64)).astype("f4")
def bits():
    fit = bj.factorize(M, 6, nonnegative=True, max_iter=20)
    leaves = jax.tree.leaves((fit, fit.transform(M[:5])))
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()
if sys.argv[1] == "after others":
    for rows, rank in ((760, 6), (700, 1), (700, 5)):
        bj.factorize(np.resize(M, (rows, 64)), rank, nonnegative=True, max_iter=20)
print(*{bits() for _ in range(100 if sys.argv[1] == "after others" else 1)})
"""


@pytest.mark.slow
def test_the_same_call_gives_the_same_bits_after_any_others_and_from_the_cache(tmp_path):
    """In processes of their own, since this one's XLA flags fix the level of optimisation."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    found = [
        subprocess.check_output(
            [sys.executable, "-c", AGAIN, order], env=environment | {"BINNO_CACHE": str(tmp_path)}
        ).split()
        for order in ("first", "after others")
    ]
    assert any(tmp_path.rglob("*")) and len(found[0]) == 1 and found[0] == found[1]
