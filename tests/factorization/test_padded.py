"""An eager fit is padded. The same call under `jax.jit` is not, and is the reference."""

from collections import Counter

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


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    monkeypatch.setattr(buckets, "_used", {})
    monkeypatch.setattr(buckets, "_done", Counter())
    monkeypatch.setattr(buckets, "_wasted", Counter())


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
    lengths = {"m": 59, "n": 41, "r": 7}
    everything = {"mask": MASK, "center": "both", "scale": True}
    for method, options in [
        ("auto", everything),
        ("auto", {"nonnegative": True}),
        ("binno-accelerated", {}),
    ]:
        inputs, plan = prepared(M, 7, method, **options)
        fit = jax.eval_shape(lambda i, p=plan: pipeline.trace_fit(i, p), inputs)
        memory = pipeline.ALGORITHMS[plan.algorithm].memory_axes
        table = axes.AXES | {f".state.memory[{k!r}]": v for k, v in memory.items()}
        for path, leaf in jax.tree.leaves_with_path(fit):
            name = jax.tree_util.keystr(path)
            expected = [lengths[axis] for axis in table.get(name, "").strip("_")]
            assert [n for n in leaf.shape if n in lengths.values()] == expected, name


def test_every_size_has_headroom_so_there_is_no_edge_to_cross():
    for rows in range(20, 500):
        buckets._used.clear()
        first = stored((rows, 30), 5)
        assert first == stored((rows + 3, 31), 6) == stored((rows - 1, 30), 4)


@pytest.mark.parametrize("method", ["auto", "binno"])
@pytest.mark.parametrize("shape", [(77_000, 400), (2**14 + 1, 2**12 + 1), (10**7, 20)])
def test_a_large_problem_grows_little(shape, method):
    size = stored(shape, 10, method)
    assert size.rows * size.columns < 1.08 * np.prod(shape) and size.rank <= 11
    assert stored((shape[0] - 1, shape[1]), 10, method) == size
    assert stored((shape[0] * 8 // 10, shape[1]), 10, method) != size


def test_a_direct_svd_stays_direct():
    assert stored((900, 510), 5).columns == 512 and stored((900, 513), 5).columns > 512
    assert stored((900, 511), 5).columns == 512


def test_a_tiny_fit_does_not_take_a_large_program():
    large = stored((300, 200), 5)
    assert stored((12, 9), 2) != large == stored((300, 200), 5)


def test_only_a_short_default_fit_is_left_unoptimised():
    def brief(size, method="auto"):
        inputs, plan = prepared(M, 3, method)
        return buckets.is_brief(buckets.Size(*size, 0), inputs.coupling, plan)

    assert brief((112, 96, 6)) and not brief((112, 96, 6), "binno")
    assert not brief((2500, 400, 50)) and not brief((20_000, 400, 5))


@pytest.mark.parametrize(("first", "programs"), [(1, 1), (2, 2)])
def test_a_loop_over_ranks_shares_its_programs(first, programs):
    assert len({stored((1500, 32), rank) for rank in range(first, 11)}) == programs


def test_a_rank_that_is_used_often_leaves_the_loops_program():
    sizes = [stored((5000, 100), 1) for _ in range(200)]
    assert sizes[0].rank == 12 and sizes[-1].rank == 2


def test_a_size_that_is_used_again_and_again_is_optimised():
    inputs, plan = prepared(M, 3)
    size, briefs = buckets.Size(160, 2560, 6, 0), []
    for _ in range(30):
        briefs.append(buckets.is_brief(size, inputs.coupling, plan))
        buckets.note_run(size, inputs.coupling, plan)
    assert briefs[0] and briefs[5] and not briefs[-1]
