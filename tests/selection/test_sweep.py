import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse import csr_array

import binno_jax as bj
from binno_jax.datasets import planted
from binno_jax.plot.sweeps import sweep as draw
from binno_jax.selection.stability import agreement
from tests import numpy_binno

WEIGHTS = (0.01, 0.01, 0.05, 0.05)
MATRIX = planted(3, shape=(30, 20), density=0.6).matrix
RANKS = (4, 2, 3)
SETTINGS = {"model": bj.SLRF(*WEIGHTS), "method": "binno", "max_iter": 20, "tol": 0.0}


@pytest.fixture(scope="module")
def sweep():
    frame = pd.DataFrame(MATRIX, [f"r{i}" for i in range(30)], [f"c{j}" for j in range(20)])
    return bj.rank_sweep(frame, RANKS, n_init=3, key=7, **SETTINGS)


def test_every_padded_member_follows_the_numpy_iteration(sweep):
    assert sweep.ranks == RANKS
    assert (sweep.status == bj.Status.MAX_ITER).all() and sweep.status.shape == (3, 3)
    for (i, member), psi1 in np.ndenumerate(sweep.psi1):
        x, y, history = numpy_binno.binno(MATRIX, *sweep.start(RANKS[i], member), WEIGHTS, 20)
        error = np.linalg.norm(x @ y - MATRIX) / np.linalg.norm(MATRIX)
        found = psi1, sweep.psi2[i, member], sweep.error[i, member]
        np.testing.assert_allclose(found, (*history[-1], error), rtol=2e-3)


def test_the_best_fit_is_unpadded_labelled_and_rerun_by_its_key(sweep):
    best, member = sweep.best[2], sweep.best_member[1]
    assert best.psi1 == sweep.psi1[1].min() == sweep.psi1[1, member]
    assert (best.row_labels[1], best.column_labels[2]) == ("r1", "c2")
    alone = bj.factorize(MATRIX, 2, key=sweep.keys[member], **SETTINGS)
    assert (best.state.x.shape, best.state.y.shape) == (alone.state.x.shape, alone.state.y.shape)
    for name in ("x", "y", "lower_gap"):
        np.testing.assert_allclose(getattr(best, name), getattr(alone, name), atol=1e-4)


def test_table_text_and_figure(sweep):
    table = pd.DataFrame(sweep.table())
    np.testing.assert_allclose(table["psi2_std"], sweep.psi2.astype(float).std(axis=1))
    assert table["max_iter"].tolist() == [3, 3, 3] and "infeasible" not in table
    assert str(sweep).endswith("Suggested rank: 3") and len(repr(sweep)) < 100
    axis = draw(sweep).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("rank", "relative error")
    errors = sweep.error[np.argsort(RANKS)]
    np.testing.assert_allclose(axis.lines[0].get_ydata(), errors.mean(axis=1), rtol=1e-5)
    top = axis.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((errors.mean(axis=1) + errors.std(axis=1)).max(), rel=1e-5)


def test_progress_counts_fits_and_held_out_can_be_off(sweep, capsys):
    again = bj.rank_sweep(MATRIX, RANKS, n_init=3, key=7, progress=True, held_out=False, **SETTINGS)
    assert "9/9" in capsys.readouterr().err
    assert again.suggested_rank is None and "held_out_error" not in again.table()
    np.testing.assert_array_equal(again.psi1, sweep.psi1)


def test_auto_on_sparse_input_in_float64_reaches_the_svd_at_every_rank(x64):
    model = bj.SLRF(1e-4, 1e-4, 1e-4, 1e-4)
    sweep = bj.rank_sweep(csr_array(MATRIX), [1, 2, 3], n_init=2, model=model, slack=0.0)
    squares = np.linalg.svd(MATRIX, compute_uv=False) ** 2
    floor = np.sqrt(1 - squares.cumsum()[:3] / squares.sum())
    np.testing.assert_allclose(sweep.error, np.stack([floor, floor], 1), rtol=1e-4)
    assert sweep.best[2].x.dtype == np.float64 and sweep.suggested_rank == 3
    assert sweep.start(2, 0) is None and sweep.start(2, 1)[0].shape == (30, 2)


def test_a_learnt_sweep_of_ratings_gives_the_fits_of_factorize():
    rng = np.random.default_rng(0)
    table = planted(3, shape=(90, 70), density=1.0, noise=0.1).matrix + rng.normal(3, 1, 70)
    ratings = csr_array(np.where(rng.random(table.shape) < 0.6, table, 0))
    options = {"center": "columns", "scale": True, "absent": "missing", "nonzeros": (None, 120)}
    with pytest.warns(UserWarning, match="too short"):
        sweep = bj.rank_sweep(ratings, [1, 2], n_init=2, **options)
    assert sweep.too_short and "too short" in str(sweep)
    best = sweep.best[1]
    alone = bj.factorize(ratings, 1, init=sweep.start(1, sweep.best_member[0]), **options)
    assert jax.tree.map(np.shape, vars(best.state)) == jax.tree.map(np.shape, vars(alone.state))
    np.testing.assert_allclose(best.reconstruct(), alone.reconstruct(), atol=0.02)
    assert np.count_nonzero(sweep.best[2].y) <= 120


def test_nonnegative_starts_end_in_different_places():
    matrix = np.random.default_rng(0).gamma(0.3, size=(30, 12)) ** 2 @ np.abs(MATRIX[:12])
    sweep = bj.rank_sweep(matrix, [5], n_init=4, nonnegative=True, held_out=False)
    assert len(set(sweep.psi1[0].tolist())) == 4 and np.ptp(sweep.error) > 1e-4
    assert sweep.best[5].psi1 == sweep.psi1.min() and sweep.best[5].x.min() >= 0


def test_keys_rerun_members_of_a_centred_and_scaled_sweep():
    matrix, options = (MATRIX + 9) * np.arange(1, 21), {"center": "columns", "scale": True}
    sweep = bj.rank_sweep(matrix, [3], n_init=1, **options, **SETTINGS)
    alone = bj.factorize(matrix, 3, key=sweep.keys[0], **options, **SETTINGS)
    np.testing.assert_allclose(sweep.best[3].x, alone.x, atol=1e-3)


def test_weights_that_wipe_out_the_factors_are_reported():
    with pytest.warns(UserWarning, match="all zero"):
        bj.rank_sweep(MATRIX, RANKS, n_init=3, **SETTINGS | {"model": bj.SLRF(1e4, 1e4, 1e4, 1e4)})


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"ranks": 5}, TypeError, "several integers"),
        ({"ranks": []}, ValueError, "empty"),
        ({"ranks": [0, 1]}, ValueError, "at least 1"),
        ({"ranks": [2, 2]}, ValueError, "distinct"),
        ({"ranks": [2.5]}, TypeError, "integer"),
        ({"ranks": [21]}, ValueError, "at most"),
        ({"n_init": 0}, ValueError, "n_init"),
        ({"method": "newton"}, ValueError, "unknown method"),
        ({"matrix": MATRIX * np.nan}, ValueError, "NaN"),
    ],
)
def test_bad_input(change, error, cause):
    with pytest.raises(error, match=cause):
        bj.rank_sweep(**{"matrix": MATRIX, "ranks": [2]} | change)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda matrix: bj.rank_sweep(matrix, [2]))(MATRIX)


def test_what_cannot_fit_in_memory_is_refused_before_it_is_held(monkeypatch):
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", "3")
    table, declared = np.eye(9), scipy.sparse.coo_array(([1.0], ([0], [0])), (400_000_000, 10))
    with pytest.raises(ValueError, match="at most 10,000 ranks"):
        bj.rank_sweep(table, range(1, 10**9))
    with pytest.raises(ValueError, match="1,000,000,000 starts needs about"):
        bj.rank_sweep(table, [1], n_init=10**9)
    with pytest.raises(ValueError, match="a sparse 400000000×10 matrix needs about"):
        bj.rank_sweep(declared, [1])


def test_agreement_is_the_mean_over_pairs_of_starts():
    angles = np.array([0.0, 0.3, 0.5, 1.1])
    expected = np.cos(angles[:, None] - angles)[np.triu_indices(4, 1)].mean()
    parts = [np.array([[np.cos(angle), np.sin(angle)]]) for angle in angles]
    assert agreement(parts) == pytest.approx(expected)
    assert agreement(parts[:1] * 5000) == pytest.approx(1)
