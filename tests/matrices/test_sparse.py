"""Sparse matrices, with absent cells as zeros or as missing, against dense NumPy."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import binno_jax as bj
from binno_jax.matrices import csr
from binno_jax.matrices.convert import as_data
from binno_jax.matrices.dense import Masked
from binno_jax.matrices.entries import Entries
from binno_jax.matrices.padding import Padding

RNG = np.random.default_rng(0)
SHAPE = 300, 200
SEEN = RNG.random(SHAPE) < 0.15  # more than one chunk of entries
SEEN[7], SEEN[:, -1] = False, False
DENSE = np.where(SEEN, RNG.integers(-3, 4, SHAPE), 0).astype(np.float32)  # with observed zeros
PLACES = RNG.permutation(np.argwhere(SEEN))
VALUES = DENSE[tuple(PLACES.T)]
STORED = scipy.sparse.coo_array((VALUES, PLACES.T), SHAPE)
X, Y = (RNG.integers(-2, 3, (3, side)).astype(np.float32) for side in SHAPE)  # sums are exact


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@jax.jit
def summary(data, x=X, y=Y):
    return data.towards_x(y), data.towards_y(x), data.misfit(x, y), data.cells()


def check(found, seen, dense=DENSE):
    dense = dense * seen
    expected = Y @ dense.T, X @ dense, np.sum((X.T @ Y - dense) ** 2 * seen), seen.sum()
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


def seen_with(absent):
    return SEEN if absent == "missing" else np.ones(SHAPE, bool)


def padded_bcoo(values=VALUES, places=PLACES):
    places = np.concatenate([[SHAPE], places]).astype(np.int32)
    return BCOO((jnp.append(9.0, jnp.asarray(values)), jnp.asarray(places)), shape=SHAPE)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_every_container_gives_the_same_matrix(absent):
    rows = STORED.tocsr()
    compressed = BCSR(tuple(map(jnp.asarray, (rows.data, rows.indices, rows.indptr))), shape=SHAPE)
    for matrix in (STORED, rows, scipy.sparse.csc_matrix(rows, dtype=np.int8), compressed):
        check(summary(as_data(matrix, absent=absent)), seen_with(absent))
    check(summary(as_data(padded_bcoo(), absent=absent)), seen_with(absent))
    for matrix in (padded_bcoo(), compressed):
        check(jax.jit(lambda m: summary(as_data(m, absent=absent)))(matrix), seen_with(absent))


def test_a_factor_of_many_rows_is_multiplied_in_slabs():
    x = RNG.integers(-2, 3, (70, SHAPE[0])).astype(np.float32)
    assert_array_equal(jax.jit(as_data(STORED).towards_y)(x), x @ DENSE)


def test_the_portable_product_agrees(monkeypatch):
    monkeypatch.setattr(csr, "_has_kernel", lambda: False)
    data = as_data(STORED, absent="missing").padded_to(SHAPE, Padding(), STORED.nnz + 5)
    check(summary(data), SEEN)


def test_entries_can_be_hidden_weighted_and_read_back():
    data = as_data(STORED, absent="missing")
    assert isinstance(data, Entries) and data.on_host().nnz == SEEN.sum()
    rows, columns = np.arange(SHAPE[0]), np.arange(SHAPE[1])
    kept = (rows[:, None] + columns[None]) % 3 > 0
    fewer = data.only((data.by_row(rows) + data.by_column(columns)) % 3 > 0)
    check(summary(fewer), SEEN & kept)
    check(summary(fewer.holding(2 * fewer.values)), SEEN & kept, 2 * DENSE)
    assert fewer.on_host().nnz == (SEEN & kept).sum()
    assert_array_equal(fewer.on_host().toarray(), DENSE * kept)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_padding_adds_zeros(absent):
    data = as_data(STORED, absent=absent).padded_to((320, 256), Padding(), 10_000)
    x, y = np.pad(X, ((0, 0), (0, 20))), np.pad(Y, ((0, 0), (0, 56)))
    dense = np.pad(DENSE, ((0, 20), (0, 56)))
    found = summary(data.holding(data.values), x, y)
    assert_array_equal(found[0], y @ dense.T)
    assert_array_equal(found[1], x @ dense)
    assert found[2] == np.sum((X.T @ Y - DENSE) ** 2 * seen_with(absent))
    assert_array_equal(data.on_host().toarray(), dense)


def test_products_batch_over_factors_values_and_patterns():
    data, signs = as_data(STORED), np.float32([1, -2])
    xs, expected = signs[:, None, None] * X[None], signs[:, None, None] * (X @ DENSE)[None]
    assert_array_equal(jax.jit(jax.vmap(data.towards_y))(xs), expected)

    def both(values):
        return jax.vmap(as_data(padded_bcoo(values)).towards_y)(xs)

    nested = jax.jit(jax.vmap(both))(signs[:, None] * VALUES[None])
    assert_array_equal(nested, signs[:, None, None, None] * expected[None])
    batch = BCOO.fromdense(np.stack([DENSE, DENSE[::-1]]), n_batch=1)
    found = jax.jit(jax.vmap(lambda m: as_data(m).towards_y(X)))(batch)
    assert_array_equal(found, [X @ DENSE, X @ DENSE[::-1]])


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_the_misfit_has_the_gradient_of_the_dense_one(absent):
    def misfit(values, x):
        return as_data(padded_bcoo(values), absent=absent).misfit(x, Y) / 2

    residual = (X.T @ Y - DENSE) * seen_with(absent)
    by_values, by_x = jax.jit(jax.grad(misfit, (0, 1)))(VALUES, X)
    assert_allclose(by_values, -residual[tuple(PLACES.T)])
    assert_allclose(by_x, Y @ residual.T)


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_a_sparse_fit_has_the_slope_of_its_finite_differences(x64):
    @jax.jit
    @jax.value_and_grad
    def lower(weight):
        options = {"method": "binno-midpoint", "max_iter": 3, "certify": False}
        model = bj.SLRF(weight, weight, 0.1, 0.1)
        return bj.factorize(STORED.astype(float), 2, model=model, **options).psi2

    difference = (lower(0.05 + 1e-7)[0] - lower(0.05 - 1e-7)[0]) / 2e-7
    assert_allclose(lower(0.05)[1], difference, rtol=1e-4)


def test_duplicates_add_up_as_counts_but_are_refused_as_observations():
    values, places = np.append(VALUES, VALUES[:1] + 5), np.concatenate([PLACES, PLACES[:1]])
    twice = scipy.sparse.coo_array((values, places.T), SHAPE)
    traced = jax.jit(lambda m, absent: summary(as_data(m, absent=absent)), static_argnums=1)
    check(summary(as_data(twice)), seen_with("zero"), twice.toarray())
    check(traced(padded_bcoo(values, places), "zero"), seen_with("zero"), twice.toarray())
    for matrix in (twice, padded_bcoo(values, places)):
        with pytest.raises(ValueError, match="row {}, column {} ".format(*PLACES[0])):
            as_data(matrix, absent="missing")
    assert np.isnan(traced(padded_bcoo(values, places), "missing")[2])


def test_the_users_matrix_is_left_as_it_was():
    matrix = scipy.sparse.csr_array((np.float32([1, 2, 3]), [2, 0, 2], [0, 3, 3]), (2, 3))
    assert_array_equal(as_data(matrix).on_host().toarray(), [[2, 0, 4], [0, 0, 0]])
    assert matrix.indices.tolist() == [2, 0, 2] and matrix.data.tolist() == [1, 2, 3]


def test_a_matrix_pickled_in_coordinate_form_opens():
    data = object.__new__(sys.modules["binno_jax.couplings.sparse"].Sparse)
    data.__setstate__(dict(values=VALUES, rows=PLACES[:, 0], columns=PLACES[:, 1], size=SHAPE))
    check(summary(pickle.loads(pickle.dumps(data))), seen_with("zero"))


def test_a_well_filled_matrix_is_held_dense_and_a_stored_nan_is_missing():
    matrix = scipy.sparse.coo_array(([0.0, 2.0, np.nan], ([0, 1, 1], [0, 0, 1])), (2, 2))
    data = as_data(matrix, absent="missing")
    assert isinstance(data, Masked)
    assert_array_equal(data.mask, [[True, False], [True, False]])
    assert_array_equal(data.values, [[0, 0], [2, 0]])


@pytest.mark.parametrize(
    ("matrix", "absent", "message"),
    [
        (STORED, "nan", "'zero', 'missing'"),
        (DENSE, "missing", "mask="),
        (scipy.sparse.csr_array(SHAPE), "missing", "no entries"),
        (scipy.sparse.csr_array([[0, np.nan]]), "missing", "no entries"),
        (scipy.sparse.csr_array([[1, 0], [0, np.inf]]), "missing", "Inf at row 1, column 1"),
        (scipy.sparse.csr_array(([1.0], [5], [0, 1]), (1, 2)), None, "must be < 2"),
    ],
)
def test_bad_input_names_its_cause(matrix, absent, message):
    with pytest.raises(ValueError, match=message):
        as_data(matrix, absent=absent)
