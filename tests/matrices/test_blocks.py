"""Sparse rows through `shard_rows`, on this process's one device."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse import coo_array, csc_matrix, csr_array

import binno_jax as bj
from binno_jax.matrices import adjusted, split
from binno_jax.matrices.convert import as_data
from binno_jax.matrices.dense import Dense

RNG = np.random.default_rng(0)
CELLS = (RNG.integers(1, 9, (11, 7)) * (RNG.random((11, 7)) < 0.3)).astype(np.float32)
ROWS = csr_array(CELLS)
X, Y = (RNG.normal(size=(2, side)).astype(np.float32) for side in CELLS.shape)


def frame(fill):
    return pd.DataFrame(np.where(CELLS, CELLS, fill)).astype(pd.SparseDtype("float32", fill))


@pytest.mark.parametrize(
    "container",
    [csr_array, csc_matrix, coo_array, BCOO.fromdense, BCSR.fromdense, lambda _: frame(0)],
)
def test_every_sparse_container_keeps_only_its_entries(container):
    data = bj.shard_rows(container(CELLS))
    assert data.shape == CELLS.shape and data.complete
    np.testing.assert_array_equal(data.values, ROWS.data[None])


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_products_and_misfit_are_those_of_the_matrix(absent):
    found = jax.jit(lambda d: (d.towards_x(Y), d.towards_y(X), d.misfit(X, Y), d.cells()))(
        bj.shard_rows(ROWS, absent=absent)
    )
    observed = (CELLS != 0) | (absent == "zero")
    wanted = Y @ CELLS.T, X @ CELLS, np.sum(observed * (X.T @ Y - CELLS) ** 2), observed.sum()
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_a_container_says_what_its_absent_cells_are():
    data = bj.shard_rows(frame(np.nan))
    assert not data.complete and data.cells() == ROWS.nnz


def test_a_sparse_frame_is_filled_in_for_a_loss_that_needs_every_cell():
    data = as_data(bj.shard_rows(frame(0)), dense=True)
    assert data.has_cells and data.padding.devices == 1
    np.testing.assert_array_equal(data.values, CELLS)


@pytest.mark.parametrize("shape", [(2, 2), (20, 20)])
def test_a_stored_zero_is_observed_and_a_stored_nan_is_not(shape):
    rows = coo_array(([0.0, np.nan, 2.0], ([0, 0, 1], [0, 1, 1])), shape)
    assert bj.shard_rows(rows, absent="missing").cells() == 2


def test_blocks_beyond_the_last_row_are_empty():
    blocks = [split.block_of(ROWS, starts, ROWS.nnz) for starts in split.row_starts(ROWS, 4, 4)]
    cells = np.vstack([block.on_host().toarray() for block in blocks])
    np.testing.assert_array_equal(cells, np.pad(CELLS, ((0, 5), (0, 0))))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"mask": CELLS != 0}, "mask needs a dense matrix"),
        (ROWS, {"absent": "nan"}, "absent"),
        (CELLS, {"absent": "missing"}, "needs a sparse matrix"),
        (ROWS * np.inf, {}, "Inf at row"),
        (coo_array(([1.0, 2.0], ([0, 0], [1, 1]))), {"absent": "missing"}, "more than one entry"),
    ],
)
def test_bad_rows_are_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        bj.shard_rows(rows, **options)


def test_traced_or_sharded_rows_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(bj.shard_rows)(BCOO.fromdense(CELLS))
    with pytest.raises(TypeError, match="sharded already"):
        bj.shard_rows(bj.shard_rows(ROWS))


@pytest.mark.parametrize(
    ("absent", "options", "message"),
    [
        ("zero", {"absent": "missing"}, "pass absent='missing' to shard_rows"),
        ("missing", {"absent": "zero"}, "pass absent='zero' to shard_rows"),
        ("zero", {"mask": CELLS != 0}, "mask needs dense rows"),
        ("zero", {"loss": "huber"}, "needs a dense matrix"),
        ("missing", {"uncertainty": 1.0}, "not the result of shard_rows"),
    ],
)
def test_factorize_says_what_sharded_rows_cannot_do(absent, options, message):
    with pytest.raises(ValueError, match=message):
        bj.factorize(bj.shard_rows(ROWS, absent=absent), 2, **options)


def test_sums_over_a_large_matrix_made_from_another_need_no_copy_of_it():
    rng = np.random.default_rng(0)
    matrix, x, y = (rng.normal(size=s).astype("f4") for s in ((11_000, 400), (2, 11_000), (2, 400)))

    def sums(matrix):
        made = adjusted.minus(adjusted.times_columns(Dense(matrix), y[0]), x, y)
        return adjusted.column_squares(made), adjusted.row_sums(made), made.energy(), made.largest()

    program, cells = jax.jit(sums).lower(matrix).compile(), matrix.astype(float) * y[0] - x.T @ y
    expected = (cells**2).sum(0), cells.sum(1), (cells**2).sum(), np.abs(cells).max()
    for found, right in zip(program(matrix), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-3)
    assert program.memory_analysis().temp_size_in_bytes < matrix.nbytes / 4
