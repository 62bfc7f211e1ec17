"""A fit applied to rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import minimize, nnls

import binno_jax as bj
from binno_jax._core import versions
from tests.support import compilations

RNG = np.random.default_rng(0)
X, Y = (RNG.normal(size=s) * (RNG.random(s) < 0.6) for s in ((120, 3), (3, 40)))
NOISE, SEEN = RNG.normal(size=(120, 40)), RNG.random((120, 40)) < 0.75
M, PARTS = X @ Y + 0.1 * NOISE, abs(X) @ abs(Y) + 0.1 * NOISE
OUTLYING = M + 20 * (RNG.random(M.shape) < 0.03)
STATED = np.where(RNG.random(M.shape) < 0.25, 1, 0.05)
UNEVEN = (M + 50 + RNG.normal(size=(120, 1))) * np.logspace(0, 2, 40)
COUNTS = RNG.poisson(5 * abs(X) @ abs(Y)).astype(float)
VOTES = 1.0 * (RNG.random(M.shape) < jax.nn.sigmoid(3 * X @ Y))

DEFAULTS = {
    "signed": (M, {}),
    "offsets": (UNEVEN, {"center": "both", "scale": True, "mask": SEEN}),
    "nonnegative": (PARTS, {"nonnegative": True}),
    "huber": (OUTLYING, {"loss": "huber"}),
    "counts": (COUNTS, {"loss": "poisson", "mask": SEEN}),
    "votes": (VOTES, {"loss": "bernoulli", "center": "columns", "mask": SEEN}),
    "stated": (X @ Y + STATED * NOISE, {"uncertainty": STATED}),
}
RARER = {
    "robust parts": (PARTS + OUTLYING - M, {"nonnegative": True, "loss": "huber", "mask": SEEN}),
    "one known": (M, {"known": 7 * Y[:1]}),
    "rotated": (M, {"prefer": lambda x, y: -jnp.sum(y**4), "center": "rows"}),
    "large means": (M + 1e7, {"center": "columns"}),
}
OTHERS = {
    "pure": (PARTS, {"nonnegative": True, "prefer": "pure"}),
    "slack": (M, {"slack": 0.05}),
    "palm": (M, {"method": "palm"}),
    "limited": (M, {"nonzeros": (None, 60), "known": Y[:1]}),
    "limited palm": (M, {"nonzeros": (None, 70), "method": "palm"}),
}


@functools.cache
def case(name):
    """The fit to the first hundred rows, and a function that codes any rows."""
    matrix, options = (DEFAULTS | RARER | OTHERS)[name]
    tables = {key: options[key] for key in ("mask", "uncertainty") if key in options}
    fit = bj.factorize(matrix[:100], 3, **options | {key: t[:100] for key, t in tables.items()})

    def coded(rows, fit=fit):
        return np.asarray(
            fit.transform(matrix[rows], **{key: t[rows] for key, t in tables.items()})
        )

    return fit, coded


def own(fit):
    return (
        np.asarray(fit.x) if fit.row_offsets is None else np.column_stack([fit.x, fit.row_offsets])
    )


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    "name", [*DEFAULTS, *(pytest.param(n, marks=pytest.mark.slow) for n in RARER)]
)
def test_rows_get_the_fits_own_codes_in_any_batch_and_after_saving(name, tmp_path):
    fit, coded = case(name)
    codes = coded(slice(None))
    assert (
        gap(codes[:100], own(fit)) < 1e-4 and np.mean((codes[:100] == 0) != (own(fit) == 0)) < 0.01
    )
    rows = np.random.default_rng(1).permutation(120)[:17]
    assert gap(coded(rows), codes[rows]) < 1e-4
    assert gap(fit.inverse_transform(codes[:100]), fit.reconstruct()) < 1e-4
    bj.io.save_fit(tmp_path / "fit.npz", fit)
    np.testing.assert_array_equal(coded(slice(None), bj.io.load_fit(tmp_path / "fit.npz")), codes)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_rows_that_were_fitted_otherwise_get_codes_near_the_fits(name):
    fit, coded = case(name)
    assert gap(coded(slice(100)), own(fit)) < 0.03


@pytest.mark.parametrize("name", ["signed", "huber", "stated"])
def test_new_rows_are_recovered_to_within_the_noise(name):
    fit, coded = case(name)
    misses = fit.inverse_transform(coded(slice(100, None))) - X[100:] @ Y
    assert np.sqrt(np.mean(misses**2)) < 0.05


def test_known_components_and_a_limit_both_hold():
    fit = case("limited")[0]
    np.testing.assert_array_equal(fit.y[0], Y[0].astype("f4"))
    assert np.count_nonzero(fit.y) <= 60 < np.count_nonzero(Y)


def test_with_every_component_known_the_codes_are_least_squares(x64):
    y, rows = RNG.random((6, 30)), RNG.normal(0.3, 1, (40, 30))
    fit = bj.factorize(rows[:20], 6, known=y, nonnegative=True)
    np.testing.assert_allclose(fit.transform(rows), [nnls(y.T, row)[0] for row in rows], atol=1e-7)


def test_huber_codes_minimise_hubers_loss(x64):
    fit = bj.factorize(OUTLYING[:20], 3, known=Y, loss="huber", huber_delta=0.1)
    found = np.vstack([fit.x[18:], fit.transform(OUTLYING[20:24])])
    for row, codes in zip(OUTLYING[18:24], found, strict=True):
        best = minimize(lambda x, row=row: scipy.special.huber(0.1, x @ Y - row).sum(), np.zeros(3))
        np.testing.assert_allclose(codes, best.x, atol=2e-4)


@pytest.mark.parametrize(
    "name",
    [
        "signed",
        "nonnegative",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("huber", "counts")),
    ],
)
def test_the_gradient_is_that_of_finite_differences(name):
    rows, rng = DEFAULTS[name][0][100:103], np.random.default_rng(1)
    rows, direction, weights = (
        rows + 0.5 * (name == "counts"),
        rng.normal(size=(3, 40)),
        rng.normal(size=(3, 3)),
    )
    fit = jax.device_get(case(name)[0])
    with versions.enable_x64():
        fit = jax.tree.map(lambda a: a.astype(float) if a.dtype == "f4" else a, fit)
        both = jax.jit(jax.value_and_grad(lambda rows: jnp.sum(weights * fit.transform(rows))))
        step = 1e-2 if name == "counts" else 1e-4
        slope = (both(rows + step * direction)[0] - both(rows - step * direction)[0]) / (2 * step)
        assert float(jnp.sum(both(rows)[1] * direction)) == pytest.approx(float(slope), rel=0.01)


def test_under_jit_and_vmap_with_a_traced_fit():
    fit, coded = case("signed")
    rows = M[100:].reshape(4, 5, 40).copy()
    rows[0, 0, 0] = np.nan
    batched = jax.jit(jax.vmap(lambda f, rows: f.inverse_transform(f.transform(rows)), (None, 0)))
    found = np.reshape(batched(fit, rows), (20, 40))
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1:], coded(slice(101, None)) @ fit.y, atol=1e-5)


def test_sparse_rows_equal_dense_ones(monkeypatch):
    monkeypatch.setattr("binno_jax.factorization.coding.apply._MOST_ROWS", 64)
    few = RNG.random(M.shape) < 0.15
    fit, sparse = case("signed")[0], scipy.sparse.csr_array(M * few)
    assert gap(fit.transform(sparse), fit.transform(M * few)) < 1e-5
    assert gap(jax.jit(fit.transform)(BCOO.fromdense(M * few)), fit.transform(M * few)) < 1e-5
    assert gap(fit.transform(sparse, absent="missing"), fit.transform(M, few)) < 1e-4
    robust = case("huber")[0]
    assert gap(robust.transform(sparse), robust.transform(M * few)) < 1e-4
    with pytest.raises(ValueError, match="absent='zero' or absent='missing'"):
        case("offsets")[0].transform(sparse)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(M).add_prefix("c")
    fit, order = bj.factorize(frame[:100], 3), RNG.permutation(40)
    shuffled = frame.iloc[:, order].assign(other=1.0)
    np.testing.assert_array_equal(fit.transform(shuffled), fit.transform(M))
    seen = pd.DataFrame(SEEN).add_prefix("c")
    np.testing.assert_array_equal(fit.transform(frame.iloc[:, order], seen), fit.transform(M, SEEN))
    with pytest.raises(ValueError, match="lack 1 of the fit's columns, such as 'c7'"):
        fit.transform(frame.drop(columns="c7"))


def test_batches_of_ever_new_sizes_share_their_programs():
    fit = case("signed")[0]
    fit.transform(M[:3]), fit.transform(M)
    with compilations() as seen:
        assert all(len(fit.transform(M[:count])) == count for count in range(1, 121, 7))
    assert not seen


def test_a_row_with_no_cell_is_an_average_one():
    fit = case("offsets")[0]
    codes = fit.transform(UNEVEN[:20], np.zeros((20, 40), bool))
    misses = fit.inverse_transform(codes)[0] - UNEVEN[:100].mean(0)
    assert np.abs(misses / UNEVEN.std(0)).max() < 0.3


def test_bad_rows():
    fit = case("signed")[0]
    for rows, words in [(M[:, 1:], "40 columns"), (M[0], r"row\[None\]"), (M * np.nan, "mask=")]:
        with pytest.raises(ValueError, match=words):
            fit.transform(rows)
    with pytest.raises(ValueError, match="3 components"):
        fit.inverse_transform(M)
    with pytest.raises(ValueError, match="made with loss='squared'"):
        fit.transform(M, loss="poisson")
    with pytest.raises(
        ValueError, match="needs counts, but the matrix holds -1 at row 0, column 2"
    ):
        case("counts")[0].transform(np.where(np.arange(40) == 2, -1, COUNTS))
    for options in ({"center": "columns"}, {"scale": True}):
        with pytest.raises(ValueError, match="transform"):
            bj.factorize(M, 3, known=Y, **options)
